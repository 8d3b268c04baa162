"""The points of a spectrum that one window fits, and the smooth curves that may lie under them."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from opftird.atmosphere.grid import Grid
from opftird.atmosphere.line_shape import Complexes, Optics, apodization_weights, departure, path_differences_cm
from opftird.measurement import Apodization, Floats, Spectrum
from opftird.quantify.fit.model import Window
from opftird.spectra.apodization import window as apodization_window

FREE_TERMS = 3
"""The continuum's first terms are a parabola, which nothing holds back."""

_FEWEST_POINTS = 10
_SHORTEST_WAVE_WAVENUMBER = 25
_CORRELATED_POINTS = 6
_UNCORRELATED_SHARE = 0.04
"""Undoing the apodization wholly would trust the end of the scan, where the line shape is least sure."""


@dataclass(frozen=True, eq=False)
class Observed:
    window: Window
    optics: Optics
    wavenumbers: Floats
    values: Floats
    """Divided by `level`."""
    level: float
    noise: float | None
    """Divided by `level`."""
    correlation: Floats
    """Of the noise, between points that are 0, 1, 2... apart."""
    smooth: Floats
    """(terms, points): a parabola, then ever shorter waves, each as large as a roughness of 1 makes likely."""
    ripple: Floats
    """(terms, points): the ringing of lines beyond the window's margins, with the period 1/L, then each fringe."""
    opd_cm: Floats
    apodization: Floats
    departure: Complexes


def observe_window(window: Window, spectrum: Spectrum, optics: Optics, *, every_point: bool = False) -> Observed | None:
    """`None` if the spectrum has too little there. Points that only interpolate the others are left out."""
    step = spectrum.step_wavenumber
    stride = 1 if every_point else max(int(1.05 / (2 * optics.max_opd_cm * step)), 1)
    band = spectrum.band(window.from_wavenumber, window.to_wavenumber)
    values = spectrum.values[band][::stride].astype(float)
    if spectrum.kind == "absorbance":
        values = 10 ** -np.maximum(values, -10)
    if len(values) < _FEWEST_POINTS or not np.isfinite(values).all():
        return None
    level = float(np.partition(values, len(values) * 9 // 10)[len(values) * 9 // 10])
    noise = spectrum.noise if spectrum.kind == "single_beam" else None
    level = max(level, noise or 0)
    if level <= 0:
        return None
    points, opds_cm = range(band.start, band.stop, stride), (optics.max_opd_cm, *window.fringes_cm)
    wavenumbers, ripple = _axis_and_ripple(spectrum.first_wavenumber, step, points, opds_cm)
    return Observed(
        window,
        optics,
        wavenumbers,
        values / level,
        level,
        noise / level if noise else None,
        _noise_correlation(optics.apodization, round(stride * step * optics.max_opd_cm, 3)),
        _smooth_terms(len(values), round(float(wavenumbers[-1] - wavenumbers[0])), round(optics.max_opd_cm, 2)),
        ripple,
        *_line_shape(window.band.grid, replace(optics, blur=window.blur, skew=window.skew)),
    )


@functools.lru_cache(maxsize=16)
def _axis_and_ripple(first: float, step: float, points: range, opds_cm: tuple[float, ...]) -> tuple[Floats, Floats]:
    wavenumbers = first + step * np.arange(points.start, points.stop, points.step)
    return wavenumbers, np.vstack([ripple_terms(wavenumbers, cm) for cm in opds_cm])


@functools.lru_cache(maxsize=16)
def _line_shape(grid: Grid, optics: Optics) -> tuple[Floats, Floats, Complexes]:
    opd_cm = path_differences_cm(grid, optics.max_opd_cm)
    return opd_cm, apodization_weights(optics, opd_cm), departure(optics, opd_cm)


@functools.lru_cache(maxsize=64)
def _noise_correlation(apodization: Apodization, cycles_per_point: float) -> Floats:
    """White noise in the interferogram is correlated in the spectrum by the transform of the squared window."""
    fraction, lags = np.linspace(0.005, 0.995, 100), np.arange(_CORRELATED_POINTS)
    power = apodization_window(apodization, fraction) ** 2
    correlation = np.cos(2 * math.pi * cycles_per_point * np.outer(lags, fraction)) @ power / power.sum()
    correlation *= np.cos(lags * (math.pi / 2 / _CORRELATED_POINTS))
    # Cutting the tail off can leave a spectrum that dips below zero, which no covariance has.
    lowest = float(np.min(2 * np.cos(np.outer(np.linspace(0, math.pi, 200), lags)) @ correlation - 1))
    correlation[0] += _UNCORRELATED_SHARE + max(-lowest, 0)
    scaled: Floats = correlation / correlation[0]
    return scaled


@functools.lru_cache(maxsize=64)
def _smooth_terms(points: int, width_wavenumber: int, max_opd_cm: float) -> Floats:
    along = np.linspace(-1, 1, points)
    # At low resolution a short wave would look like a line.
    shortest = max(_SHORTEST_WAVE_WAVENUMBER, 8 / max(max_opd_cm, 0.01))
    halves = np.arange(1, max(int(2 * width_wavenumber / shortest), 1) + 1)[:, None]
    waves = np.cos(halves * (along + 1) * math.pi / 2) * (2 * width_wavenumber / halves / 100) ** 2
    return np.vstack([np.polynomial.legendre.legvander(along, FREE_TERMS - 1).T, waves])


def ripple_terms(wavenumbers: Floats, opd_cm: float) -> Floats:
    """(4, points): a sine of any phase, whose size and phase may change from one end of the window to the other."""
    angle = 2 * math.pi * opd_cm * (wavenumbers - wavenumbers[0])
    pair = np.array([np.cos(angle), np.sin(angle)])
    rising = (wavenumbers - wavenumbers[0]) / (wavenumbers[-1] - wavenumbers[0])
    return np.vstack([pair * rising, pair * (1 - rising)])
