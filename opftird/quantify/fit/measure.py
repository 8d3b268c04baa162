"""From a spectrum to amounts, with their uncertainties and their doubts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from opftird.atmosphere.line_shape import Optics
from opftird.atmosphere.tables import holds
from opftird.errors import UnusableError
from opftird.measurement import LineShape, Spectrum
from opftird.quantify.detection import with_detection_flag
from opftird.quantify.fit.forward import FIELD, OFFSET, PRESSURE, SHIFT, TEMPERATURE
from opftird.quantify.fit.model import FitModel
from opftird.quantify.fit.optics import find_optics, like_calibration, stated_optics
from opftird.quantify.fit.solve import Solution
from opftird.quantify.fit.start import (
    MAX_SHIFT_PPM,
    SENSOR_SD_HPA,
    SENSOR_SD_K,
    pose,
    solve_from_scratch,
    with_large_releases,
)
from opftird.quantify.fit.uncertainty import Estimate, estimates, window_misfit
from opftird.quantify.fit.unexpected import named, with_unexpected
from opftird.record import Air, Findings, GasValue

_GOOD_MISFIT, _UNEXPLAINED_MISFIT, _POOR_MISFIT = 1.3, 2.0, 3.0
_DIMMEST_SIGNAL_TO_NOISE = 10.0
_DARKEST_TRANSMITTANCE, _UNFORESEEN_OFFSET = 0.2, 0.1
_CONTRADICTED_SDS = 6.0


@dataclass(frozen=True, eq=False)
class ScanFit:
    """One scan's findings, and the state of the air and the instrument behind them."""

    findings: Findings
    ppm: Mapping[str, float]
    """Of every gas that was fitted, by its name in the library."""
    sd_ppm: Mapping[str, float]
    temperature_c: float
    pressure_hpa: float
    optics: Optics
    misfit: float
    """Of the worst window. 1 is what noise and the known errors of the model leave."""
    solution: Solution


def fit_scan(model: FitModel, spectrum: Spectrum, air: Air) -> ScanFit:
    """Fit all windows of one scan together, or raise `UnusableError`."""
    try:
        solution = _solve(model, spectrum, air)
    except np.linalg.LinAlgError as error:
        raise UnusableError(f"the fit failed: {error}") from error
    state, found = solution.state.tolist(), estimates(solution)
    field_ppm = math.copysign(abs(state[FIELD]) ** 0.5, state[FIELD])
    optics = replace(solution.problem.observed[0].optics, shift_ppm=state[SHIFT], field_ppm=field_ppm)
    misfit = _worst_misfit(solution)
    known = like_calibration(model, spectrum, optics) and holds(state[TEMPERATURE], state[PRESSURE])
    known = known and not _lacks_air(model, found)
    gases, faults = {}, {}
    for name, own in model.listed.items():
        if _was_seen(solution, own):
            gases[name] = _value(solution, found[own], known and abs(optics.shift_ppm) <= MAX_SHIFT_PPM)
        else:
            gases[name] = GasValue(None, None, ("outside_calibration",), "fit")
            faults[name] = f"the spectrum has no light, or too few points, in the windows of {name}"
    flags = {
        "fitted_temperature": not air.temperature_measured,
        "weather_contradicted": _contradicts(solution),
        "unexplained_residual": misfit > _UNEXPLAINED_MISFIT,
    }
    diagnostics = {
        "fit_temperature_c": state[TEMPERATURE],
        "fit_shift_ppm": optics.shift_ppm,
        "fit_field_ppm": field_ppm,
        "fit_offset": state[OFFSET],
        "fit_misfit": misfit,
    } | ({"fit_water_ppm": found["H2O"].ppm} if "H2O" in found else {})
    return ScanFit(
        Findings(gases, named(solution, found), tuple(flag for flag, on in flags.items() if on), diagnostics, faults),
        {name: one.ppm for name, one in found.items()},
        {name: one.sd_ppm for name, one in found.items()},
        state[TEMPERATURE],
        state[PRESSURE],
        optics,
        misfit,
        solution,
    )


def _solve(model: FitModel, spectrum: Spectrum, air: Air) -> Solution:
    def solve_with(optics: Optics) -> Solution:
        # On another instrument, what was learnt of the lines still holds, and what was learnt of their shape does not.
        own = model if like_calibration(model, spectrum, optics) else model.with_windows(blur=(), skew=())
        first = with_unexpected(solve_from_scratch(pose(own, spectrum, air, optics)))
        second = with_large_releases(first)
        return first if second is first else with_unexpected(second)

    optics, stated = stated_optics(model, spectrum), spectrum.line_shape
    solution = solve_with(optics or find_optics(model, spectrum, air))
    if optics and not (stated.apodization and stated.max_opd_cm) and _worst_misfit(solution) > _POOR_MISFIT:
        # The site's line shape was only assumed for this scan.
        other = solve_with(find_optics(model, replace(spectrum, line_shape=LineShape()), air))
        return other if _worst_misfit(other) < _worst_misfit(solution) / 2 else solution
    return solution


def _worst_misfit(solution: Solution) -> float:
    return max(window_misfit(solution, part) for part in solution.parts)


def _lacks_air(model: FitModel, found: Mapping[str, Estimate]) -> bool:
    """Light that shows next to none of the site's water has not crossed the path."""
    water, usual_ppm = found.get("H2O"), model.usual_ppm.get("H2O", 0)
    return bool(model.scans and water and usual_ppm > 5 * water.sd_ppm and water.ppm < 0.005 * usual_ppm)


def _was_seen(solution: Solution, name: str) -> bool:
    return any(name in observed.window.own for observed in solution.problem.observed)


def _contradicts(solution: Solution) -> bool:
    """Whether the fit has set a measured temperature or pressure aside, and by more than a path's own differences."""
    air, departures = solution.problem.air, np.abs(solution.state - solution.problem.expected)
    return bool(
        (air.temperature_measured and departures[TEMPERATURE] > _CONTRADICTED_SDS * SENSOR_SD_K)
        or (air.pressure_measured and departures[PRESSURE] > _CONTRADICTED_SDS * SENSOR_SD_HPA)
    )


def _value(solution: Solution, estimate: Estimate, known: bool) -> GasValue:
    # Weather that is set aside may be a wrong model's excuse, unless the fit is then as good as ever.
    most_misfit = _GOOD_MISFIT if _contradicts(solution) else _POOR_MISFIT
    # So much unforeseen stray light is more often a way to fade lines that the model has wrong.
    faded = abs(solution.state[OFFSET] - solution.problem.expected[OFFSET]) > _UNFORESEEN_OFFSET
    dim = dark = False
    for index in estimate.windows:
        linearized = solution.parts[index].linearized
        dim |= float(np.mean(linearized.observed.values)) < _DIMMEST_SIGNAL_TO_NOISE * solution.trusts[index].noise
        # The continuum is then a guess, and the far wings of lines, which no library knows well, decide the value.
        dark |= float(np.mean(linearized.sight.transmittance)) < _DARKEST_TRANSMITTANCE
    flags = {
        "outside_calibration": dark or not known,
        "poor_fit": dim or faded or not solution.converged or estimate.misfit > most_misfit,
    }
    doubts = tuple(flag for flag, on in flags.items() if on)
    return with_detection_flag(GasValue(estimate.ppm, estimate.sd_ppm, doubts, "fit"))
