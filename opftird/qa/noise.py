"""Method noise (TO-16 9.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats, Spectrum
from opftird.spectra.shift import resample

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
