"""Polling a spectrometer over a serial line."""
