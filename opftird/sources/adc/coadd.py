"""Telling the sweeps' directions, aligning those of one direction, screening each, and co-adding the sound ones."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.screening.settings import ScreeningSettings
from opftird.sources.adc.samples import CLIPPED, LOST, UNSTEADY, Marks
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.sweeps import NO_BURST, SLACK_POINTS, SLIPPED, RawSweep

Judge = Callable[[Floats], str | None]
"""Why the site's screening would reject a single sweep, in volts."""
TOO_SHORT = "shorter than source.points and points_before_centerburst ask"
_MARKED = {LOST: SLIPPED, UNSTEADY: "broken fringes (lost samples, a jolt, or source.points too high)"}


class SweepMean(NamedTuple):
    volts: Floats
    """The mean, in forward order."""
    used: int
    dropped: list[str]
    """The cause for each sweep that is not sound."""


def co_add(
    sweeps: Sequence[RawSweep], settings: AdcSettings, screening: ScreeningSettings, judge: Judge, *, forward: bool
) -> SweepMean:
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
    return SweepMean(rows[shown].mean(axis=0, dtype=np.float64), len(sound), dropped)


def _aligned(sweeps: Sequence[RawSweep], settings: AdcSettings, *, forward: bool) -> tuple[Floats, Marks]:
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


def _damage(sweep: RawSweep, marks: int, settings: AdcSettings, *, forward: bool) -> str | None:
    if sweep.damage == NO_BURST:
        return NO_BURST
    sides = settings.points_before, settings.points - settings.points_before
    needed = [settings.points] * 2 if settings.one_way else [2 * side for side in sides[:: 1 if forward else -1]]
    if (np.divide(sweep.gaps, sweep.step) + 2 * SLACK_POINTS < needed).any():
        return TOO_SHORT
    return sweep.damage or next((cause for mark, cause in _MARKED.items() if marks & mark), None)


BURST_POINTS = 96
MAX_LAG_POINTS = 16


def match_bursts(sweeps: Sequence[RawSweep]) -> tuple[Floats, NDArray[np.intp]]:
    """For sweeps i and j: the best correlation of their centerbursts, and how far j must be read ahead for it."""
    step = sweeps[0].step
    max_lag = MAX_LAG_POINTS * step
    middles = np.array([_burst(sweep, BURST_POINTS * step + max_lag) for sweep in sweeps])
    shifted = sliding_window_view(middles, middles.shape[1] - 2 * max_lag, axis=1)
    shifted = shifted / np.maximum(np.linalg.norm(shifted, axis=2, keepdims=True), 1e-30)
    correlations = np.tensordot(shifted[:, max_lag], shifted, axes=(1, 2))
    return correlations.max(axis=2), correlations.argmax(axis=2) - max_lag


def tell_directions(sweeps: Sequence[RawSweep]) -> list[bool]:
    """Whether each of a run of consecutive sweeps went forward.

    Dispersion in the beamsplitter chirps the centerburst, and a reverse sweep plays it backwards. Forward is the way
    in which the higher wavenumbers come later, so the choice is the same after every restart.
    """
    if all(sweep.forward is not None for sweep in sweeps):
        return [bool(sweep.forward) for sweep in sweeps]
    seen = [number for number, sweep in enumerate(sweeps) if sweep.damage != NO_BURST]
    group = np.arange(len(sweeps)) % 2 == 0
    if len(seen) < 2:
        return list(map(bool, group))
    by_shape = _two_shapes(1 - match_bursts([sweeps[number] for number in seen])[0])
    # Shapes that do not take turns differ for another reason, such as noise.
    if by_shape is not None and np.mean((by_shape[1:] != by_shape[:-1]) == (np.diff(seen) % 2 == 1)) > 0.6:
        for number in range(len(sweeps)):
            nearest = int(np.abs(np.subtract(seen, number)).argmin())
            group[number] = by_shape[nearest] == ((seen[nearest] - number) % 2 == 0)
    chirps = np.array([_chirp(_burst(sweeps[number], BURST_POINTS * sweeps[0].step)) for number in seen])
    usual = [np.median(chirps[side]) if side.any() else 0 for side in (group[seen], ~group[seen])]
    return list(map(bool, group if usual[0] >= usual[1] else ~group))


