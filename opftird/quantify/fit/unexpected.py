"""Searching the library for what a residual holds."""

from collections import defaultdict

import numpy as np

from opftird.atmosphere.line_shape import draw
from opftird.measurement import Floats
from opftird.quantify.fit.solve import Part, Solution
from opftird.quantify.fit.start import solve_with_gases
from opftird.quantify.fit.uncertainty import Estimate, estimates, window_misfit
from opftird.quantify.fit.weights import whiten

_TRIED_SDS, _KEPT_SDS, _NAMED_SDS, _BEYOND_DOUBT_SDS = 3.5, 4.0, 6.0, 25.0
_MOST_GASES = 5
_RIVALS = 3


def with_unexpected(solution: Solution) -> Solution:
    """Add gases one at a time, for as long as one of them clearly explains some of the residual."""
    for _ in range(_MOST_GASES):
        ranked = sorted(matches(solution).items(), key=lambda match: -match[1])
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


def named(solution: Solution, found: dict[str, Estimate]) -> dict[str, float]:
    """The added gases that are sure enough to be named. One that leaves much unexplained may only be a look-alike."""

    def explained(index: int) -> bool:
        part = solution.parts[index]
        usual_roughness = part.linearized.observed.window.roughness
        # Without scans to learn from, nothing says how rough this instrument's continuum is.
        smooth = not solution.problem.model.scans or solution.trusts[index].roughness < 2 * usual_roughness
        return smooth and window_misfit(solution, part) < 1.5

    return {
        name: one.ppm
        for name, one in ((name, found[name]) for name in _added(solution))
        if one.ppm > one.sd_ppm * (_NAMED_SDS if all(map(explained, one.windows)) else _BEYOND_DOUBT_SDS)
    }


def matches(solution: Solution) -> dict[str, float]:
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


def _signatures(part: Part, names: list[str]) -> Floats:
    sight, window = part.linearized.sight, part.linearized.observed.window
    count = min(len(sight.modulation), len(window.signatures[names[0]]))
    terms = np.array([window.signatures[name][:count] for name in names]) * sight.modulation[:count].astype(
        np.complex64
    )
    return -draw(terms, window.band.grid, sight.true_wavenumbers) * (sight.transmittance * part.linearized.continuum)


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
