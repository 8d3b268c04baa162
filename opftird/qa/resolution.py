"""The resolution, as the full width at half height of single lines (TO-16 9.9)."""

from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats, Spectrum
from opftird.spectra.backgrounds import optical_depth
from opftird.spectra.beam_checks import own_spacing
from opftird.spectra.shift import MAX_SHIFT_PPM, values_at

SATURATED_ABSORBANCE = 0.5
_LEAST_SIGNAL_TO_NOISE = 10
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
    if top in (near[0], near[-1]) or peak < _LEAST_SIGNAL_TO_NOISE * _noise(spectrum, wavenumber):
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


def _noise(spectrum: Spectrum, wavenumber: float) -> float:
    """The noise in absorbance: as the transform found it, or else from the smallest steps between nearby points."""
    band = spectrum.band(wavenumber - 30, wavenumber + 30)
    if spectrum.noise and spectrum.kind != "absorbance":
        return float(spectrum.noise / (np.log(10) * np.nanmedian(spectrum.values[band])))
    stride = round(own_spacing(spectrum) / spectrum.step_wavenumber)
    steps = np.abs(np.diff(optical_depth(spectrum)[band][::stride]))
    # A quarter of the steps between independent points are under 0.45 σ.
    return float(np.nanpercentile(steps, 25) / 0.45)
