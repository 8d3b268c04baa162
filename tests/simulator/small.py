from opftird.simulator.instrument import Spectrometer

SMALL = Spectrometer(points=4_096)
"""Quick, for tests of plumbing: 8 cm⁻¹, and about a millisecond a scan."""
