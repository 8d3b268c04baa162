"""The physical fit: a model of the path and the instrument, fitted to the single beam itself."""
