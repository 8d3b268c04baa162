"""Spikes, found in the band above the detector's range.

Absorption lines fill the wings and hide a single spike from the noise level index. A spike has every frequency, so it
stands alone in a band where no light arrives.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.spectra.apodization import smooth_step
from opftird.spectra.fourier import Complexes, filtered, in_quarters
from opftird.spectra.sweeps import Sweep

_BLOCK = 32
_END = 48
_LEAK = 0.15
"""Non-linearity and the last of the light reach the dark band as a spike of under this share of the signal nearby."""
_BURST_SIDES = (32, 192)
"""The fewest and the most points on each side with which the centerburst is looked at closely."""


@dataclass(frozen=True)
class Spike:
    size_sd: float
    point: int
    """Counted from 0, in the order of the file's sweep."""


def find_dark_band(burst_magnitude: Floats) -> float | None:
    """The fraction of the folding limit from which a coarse spectrum stays dark, if that leaves a band to use."""
    brightest_above = np.maximum.accumulate(burst_magnitude[::-1])
    for darkness, narrowest in ((0.003, 0.1), (0.01, 0.1), (0.02, 0.04)):
        width = np.count_nonzero(brightest_above < darkness * brightest_above[-1]) / len(burst_magnitude)
        if width >= narrowest:
            return 1 - min(float(width), 0.85)
    return None


def largest_spike(sweep: Sweep, dark_from: float, allowed_burst_leak: float | None = None) -> Spike:
    """The largest excursion in the dark band, less what the signal there may leak, in standard deviations.

    Beside the centerburst that is much, unless the instrument's own `burst_leak` is known.
    """
    count = len(sweep.volts)
    size = _BLOCK * scipy.fft.next_fast_len(-(-count // _BLOCK), real=True)
    volts = np.zeros(size, np.float32)
    volts[:count] = sweep.volts
    # The transform joins the two ends, and a step there would be a spike.
    rise = _rise()
    volts[:_END] *= rise
    volts[count - _END : count] *= rise[::-1]
    _, gain = _passband(size, dark_from)
    dark = filtered(volts, _passband_in_quarters(size, dark_from))
    np.abs(dark, out=dark)
    sample = np.sort(dark[: count : max(count // 1024, 1) | 1])
    # Single precision has a noise of its own, which is all there is in a computed scan.
    sd = max(float(sample[len(sample) // 2]) / 0.6745, 1e-7 * abs(float(sweep.volts[sweep.centerburst])), 1e-30)
    signal = _signal_nearby(volts, sweep.centerburst, blocks=int(2 / gain / _BLOCK) + 1)
    excess = _block_peaks(dark) - _LEAK * gain * signal
    start = int(excess.argmax()) * _BLOCK
    point = min(start + int(dark[start : start + _BLOCK].argmax()), count - 1)
    height = max(float(excess.max()), 0.0)
    if allowed_burst_leak is not None and (burst := _dark_burst(sweep, dark_from)):
        height, point = max((height, point), (burst.height_v - allowed_burst_leak * burst.full_leak_v, burst.point))
    return Spike(height / sd, count - 1 - point if sweep.reversed else point)


def burst_leak(sweep: Sweep, dark_from: float) -> float | None:
    """The spike that the centerburst's share of the dark band amounts to, as a share of its largest step."""
    burst = _dark_burst(sweep, dark_from)
    return burst.height_v / burst.full_leak_v if burst else None


@dataclass(frozen=True)
class _DarkBurst:
    height_v: float
    point: int
    full_leak_v: float
    """The height that a spike as large as the centerburst's largest step would have."""


def _dark_burst(sweep: Sweep, dark_from: float) -> _DarkBurst | None:
    """Most of what the centerburst puts into the dark band is its square and its cube, which are fitted away."""
    side = min(sweep.short_side, _BURST_SIDES[1])
    start = sweep.centerburst - side
    burst = sweep.volts[start : start + 2 * side + 1].astype(float)
    step_v = float(np.abs(burst[1:] - burst[:-1]).max(initial=0))
    if side < _BURST_SIDES[0] or not step_v:
        return None
    burst /= step_v
    size = 1 << len(burst).bit_length()
    passband, gain = _passband(size, dark_from)
    powers = np.array([burst, burst * burst, burst * burst * burst]) * _flat_top(side)
    dark = scipy.fft.irfft(scipy.fft.rfft(powers, size) * passband, size)
    products = dark[1:] @ dark.T
    normal = products[:, 1:] + np.diag(1e-9 * products.diagonal(1) + 1e-30)
    left = np.abs(dark[0] - np.linalg.solve(normal, products[:, 0]) @ dark[1:])[: len(burst)]
    return _DarkBurst(float(left.max()) * step_v, start + int(left.argmax()), gain * step_v)


@lru_cache(maxsize=8)
def _flat_top(side: int) -> Floats:
    return smooth_step(3 * (1 - np.abs(np.linspace(-1, 1, 2 * side + 1))))


@lru_cache(maxsize=1)
def _rise() -> Floats:
    return smooth_step(np.arange(1, _END + 1) / _END).astype(np.float32)


@lru_cache(maxsize=8)
def _passband(size: int, dark_from: float) -> tuple[NDArray[np.complex64], float]:
    """A soft edge keeps the centerburst from ringing. The gain is the height to which a spike of 1 is filtered."""
    # The edge stays close to the light, since a spike that has passed the amplifier lacks the top of the band.
    edge = min(0.6 * (1 - dark_from), 0.12)
    passband = smooth_step((np.linspace(0, 1, size // 2 + 1) - dark_from) / edge)
    return passband.astype(np.complex64), float(passband.mean())


@lru_cache(maxsize=8)
def _passband_in_quarters(size: int, dark_from: float) -> Complexes:
    return in_quarters(_passband(size, dark_from)[0])


def _block_peaks(values: Floats) -> Floats:
    """Of values that are not negative. Their bits are in the same order as integers, which compare faster."""
    peaks: Floats = np.maximum.reduceat(values.view(np.int32), np.arange(0, len(values), _BLOCK)).view(np.float32)
    return peaks


def _signal_nearby(volts: Floats, centerburst: int, blocks: int) -> Floats:
    """The largest step from point to point within the filter's reach. Steps leave out wind and birds."""
    peaks = _block_peaks(np.abs(volts[1:] - volts[:-1]))
    # Away from the centerburst, what stands out from both sides is the spike itself, and must not raise its own limit.
    burst = slice(max(centerburst // _BLOCK - 2, 0), centerburst // _BLOCK + 3)
    ring = np.concatenate([peaks[-2:], peaks, peaks[:2]])
    around = np.maximum(ring[:-4], ring[4:])
    around[burst] = peaks[burst]
    np.minimum(peaks, around, out=peaks)
    for _ in range(blocks):
        peaks[1:] = np.maximum(peaks[1:], peaks[:-1])
        peaks[:-1] = np.maximum(peaks[:-1], peaks[1:])
    return peaks
