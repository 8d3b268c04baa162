"""Making scans from the samples of an analogue-to-digital converter."""
