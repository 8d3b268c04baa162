"""Cutting a stream of points, evenly spaced in path difference, into sweeps by the rhythm of their centerbursts."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from opftird.measurement import Floats
from opftird.sources.adc.samples import FORWARD, LOST, Marks, Samples
from opftird.sources.adc.settings import AdcSettings

OVER_WINGS = 10
"""A centerburst is at least this many times the usual strength of the wings."""
HALF_WIDTH_POINTS = 48


class Rhythm(NamedTuple):
    first: float
    """The position of a centerburst."""
    gaps: Floats
    """The distances between those that follow it. Every second one is alike."""


def strength(volts: Floats) -> Floats:
    """How much the signal swings at each point. A median, so that neither a spike nor a step passes for a burst."""
    swings = np.pad(np.abs(np.diff(volts)), (4, 3))
    return np.partition(sliding_window_view(swings, 7), 3, axis=1)[:, 3]


def strong_positions(strengths: Floats) -> list[int]:
    """The peaks that come near the highest, in order."""
    threshold = max(0.25 * float(strengths.max()), OVER_WINGS * float(np.median(strengths)))
    over = np.flatnonzero(strengths > threshold)
    groups = np.split(over, np.flatnonzero(np.diff(over) > 2 * HALF_WIDTH_POINTS) + 1)
    return [int(group[strengths[group].argmax()]) for group in groups if len(group)]


def center(volts: Floats, near: float, step: int) -> float:
    """The centroid of a burst's power. Unlike its peak, that does not jump from lobe to lobe.

    `volts` holds `step` values for each point of the scan.
    """
    half_width = HALF_WIDTH_POINTS * step
    positions = np.arange(max(round(near) - 2 * half_width, step), min(round(near) + 2 * half_width, len(volts) - step))
    power = (volts[positions + step] - volts[positions - step]).astype(np.float64) ** 2
    for _ in range(4):
        weights = power * np.clip(1 - ((positions - near) / half_width) ** 2, 0, None) ** 2
        near = float(weights @ positions / weights.sum()) if weights.any() else near
    return near


def find_rhythm(bursts: list[float], count: int) -> Rhythm | None:
    """The first run of `count` centerbursts that a mirror going to and fro could have made."""
    for start in range(len(bursts) - count + 1):
        gaps = np.diff(bursts[start : start + count])
        if np.abs(gaps[2:] - gaps[:-2]).max() < 0.2 * gaps.min():
            return Rhythm(bursts[start], gaps)
    return None


class RecentPoints:
    """The recent stretch of an endless stream. Positions count from the start of the stream."""

    def __init__(self) -> None:
        self.start = 0
        self._volts: Floats = np.empty(0, np.float32)
        self._marks: Marks = np.empty(0, np.uint8)
        self._arrivals: deque[tuple[int, float]] = deque()

    @property
    def end(self) -> int:
        return self.start + len(self._volts)

    def append(self, points: Samples, time_s: float) -> None:
        if len(points.marks):
            self._volts = np.concatenate([self._volts, points.detector_v], dtype=np.float32)
            self._marks = np.concatenate([self._marks, points.marks])
            self._arrivals.append((self.end, time_s))

    def cut(self, first: int, end: int) -> tuple[Floats, Marks]:
        """A copy, in which what is not held is level, and marked as lost."""
        wanted = np.arange(first, end) - self.start
        marks = self._marks.take(wanted, mode="clip")
        marks[(wanted < 0) | (wanted >= len(self._marks))] = LOST
        return self._volts.take(wanted, mode="clip"), marks

    def arrival_s(self, position: float) -> float:
        return next((time_s for end, time_s in self._arrivals if position < end), self._arrivals[-1][1])

    def forget_before(self, position: int) -> None:
        dropped = min(max(position - self.start, 0), len(self._volts) - 1)
        self._volts, self._marks = self._volts[dropped:], self._marks[dropped:]
        self.start += dropped
        while self._arrivals[0][0] <= self.start:
            self._arrivals.popleft()


MARGIN_POINTS = 64
"""Cut beyond the scan's ends, to leave room for alignment."""
SLACK_POINTS = 16
"""How far a centerburst's middle may lie from its peak."""
SLIPPED = "lost samples"
NO_BURST = "no centerburst"


