"""A finished fit as curves to look at."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats
from opftird.quantify.fit.forward import FIRST_GAS, OFFSET, see
from opftird.quantify.fit.solve import Part, Solution
from opftird.quantify.fit.weights import Trust


@dataclass(frozen=True, eq=False)
class WindowView:
    """In the spectrum's units, but for the gases. An absorbance is shown as the transmittance that was fitted."""

    wavenumbers: Floats
    measured: Floats
    modelled: Floats
    continuum: Floats
    noise: float
    set_aside: Floats
    """The wavenumbers where something that the model lacks was given little weight."""
    transmittances: Mapping[str, Floats]
    """Each gas as the instrument would see it alone."""


def views(solution: Solution) -> list[WindowView]:
    return [_view(solution, part, trust) for part, trust in zip(solution.parts, solution.trusts, strict=True)]


def _view(solution: Solution, part: Part, trust: Trust) -> WindowView:
    observed, problem, places = part.linearized.observed, solution.problem, part.linearized.sight.places
    transmittances = {}
    for place in places[FIRST_GAS:]:
        alone = solution.state.copy()
        alone[FIRST_GAS:], alone[place], alone[OFFSET] = 0, solution.state[place], -observed.window.offset
        sight = see(observed, problem.gases, alone, problem.model.path_length_m)
        transmittances[problem.gases[place - FIRST_GAS]] = sight.transmittance
    smooth = solution.parameters[part.columns[len(places) :]][: len(observed.smooth)]
    unexplained = np.zeros(len(observed.values)) if trust.unexplained is None else trust.unexplained
    return WindowView(
        observed.wavenumbers,
        observed.level * observed.values,
        observed.level * (observed.values - solution.residual(part)),
        observed.level * smooth @ observed.smooth,
        observed.level * trust.noise,
        observed.wavenumbers[unexplained > 3 * trust.noise],
        transmittances,
    )
