"""Resampling the detector at the zero crossings of the laser's fringes, so that the mirror's speed drops out."""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.sources.adc.samples import UNSTEADY, Marks, Samples

MIN_SAMPLES_PER_FRINGE = 4
MIN_FRINGE_AMPLITUDE_V = 0.02
SPEED_TOLERANCE = 0.25
MAX_JERK = 0.05
"""The largest change from one half fringe's duration to the next. A mirror has mass, so more means lost samples."""
FILTER_FRINGES = 6.5
"""Half the filters' length. With Kaiser's β of 8, their edges are 0.4 fringe rates wide and their ripple is 1e-4."""
_NODES = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))


class Resampler:
    """Gives two points a fringe. The result does not depend on how the stream is cut into pieces."""

    def __init__(self, samples_per_fringe: float, points_per_fringe: float) -> None:
        self._half_fringe = samples_per_fringe / 2
        # Noise beyond the folding wavenumber would otherwise fold into the spectrum.
        self._detector_filter = _low_pass(0.55 * points_per_fringe + 0.2, samples_per_fringe)
        # The laser's offset and second harmonic would space rising and falling crossings unevenly.
        self._laser_filter = _low_pass(1.6, samples_per_fringe) - _low_pass(0.4, samples_per_fringe)
        self._held_v = np.empty((2, 0))
        self._held_marks: Marks = np.empty(0, np.uint8)
        self._last_crossings = np.array([-2e9, -1e9])
        self._unplaced_marks = np.uint8(0)

    def resample(self, samples: Samples) -> Samples:
        assert samples.laser_v is not None
        volts = np.concatenate([self._held_v, [samples.detector_v, samples.laser_v]], axis=1)
        marks = np.concatenate([self._held_marks, samples.marks])
        taps = len(self._laser_filter)
        used = max(len(marks) - taps + 1 - (len(_NODES) - 1), 0)
        self._held_v, self._held_marks = volts[:, used:], marks[used:]
        if not used:
            return Samples(np.empty(0), marks[:0])
        laser_v = _filtered(volts[1], self._laser_filter)[2 : used + 3]
        before, fraction = _zero_crossings(laser_v, np.pi / self._half_fringe)
        weights = np.vander(fraction, len(_NODES), increasing=True) @ _LAGRANGE
        neighbours_v = _filtered(volts[0], self._detector_filter)[before[:, None] + 2 + _NODES]
        point_marks = self._gathered(marks[taps // 2 + 2 :][:used], before)
        point_marks[self._unsteady(before + fraction, used)] |= UNSTEADY
        return Samples(np.einsum("ij,ij->i", weights, neighbours_v), point_marks)

    def _gathered(self, marks: Marks, before: NDArray[np.intp]) -> Marks:
        """Each point takes the marks of all samples since the point before it."""
        padded = np.concatenate([[self._unplaced_marks], marks, [np.uint8(0)]])
        gathered: Marks = np.bitwise_or.reduceat(padded, np.concatenate([[0], before + 2]))
        self._unplaced_marks = gathered[-1]
        return gathered[:-1]

    def _unsteady(self, crossings: Floats, used: int) -> NDArray[np.bool_]:
        times = np.concatenate([self._last_crossings, crossings])
        self._last_crossings = times[-2:] - used
        durations = np.diff(times) / self._half_fringe
        return np.logical_or(np.abs(1 / durations[1:] - 1) > SPEED_TOLERANCE, np.abs(np.diff(durations)) > MAX_JERK)


def samples_per_fringe(laser_v: Floats) -> float | None:
    """The period of the strongest tone, for telling the user what the rates really are."""
    window = np.hanning(len(laser_v))
    amplitudes_v = 2 * np.abs(scipy.fft.rfft((laser_v - laser_v.mean()) * window))[2:] / max(window.sum(), 1)
    if np.sqrt(np.sum(amplitudes_v**2)) < MIN_FRINGE_AMPLITUDE_V:
        return None
    return len(laser_v) / (int(amplitudes_v.argmax()) + 2)


def _low_pass(cutoff_fringe_rates: float, samples_per_fringe: float) -> Floats:
    half = round(FILTER_FRINGES * samples_per_fringe)
    taps = np.sinc(2 * cutoff_fringe_rates / samples_per_fringe * np.arange(-half, half + 1))
    taps *= np.kaiser(len(taps), 8)
    return np.asarray(taps / taps.sum())


def _filtered(signal: Floats, taps: Floats) -> Floats:
    """The part of the convolution that needs no samples beyond the ends."""
    size = scipy.fft.next_fast_len(len(signal), real=True)
    product = scipy.fft.rfft(signal, size) * scipy.fft.rfft(taps, size)
    return np.asarray(scipy.fft.irfft(product, size)[len(taps) - 1 : len(signal)])


def _zero_crossings(laser_v: Floats, radians_per_sample: float) -> tuple[NDArray[np.intp], Floats]:
    """The sample before each crossing, and the fraction of a sample to go, from a sine through the two around it."""
    before = np.flatnonzero(np.diff(laser_v > 0))
    first_v, second_v = np.abs(laser_v[before]), np.abs(laser_v[before + 1])
    cosine_v = (second_v + first_v * np.cos(radians_per_sample)) / np.sin(radians_per_sample)
    # Where the mirror turns, or the laser is off, only noise crosses zero.
    real = np.hypot(first_v, cosine_v) > MIN_FRINGE_AMPLITUDE_V
    return before[real], np.arctan2(first_v, cosine_v)[real] / radians_per_sample
