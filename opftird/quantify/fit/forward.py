"""The model of one window, and its analytic derivatives.

single beam = continuum × (line shape ⊗ exp(−Σ amount × path × depth) + offset) + ripple
"""

import math
from dataclasses import dataclass

import numpy as np

from opftird.atmosphere.line_shape import Complexes, draw, field_modulation, to_path_differences
from opftird.measurement import Floats
from opftird.quantify.fit.observed import FREE_TERMS, Observed

TEMPERATURE, PRESSURE, SHIFT, FIELD, OFFSET, FIRST_GAS = range(6)
"""The places in a state: °C, hPa, ppm, the square of `Optics.field_ppm`, a part of the continuum, then ppm."""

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
    # The rows that go through the line shape: the depth, its slopes by temperature and pressure, and by each gas.
    rows = np.zeros((3 + len(places), band.grid.points), dtype=np.float32)
    peaks = np.zeros(len(places))
    for row, place in enumerate(places):
        ppm = float(state[place])
        depth = band.tables[gases[place - FIRST_GAS]].with_slopes(state[TEMPERATURE], state[PRESSURE], ppm)
        rows[3 + row] = depth[0]
        depth *= ppm * path_m
        rows[:3] += depth[:3]
        rows[3 + row] *= path_m
        rows[3 + row] += depth[3]
        peaks[row] = depth[0].max()
    # Single precision is slow with numbers near its smallest.
    resolved = np.exp(-rows[0].clip(_LEAST_DEPTH, 40))
    rows[0] = -1
    rows *= -resolved
    field, field_slope = field_modulation(state[FIELD], band.grid.centre_wavenumber, observed.opd_cm)
    modulation = observed.modulation * field
    raw = to_path_differences(rows, len(modulation))
    terms = np.empty((FIRST_GAS + len(places), len(modulation)), dtype=np.complex64)
    terms[:SHIFT], terms[OFFSET], terms[FIRST_GAS:] = raw[1:3] * modulation, raw[0] * modulation, raw[3:] * modulation
    terms[SHIFT] = terms[OFFSET] * (-2e-6j * math.pi * band.grid.centre_wavenumber * observed.opd_cm)
    terms[FIELD] = raw[0] * observed.modulation * field_slope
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
        terms[OFFSET],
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
