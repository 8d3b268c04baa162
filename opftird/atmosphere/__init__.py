"""The gas library, and the transmittance of a path as an instrument sees it."""
