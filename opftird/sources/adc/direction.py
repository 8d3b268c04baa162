"""Lining up centerbursts, and telling from their shape which way the mirror ran."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.sources.adc.sweeps import NO_BURST, Sweep

BURST_POINTS = 96
MAX_LAG_POINTS = 16


def match_bursts(sweeps: Sequence[Sweep]) -> tuple[Floats, NDArray[np.intp]]:
    """For sweeps i and j: the best correlation of their centerbursts, and how far j must be read ahead for it."""
    step = sweeps[0].step
    max_lag = MAX_LAG_POINTS * step
    middles = np.array([_burst(sweep, BURST_POINTS * step + max_lag) for sweep in sweeps])
    shifted = sliding_window_view(middles, middles.shape[1] - 2 * max_lag, axis=1)
    shifted = shifted / np.maximum(np.linalg.norm(shifted, axis=2, keepdims=True), 1e-30)
    correlations = np.tensordot(shifted[:, max_lag], shifted, axes=(1, 2))
    return correlations.max(axis=2), correlations.argmax(axis=2) - max_lag


def tell_directions(sweeps: Sequence[Sweep]) -> list[bool]:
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


def _burst(sweep: Sweep, half_width: int) -> Floats:
    middle = len(sweep.volts) // 2
    # The difference takes out the offset and the wind.
    return np.diff(sweep.volts[middle - half_width : middle + half_width + 1].astype(np.float64))


def _chirp(burst: Floats) -> float:
    """How much later the power comes once high frequencies are given more weight."""
    power, sharp_power = burst[1:-1] ** 2, np.diff(burst, 2) ** 2
    positions = np.arange(len(power))
    return float(sharp_power @ positions / max(sharp_power.sum(), 1e-60) - power @ positions / max(power.sum(), 1e-60))
