"""Records going out."""
