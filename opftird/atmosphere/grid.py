"""The even grid on which lines are resolved, and interpolation from such a grid."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from opftird.measurement import Floats

FINE_STEP_WAVENUMBER = 1 / 64
"""Near the ground a half width is 0.02 cm⁻¹ or more, and this step then keeps a line's area within 0.1 %."""


@dataclass(frozen=True)
class Grid:
    first_wavenumber: float
    step_wavenumber: float
    points: int

    @property
    def last_wavenumber(self) -> float:
        return self.first_wavenumber + self.step_wavenumber * (self.points - 1)

    @property
    def centre_wavenumber(self) -> float:
        return (self.first_wavenumber + self.last_wavenumber) / 2

    @property
    def wavenumbers(self) -> Floats:
        return self.first_wavenumber + self.step_wavenumber * np.arange(self.points)


def fine_grid(from_wavenumber: float, to_wavenumber: float) -> Grid:
    """A grid that holds the range, with a length that transforms quickly."""
    first = math.floor(from_wavenumber / FINE_STEP_WAVENUMBER)
    needed = math.ceil(to_wavenumber / FINE_STEP_WAVENUMBER) - first + 1
    return Grid(first * FINE_STEP_WAVENUMBER, FINE_STEP_WAVENUMBER, int(next_fast_len(needed, real=True) or needed))


_NEIGHBOURS = np.arange(-1, 3)[:, None]
_LAGRANGE = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6


def cubic_stencil(positions: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The indices and weights, both (4, n), that interpolate at positions counted in points."""
    whole = np.floor(positions)
    powers = np.ones((4, len(positions)))
    powers[1] = positions - whole
    powers[2] = powers[1] * powers[1]
    powers[3] = powers[2] * powers[1]
    return whole.astype(np.intp) + _NEIGHBOURS, _LAGRANGE @ powers


def interpolate(values: Floats, positions: Floats) -> Floats:
    """Cubic interpolation along the last axis. Beyond its ends the values stay level."""
    indices, weights = cubic_stencil(positions)
    found: Floats = np.einsum(
        "...kn,kn->...n", values.take(indices, axis=-1, mode="clip"), weights.astype(values.dtype)
    )
    return found
