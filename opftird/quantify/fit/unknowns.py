"""Choosing which fixed errors are worth learning, and their slopes in one scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opftird.atmosphere.gases import LineList
from opftird.atmosphere.library import Library
from opftird.atmosphere.voigt import lines_in_air
from opftird.measurement import Floats
from opftird.quantify.fit.corrections import (
    ALL_LINES,
    ALL_WIDTHS_SD,
    INSTRUMENT_SDS,
    LINE_SDS,
    SITE_SDS,
    all_widths_slope,
    instrument_slopes,
    line_slopes,
)
from opftird.quantify.fit.forward import FIRST_GAS, PRESSURE, TEMPERATURE
from opftird.quantify.fit.solve import Part, Solution
from opftird.quantify.fit.start import weather_slopes

_KINDS = tuple(LINE_SDS)
_MOST_UNKNOWNS = 1500
_MOST_LINES = 500
_LEAST_INFORMATION = 0.3
"""An unknown that all scans together would hardly narrow is left alone."""
_BEYOND_WINDOW_WAVENUMBER = 6.0
"""The line shape reaches out of the window. This stays within the least margin, with a line's own reach."""
_PLUME_DEPTH = 0.1


class Unknown(NamedTuple):
    owner: str | int | None
    """A gas, the index of a window, or `None` for the whole site."""
    kind: str
    number: int
    """A line's place in the library, or the order of a term."""


@dataclass(frozen=True, eq=False)
class LineChoice:
    """The unknowns of one gas in one window."""

    name: str
    lines: NDArray[np.intp]
    chosen: NDArray[np.bool_]
    """(kinds, lines)"""

    @property
    def unknowns(self) -> list[Unknown]:
        single = [Unknown(self.name, _KINDS[kind], int(self.lines[line])) for kind, line in np.argwhere(self.chosen)]
        return [*single, Unknown(self.name, "air_width", ALL_LINES)]


@dataclass(frozen=True, eq=False)
class Unknowns:
    each: tuple[Unknown, ...]
    choices: tuple[tuple[LineChoice, ...], ...]
    """For each window."""
    places: tuple[NDArray[np.intp], ...]
    """For each window, where the rows of `slopes` stand among all."""

    @property
    def expected_sd(self) -> Floats:
        return np.array([_expected_sd(unknown) for unknown in self.each])


def _expected_sd(unknown: Unknown) -> float:
    if unknown.owner is None:
        return SITE_SDS[unknown.kind]
    if isinstance(unknown.owner, int):
        return float(INSTRUMENT_SDS[unknown.kind, unknown.number])
    return ALL_WIDTHS_SD if unknown.number == ALL_LINES else LINE_SDS[unknown.kind]


def choose_unknowns(library: Library, solutions: Sequence[Solution]) -> Unknowns:
    """The parameters of lines that would show in these scans or in a plume, and those of the instrument."""
    # The temperature furthest from HITRAN's shows the most of the width's exponent.
    example = max(solutions, key=lambda solution: abs(solution.state[TEMPERATURE] - 23))
    model = example.problem.model
    most_ppm = np.max([solution.state[FIRST_GAS : FIRST_GAS + len(model.usual_ppm)] for solution in solutions], axis=0)
    rated = [
        [
            (name, *_information(example, part, gas, float(ppm)))
            for name, ppm in zip(model.usual_ppm, most_ppm, strict=True)
            if name in part.linearized.observed.window.band.tables and isinstance(gas := library.gas(name), LineList)
        ]
        for part in example.parts
    ]
    ranked = np.sort(np.concatenate([[0], *(rating.ravel() for window in rated for _, _, rating in window)]))
    least = max(ranked[-_MOST_UNKNOWNS:][0], _LEAST_INFORMATION / len(solutions))
    choices = tuple(
        tuple(
            LineChoice(name, lines[used], rating[:, used] > least)
            for name, lines, rating in window
            if (used := (rating > least).any(axis=0)).any()
        )
        for window in rated
    )
    by_window = [
        [unknown for choice in own for unknown in choice.unknowns]
        + [Unknown(index, *key) for key in INSTRUMENT_SDS]
        + [Unknown(None, kind, 0) for kind in SITE_SDS]
        for index, own in enumerate(choices)
    ]
    place = {unknown: at for at, unknown in enumerate(dict.fromkeys(one for own in by_window for one in own))}
    return Unknowns(tuple(place), choices, tuple(np.array([place[unknown] for unknown in own]) for own in by_window))


def _information(solution: Solution, part: Part, gas: LineList, ppm: float) -> tuple[NDArray[np.intp], Floats]:
    """A gas's strongest lines in a window, and what one scan says of each parameter, over what is known beforehand."""
    window, state = part.linearized.observed.window, solution.state
    path_m = solution.problem.model.path_length_m
    near = gas.between(
        window.from_wavenumber - _BEYOND_WINDOW_WAVENUMBER, window.to_wavenumber + _BEYOND_WINDOW_WAVENUMBER
    )
    lines = np.arange(near.start, near.stop)
    if not len(lines):
        return lines, np.zeros((len(_KINDS), 0))
    intensities = lines_in_air(gas.take(lines), state[TEMPERATURE], state[PRESSURE]).intensity_cm
    lines = np.sort(lines[np.argsort(-intensities, kind="stable")[:_MOST_LINES]])
    slopes = line_slopes(part.linearized, gas.take(lines), state[TEMPERATURE], state[PRESSURE], max(ppm, 0))
    column = ppm * path_m
    if gas.name in window.own:
        column = max(column, _PLUME_DEPTH / float(window.band.tables[gas.name].depth_per_ppm_m(15, 1000).max()))
    noise = part.linearized.observed.noise or solution.trusts[solution.parts.index(part)].noise
    return lines, np.sum(slopes**2, axis=2) * (column * np.array([*LINE_SDS.values()])[:, None] / noise) ** 2


def unit_slopes(library: Library, solution: Solution, part: Part, choice: LineChoice) -> Floats:
    """(unknowns, points), for one ppm of the gas."""
    gas, state = library.gas(choice.name), solution.state
    assert isinstance(gas, LineList)
    ppm = max(state[FIRST_GAS + solution.problem.gases.index(choice.name)], 0)
    air = (float(state[TEMPERATURE]), float(state[PRESSURE]), float(ppm))
    each = line_slopes(part.linearized, gas.take(choice.lines), *air)[choice.chosen]
    return (
        np.vstack([each, all_widths_slope(part.linearized, choice.name, *air)]) * solution.problem.model.path_length_m
    )


def slopes(library: Library, solution: Solution, part: Part, choices: Sequence[LineChoice]) -> Floats:
    """(unknowns, points) for one window of one scan."""
    amounts = dict(zip(solution.problem.gases, solution.state[FIRST_GAS:], strict=True))
    lines = [amounts[choice.name] * unit_slopes(library, solution, part, choice) for choice in choices]
    weather = weather_slopes(solution.problem.model, solution.problem.air)
    return np.vstack([*lines, instrument_slopes(part.linearized, weather)])
