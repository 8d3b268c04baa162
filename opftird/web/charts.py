"""Axes with round numbers, and charts as inline SVG.

The drawing stretches to any width, while the labels are HTML and so keep their size. However many values there are,
a chart holds a bounded number of points, and every peak is among them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opftird.measurement import Floats
from opftird.web.markup import Content, Markup, join, number, tag

HOUR_S, DAY_S = 3600, 86_400
TIME_STEPS_S = (1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, *(HOUR_S * h for h in (1, 2, 3, 6, 12, 24, 48, 168)))
MOST_TICKS = 6
"""As many labels of time as fit side by side on a phone."""
SIZE = 1000
COLUMNS = 500
DOT_CELL = 8
"""Of dots that lie within this many thousandths of each other, one is drawn."""
GAP_INTERVALS = 6
CROWDED = 30
"""Values to a column."""
Whole = NDArray[np.intp]


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: dict[float, str]

    def share(self, values: ArrayLike) -> Floats:
        """From 0 to 1. What lies outside is put on the edge."""
        return np.asarray(np.interp(np.asarray(values, float), (self.low, self.high), (0, 1)))


def value_axis(*values: ArrayLike, margin: float = 0.06) -> Axis:
    """An axis that holds all the finite values."""
    held = np.concatenate([np.ravel(np.asarray(some, float)) for some in values])
    held = held[np.isfinite(held)]
    low, high = (float(held.min()), float(held.max())) if len(held) else (0.0, 1.0)
    room = margin * (high - low) if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 1
    low, high = low - room, high + room
    decade = 10 ** math.floor(math.log10((high - low) / 5))
    step = next(decade * size for size in (1, 2, 5, 10, 20) if (high - low) / (decade * size) <= 5.5)
    return Axis(low, high, {tick: number(float(tick), 8) for tick in _multiples(low, high, step)})


def time_axis(start_s: float, end_s: float) -> Axis:
    room_s = max(0.01 * (end_s - start_s), 1)
    low, high = start_s - room_s, end_s + room_s
    step = next((step for step in (*TIME_STEPS_S, 14 * DAY_S) if (high - low) / step <= MOST_TICKS), None)
    if step:
        return Axis(low, high, {tick: _clock(tick, step) for tick in _multiples(low, high, step)})
    first, last = (_utc(edge).year * 12 + _utc(edge).month for edge in (low, high))
    months = next(size for size in (1, 2, 3, 6, 12, 24, 60, 120, 1200, 120_000) if (last - first) / size < MOST_TICKS)
    starts = [
        datetime(count // 12, count % 12 + 1, 1, tzinfo=UTC) for count in range(first, last) if not count % months
    ]
    return Axis(low, high, {start.timestamp(): f"{start:%b %Y}" for start in starts})


def _multiples(low: float, high: float, step: float) -> list[float]:
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _clock(time_s: float, step_s: int) -> str:
    time = _utc(time_s)
    return f"{time:%H:%M:%S}" if step_s < 60 else f"{time:%H:%M}" if time_s % DAY_S else f"{time.day} {time:%b}"


def _utc(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis

    def draw(self, label: str, *layers: Content, levels: Mapping[str, float | None] | None = None) -> Markup:
        """`label` is for those who cannot see it. The first word of a level's name is its class in the style sheet."""
        grid = "".join(f"M0 {place}H{SIZE}" for place in self._down(np.array(list(self.y.ticks))))
        grid += "".join(f"M{place} 0V{SIZE}" for place in self._across(np.array(list(self.x.ticks))))
        drawing = tag("svg", _path("grid", grid), layers, viewBox=f"0 0 {SIZE} {SIZE}", preserveAspectRatio="none")
        up = [tag("span.y", text, style=f"bottom:{self.y.share(at):.1%}") for at, text in self.y.ticks.items()]
        along = [tag("span.x", text, style=f"left:{self.x.share(at):.1%}") for at, text in self.x.ticks.items()]
        marks = [self._level(name, level) for name, level in (levels or {}).items() if level is not None]
        indent = f"margin-left:{max(5, *map(len, self.y.ticks.values())) + 0.5}ch"
        return tag("div.chart", marks, drawing, up, along, role="img", aria_label=label, style=indent)

    def line(self, x: Floats, y: Floats, kind: str = "line") -> Markup:
        """Through the lowest and the highest value of each column, and broken where values are missing."""
        runs: list[str] = []
        lone: list[str] = []
        for across, bottom, top in self._runs(x, y, y):
            points = (
                f"{at} {a}" if a == b else f"{at} {a} {at} {b}" for at, a, b in zip(across, bottom, top, strict=True)
            )
            is_dot = kind == "line" and len(across) == 1 and bottom[0] == top[0]
            (lone if is_dot else runs).append(f"M{' '.join(points)}h.01")
        return join(_path(kind, "".join(runs)), _path("dots", "".join(lone)))

    def series(self, x: Floats, y: Floats) -> Markup:
        """A line. Where it would be a solid block it is pale, and the mean of each column is drawn over it."""
        known = np.isfinite(y)
        if known.sum() <= CROWDED * COLUMNS:
            return self.line(x, y)
        _, column, counts = np.unique(self._column(x[known]), return_inverse=True, return_counts=True)
        mean_x, mean_y = (np.bincount(column, values[known]) / counts for values in (x, y))
        return join(self.line(x, y, "line.range"), self.line(mean_x, mean_y, "line.thin"))

    def band(self, x: Floats, low: Floats, high: Floats) -> Markup:
        runs = []
        for across, bottom, top in self._runs(x, low, high):
            outline = [*zip(across, top, strict=True), *zip(across[::-1], bottom[::-1], strict=True)]
            runs.append(f"M{' '.join(f'{at} {down}' for at, down in outline)}z")
        return _path("band", "".join(runs))

    def dots(self, x: Floats, y: Floats, kind: str = "dots") -> Markup:
        known = np.isfinite(x + y)
        across, down = self._across(x[known]), self._down(y[known])
        _, kept = np.unique(across // DOT_CELL * SIZE + down // DOT_CELL, return_index=True)
        return _path(kind, "".join(f"M{a} {b}h.01" for a, b in zip(across[kept], down[kept], strict=True)))

    def shade(self, x: Floats, inside: NDArray[np.bool_]) -> Markup:
        """Over the whole height, from the first to the last value of each stretch."""
        edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
        spans = sorted(set(zip(self._across(x[edges[::2]]), self._across(x[edges[1::2] - 1]), strict=True)))
        return _path("shade", "".join(f"M{first - 1} 0H{last + 1}V{SIZE}H{first - 1}z" for first, last in spans))

    def bars(self, edges: Floats, heights: Floats) -> Markup:
        across = self._across(edges)
        bars = zip(across[:-1], across[1:], self._down(heights), strict=True)
        return _path("bars", "".join(f"M{left} {SIZE}V{top}H{right}V{SIZE}z" for left, right, top in bars))

    def _level(self, name: str, level: float) -> Markup:
        kind, text = name.split()[0], f"{name} {number(level)}"
        if level > self.y.high:
            return tag(f"span.off.{kind}", f"{text} ↑")
        return tag(f"div.level.{kind}", tag("span", text), style=f"bottom:{self.y.share(level):.1%}")

    def _runs(self, x: Floats, low: Floats, high: Floats) -> list[tuple[Whole, Whole, Whole]]:
        """For each unbroken run of ascending x: its columns, and their bottoms and tops."""
        known = np.isfinite(low + high)
        x, low, high = x[known], low[known], high[known]
        if not len(x):
            return []
        steps, column = np.diff(x), self._column(x)
        usual = float(np.median(steps[steps > 0])) if steps.any() else 0
        broken = np.r_[True, steps > max(GAP_INTERVALS * usual, 2 * (self.x.high - self.x.low) / COLUMNS)]
        firsts = np.flatnonzero(broken | np.r_[True, np.diff(column) != 0])
        bottom, top = self._down(np.minimum.reduceat(low, firsts)), self._down(np.maximum.reduceat(high, firsts))
        parts = np.split(np.array([self._across(x[firsts]), bottom, top]), np.flatnonzero(broken[firsts])[1:], axis=1)
        return [(part[0], part[1], part[2]) for part in parts]

    def _column(self, x: Floats) -> Whole:
        return (COLUMNS * self.x.share(x)).astype(np.intp)

    def _across(self, x: Floats) -> Whole:
        return np.rint(SIZE * self.x.share(x)).astype(np.intp)

    def _down(self, y: Floats) -> Whole:
        return np.rint(SIZE * (1 - self.y.share(y))).astype(np.intp)


def _path(kind: str, steps: str) -> Markup:
    return tag(f"path.{kind}", d=Markup(steps)) if steps else Markup()
