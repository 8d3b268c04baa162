"""The model of one window, and its analytic derivatives.

single beam = continuum × (line shape ⊗ exp(−Σ amount × path × depth) + offset) + ripple
"""

import math
from dataclasses import dataclass

import numpy as np

from opftird.atmosphere.decimation import first_terms
from opftird.atmosphere.line_shape import Complexes, draw, field_modulation
from opftird.measurement import Floats
from opftird.quantify.fit.observed import FREE_TERMS, Observed

TEMPERATURE, PRESSURE, WATER_WARMTH, SHIFT, FIELD, OFFSET, FIRST_GAS = range(7)
"""The places in a state: °C, hPa, K over the air's, ppm, `Optics.field_ppm` squared, a part of the continuum, ppm."""

_LEAST_DEPTH = -3.0


@dataclass(frozen=True, eq=False)
class Sight:
    """The air as the instrument sees it in one window, before the continuum."""

    places: list[int]
    """The places in the state that this window depends on."""
    transmittance: Floats
    slopes: Floats
    """(places, points)"""
    peak_depths: Floats
    """Of each gas among the places."""
    resolved: Floats
    """The transmittance on the fine grid."""
    terms: Complexes
    """Its transform, before the modulation."""
    modulation: Complexes
    true_wavenumbers: Floats


@dataclass(frozen=True, eq=False)
class Linearized:
    observed: Observed
    sight: Sight
    continuum: Floats
    residual: Floats
    jacobian: Floats
    """(places + smooth terms + ripple terms, points)"""


def see(observed: Observed, gases: tuple[str, ...], state: Floats, path_m: float) -> Sight:
    band = observed.window.band
    places = [place for place, name in enumerate(gases, FIRST_GAS) if name in band.tables]
    # The rows that go through the line shape: the depth, its slopes by the weather, and by each gas.
    rows = np.empty((4 + len(places), band.grid.points), dtype=np.float32)
    rows[:4] = 0
    peaks = np.zeros(len(places))
    for row, place in enumerate(places):
        name, ppm = gases[place - FIRST_GAS], float(state[place])
        temperature_c = state[TEMPERATURE] + (state[WATER_WARMTH] if name == "H2O" else 0)
        depth = band.tables[name].with_slopes(temperature_c, state[PRESSURE], ppm)
        np.multiply(depth[0], path_m, out=rows[4 + row])
        depth *= ppm * path_m
        rows[:3] += depth[:3]
        if name == "H2O":
            rows[3] = depth[1]
            rows[4 + row] += depth[3]
        peaks[row] = depth[0].max()
    # Single precision is slow with numbers near its smallest.
    resolved = np.exp(-rows[0].clip(_LEAST_DEPTH, 40))
    rows[0] = -1
    rows *= -resolved
    field, field_slope = field_modulation(state[FIELD], band.grid.centre_wavenumber, observed.opd_cm)
    modulation = observed.apodization * (field + observed.departure)
    raw = first_terms(rows, len(modulation))
    terms = np.empty((FIRST_GAS + len(places), len(modulation)), dtype=np.complex64)
    terms[:SHIFT], terms[OFFSET], terms[FIRST_GAS:] = raw[1:4] * modulation, raw[0] * modulation, raw[4:] * modulation
    terms[SHIFT] = terms[OFFSET] * (-2e-6j * math.pi * band.grid.centre_wavenumber * observed.opd_cm)
    terms[FIELD] = raw[0] * observed.apodization * field_slope
    true_wavenumbers = observed.wavenumbers / (1 + 1e-6 * state[SHIFT])
    slopes = draw(terms, band.grid, true_wavenumbers).astype(float)
    # The offset's slope is known without drawing, so its row carried the transmittance itself.
    transmittance = slopes[OFFSET] + state[OFFSET] + observed.window.offset
    slopes[OFFSET] = 1
    return Sight(
        [*range(FIRST_GAS), *places],
        transmittance,
        slopes,
        peaks,
        resolved,
        raw[0],
        modulation,
        true_wavenumbers,
    )


def first_curves(observed: Observed, sight: Sight) -> Floats:
    """The coefficients of the smooth and the ripple terms to start from: the best parabola."""
    basis = observed.smooth[:FREE_TERMS] * sight.transmittance
    curves = np.zeros(len(observed.smooth) + len(observed.ripple))
    curves[:FREE_TERMS] = np.linalg.solve(basis @ basis.T + 1e-9 * np.eye(FREE_TERMS), basis @ observed.values)
    return curves


def linearize(observed: Observed, sight: Sight, curves: Floats) -> Linearized:
    count = len(observed.smooth)
    continuum = curves[:count] @ observed.smooth
    residual = observed.values - continuum * sight.transmittance - curves[count:] @ observed.ripple
    jacobian = np.concatenate([sight.slopes * continuum, observed.smooth * sight.transmittance, observed.ripple])
    return Linearized(observed, sight, continuum, residual, jacobian)
