"""From a spectrum to amounts, with their uncertainties and doubts, and the search for gases that are not listed."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from opftird.atmosphere.line_shape import Optics, draw
from opftird.atmosphere.tables import holds
from opftird.errors import UnusableError
from opftird.measurement import Floats, LineShape, Spectrum
from opftird.quantify.detection import with_detection_flag
from opftird.quantify.fit.forward import FIELD, OFFSET, PRESSURE, SHIFT, TEMPERATURE
from opftird.quantify.fit.model import FitModel
from opftird.quantify.fit.solve import Solution, WindowStep
from opftird.quantify.fit.start import (
    MAX_SHIFT_PPM,
    SENSOR_SD_HPA,
    SENSOR_SD_K,
    find_optics,
    like_calibration,
    pose,
    solve_from_scratch,
    solve_with_gases,
    stated_optics,
    with_large_releases,
)
from opftird.quantify.fit.uncertainty import Estimate, estimates, window_misfit
from opftird.quantify.fit.weights import whiten
from opftird.record import Air, Findings, GasValue

_GOOD_MISFIT, _UNEXPLAINED_MISFIT, _POOR_MISFIT = 1.3, 2.0, 3.0
_DIMMEST_SIGNAL_TO_NOISE = 10.0
_DARKEST_TRANSMITTANCE, _UNFORESEEN_OFFSET = 0.2, 0.1
_CONTRADICTED_SDS = 6.0

_TRIED_SDS, _KEPT_SDS, _NAMED_SDS, _BEYOND_DOUBT_SDS = 3.5, 4.0, 6.0, 25.0
_MOST_GASES = 5
_RIVALS = 3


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
        Findings(
            gases,
            named_unexpected(solution, found),
            tuple(flag for flag, on in flags.items() if on),
            diagnostics,
            faults,
        ),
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
        dim |= (
            float(np.mean(linearized.observed.values)) < _DIMMEST_SIGNAL_TO_NOISE * solution.error_models[index].noise
        )
        # The continuum is then a guess, and the far wings of lines, which no library knows well, decide the value.
        dark |= float(np.mean(linearized.forward.transmittance)) < _DARKEST_TRANSMITTANCE
    flags = {
        "outside_calibration": dark or not known,
        "poor_fit": dim or faded or not solution.converged or estimate.misfit > most_misfit,
    }
    doubts = tuple(flag for flag, on in flags.items() if on)
    return with_detection_flag(GasValue(estimate.ppm, estimate.sd_ppm, doubts, "fit"))


def with_unexpected(solution: Solution) -> Solution:
    """Add gases one at a time, for as long as one of them clearly explains some of the residual."""
    for _ in range(_MOST_GASES):
        ranked = sorted(_library_matches(solution).items(), key=lambda match: -match[1])
        # A poor fit blurs the ranking, so each of the leaders gets a fit of its own.
        names = [name for name, sds in ranked[:_RIVALS] if sds > max(_TRIED_SDS, 0.5 * ranked[0][1])]
        trials = [
            (_sureness(trial, name), trial) for name in names if (trial := _refit(solution, [*_added(solution), name]))
        ]
        sds, best = max(trials, key=lambda trial: trial[0], default=(0, solution))
        if sds < _KEPT_SDS:
            break
        # The newcomer may be what an earlier gas had only resembled.
        kept = [name for name in _added(best) if _sureness(best, name) >= _KEPT_SDS]
        solution = best if len(kept) == len(_added(best)) else _refit(best, kept) or best
    return solution


def named_unexpected(solution: Solution, found: dict[str, Estimate]) -> dict[str, float]:
    """The added gases that are sure enough to be named. One that leaves much unexplained may only be a look-alike."""

    def explained(index: int) -> bool:
        part = solution.parts[index]
        usual_roughness = part.linearized.observed.window.roughness
        # Without scans to learn from, nothing says how rough this instrument's continuum is.
        smooth = not solution.problem.model.scans or solution.error_models[index].roughness < 2 * usual_roughness
        return smooth and window_misfit(solution, part) < 1.5

    return {
        name: one.ppm
        for name, one in ((name, found[name]) for name in _added(solution))
        if one.ppm > one.sd_ppm * (_NAMED_SDS if all(map(explained, one.windows)) else _BEYOND_DOUBT_SDS)
    }


def _library_matches(solution: Solution) -> dict[str, float]:
    """For each gas that is not in the fit, the amount that the residual suggests, in standard deviations."""
    pull: dict[str, float] = defaultdict(float)
    power: dict[str, float] = defaultdict(float)
    overlap: dict[str, Floats] = defaultdict(lambda: np.zeros(len(solution.parameters)))
    for part in solution.parts:
        names = [name for name in part.linearized.observed.window.signatures if name not in solution.problem.gases]
        if not names:
            continue
        white = whiten(part.factor, _signatures(part, names))
        pulls, overlaps = white @ solution.white_residual(part), white @ part.white_jacobian.T
        for row, name in enumerate(names):
            pull[name] += pulls[row]
            power[name] += white[row] @ white[row]
            overlap[name][part.columns] += overlaps[row]
    # What the parameters already in the fit could mimic is no evidence.
    left = {name: power[name] - overlap[name] @ solution.covariance @ overlap[name] for name in pull}
    return {name: float(pull[name] / np.sqrt(left[name])) for name in pull if left[name] > 0}


def _signatures(part: WindowStep, names: list[str]) -> Floats:
    forward, window = part.linearized.forward, part.linearized.observed.window
    count = min(len(forward.modulation), len(window.signatures[names[0]]))
    terms = np.array([window.signatures[name][:count] for name in names]) * forward.modulation[:count].astype(
        np.complex64
    )
    return -draw(terms, window.band.grid, forward.true_wavenumbers) * (
        forward.transmittance * part.linearized.continuum
    )


def _added(solution: Solution) -> tuple[str, ...]:
    return solution.problem.gases[len(solution.problem.model.usual_ppm) :]


def _refit(solution: Solution, names: list[str]) -> Solution | None:
    try:
        return solve_with_gases(solution, tuple(names))
    except np.linalg.LinAlgError:
        return None


def _sureness(solution: Solution, name: str) -> float:
    estimate = estimates(solution)[name]
    return estimate.ppm / estimate.sd_ppm
