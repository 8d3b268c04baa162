"""The folder that a spectrometer's own program writes into."""
