"""The recent stretch of an endless stream."""

from collections import deque

import numpy as np

from opftird.measurement import Floats
from opftird.sources.adc.samples import LOST, Marks, Samples


class Tape:
    """Positions count from the start of the stream."""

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
        """A copy, in which what the tape does not hold is level, and marked as lost."""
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
