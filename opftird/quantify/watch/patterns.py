"""The spectra that the watch explains a scan with, computed from the library for one site."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from opftird.atmosphere.absorption import depth_per_ppm_m
from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.gases import reaches
from opftird.atmosphere.grid import Grid, fine_grid
from opftird.atmosphere.library import Library
from opftird.atmosphere.line_shape import Optics, observe
from opftird.atmosphere.tables import MAX_WATER_PPM, margin_for
from opftird.measurement import Floats
from opftird.quantify.assumptions import LINE_ERROR
from opftird.quantify.fit.windows import join_regions
from opftird.quantify.linear.examples import WATER
from opftird.quantify.watch.model import RUNGS
from opftird.record import Air

_DEEPEST_AIR = 1.2
"""Where the usual air is deeper than this, a humid day leaves no light."""
_BLACK = 0.01
"""Stray light is about this part of the beam, so no measured band is deeper."""
_SEASON_K, _WEATHER_HPA = 30.0, 30.0
"""How far the seasons and the weather take the air from the calibration's."""
_EXHAUST_K = (150.0, 400.0)
"""How much hotter the gas from an engine or a stack may be. It has lines that cold air does not show."""
_EXHAUST_GASES = (WATER, "CO2", "CO")
_SMALL = 0.1
"""The patterns are scaled freely, so the size of a change matters only in that it must be small."""
_MOST_PATTERNS = 30
"""Each one costs time in every scan."""


@dataclass(frozen=True)
class UsualAir:
    """The mean of the calibration's scans, as the fit read them."""

    library: Library
    path_m: float
    air: Air
    ppm: Mapping[str, float]
    optics: Optics

    def depth(self, name: str, grid: Grid, warmer_k: float = 0, higher_hpa: float = 0, own_ppm: float = 0) -> Floats:
        """Of 1 ppm along the path. `own_ppm` is the amount that broadens the gas's lines, if not the usual one."""
        gas = self.library.gas(name)
        if not reaches(gas, grid.first_wavenumber, grid.last_wavenumber):
            return np.zeros(grid.points, np.float32)
        weather = self.air.temperature_c + warmer_k, self.air.pressure_hpa + higher_hpa
        return (self.path_m * depth_per_ppm_m(gas, grid, *weather, own_ppm or self.ppm.get(name, 0))).astype(np.float32)

    def total(self, names: Sequence[str], grid: Grid, warmer_k: float = 0, higher_hpa: float = 0) -> Floats:
        each = (self.ppm[name] * self.depth(name, grid, warmer_k, higher_hpa) for name in names if self.ppm.get(name))
        return sum(each, np.zeros(grid.points, np.float32))


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch of the spectrum that is narrow enough for one line shape."""

    grid: Grid
    points: NDArray[np.intp]
    wavenumbers: Floats
    lines: Floats
    """The usual air, as the instrument sees it."""

    def seen(self, depths: Sequence[Floats] | Floats, optics: Optics) -> Floats:
        return _seen(depths, self.grid, optics, self.wavenumbers)


def _seen(depths: Sequence[Floats] | Floats, grid: Grid, optics: Optics, wavenumbers: Floats) -> Floats:
    # A reference's noise can be negative, and single precision is slow with numbers near its smallest.
    light = observe(np.exp(-np.asarray(depths, np.float32).clip(-1, 40)), grid, optics, wavenumbers)
    return np.asarray(-np.log(np.maximum(light, _BLACK)), np.float32)


def clear_pieces(air: UsualAir, wavenumbers: Floats) -> list[Piece]:
    """Those of the points where the usual air lets enough light through."""
    pieces, margin = [], margin_for(air.optics.max_opd_cm)
    for low, high in join_regions([(wavenumbers[0], wavenumbers[-1] + 1)] if len(wavenumbers) else []):
        points = np.flatnonzero((wavenumbers >= low) & (wavenumbers < high))
        if len(points):
            grid = fine_grid(wavenumbers[points[0]] - margin, wavenumbers[points[-1]] + margin)
            lines = _seen(air.total(list(air.ppm), grid), grid, air.optics, wavenumbers[points])
            if (clear := lines < _DEEPEST_AIR).any():
                pieces.append(Piece(grid, points[clear], wavenumbers[points[clear]], lines[clear]))
    return pieces


def growth_of(air: UsualAir, pieces: Sequence[Piece], names: Sequence[str]) -> tuple[Floats, Floats]:
    """(gases, rungs, points): each gas's spectrum at each rung; and the depth of its strongest line at 1 ppm."""
    growth = np.zeros((len(names), len(RUNGS), sum(len(piece.points) for piece in pieces)), np.float32)
    peaks = np.zeros(len(names))
    for row, name in enumerate(names):
        depths = [air.depth(name, piece.grid) for piece in pieces]
        peaks[row] = max(float(depth.max()) for depth in depths) or 1e-30
        growth[row, 1:] = np.hstack(
            [
                piece.seen(np.outer(RUNGS[1:], depth / peaks[row]), air.optics)
                if depth.any()
                else np.zeros((len(RUNGS) - 1, len(piece.points)))
                for piece, depth in zip(pieces, depths, strict=True)
            ]
        )
    return growth, peaks


