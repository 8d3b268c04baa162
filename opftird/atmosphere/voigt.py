"""Cross-sections from Voigt lines, with HITRAN's definitions of their parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import voigt_profile

from opftird.atmosphere.gases import LineList
from opftird.atmosphere.grid import Grid, interpolate
from opftird.atmosphere.molecules import mass_amu, partition_sum
from opftird.measurement import Floats

REFERENCE_K = 296.0
ATMOSPHERE_HPA = 1013.25
ZERO_CELSIUS_K = 273.15
WING_WAVENUMBER = 25.0
"""Where a line ends. What lies beyond is smooth, and belongs to the continuum."""

_SECOND_RADIATION_CONSTANT_CM_K = 1.438776877
_DOPPLER_SD_AT_1_K_AND_1_AMU = 3.0415595e-7
_NEAR_WAVENUMBER = 1.0
_WING_STEP_WAVENUMBER = 0.2
_CORE_DOPPLER_SDS = 40
_POINTS_AT_ONCE = 60_000

_Part = Callable[[Floats, Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines as they are in one state of the air. All but the intensity are in cm⁻¹."""

    centre: Floats
    intensity_cm: Floats
    half_width: Floats
    doppler_sd: Floats


def lines_in_air(gas: LineList, temperature_c: float, pressure_hpa: float, ppm: float = 0) -> Lines:
    """Scale the lines to a temperature and pressure. The gas's own share of the air broadens them too."""
    kelvin, atmospheres, share = temperature_c + ZERO_CELSIUS_K, pressure_hpa / ATMOSPHERE_HPA, ppm * 1e-6
    numbers, which = np.unique(gas.isotopologue, return_inverse=True)
    sums = [
        partition_sum(gas.molecule, int(n), REFERENCE_K) / partition_sum(gas.molecule, int(n), kelvin) for n in numbers
    ]
    masses = np.array([mass_amu(gas.molecule, int(n)) for n in numbers])
    c2 = _SECOND_RADIATION_CONSTANT_CM_K
    population = np.array(sums)[which] * np.exp(-c2 * gas.lower_energy * (1 / kelvin - 1 / REFERENCE_K))
    emission = np.expm1(-c2 * gas.wavenumber / kelvin) / np.expm1(-c2 * gas.wavenumber / REFERENCE_K)
    half_width = (1 - share) * gas.air_half_width + share * gas.self_half_width
    return Lines(
        centre=gas.wavenumber + gas.air_shift * atmospheres * (1 - share),
        intensity_cm=gas.intensity_cm * population * emission,
        half_width=half_width * atmospheres * (REFERENCE_K / kelvin) ** gas.width_exponent,
        doppler_sd=gas.wavenumber * _DOPPLER_SD_AT_1_K_AND_1_AMU * np.sqrt(kelvin / masses[which]),
    )


def cross_section_cm2(gas: LineList, grid: Grid, temperature_c: float, pressure_hpa: float, ppm: float = 0) -> Floats:
    """The sum of all Voigt lines, in cm² a molecule.

    Each line is split into a smooth part, which holds its wings and is summed on a coarse grid, and the rest, which
    is zero beyond 1 cm⁻¹ of its centre. That costs a tenth of a sum at every point.
    """
    gas = gas.take(gas.between(grid.first_wavenumber - WING_WAVENUMBER, grid.last_wavenumber + WING_WAVENUMBER))
    if not len(gas.wavenumber):
        return np.zeros(grid.points)
    lines = lines_in_air(gas, temperature_c, pressure_hpa, ppm)
    step = _WING_STEP_WAVENUMBER
    positions = 1 + np.arange(grid.points) * (grid.step_wavenumber / step)
    coarse = Grid(grid.first_wavenumber - step, step, int(positions[-1]) + 3)
    wings = _sum_lines(gas.wavenumber, lines, coarse, WING_WAVENUMBER, _smooth_part)
    return interpolate(wings, positions) + _sum_lines(lines.centre, lines, grid, _NEAR_WAVENUMBER, _sharp_part)


def _sum_lines(anchors: Floats, lines: Lines, grid: Grid, reach_wavenumber: float, part: _Part) -> Floats:
    """Add up one part of each line, over the points within reach of its anchor."""
    half = math.ceil(reach_wavenumber / grid.step_wavenumber)
    offsets = np.arange(-half, half + 1)
    steps = (offsets * grid.step_wavenumber).astype(np.float32)
    nearest = np.rint((anchors - grid.first_wavenumber) / grid.step_wavenumber).astype(np.intp)
    inside = np.flatnonzero((nearest >= -half) & (nearest < grid.points + half))
    total = np.zeros(grid.points + 4 * half)
    for chosen in np.array_split(inside, 1 + len(inside) * len(offsets) // _POINTS_AT_ONCE):
        off_centre = grid.first_wavenumber + nearest[chosen] * grid.step_wavenumber - lines.centre[chosen]
        columns = (a[:, None].astype(np.float32) for a in (lines.half_width[chosen], lines.doppler_sd[chosen]))
        values = part(off_centre[:, None].astype(np.float32) + steps, *columns) * lines.intensity_cm[chosen, None]
        total += np.bincount((nearest[chosen, None] + (offsets + 2 * half)).ravel(), values.ravel(), len(total))
    return total[2 * half : -2 * half]


def _smooth_part(distance: Floats, half_width: Floats, doppler_sd: Floats) -> Floats:
    """The Lorentz wing, continued over the centre by its Taylor series in the squared distance."""
    square = distance * distance
    outer = np.maximum(square, _NEAR_WAVENUMBER**2)
    inverse = 1 / (outer + half_width * half_width)
    depth = (outer - square) * inverse
    return (half_width / math.pi) * inverse * (1 + depth * (1 + depth))


def _sharp_part(distance: Floats, half_width: Floats, doppler_sd: Floats) -> Floats:
    square = distance * distance + half_width * half_width
    profile = (half_width / math.pi) / np.maximum(square, 1e-20)
    # Away from its core a Voigt line is a Lorentz line, to within 3 (sd / distance)².
    core = square < (_CORE_DOPPLER_SDS * doppler_sd) ** 2
    rows = np.nonzero(core)[0]
    profile[core] = voigt_profile(distance[core], doppler_sd[rows, 0], half_width[rows, 0])
    return profile - _smooth_part(distance, half_width, doppler_sd)
