"""Running a stream of frames through the ADC's processing, with no threads."""

import numpy as np

from opftird.screening.settings import ScreeningSettings
from opftird.simulator.adc import sweep_frames
from opftird.sources.adc.scans import ScanMaker
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.stream import interleaved_layout
from opftird.spectra.settings import InstrumentSettings

TWO_CHANNELS, CLOCKED = ("detector", "laser"), ("detector",)


def frames_of(rig, *interferograms):
    return np.frombuffer(b"".join(sweep_frames(rig, interferograms)), "<i4").reshape(-1, len(rig.signals))


def scans_of(frames, signals, instrument=None, piece=50_000, **settings):
    channels = {"laser_channel": None} | {f"{signal}_channel": number for number, signal in enumerate(signals)}
    adc = AdcSettings(**{"type": "adc", "fifo": "unused", "points": 4096} | channels | settings)
    maker = ScanMaker(interleaved_layout(adc), adc, InstrumentSettings(**instrument or {}), ScreeningSettings())
    pieces = (frames[start : start + piece].tobytes() for start in range(0, len(frames), piece))
    return [scan.measurement for scan in [scan for one in pieces for scan in maker.feed(one, 0)] + maker.finish()]


def spectrum(y):
    return np.abs(np.fft.rfft((y - y.mean()) * np.hanning(len(y))))


def percent_apart(y, reference):
    """The rms difference of two spectra, in percent of the peak."""
    return 100 * np.sqrt(np.mean((spectrum(y) - spectrum(reference)) ** 2)) / spectrum(reference).max()
