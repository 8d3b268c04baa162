"""The daemon: its loop, its housekeeping, and its talk with systemd."""
