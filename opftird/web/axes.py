"""Axes with round numbers and round times."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from opftird.measurement import Floats
from opftird.web.markup import number

HOUR_S, DAY_S = 3600, 86_400
TIME_STEPS_S = (
    1,
    5,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    *(HOUR_S * hours for hours in (1, 2, 3, 6, 12, 24, 48, 168)),
)
MOST_TICKS = 6
"""As many labels of time as fit side by side on a phone."""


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