@dataclass(eq=False)
class RawSweep:
    """One pass of the mirror in the order of time, with as much before its centerburst as after."""

    volts: Floats
    marks: Marks
    step: int
    """Values for each point of the scan. All crossings are kept until sweeps are aligned, or they might share none."""
    time_s: float
    gaps: tuple[float, float]
    """The usual distances to the centerbursts before and after."""
    forward: bool | None
    """`None` where only its shape can tell."""
    damage: str | None = None


class SweepCutter:
    """Locks on to the rhythm of the centerbursts. It keeps the beat while the beam is blocked, so that those sweeps
    still count, and a centerburst off the beat reveals lost samples."""

    def __init__(self, settings: AdcSettings, step: int) -> None:
        self._settings = settings
        self._step = step
        self._short, self._long = settings.points_before * step, (settings.points - settings.points_before) * step
        self._reach, self._slack = self._long + MARGIN_POINTS * step, SLACK_POINTS * step
        # Resampling counts a few fringes more or less each time that the mirror turns.
        self._least_slip = 0.6 if settings.laser_channel is None else 12.0
        self._points = RecentPoints()
        self._searched_from = self._searched_to = 0
        self._due: float | None = None
        self._gaps: deque[deque[float]] = deque()
        self._slips: deque[float] = deque(maxlen=32)
        self._held: list[RawSweep] = []
        self._misses = 0
        self._strays: deque[bool] = deque(maxlen=5)

    def feed(self, points: Samples, time_s: float) -> list[RawSweep]:
        self._points.append(points, time_s)
        return self._advance(ended=False)

    def finish(self) -> list[RawSweep]:
        return self._advance(ended=True) + self._release(None)

    def _advance(self, *, ended: bool) -> list[RawSweep]:
        sweeps: list[RawSweep] = []
        while True:
            if self._due is None:
                sweeps += self._search(ended=ended)
            if self._due is None:
                return sweeps
            gaps = float(np.median(self._gaps[-1])), float(np.median(self._gaps[0]))
            needed = self._sides(gaps)[1] - self._slack if ended else max(self._reach + min(gaps), sum(gaps) / 2)
            if self._points.end < self._due + needed:
                return sweeps
            sweeps += self._follow(self._due, gaps)

    def _search(self, *, ended: bool) -> list[RawSweep]:
        """Look for the rhythm. What has shown none for long is given out as sweeps without a centerburst."""
        points, length, step = self._points, self._short + self._long, self._step
        if points.end - self._searched_from < length or (points.end - self._searched_to < 2 * length and not ended):
            return []
        first, self._searched_to = self._searched_from, points.end
        volts, _ = points.cut(first, points.end)
        peaks = strong_positions(strength(volts[::step]))
        centers = [first + center(volts, peak * step, step) for peak in peaks]
        if rhythm := find_rhythm(centers, 7) or (find_rhythm(centers, 4) if ended else None):
            self._lock(rhythm)
            return []
        blanks = []
        while points.end - self._searched_from > (length if ended else max(20 * length, 2**19 * step)):
            blanks.append(self._cut(self._searched_from + length / 2, (length, length), NO_BURST))
            self._searched_from += length
        points.forget_before(self._searched_from - self._reach)
        return blanks

    def _lock(self, rhythm: Rhythm) -> None:
        alike = rhythm.gaps[0::2], rhythm.gaps[1::2]
        self._gaps = deque(deque(gaps, maxlen=9) for gaps in alike)
        self._slips.extend(np.abs(np.concatenate([gaps - np.median(gaps) for gaps in alike])))
        due, self._misses = rhythm.first, 0
        while due - np.median(self._gaps[-1]) > self._searched_from:
            due -= float(np.median(self._gaps[-1]))
            self._gaps.rotate()
        # The stream may have begun in the middle of a sweep.
        gaps = float(np.median(self._gaps[-1])), float(np.median(self._gaps[0]))
        if due < self._sides(gaps)[0] - self._slack:
            due += gaps[1]
            self._gaps.rotate()
        self._due = due

    def _follow(self, due: float, gaps: tuple[float, float]) -> list[RawSweep]:
        """Cut the sweep that is due. It is held until the next centerburst shows that no samples went missing."""
        found, elsewhere = self._look(due, gaps)
        self._strays.append(found is None and elsewhere)
        # Not three in a row: after a slip, every second beat may still fall on a centerburst, the wrong one.
        if sum(self._strays) >= 3:
            self._strays.clear()
            self._due, self._searched_from = None, round(due - gaps[0] / 2)
            self._searched_to = self._searched_from
            return self._release(SLIPPED)
        damage: str | None
        if found is None:
            self._misses += 1
            released, damage = self._release(None) if self._misses > 3 else [], NO_BURST
        else:
            damage = SLIPPED if self._held and self._slipped(found - due, gaps[0]) else None
            released, due, self._misses = self._release(damage), found, 0
        self._held.append(self._cut(due, gaps, damage))
        self._due = due + gaps[1]
        self._gaps.rotate()
        self._points.forget_before(round(due - self._reach - max(gaps)))
        return released

    def _look(self, due: float, gaps: tuple[float, float]) -> tuple[float | None, bool]:
        """The centerburst near where it is due, and whether the mirror's whole cycle holds one anywhere."""
        step, first = self._step, round(due - sum(gaps) / 2)
        volts, _ = self._points.cut(first, round(due + sum(gaps) / 2))
        strengths = strength(volts[::step])
        low, high = (round((due - first + side * 0.4 * min(gaps)) / step) for side in (-1, 1))
        peak = low + int(strengths[low:high].argmax())
        floor = OVER_WINGS * np.median(strengths[strengths > 0]) if strengths.any() else 0
        if strengths[peak] > max(floor, 0.1 * strengths.max()):
            return first + center(volts, peak * step, step), True
        return None, bool(strengths.max() > floor)

    def _slipped(self, slip: float, gap: float) -> bool:
        jitter = 4 * float(np.quantile(self._slips, 0.75, method="lower"))
        if not self._misses:
            self._gaps[-1].append(gap + slip)
            self._slips.append(abs(slip))
        return abs(slip) > max(self._least_slip, jitter) * (1 + self._misses)

    def _release(self, damage: str | None) -> list[RawSweep]:
        released, self._held = self._held, []
        for sweep in released:
            sweep.damage = sweep.damage or damage
        return released

    def _cut(self, burst: float, gaps: tuple[float, float], damage: str | None) -> RawSweep:
        volts, marks = self._points.cut(round(burst) - self._reach, round(burst) + self._reach)
        wired = self._settings.direction_channel is not None
        forward = bool(marks[self._reach] & FORWARD) if wired else self._forward_by_rhythm(gaps)
        time_s = self._points.arrival_s(burst - self._sides(gaps)[0])
        return RawSweep(volts, marks, self._step, time_s, gaps, forward, damage)

    def _forward_by_rhythm(self, gaps: tuple[float, float]) -> bool | None:
        if self._settings.one_way:
            return True
        return gaps[0] < gaps[1] if max(gaps) > 1.2 * min(gaps) else None

    def _sides(self, gaps: tuple[float, float]) -> tuple[int, int]:
        """How much of a sweep lies before and after its centerburst."""
        return (self._long, self._short) if self._forward_by_rhythm(gaps) is False else (self._short, self._long)
