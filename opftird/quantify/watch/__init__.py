"""Watching the whole spectrum for gases that are not listed, and for bands that no gas of the library explains."""
