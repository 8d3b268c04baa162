"""The fixed errors that a site's scans can reveal, and what each does to a spectrum.

They are errors of single lines and of the instrument. Each is a factor on what a gas absorbs, or on the light that
arrives, and none is a spectrum of its own. So none can stand in for an amount of gas, however steady.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from opftird.atmosphere.absorption import molecules_per_cm2
from opftird.atmosphere.gases import LineList
from opftird.atmosphere.library import Library
from opftird.atmosphere.line_shape import draw
from opftird.atmosphere.voigt import REFERENCE_K, ZERO_CELSIUS_K, lines_in_air
from opftird.measurement import Floats
from opftird.quantify.fit.forward import OFFSET, TEMPERATURE, Linearized

LINE_SDS = {"intensity": 0.02, "air_width": 0.03, "self_width": 0.05, "exponent": 0.04, "position": 0.002}
"""What is expected of one line's parameters, after the uncertainties that HITRAN gives its better lines."""
ALL_LINES = -1
ALL_WIDTHS_SD = 0.01
LOSS_POWERS, PHASE_POWERS = (1, 2, 3), (0, 1, 2, 3)
INSTRUMENT_SDS = {
    **{("loss", power): 0.003 for power in LOSS_POWERS},
    **{("phase", power): 0.005 for power in PHASE_POWERS},
    ("offset", 0): 0.001,
}
"""What is expected in one window."""
SITE_SDS = {"shared_offset": 0.005, "thermometer": 0.2}

_REACH_POINTS = 192


def corrected_library(library: Library, corrections: Mapping[str, Floats]) -> Library:
    gases = {
        name: corrected_lines(gas, corrections[name]) if name in corrections and isinstance(gas, LineList) else gas
        for name, gas in library.gases.items()
    }
    return replace(library, gases=gases)


def corrected_lines(gas: LineList, corrections: Floats) -> LineList:
    """Apply rows of a line's index, or `ALL_LINES`, and its corrections in the order of `LINE_SDS`."""
    change = np.zeros((len(gas.wavenumber), len(LINE_SDS)))
    single = corrections[:, 0] != ALL_LINES
    np.add.at(change, corrections[single, 0].astype(int), corrections[single, 1:])
    intensity, air_width, self_width, exponent, position = (change + corrections[~single, 1:].sum(axis=0)).T
    return replace(
        gas,
        intensity_cm=gas.intensity_cm * np.exp(intensity),
        air_half_width=gas.air_half_width * np.exp(air_width),
        self_half_width=gas.self_half_width * np.exp(self_width),
        width_exponent=gas.width_exponent + exponent,
        # As a pressure shift, it leaves the list in order.
        air_shift=gas.air_shift + position,
    )


def line_slopes(linearized: Linearized, gas: LineList, temperature_c: float, pressure_hpa: float, ppm: float) -> Floats:
    """(kinds, lines, points): how the spectrum changes with each parameter of each line, for one ppm·m of the gas.

    The lines are taken as Lorentzian and as ending after 3 cm⁻¹, which slows the learning a little and no more.
    """
    sight, grid = linearized.sight, linearized.observed.window.band.grid
    lines = lines_in_air(gas, temperature_c, pressure_hpa, ppm)
    offsets = np.arange(-_REACH_POINTS, _REACH_POINTS + 1)
    nearest = np.rint((lines.centre - grid.first_wavenumber) / grid.step_wavenumber).astype(np.intp)
    off_centre = grid.first_wavenumber + nearest * grid.step_wavenumber - lines.centre
    distance = off_centre[:, None].astype(np.float32) + (offsets * grid.step_wavenumber).astype(np.float32)
    width = lines.half_width[:, None].astype(np.float32)
    inverse = 1 / (distance * distance + width * width)
    areas = lines.intensity_cm * molecules_per_cm2(temperature_c, pressure_hpa)
    taken = (
        sight.resolved[nearest[:, None] + offsets] * inverse * (width * (-areas[:, None] / math.pi)).astype(np.float32)
    )
    local = np.stack([taken, taken * (1 - 2 * width * width * inverse), taken * 2 * distance * inverse])
    by_intensity, by_width, by_position = _through_instrument(linearized, local, nearest)
    own_share = ppm * 1e-6 * gas.self_half_width
    own_share = (own_share / (own_share + (1 - ppm * 1e-6) * gas.air_half_width + 1e-12))[:, None]
    warmth = math.log(REFERENCE_K / (temperature_c + ZERO_CELSIUS_K))
    return np.array([by_intensity, by_width * (1 - own_share), by_width * own_share, by_width * warmth, by_position])


def _through_instrument(linearized: Linearized, local: Floats, nearest: NDArray[np.intp]) -> Floats:
    """Short pieces of the fine grid, each around its own point, as the scan would show them."""
    sight, grid = linearized.sight, linearized.observed.window.band.grid
    orders = np.arange(len(sight.modulation))
    turns = np.exp(-2j * math.pi * np.arange(grid.points) / grid.points).astype(np.complex64)
    offsets = np.arange(-_REACH_POINTS, _REACH_POINTS + 1)
    transform = turns[np.outer(offsets, orders) % grid.points].view(np.float32)
    terms = (local.reshape(-1, len(offsets)) @ transform).view(np.complex64).reshape(*local.shape[:2], -1)
    terms *= turns[np.outer(nearest, orders) % grid.points] * (sight.modulation / grid.points).astype(np.complex64)
    return draw(terms, grid, sight.true_wavenumbers) * linearized.continuum.astype(np.float32)


def instrument_slopes(linearized: Linearized) -> Floats:
    """(parameters, points), in the order of `INSTRUMENT_SDS` and then of `SITE_SDS`."""
    sight, observed = linearized.sight, linearized.observed
    fraction = np.minimum(observed.opd_cm / observed.optics.max_opd_cm, 1)
    factors = [-(fraction**power) for power in LOSS_POWERS] + [
        1j * fraction**power * (fraction > 0) for power in PHASE_POWERS
    ]
    shape = draw(sight.terms * np.array(factors), observed.window.band.grid, sight.true_wavenumbers)
    return np.vstack([shape * linearized.continuum, linearized.jacobian[[OFFSET, OFFSET, TEMPERATURE]]])
