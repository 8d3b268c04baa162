"""A stand-in mirror, detector and ADC: the samples that sweeping through interferograms makes, at a real pace."""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np
import scipy.fft

from opftird.errors import OpftirdError
from opftird.measurement import Floats

Signal = Literal["detector", "laser", "direction", "counter"]
AdcFault = Literal["spike", "bird", "noise", "lost", "laser-off"]
FULL_SCALE_V = 10
OVERSHOOT_POINTS = 100
TURN_FRINGES = 400
LOST_SAMPLES = 1003
_UPSAMPLING = 32


@dataclass(frozen=True)
class AdcRig:
    """It writes `le:s32/32`, with the defaults of the ADC source. Without a laser channel, the laser clocks it."""

    signals: tuple[Signal, ...] = ("detector", "laser")
    sweeps: int = 16
    """Forward sweeps for each interferogram, with as many in reverse."""
    sample_rate_hz: float = 200_000
    scan_rate_hz: float = 20_000
    points_per_fringe: float = 1
    wander: float = 0.0
    """The most by which the mirror's speed strays, as a fraction."""
    noise_v: float = 2e-4
    fault: AdcFault | None = None
    fault_every: int = 16
    """The fault strikes one forward sweep in this many."""

    @property
    def frames_per_s(self) -> float:
        return self.sample_rate_hz if "laser" in self.signals else self.scan_rate_hz * self.points_per_fringe


def sweep_frames(rig: AdcRig, interferograms_v: Iterable[Floats], seed: int = 0) -> Iterator[bytes]:
    """The ADC's frames, one pass of the mirror at a time."""
    random, frames, travelled, forward_sweeps = np.random.default_rng(seed), 0, 0.0, 0
    for interferogram_v in interferograms_v:
        path = _Path(interferogram_v, rig)
        for forward in [True, False] * rig.sweeps:
            if "laser" in rig.signals:
                fringes, travelled = _motion(rig, path.fringes, frames, travelled)
            else:
                fringes = np.arange(round(path.fringes * rig.points_per_fringe) + 1) / rig.points_per_fringe
            fringes = fringes if forward else path.fringes - fringes
            volts = {
                "detector": path.volts_at(fringes) + random.normal(0, rig.noise_v, len(fringes)),
                "laser": 0.3 + np.sin(2 * np.pi * fringes + 0.4) + random.normal(0, 0.003, len(fringes)),
                "direction": np.full(len(fringes), 3.3 * forward),
                "counter": (frames + np.arange(len(fringes)) + 2**31) % 2**32 * (FULL_SCALE_V / 2**31) - FULL_SCALE_V,
            }
            frames += len(fringes)
            forward_sweeps += forward
            if forward and rig.fault and (forward_sweeps + rig.fault_every // 2) % rig.fault_every == 0:
                volts = _disturbed(volts, rig, random)
            counts = np.column_stack([volts[signal] for signal in rig.signals]) * (2**31 / FULL_SCALE_V)
            yield np.clip(np.rint(counts), -(2**31), 2**31 - 1).astype("<i4").tobytes()


class _Path:
    """The detector's signal at any position of the mirror, which runs a little beyond the interferogram's ends."""

    def __init__(self, interferogram_v: Floats, rig: AdcRig) -> None:
        self._per_fringe = rig.points_per_fringe
        self._beyond = TURN_FRINGES
        self.fringes = (len(interferogram_v) - 1 + 2 * OVERSHOOT_POINTS) / rig.points_per_fringe
        padded = np.pad(interferogram_v.astype(np.float64), OVERSHOOT_POINTS, mode="reflect")
        padded = np.pad(padded, self._beyond, mode="linear_ramp", end_values=np.median(padded))
        size = scipy.fft.next_fast_len(len(padded), real=True)
        padded = np.pad(padded, (0, size - len(padded)), mode="edge")
        self._fine_v = _UPSAMPLING * scipy.fft.irfft(scipy.fft.rfft(padded), size * _UPSAMPLING)

    def volts_at(self, fringes: Floats) -> Floats:
        fine = (fringes * self._per_fringe + self._beyond) * _UPSAMPLING
        below = fine.astype(np.intp)
        return np.asarray(self._fine_v[below] + (fine - below) * (self._fine_v[below + 1] - self._fine_v[below]))


def _motion(rig: AdcRig, steady_fringes: float, first_frame: int, travelled: float) -> tuple[Floats, float]:
    """The positions in one pass, from rest to rest, and how far into the next pass its first sample falls."""
    per_frame = rig.scan_rate_hz / rig.sample_rate_hz
    length = steady_fringes + TURN_FRINGES
    seconds = (first_frame + np.arange(int(length / per_frame / (1 - rig.wander)) + 3)) / rig.sample_rate_hz
    speeds = 1 + rig.wander * (0.7 * np.sin(2 * np.pi * 3.1 * seconds) + 0.3 * np.sin(2 * np.pi * 47 * seconds))
    progress = travelled + per_frame * (np.cumsum(speeds) - speeds)
    count = int(np.searchsorted(progress, length))
    driven = progress[:count] - TURN_FRINGES / 2
    fringes = np.clip(driven, 0, steady_fringes)
    turning = fringes != driven
    fringes[turning] += TURN_FRINGES / np.pi * np.sin(np.pi * (driven - fringes)[turning] / TURN_FRINGES)
    return fringes, float(progress[count] - length)


def _disturbed(volts: dict[str, Floats], rig: AdcRig, random: np.random.Generator) -> dict[str, Floats]:
    detector_v = volts["detector"]
    at = int(len(detector_v) * random.uniform(0.6, 0.8))
    match rig.fault:
        case "spike":
            detector_v[at : at + max(1, round(rig.frames_per_s / rig.scan_rate_hz / 2))] += 0.5
        case "bird":
            detector_v[len(detector_v) // 200 : at] = random.normal(0, rig.noise_v, at - len(detector_v) // 200)
        case "noise":
            detector_v += random.normal(0, 0.05, len(detector_v))
        case "laser-off":
            volts["laser"][at : at + len(detector_v) // 10] = 0
        case "lost":
            return {signal: np.delete(values, slice(at, at + LOST_SAMPLES)) for signal, values in volts.items()}
    return volts


PIECE_BYTES = 3 * 2**15
"""Whole frames of one to four channels."""


def paced(passes: Iterable[bytes], bytes_per_s: float) -> Iterator[bytes]:
    """The same bytes in pieces of whole frames. A rate of 0 is as fast as they are taken."""
    due_s = time.monotonic()
    for frames in passes:
        for start in range(0, len(frames), PIECE_BYTES):
            piece = frames[start : start + PIECE_BYTES]
            if bytes_per_s:
                due_s = max(due_s, time.monotonic() - 1) + len(piece) / bytes_per_s
                time.sleep(max(due_s - time.monotonic(), 0))
            yield piece


def send(pieces: Iterable[bytes], output: BinaryIO) -> None:
    for piece in pieces:
        output.write(piece)
        output.flush()


def make_fifo(path: Path) -> None:
    if not path.is_fifo():
        if os.path.lexists(path):
            raise OpftirdError(f"{path}: it exists and is no FIFO. Give another path for --link.")
        os.mkfifo(path)


def serve_fifo(pieces: Iterator[bytes], path: Path) -> None:
    """Wait for a reader, and for the next one if it leaves, until all is sent."""
    while True:
        with contextlib.suppress(BrokenPipeError), path.open("wb") as fifo:
            return send(pieces, fifo)
