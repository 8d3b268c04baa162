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
from opftird.atmosphere.line_shape import Complexes, departure_terms, draw, to_path_differences
from opftird.atmosphere.voigt import REFERENCE_K, ZERO_CELSIUS_K, lines_in_air
from opftird.measurement import Floats
from opftird.quantify.fit.forward import OFFSET, PRESSURE, TEMPERATURE, Linearized

LINE_SDS = {"intensity": 0.02, "air_width": 0.03, "self_width": 0.05, "exponent": 0.04, "position": 0.002}
"""What is expected of one line's parameters, after the uncertainties that HITRAN gives its better lines."""
ALL_LINES = -1
ALL_WIDTHS_SD = 0.01
SHAPE_TERMS = 6
INSTRUMENT_SDS = {
    **{(kind, order): 0.001 / (order + 1) for kind in ("blur", "skew") for order in range(SHAPE_TERMS)},
    ("offset", 0): 0.0005,
}
"""What is expected in one window. The instrument counts as nearly ideal until the scans show otherwise, since a loose
line shape would pass the errors of one gas's lines on to the others."""
SITE_SDS = {"shared_offset": 0.001, "thermometer": 0.2, "default_pressure": 1.0}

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
    intensity, air_width, self_width, exponent, position = change.T
    # Of all lines together only the width is learnt, and it acts as a change of pressure does.
    crowding = math.exp(corrections[~single, 1:].sum())
    return replace(
        gas,
        intensity_cm=gas.intensity_cm * np.exp(intensity),
        air_half_width=gas.air_half_width * np.exp(air_width) * crowding,
        self_half_width=gas.self_half_width * np.exp(self_width) * crowding,
        width_exponent=gas.width_exponent + exponent,
        # As a pressure shift, it leaves the list in order.
        air_shift=gas.air_shift * crowding + position,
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
    """Short pieces of the fine grid, each around its own point, as the scan would show them.

    For so many short rows, products with the few terms that the instrument keeps are quicker than transforms.
    """
    sight, grid = linearized.sight, linearized.observed.window.band.grid
    orders = np.arange(len(sight.modulation))

    def waves(positions: Floats | NDArray[np.intp]) -> Complexes:
        angles = (np.outer(positions * (2 * math.pi / grid.points), orders)).astype(np.float32)
        return np.stack([np.cos(angles), -np.sin(angles)], axis=-1).view(np.complex64)[..., 0]

    terms = local.reshape(-1, local.shape[-1]) @ waves(np.arange(-_REACH_POINTS, _REACH_POINTS + 1)).view(np.float32)
    weights = (sight.modulation * np.where(orders, 2, 1) / grid.points).astype(np.complex64)
    terms = terms.view(np.complex64).reshape(*local.shape[:2], -1) * (waves(nearest) * weights)
    back = waves((sight.true_wavenumbers - grid.first_wavenumber) / grid.step_wavenumber).view(np.float32)
    return np.asarray(terms.view(np.float32) @ (back.T * linearized.continuum.astype(np.float32)))


def all_widths_slope(
    linearized: Linearized, name: str, temperature_c: float, pressure_hpa: float, ppm: float
) -> Floats:
    """For one ppm·m. It is the slope by pressure, less what the density alone does."""
    sight, band = linearized.sight, linearized.observed.window.band
    depth, _, by_pressure, _ = band.tables[name].with_slopes(temperature_c, pressure_hpa, ppm)
    terms = to_path_differences(sight.resolved * (depth - pressure_hpa * by_pressure), len(sight.modulation))
    return draw(terms * sight.modulation, band.grid, sight.true_wavenumbers) * linearized.continuum


def instrument_slopes(linearized: Linearized, weather_slopes: Floats) -> Floats:
    """(parameters, points), in the order of `INSTRUMENT_SDS` and then of `SITE_SDS`."""
    sight, observed = linearized.sight, linearized.observed
    waves = (
        departure_terms(SHAPE_TERMS, observed.opd_cm / observed.optics.max_opd_cm) * observed.apodization * sight.terms
    )
    shape = draw(np.vstack([waves, 1j * waves]), observed.window.band.grid, sight.true_wavenumbers)
    weather = linearized.jacobian[[TEMPERATURE, PRESSURE]] * weather_slopes[:, None]
    return np.vstack([shape * linearized.continuum, linearized.jacobian[[OFFSET, OFFSET]], weather])
