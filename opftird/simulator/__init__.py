"""Stand-in instruments, for the demo and for commissioning. They prove plumbing, never accuracy."""
