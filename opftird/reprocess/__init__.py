"""Reprocessing: stored scans worked again, into records beside the daemon's."""
