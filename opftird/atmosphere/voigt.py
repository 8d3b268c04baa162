"""Cross-sections from Voigt lines, with HITRAN's definitions of their parameters."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import voigt_profile

from opftird.atmosphere.gases import LineList
from opftird.atmosphere.grid import Grid
from opftird.atmosphere.molecules import mass_amu, partition_sum
from opftird.measurement import Floats

REFERENCE_K = 296.0
ATMOSPHERE_HPA = 1013.25
ZERO_CELSIUS_K = 273.15
WING_WAVENUMBER = 25.0
"""Where a line ends. What lies beyond is smooth, and belongs to the continuum."""

_SECOND_RADIATION_CONSTANT_CM_K = 1.438776877
_DOPPLER_SD_AT_1_K_AND_1_AMU = 3.0415595e-7
_NEAR_WAVENUMBER, _NEAR_HALF_WIDTHS = 0.5, 5
_WING_POWERS = np.arange(2, 5)[:, None]
_BROAD_DOPPLER_SDS, _CORE_DOPPLER_SDS = 6, 12
_POINTS_AT_ONCE = 30_000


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

    Only the points near each centre are computed line by line. Further out every line is the same short series in the
    distance, so all wings together are a convolution.
    """
    gas = gas.take(gas.between(grid.first_wavenumber - WING_WAVENUMBER, grid.last_wavenumber + WING_WAVENUMBER))
    if not len(gas.wavenumber):
        return np.zeros(grid.points)
    lines, step = lines_in_air(gas, temperature_c, pressure_hpa, ppm), grid.step_wavenumber
    nearest = np.rint((lines.centre - grid.first_wavenumber) / step).astype(np.intp)
    beside = grid.first_wavenumber + nearest * step - lines.centre
    near = math.ceil(max(_NEAR_WAVENUMBER, _NEAR_HALF_WIDTHS * lines.half_width.max()) / step / 8) * 8
    return _centres(lines, nearest, beside, near, grid) + _wings(lines, nearest, beside, near, grid)


def _centres(lines: Lines, nearest: NDArray[np.intp], beside: Floats, near: int, grid: Grid) -> Floats:
    """`beside` is how far the `nearest` point lies from each centre, and `near` the points to take on either side."""
    offsets = np.arange(-near, near + 1)
    steps = (offsets * grid.step_wavenumber).astype(np.float32)
    inside = np.flatnonzero((nearest >= -near) & (nearest < grid.points + near))
    total = np.zeros(grid.points + 4 * near)
    for some in np.array_split(inside, 1 + len(inside) * len(offsets) // _POINTS_AT_ONCE):
        first, width, sd = (a[some, None].astype(np.float32) for a in (beside, lines.half_width, lines.doppler_sd))
        values = _profile(first + steps, width, sd) * lines.intensity_cm[some, None]
        total += np.bincount((nearest[some, None] + (offsets + 2 * near)).ravel(), values.ravel(), len(total))
    return total[2 * near : -2 * near]


def _profile(distance: Floats, half_width: Floats, doppler_sd: Floats) -> Floats:
    """Three-point Gauss-Hermite quadrature over the Doppler shift is good to 0.02 %, but for a narrow line's core."""
    square, node = half_width * half_width + 1e-20, math.sqrt(3) * doppler_sd
    sides = 1 / ((distance - node) ** 2 + square) + 1 / ((distance + node) ** 2 + square)
    profile = (4 / (distance * distance + square) + sides) * (half_width / (6 * math.pi))
    narrow = np.flatnonzero(half_width < _BROAD_DOPPLER_SDS * doppler_sd)
    rows, columns = np.nonzero(np.abs(distance[narrow]) < _CORE_DOPPLER_SDS * doppler_sd[narrow])
    rows = narrow[rows]
    profile[rows, columns] = voigt_profile(distance[rows, columns], doppler_sd[rows, 0], half_width[rows, 0])
    return np.asarray(profile)


def _wings(lines: Lines, nearest: NDArray[np.intp], beside: Floats, near: int, grid: Grid) -> Floats:
    """At a distance x from the nearest point, a line is γ/π × (1/x² − 2b/x³ + (3b² + 3σ² − γ²)/x⁴), with b `beside`."""
    far = round(WING_WAVENUMBER / grid.step_wavenumber)
    length = int(fft.next_fast_len(grid.points + 2 * far, real=True) or 0)
    reaching = (nearest >= -far) & (nearest < grid.points + far)
    size = lines.intensity_cm * lines.half_width / math.pi * reaching
    factors = (1, -2 * beside, 3 * beside**2 + 3 * lines.doppler_sd**2 - lines.half_width**2)
    sticks = np.array([np.bincount(nearest % length, size * factor, length) for factor in factors])
    terms = np.sum(fft.rfft(sticks) * _wing_transforms(length, near, far, grid.step_wavenumber), axis=0)
    return np.maximum(fft.irfft(terms, length)[: grid.points], 0)


@functools.lru_cache(maxsize=4)
def _wing_transforms(length: int, near: int, far: int, step_wavenumber: float) -> NDArray[np.complexfloating]:
    offsets = np.arange(near + 1, far + 1)
    kernels = np.zeros((len(_WING_POWERS), length))
    kernels[:, offsets] = 1 / (offsets * step_wavenumber) ** _WING_POWERS
    kernels[:, -offsets] = kernels[:, offsets] * (-1) ** _WING_POWERS
    return fft.rfft(kernels)
