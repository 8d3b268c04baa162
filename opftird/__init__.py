"""Open-path FT-IR gas monitoring."""
