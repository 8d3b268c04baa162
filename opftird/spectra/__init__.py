"""From an interferogram to a corrected spectrum."""
