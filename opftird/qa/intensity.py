"""The return intensity, and the share of it that is stray light or black-body radiation (TO-16 9.3 to 9.5)."""

import numpy as np

from opftird.measurement import Spectrum
from opftird.spectra.backgrounds import LIT_FRACTION
from opftird.spectra.shift import values_at

_HALF_WIDTH_WAVENUMBER = 10.0
_FAINTEST_FRACTION = 0.003


def intensity(beam: Spectrum, wavenumber: float, guide: Spectrum | None = None) -> float | None:
    """The height of the baseline near a wavenumber, or `None` outside the spectrum.

    It is read where the `guide` is brightest, between the lines, so that a weak beam's own noise does not choose.
    """
    guide = guide or beam
    band = guide.band(wavenumber - _HALF_WIDTH_WAVENUMBER, wavenumber + _HALF_WIDTH_WAVENUMBER)
    near = np.nan_to_num(guide.values[band])
    if not len(near):
        return None
    points = band.start + np.flatnonzero(near >= np.median(near))
    height = float(values_at(beam, guide.first_wavenumber + guide.step_wavenumber * points).mean())
    return height if np.isfinite(height) else None


def brightness(beam: Spectrum) -> float:
    return float(np.nanmean(beam.values))


def has_light(beam: Spectrum, wavenumber: float) -> bool:
    """A beam may have fallen to a hundredth of its peak at 4400 cm⁻¹, and still stand well clear of the noise."""
    band = beam.band(wavenumber - _HALF_WIDTH_WAVENUMBER, wavenumber + _HALF_WIDTH_WAVENUMBER)
    if band.stop == band.start:
        return False
    level, peak = float(np.median(beam.values[band])), float(np.nanpercentile(beam.values, 99.5))
    return bool(level > LIT_FRACTION * peak or (beam.noise and level > max(5 * beam.noise, _FAINTEST_FRACTION * peak)))


def percent(part: float | None, whole: float | None) -> float | None:
    return None if part is None or whole is None or whole <= 0 else 100 * part / whole


def share_of_return_percent(spurious: Spectrum, path: Spectrum, wavenumber: float) -> float | None:
    """A spurious signal against the true return, which is the path's beam less that signal.

    Left in, it makes every concentration there too low by about this share (TO-16 8.6.4).
    """
    own, total = intensity(spurious, wavenumber, path), intensity(path, wavenumber)
    if own is None or total is None or not has_light(path, wavenumber):
        return None
    return percent(own, total - own)
