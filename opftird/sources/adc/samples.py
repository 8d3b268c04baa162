"""From a stream's bytes to volts, with a mark on every sample that cannot be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.sources.adc.settings import SampleType

Marks = NDArray[np.uint8]
LOST, UNSTEADY, CLIPPED, FORWARD = 1, 2, 4, 8
"""The bits of a mark."""
LOGIC_HIGH_V = 1.4


class Samples(NamedTuple):
    detector_v: Floats
    marks: Marks
    laser_v: Floats | None = None


@dataclass(frozen=True)
class Channel:
    """One signal's place in a frame. Its volts are (count + offset) × volts_per_count, as in IIO."""

    position_bytes: int
    sample_type: SampleType
    volts_per_count: float = 1.0
    offset: float = 0.0

    def counts(self, frames: NDArray[np.uint8]) -> NDArray[np.number]:
        big_endian, kind, bits, size, _, shift = self.sample_type
        stored = frames[:, self.position_bytes : self.position_bytes + size]
        if size == 3:
            stored, size = np.pad(stored, ((0, 0), (1, 0) if big_endian else (0, 1))), 4
        order = ">" if big_endian else "<"
        words = np.ascontiguousarray(stored).view(f"{order}{'f' if kind == 'f' else 'u'}{size}")[:, 0]
        if kind == "f":
            return words
        # Up against the top and down again: that drops the padding on both sides, and extends the sign.
        raised = words.astype(np.uint64) << np.uint64(64 - bits - shift)
        return (raised.view(np.int64) if kind == "s" else raised) >> (64 - bits)

    def volts(self, counts: NDArray[np.number]) -> Floats:
        return (counts.astype(np.float64) + self.offset) * self.volts_per_count

    def at_rail(self, counts: NDArray[np.number]) -> NDArray[np.bool_]:
        kind, bits = self.sample_type.kind, self.sample_type.bits
        if kind == "f":
            return np.zeros(len(counts), bool)
        lowest = -(2 ** (bits - 1)) if kind == "s" else 0
        return np.asarray((counts == lowest) | (counts == lowest + 2**bits - 1))


def spanning(sample_type: SampleType, full_scale_v: float) -> tuple[float, float]:
    """The volts per count and the offset that spread a type's range over that many volts either side of zero."""
    half_range = 1 if sample_type.kind == "f" else 2 ** (sample_type.bits - 1)
    return full_scale_v / half_range, -half_range if sample_type.kind == "u" else 0


@dataclass(frozen=True)
class FrameLayout:
    frame_bytes: int
    channels: Mapping[str, Channel]
    """By role: `detector`, and where they are wired `laser`, `direction` and `counter`."""
    sample_rate_hz: float | None = None


class Decoder:
    def __init__(self, layout: FrameLayout) -> None:
        self._layout = layout
        self._last_count: NDArray[np.int64] = np.empty(0, np.int64)

    def decode(self, received: bytes, *, overrun: bool = False) -> Samples:
        channels = self._layout.channels
        frames = np.frombuffer(received, np.uint8).reshape(-1, self._layout.frame_bytes)
        counts = {role: channel.counts(frames) for role, channel in channels.items()}
        volts = {role: channels[role].volts(counts[role]) for role in channels if role != "counter"}
        marks = np.full(len(frames), LOST if overrun else 0, np.uint8)
        marks[channels["detector"].at_rail(counts["detector"])] |= CLIPPED
        for signal in volts.values():
            # Floats that are not finite, or were read out of step, would spoil every sum that they enter.
            senseless = ~(np.abs(signal) < 1e12)
            marks[senseless] |= LOST
            signal[senseless] = 0
        if "direction" in volts:
            marks[volts["direction"] > LOGIC_HIGH_V] |= FORWARD
        if "counter" in counts and received:
            marks[self._skipped(counts["counter"].astype(np.int64), channels["counter"].sample_type.bits)] |= LOST
        return Samples(volts["detector"], marks, volts.get("laser"))

    def _skipped(self, counter: NDArray[np.int64], bits: int) -> NDArray[np.bool_]:
        steps = np.diff(counter, prepend=self._last_count if len(self._last_count) else counter[:1] - 1)
        self._last_count = counter[-1:]
        return np.asarray(steps & (2 ** min(bits, 63) - 1) != 1)
