"""Verdicts on interferograms."""