def _two_shapes(distances: Floats) -> NDArray[np.bool_] | None:
    """Sort the bursts by the pair of neighbours that best stands for all, unless both ways look alike."""
    nearer = np.minimum(distances[:-1], distances[1:])
    first = int(np.minimum(nearer, 0.5).sum(axis=1).argmin())
    if distances[first, first + 1] <= 5 * np.median(nearer[first]) + 1e-6:
        return None
    return np.asarray(distances[first] < distances[first + 1])


def _burst(sweep: RawSweep, half_width: int) -> Floats:
    middle = len(sweep.volts) // 2
    # The difference takes out the offset and the wind.
    return np.diff(sweep.volts[middle - half_width : middle + half_width + 1].astype(np.float64))


def _chirp(burst: Floats) -> float:
    """How much later the power comes once high frequencies are given more weight."""
    power, sharp_power = burst[1:-1] ** 2, np.diff(burst, 2) ** 2
    positions = np.arange(len(power))
    return float(sharp_power @ positions / max(sharp_power.sum(), 1e-60) - power @ positions / max(power.sum(), 1e-60))


SEGMENT_POINTS = 256
MAX_FADE = 0.3
"""How far a stretch of a sweep may fade against the rest of it. Turbulence does less, and a bird more."""
FADE_SD = 6
MAX_NOISE_RATIO = 3
FLICKER = 0.1
"""The share of the signal by which sound sweeps may differ."""


def find_outliers(sweeps_v: Floats, max_spike_sd: float | None) -> list[str | None]:
    """What is wrong with each row of aligned sweeps, if anything. It takes three to outvote one.

    A puff of gas adds a pattern of its own and leaves the rest in place, so it passes: only a loss of the common
    signal, a spike or a rise in noise counts.
    """
    if len(sweeps_v) < 3:
        return [None] * len(sweeps_v)
    # Second differences leave out the wind, which does no harm to the spectrum.
    swings = _segments(np.diff(sweeps_v, 2, axis=1))
    usual = np.median(swings, axis=0)
    gains = np.einsum("isp,sp->i", swings, usual) / max(float(np.sum(usual**2)), 1e-30)
    residuals = swings - gains[:, None, None] * usual
    residual_rms, usual_rms = np.sqrt(np.mean(residuals**2, axis=2)), np.sqrt(np.mean(usual**2, axis=1))
    # The lower quartile, because gas and flicker add to the noise where the signal is strong.
    noise = np.quantile(residual_rms, 0.25, axis=1)

    missing = np.abs(np.mean(residuals * usual, axis=2))
    by_chance = FADE_SD * residual_rms * usual_rms / np.sqrt(SEGMENT_POINTS / 2)
    faded = missing > np.maximum(MAX_FADE * np.abs(gains)[:, None] * usual_rms**2, by_chance)
    flicker = FLICKER * np.abs(gains)[:, None] * np.abs(usual).max(axis=1)
    spiked = np.abs(residuals).max(axis=2) > (max_spike_sd or np.inf) * np.maximum(noise, 1e-30)[:, None] + flicker
    noisy = np.median(residual_rms - flicker, axis=1) > MAX_NOISE_RATIO * np.median(noise)
    causes = {"spike": spiked.any(axis=1), "noise": noisy, "beam interrupted": faded.any(axis=1) | (gains <= 0)}
    return [next((cause for cause, found in causes.items() if found[row]), None) for row in range(len(sweeps_v))]


def _segments(rows: Floats) -> Floats:
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % SEGMENT_POINTS)), mode="reflect")
    return padded.reshape(len(rows), -1, SEGMENT_POINTS)
