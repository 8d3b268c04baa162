"""Aligning the sweeps of one direction, screening each, and co-adding the sound ones."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opftird.measurement import Floats
from opftird.screening.settings import ScreeningSettings
from opftird.sources.adc.direction import MAX_LAG_POINTS, match_bursts
from opftird.sources.adc.outliers import find_outliers
from opftird.sources.adc.samples import CLIPPED, LOST, UNSTEADY, Marks
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.sweeps import NO_BURST, SLACK_POINTS, SLIPPED, Sweep

Judge = Callable[[Floats], str | None]
"""Why the site's screening would reject a single sweep, in volts."""
TOO_SHORT = "shorter than source.points and points_before_centerburst ask"
_MARKED = {LOST: SLIPPED, UNSTEADY: "broken fringes (lost samples, a jolt, or source.points too high)"}


class Sum(NamedTuple):
    volts: Floats
    """The mean, in forward order."""
    used: int
    dropped: list[str]
    """The cause for each sweep that is not sound."""


def co_add(
    sweeps: Sequence[Sweep], settings: AdcSettings, screening: ScreeningSettings, judge: Judge, *, forward: bool
) -> Sum:
    """With no sound sweep, the first that shows the trouble stands in, so that the archive has something to show."""
    rows, marks = _aligned(sweeps, settings, forward=forward)
    causes = [_damage(sweep, marks[row], settings, forward=forward) for row, sweep in enumerate(sweeps)]
    if screening.enabled:
        causes = [
            cause or judge(rows[row]) or ("clipped by the ADC" if marks[row] & CLIPPED else None)
            for row, cause in enumerate(causes)
        ]
        left = [row for row, cause in enumerate(causes) if not cause]
        for row, cause in zip(left, find_outliers(rows[left], screening.max_spike_sd), strict=True):
            causes[row] = cause
    sound = [row for row, cause in enumerate(causes) if not cause]
    dropped = [cause for cause in causes if cause]
    shown = sound or [causes.index(max(dropped, key=dropped.count))]
    return Sum(rows[shown].mean(axis=0, dtype=np.float64), len(sound), dropped)


def _aligned(sweeps: Sequence[Sweep], settings: AdcSettings, *, forward: bool) -> tuple[Floats, Marks]:
    """The scan's points from each sweep, and all the marks that lie among them."""
    step, middle = sweeps[0].step, len(sweeps[0].volts) // 2
    correlations, lags = match_bursts(sweeps)
    typical = int(correlations.sum(axis=1).argmax())
    burst = sweeps[typical].volts[middle - MAX_LAG_POINTS * step : middle + MAX_LAG_POINTS * step]
    peak = middle - MAX_LAG_POINTS * step + int(np.abs(burst - np.median(burst)).argmax())
    offsets = (np.arange(settings.points) - settings.points_before) * (step if forward else -step)
    rows, marks = np.empty((len(sweeps), settings.points), np.float32), np.empty(len(sweeps), np.uint8)
    for row, sweep in enumerate(sweeps):
        positions = peak + lags[typical, row] + offsets
        rows[row] = sweep.volts[positions]
        marks[row] = np.bitwise_or.reduce(sweep.marks[positions.min() : positions.max() + 1])
    return rows, marks


def _damage(sweep: Sweep, marks: int, settings: AdcSettings, *, forward: bool) -> str | None:
    if sweep.damage == NO_BURST:
        return NO_BURST
    sides = settings.points_before, settings.points - settings.points_before
    needed = [settings.points] * 2 if settings.one_way else [2 * side for side in sides[:: 1 if forward else -1]]
    if (np.divide(sweep.gaps, sweep.step) + 2 * SLACK_POINTS < needed).any():
        return TOO_SHORT
    return sweep.damage or next((cause for mark, cause in _MARKED.items() if marks & mark), None)