def air_patterns(air: UsualAir, pieces: Sequence[Piece], noise: Floats) -> Floats:
    """(patterns, points): a shift of 1 ppm, then the principal components of all else that air and instrument do."""
    changes = np.hstack([_other_air(air, piece) - piece.lines for piece in pieces])
    weights = 1 / np.hypot(noise, LINE_ERROR * np.abs(changes).max(axis=0))
    shift, rest = changes[0], changes[1:]
    rest = rest - np.outer(rest @ (shift * weights**2) / (np.sum((shift * weights) ** 2) + 1e-30), shift)
    mixes, sizes, _ = np.linalg.svd(rest * weights, full_matrices=False)
    return np.vstack([shift, (mixes.T @ rest)[sizes > 1][:_MOST_PATTERNS]], dtype=np.float32)


def _other_air(air: UsualAir, piece: Piece) -> Floats:
    """(states, points). The first is the usual air, shifted by 1 ppm."""
    grid, optics, others = piece.grid, air.optics, [name for name in air.ppm if name != WATER]
    water, dry = air.total([WATER], grid), air.total(others, grid)
    wettings = np.geomspace(_SMALL, MAX_WATER_PPM / max(air.ppm.get(WATER, 0), _SMALL * USUAL_PPM[WATER]), 6)
    states = [dry + wetting * water for wetting in (1, *wettings)]
    for warmer_k, own in ((-_SEASON_K, wettings[:-1]), (_SEASON_K, wettings[1:])):
        other_water = air.total([WATER], grid, warmer_k)
        states += [dry + wetting * other_water for wetting in own] + [water + air.total(others, grid, warmer_k)]
    states.append(air.total(list(air.ppm), grid, higher_hpa=-_WEATHER_HPA))
    if WATER in air.ppm:
        states.append(dry + wettings[-2] * air.ppm[WATER] * air.depth(WATER, grid, own_ppm=MAX_WATER_PPM))
    states += [
        states[0] + air.total([name], grid, hotter_k) * (_SMALL if name == WATER else 1)
        for name in _EXHAUST_GASES
        for hotter_k in _EXHAUST_K
    ]
    line_width_ppm = 1e6 / optics.max_opd_cm / 1000
    worn = [
        replace(optics, shift_ppm=optics.shift_ppm + 1),
        replace(optics, field_ppm=math.hypot(optics.field_ppm, _SMALL * line_width_ppm)),
        replace(optics, blur=(_SMALL,)),
        replace(optics, skew=(_SMALL,)),
    ]
    usual_dry_and_wet = [states[0], states[2], states[5]]
    with_stray_light = -np.log(np.exp(-piece.seen(usual_dry_and_wet, optics)) * (1 - _SMALL) + _SMALL)
    return np.vstack(
        [*(piece.seen(usual_dry_and_wet, one) for one in worn), with_stray_light, piece.seen(states, optics)]
    )
