"""Cutting a stream of points, evenly spaced in path difference, into the mirror's sweeps."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats
from opftird.sources.adc import bursts
from opftird.sources.adc.samples import FORWARD, Marks, Samples
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.tape import Tape

MARGIN_POINTS = 64
"""Cut beyond the scan's ends, to leave room for alignment."""
SLACK_POINTS = 16
"""How far a centerburst's middle may lie from its peak."""
SLIPPED = "lost samples"
NO_BURST = "no centerburst"


@dataclass(eq=False)
class Sweep:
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


class Cutter:
    """Locks on to the rhythm of the centerbursts. It keeps the beat while the beam is blocked, so that those sweeps
    still count, and a centerburst off the beat reveals lost samples."""

    def __init__(self, settings: AdcSettings, step: int) -> None:
        self._settings = settings
        self._step = step
        self._short, self._long = settings.points_before * step, (settings.points - settings.points_before) * step
        self._reach, self._slack = self._long + MARGIN_POINTS * step, SLACK_POINTS * step
        # Resampling counts a few fringes more or less each time that the mirror turns.
        self._least_slip = 0.6 if settings.laser_channel is None else 12.0
        self._tape = Tape()
        self._searched_from = self._searched_to = 0
        self._due: float | None = None
        self._gaps: deque[deque[float]] = deque()
        self._slips: deque[float] = deque(maxlen=32)
        self._held: list[Sweep] = []
        self._misses = 0
        self._strays: deque[bool] = deque(maxlen=5)

    def feed(self, points: Samples, time_s: float) -> list[Sweep]:
        self._tape.append(points, time_s)
        return self._advance(ended=False)

    def finish(self) -> list[Sweep]:
        return self._advance(ended=True) + self._release(None)

    def _advance(self, *, ended: bool) -> list[Sweep]:
        sweeps: list[Sweep] = []
        while True:
            if self._due is None:
                sweeps += self._search(ended=ended)
            if self._due is None:
                return sweeps
            gaps = float(np.median(self._gaps[-1])), float(np.median(self._gaps[0]))
            needed = self._sides(gaps)[1] - self._slack if ended else max(self._reach + min(gaps), sum(gaps) / 2)
            if self._tape.end < self._due + needed:
                return sweeps
            sweeps += self._follow(self._due, gaps)

    def _search(self, *, ended: bool) -> list[Sweep]:
        """Look for the rhythm. What has shown none for long is given out as sweeps without a centerburst."""
        tape, length, step = self._tape, self._short + self._long, self._step
        if tape.end - self._searched_from < length or (tape.end - self._searched_to < 2 * length and not ended):
            return []
        first, self._searched_to = self._searched_from, tape.end
        volts, _ = tape.cut(first, tape.end)
        peaks = bursts.strong_positions(bursts.strength(volts[::step]))
        centers = [first + bursts.center(volts, peak * step, step) for peak in peaks]
        if rhythm := bursts.find_rhythm(centers, 7) or (bursts.find_rhythm(centers, 4) if ended else None):
            self._lock(rhythm)
            return []
        blanks = []
        while tape.end - self._searched_from > (length if ended else max(20 * length, 2**19 * step)):
            blanks.append(self._cut(self._searched_from + length / 2, (length, length), NO_BURST))
            self._searched_from += length
        tape.forget_before(self._searched_from - self._reach)
        return blanks

    def _lock(self, rhythm: bursts.Rhythm) -> None:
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

    def _follow(self, due: float, gaps: tuple[float, float]) -> list[Sweep]:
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
        self._tape.forget_before(round(due - self._reach - max(gaps)))
        return released

    def _look(self, due: float, gaps: tuple[float, float]) -> tuple[float | None, bool]:
        """The centerburst near where it is due, and whether the mirror's whole cycle holds one anywhere."""
        step, first = self._step, round(due - sum(gaps) / 2)
        volts, _ = self._tape.cut(first, round(due + sum(gaps) / 2))
        strengths = bursts.strength(volts[::step])
        low, high = (round((due - first + side * 0.4 * min(gaps)) / step) for side in (-1, 1))
        peak = low + int(strengths[low:high].argmax())
        floor = bursts.OVER_WINGS * np.median(strengths[strengths > 0]) if strengths.any() else 0
        if strengths[peak] > max(floor, 0.1 * strengths.max()):
            return first + bursts.center(volts, peak * step, step), True
        return None, bool(strengths.max() > floor)

    def _slipped(self, slip: float, gap: float) -> bool:
        jitter = 4 * float(np.quantile(self._slips, 0.75, method="lower"))
        if not self._misses:
            self._gaps[-1].append(gap + slip)
            self._slips.append(abs(slip))
        return abs(slip) > max(self._least_slip, jitter) * (1 + self._misses)

    def _release(self, damage: str | None) -> list[Sweep]:
        released, self._held = self._held, []
        for sweep in released:
            sweep.damage = sweep.damage or damage
        return released

    def _cut(self, burst: float, gaps: tuple[float, float], damage: str | None) -> Sweep:
        volts, marks = self._tape.cut(round(burst) - self._reach, round(burst) + self._reach)
        wired = self._settings.direction_channel is not None
        forward = bool(marks[self._reach] & FORWARD) if wired else self._forward_by_rhythm(gaps)
        time_s = self._tape.arrival_s(burst - self._sides(gaps)[0])
        return Sweep(volts, marks, self._step, time_s, gaps, forward, damage)

    def _forward_by_rhythm(self, gaps: tuple[float, float]) -> bool | None:
        if self._settings.one_way:
            return True
        return gaps[0] < gaps[1] if max(gaps) > 1.2 * min(gaps) else None

    def _sides(self, gaps: tuple[float, float]) -> tuple[int, int]:
        """How much of a sweep lies before and after its centerburst."""
        return (self._long, self._short) if self._forward_by_rhythm(gaps) is False else (self._short, self._long)
