"""What single beams tell of the instrument: noise, intensity, linearity and resolution (TO-16 9)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats, Spectrum
from opftird.spectra.backgrounds import LIT_FRACTION, lit, optical_depth
from opftird.spectra.shift import MAX_SHIFT_PPM, resample, values_at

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


def pooled_rms(noises: Sequence[RegionNoise]) -> float | None:
    """One region's noise over several pairs."""
    squares = [noise.rms_absorbance**2 for noise in noises if noise.rms_absorbance is not None]
    return math.sqrt(sum(squares) / len(squares)) if squares else None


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


SATURATED_ABSORBANCE = 0.5
_LEAST_PEAK_TO_NOISE = 10
_FINE_POINTS = 801


@dataclass(frozen=True)
class LineWidth:
    wavenumber: float
    fwhm_wavenumber: float | None = None
    found_wavenumber: float | None = None
    peak_absorbance: float | None = None
    note: str = ""
    """Why the width is missing, or is no measure of the instrument."""


def line_profile(spectrum: Spectrum, wavenumber: float) -> tuple[Floats, Floats] | None:
    """A line's absorbance, finely interpolated, against a straight background through the lowest point on each side."""
    reach = max(8 * own_spacing(spectrum), 3.0)
    x = wavenumber + np.linspace(-reach, reach, _FINE_POINTS)
    near = values_at(spectrum, x)
    if spectrum.kind != "absorbance":
        if not np.isfinite(optical_depth(spectrum)[spectrum.band(x[0], x[-1])]).any() or not near.min() > 0:
            return None
        near = -np.log10(near)
    if not np.isfinite(near).all():
        return None
    # Averaging first keeps a side lobe or a dip of the noise from being taken for the baseline.
    width = int(_FINE_POINTS * own_spacing(spectrum) / reach / 2) | 1
    level = np.convolve(np.pad(near, width // 2, mode="reflect"), np.ones(width) / width, mode="valid")
    middle = _FINE_POINTS // 2
    left, right = int(np.argmin(level[:middle])), middle + int(np.argmin(level[middle:]))
    return x, near - (level[left] + (level[right] - level[left]) * (x - x[left]) / (x[right] - x[left]))


def line_width(spectrum: Spectrum, wavenumber: float) -> LineWidth:
    profile = line_profile(spectrum, wavenumber)
    if profile is None:
        return LineWidth(wavenumber, note="no light")
    x, absorbance = profile
    near = np.flatnonzero(
        np.abs(x - wavenumber) < 0.3 + own_spacing(spectrum) / 2 + 1e-6 * MAX_SHIFT_PPM * wavenumber / 2
    )
    top = int(near[np.argmax(absorbance[near])])
    peak = float(absorbance[top])
    if top in (near[0], near[-1]) or peak < _LEAST_PEAK_TO_NOISE * _noise_near(spectrum, wavenumber):
        return LineWidth(wavenumber, note="too weak")
    left, right = _half_height(x[top::-1], absorbance[top::-1]), _half_height(x[top:], absorbance[top:])
    if left is None or right is None:
        return LineWidth(wavenumber, peak_absorbance=peak, note="blended")
    center = (left + right) / 2
    note = "saturated" if peak > SATURATED_ABSORBANCE else ""
    if abs(center - x[top]) > 0.1 * (right - left):
        note = "blended"
    return LineWidth(wavenumber, right - left, center, peak, note)


def _half_height(x: Floats, flank: Floats) -> float | None:
    """Where a flank that starts at the peak has fallen to half, unless it first rises into another line."""
    below = np.flatnonzero(flank < flank[0] / 2)
    if not len(below) or (np.diff(flank[: below[0]]) > 0).any():
        return None
    pair = [below[0], below[0] - 1]
    return float(np.interp(flank[0] / 2, flank[pair], x[pair]))


def _noise_near(spectrum: Spectrum, wavenumber: float) -> float:
    """The noise in absorbance: as the transform found it, or else from the smallest steps between nearby points."""
    band = spectrum.band(wavenumber - 30, wavenumber + 30)
    if spectrum.noise and spectrum.kind != "absorbance":
        return float(spectrum.noise / (np.log(10) * np.nanmedian(spectrum.values[band])))
    stride = round(own_spacing(spectrum) / spectrum.step_wavenumber)
    steps = np.abs(np.diff(optical_depth(spectrum)[band][::stride]))
    # A quarter of the steps between independent points are under 0.45 σ.
    return float(np.nanpercentile(steps, 25) / 0.45)
