"""What single beams tell of the instrument: noise, return intensity and linearity (TO-16 9.2 to 9.5, and 9.10)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats, Spectrum
from opftird.spectra.backgrounds import LIT_FRACTION, lit
from opftird.spectra.shift import resample, values_at

POINTS = 80
_LEAST_SIGNAL_TO_NOISE = 5


@dataclass(frozen=True)
class RegionNoise:
    from_wavenumber: float
    to_wavenumber: float
    rms_absorbance: float | None
    """`None` where no light arrives."""


def own_spacing(spectrum: Spectrum) -> float:
    """The distance between points before zero filling, in cm⁻¹."""
    max_opd_cm = spectrum.line_shape.max_opd_cm
    return max(0.5 / max_opd_cm, spectrum.step_wavenumber) if max_opd_cm else spectrum.step_wavenumber


def noise_trace(first: Spectrum, second: Spectrum, center_wavenumber: float) -> tuple[Floats, Floats | None]:
    """The 80 wavenumbers around a center, and there the pair's absorbance less its least-squares line."""
    wanted = center_wavenumber + own_spacing(first) * (np.arange(POINTS) - POINTS // 2)
    # Interpolation would smooth the noise, so the nearest points are taken as they are.
    points = np.floor((wanted - first.first_wavenumber) / first.step_wavenumber + 0.5).astype(int)
    if points[0] < 0 or points[-1] >= len(first.values):
        return wanted, None
    one, other = np.asarray(first.values[points], float), np.asarray(resample(second, first).values[points], float)
    if first.kind == "absorbance":
        absorbance = other - one
    elif min(one.min(), other.min()) > 0 and one.mean() > _LEAST_SIGNAL_TO_NOISE * np.diff(one - other).std() / 2:
        absorbance = np.log10(one / other)
    else:
        return wanted, None
    if not np.isfinite(absorbance).all():
        return wanted, None
    x = np.arange(POINTS)
    return wanted, absorbance - np.polyval(np.polyfit(x, absorbance, 1), x)


def method_noise(first: Spectrum, second: Spectrum, center_wavenumber: float) -> RegionNoise:
    """The root-mean-square deviation from a straight line, over N − 2."""
    wavenumbers, trace = noise_trace(first, second, center_wavenumber)
    rms = None if trace is None else math.sqrt(float(trace @ trace) / (POINTS - 2))
    return RegionNoise(float(wavenumbers[0]), float(wavenumbers[-1]), rms)


def pooled(noises: Sequence[RegionNoise]) -> RegionNoise:
    """One region's noise over several pairs."""
    squares = [noise.rms_absorbance**2 for noise in noises if noise.rms_absorbance is not None]
    rms = math.sqrt(sum(squares) / len(squares)) if squares else None
    return RegionNoise(noises[0].from_wavenumber, noises[0].to_wavenumber, rms)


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


_LOWEST_WAVENUMBER = 150.0
"""Below this lie drift and vibration."""
_RISE_FRACTION = 0.2
_MOST_EQUAL_POINTS = 2


def dark_region(beam: Spectrum) -> tuple[float, float] | None:
    """A stretch well below the detector's cutoff, if the spectrum holds one."""
    band = beam.band(2 * _LOWEST_WAVENUMBER, beam.last_wavenumber)
    values = np.nan_to_num(beam.values[band])
    if not len(values) or values.max() <= 0:
        return None
    rise = beam.wavenumbers[band][np.argmax(values > _RISE_FRACTION * np.percentile(values, 99.5))]
    low, high = max(_LOWEST_WAVENUMBER, beam.first_wavenumber), 0.6 * float(rise)
    return (low, high) if high - low > 50 else None


def false_signal_percent(beam: Spectrum) -> float | None:
    """The signal below the cutoff, where no light is seen, as a share of the beam's peak. Its sign is dropped."""
    region = dark_region(beam)
    if region is None:
        return None
    values = np.nan_to_num(beam.values)
    # The phase is ill defined there, so the sign can turn within the region. Vibration fills only parts of it.
    means = [abs(part.mean()) for part in np.array_split(values[beam.band(*region)], 8) if len(part)]
    return float(100 * np.median(means) / np.percentile(values, 99.5))


def clipped_points(interferogram: Floats) -> int:
    """How many points sit on the rail of a saturated converter. A sound centerburst touches its extreme once."""
    counts = [int((interferogram == extreme).sum()) for extreme in (interferogram.min(), interferogram.max())]
    return sum(count for count in counts if count > _MOST_EQUAL_POINTS)


def transmission(screened: Spectrum, open_beam: Spectrum) -> float:
    """The share of the light that a screen passes, over all of the spectrum that is lit. Both share one grid."""
    light = lit(open_beam) & np.isfinite(screened.values)
    return float(screened.values[light].sum(dtype=float) / open_beam.values[light].sum(dtype=float))
