"""Posing a scan's fit: what is expected of the state, and where the search begins."""

import math

import numpy as np

from opftird.atmosphere.line_shape import Optics, draw, signed_square
from opftird.atmosphere.voigt import ATMOSPHERE_HPA
from opftird.errors import UnusableError
from opftird.measurement import Floats, Spectrum
from opftird.quantify.fit.forward import FIRST_GAS, SHIFT, Sight
from opftird.quantify.fit.model import FitModel
from opftird.quantify.fit.observed import observe_window
from opftird.quantify.fit.solve import Problem, Solution, see_all, solve
from opftird.record import Air

MAX_SHIFT_PPM = 400.0
"""The laser's 300 ppm, and the field of view's own shift."""
AMOUNT_SD_PPM = 1e5
"""No amount is held back."""

SENSOR_SD_K, SENSOR_SD_HPA = 0.4, 0.4
"""How well one station stands for the whole path."""
_CLIMATE_SD_K, _CLIMATE_SD_HPA = 15.0, 10.0
_OFFSET_SD = 0.003
"""Stray light and the detector's non-linearity drift over the seasons, which no calibration's scans can show."""
_WATER_SD_K = {True: 0.05, False: 15.0}
"""How much warmer the water vapor may be, with and without a thermometer. Steam from a stack or a vent is hot, and
water's lines are such good thermometers that they would drag the other gases along."""
_ALTITUDE_SD_HPA = 60.0
"""For a site whose pressure was left at that of the sea."""


def pose(model: FitModel, spectrum: Spectrum, air: Air, optics: Optics, *, every_point: bool = False) -> Problem:
    found = (observe_window(window, spectrum, optics, every_point=every_point) for window in model.windows)
    observed = tuple(one for one in found if one is not None)
    if not observed:
        raise UnusableError("the spectrum has no light, or too few points, in every window of the fit")
    gases = tuple(model.usual_ppm)
    amounts = [_water_ppm(air, ppm) if name == "H2O" else ppm for name, ppm in model.usual_ppm.items()]
    line_width_ppm = 1e6 / (optics.max_opd_cm * max(one.window.to_wavenumber for one in observed))
    priors = [
        *_weather_priors(model, air),
        (0, _WATER_SD_K[air.temperature_measured]),
        (optics.shift_ppm, MAX_SHIFT_PPM / 2),
        (signed_square(optics.field_ppm), line_width_ppm**2 / 4),
        (0, _OFFSET_SD),
        *((ppm, AMOUNT_SD_PPM) for ppm in amounts),
    ]
    expected, expected_sd = np.array(priors).T
    return Problem(model, air, observed, gases, expected, expected_sd)


def _weather_priors(model: FitModel, air: Air) -> list[tuple[float, float]]:
    temperature = (air.temperature_c + model.thermometer_offset_k, SENSOR_SD_K)
    unmeasured_sd_hpa = _ALTITUDE_SD_HPA if abs(air.pressure_hpa - ATMOSPHERE_HPA) < 0.5 else _CLIMATE_SD_HPA
    return [
        temperature if air.temperature_measured else (air.temperature_c, _CLIMATE_SD_K),
        (air.pressure_hpa, SENSOR_SD_HPA)
        if air.pressure_measured
        else (air.pressure_hpa + model.default_pressure_sds * unmeasured_sd_hpa, unmeasured_sd_hpa),
    ]


def weather_slopes(model: FitModel, air: Air) -> Floats:
    """How far one unit of `thermometer_offset_k` and of `default_pressure_sds` move what is expected of this air."""
    return np.array([air.temperature_measured, 0 if air.pressure_measured else _weather_priors(model, air)[1][1]])


def _water_ppm(air: Air, usual_ppm: float) -> float:
    """By the Magnus formula. It only shortens the search."""
    celsius = min(max(air.temperature_c, -60), 60)
    saturated_ppm = 6.112e6 * math.exp(17.62 * celsius / (243.12 + celsius)) / air.pressure_hpa
    if air.humidity_percent is not None and air.temperature_measured:
        return saturated_ppm * min(max(air.humidity_percent, 5), 100) / 100
    return min(usual_ppm, 0.8 * saturated_ppm)


def solve_from_scratch(problem: Problem) -> Solution:
    """Every scan starts from the calibration's state, so that no result depends on the scan before it."""
    state = problem.expected.copy()
    sights = see_all(problem, state)
    shift_ppm = _best_shift_ppm(problem, sights)
    if shift_ppm == state[SHIFT]:
        return solve(problem, state, sights)
    state[SHIFT] = shift_ppm
    return solve(problem, state)


def _best_shift_ppm(problem: Problem, sights: list[Sight]) -> float:
    """Slide the model along the scan, since a fit finds a line only from within its width."""
    highest = max(observed.window.to_wavenumber for observed in problem.observed)
    stride_ppm, usual_ppm = 0.25e6 / (problem.observed[0].optics.max_opd_cm * highest), problem.expected[SHIFT]
    strides = np.arange(
        round((-MAX_SHIFT_PPM - usual_ppm) / stride_ppm), round((MAX_SHIFT_PPM - usual_ppm) / stride_ppm) + 1
    )
    shifts_ppm = usual_ppm + stride_ppm * np.array(sorted({0, *strides.tolist()}, key=abs))
    match = np.zeros(len(shifts_ppm))
    for observed, sight in zip(problem.observed, sights, strict=True):
        wavenumbers = np.outer(1 / (1 + 1e-6 * shifts_ppm), observed.wavenumbers)
        slid = draw(sight.terms * sight.modulation, observed.window.band.grid, wavenumbers.ravel()).reshape(
            wavenumbers.shape
        )
        lines, seen = np.diff(slid), np.diff(observed.values)
        # Each window counts by the strength of its expected lines.
        match += lines @ seen / (np.linalg.norm(seen) + 1e-30)
    return float(shifts_ppm[np.argmax(match)])


def with_gases(solution: Solution, gases: tuple[str, ...]) -> tuple[Problem, Floats]:
    """The same problem with other unexpected gases, and the solution's state to start it from."""
    old = solution.problem
    kept = FIRST_GAS + len(old.model.usual_ppm)
    amounts = dict(zip(old.gases, solution.state[FIRST_GAS:], strict=True))
    expected = np.append(old.expected[:kept], np.zeros(len(gases)))
    expected_sd = np.append(old.expected_sd[:kept], np.full(len(gases), AMOUNT_SD_PPM))
    state = np.append(solution.state[:kept], [amounts.get(name, 0.0) for name in gases])
    return Problem(old.model, old.air, old.observed, (*old.model.usual_ppm, *gases), expected, expected_sd), state
