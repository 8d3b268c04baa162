"""Interferograms of a spectrum that is given by a formula, and what an ideal instrument would make of it."""

from functools import cache

import numpy as np

from opftird.measurement import Acquisition, Measurement
from opftird.spectra.prepare import make_preparation, prepare
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings

FOLDING = 7899.0
FINE = np.linspace(0, FOLDING, 2**16 + 1)


@cache
def light(cutoff=700, top=5000, water=1.0):
    """A detector's band, with narrow lines and two opaque bands."""
    random = np.random.default_rng(1)
    depth = 30 * np.exp(-(((FINE - 2350) / 35) ** 4)) + 8 * np.exp(-(((FINE - 1600) / 120) ** 2))
    for center, height in zip(random.uniform(750, 4000, 120), random.lognormal(-0.5, 1, 120), strict=True):
        depth += water * height / (1 + ((FINE - center) / 0.4) ** 2)
    band = (1 + np.tanh((FINE - cutoff) / 30)) * (1 - np.tanh((FINE - top) / 250))
    return band * np.exp(-(((FINE - 1500) / 2600) ** 2)) * np.exp(-depth)


SCALE = 4 / np.fft.irfft(light())[0]


def interferogram(spectrum=None, points=8192, before=4096, delay=0.3, chirp=1.0):
    """`light()` gives 4 V at the centerburst. The delay is in points, and the chirp in radians at 4000 cm⁻¹."""
    phase = np.pi * delay * FINE / FOLDING + chirp * (FINE / 4000) ** 2
    whole = np.fft.irfft((light() if spectrum is None else spectrum) * np.exp(-1j * phase))
    return SCALE * np.roll(whole, before)[:points]


def noise(sd, points=8192, seed=0):
    return np.random.default_rng(seed).normal(0, sd, points)


def scan(y, **acquisition):
    known = Acquisition(**{"laser_wavenumber": 2 * FOLDING, "folding_wavenumber": FOLDING, **acquisition})
    return Measurement("test", "interferogram", y, 0, FOLDING, acquisition=known)


def prepared(y, instrument=None, stray_light=None, blackbody=None, **settings):
    preparation = make_preparation(
        InstrumentSettings(**instrument or {}), SpectrumSettings(**settings), stray_light, blackbody
    )
    return prepare(preparation, y if isinstance(y, Measurement) else scan(y))


def ideal(like, spectrum=None):
    """Through the medium Norton-Beer window, with no phase and both sides whole, in volts per cm⁻¹."""
    reach = round(like.line_shape.max_opd_cm * 2 * FOLDING)
    q = 1 - np.linspace(0, 1, reach + 1) ** 2
    half = SCALE * np.fft.irfft(light() if spectrum is None else spectrum)[: reach + 1]
    half = half * (0.152442 - 0.136176 * q + 0.983734 * q**2)
    half[[0, -1]] /= 2
    return 2 * np.fft.rfft(half, 2 * (len(like.values) - 1)).real / FOLDING


def error(found, spectrum=None):
    """The largest error from 750 to 4000 cm⁻¹, as a share of the peak. No scale is fitted."""
    expected, band = ideal(found, spectrum), found.band(750, 4000)
    return np.abs(found.values - expected)[band].max() / expected.max()
