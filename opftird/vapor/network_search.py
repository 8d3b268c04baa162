"""Choosing the default classifier's stretch and filters by cross-validation."""

from dataclasses import dataclass, replace

import numpy as np

from opftird.measurement import Floats
from opftird.progress import Progress
from opftird.vapor.alignment import AlignedScans
from opftird.vapor.bands import Band
from opftird.vapor.network import FilterBank, Network, average, fit_network
from opftird.vapor.patterns import Mask, block_folds

FOLDS = 5
_STRETCHES_IN_REPORT_POINTS = (256, 128, 512)
_REACHES_WAVENUMBER = (300.0, 120.0)
_MIN_FILTERS = 16
_MAX_SIZE = 1024
"""Keeps the judging of a scan cheap. Only the first stretch may exceed it, for a finely sampled instrument."""


@dataclass(frozen=True, eq=False)
class NetworkFit:
    bank: FilterBank
    network: Network
    """The average of the folds' networks."""
    held_out_log_odds: Floats
    """Each scan's log odds by the one network that was fitted without it."""
    loss: float


def train_network(scans: AlignedScans, present: Mask, band: Band, search: bool, progress: Progress) -> NetworkFit:
    """Try a few stretches over all wavenumbers that carry light, then narrower ranges around the band."""
    lengths = list(dict.fromkeys(min(scans.own_points(points), scans.after) for points in _STRETCHES_IN_REPORT_POINTS))
    first, *others = (lit_bank(scans, after) for after in lengths)
    banks = [first, *(bank for bank in others if search and bank.size <= max(_MAX_SIZE, first.size))]
    reaches = _REACHES_WAVENUMBER if search else ()
    fits: list[NetworkFit] = []

    def attempt(bank: FilterBank) -> None:
        progress("Searching stretches and filters", len(fits), len(banks) + len(reaches))
        fits.append(_cross_fit(scans, present, bank))

    for bank in banks:
        attempt(_reaching(bank, band, scans.folding_wavenumber))
    widest = min(fits, key=lambda fit: fit.loss).bank
    for reach in reaches:
        near = np.flatnonzero(np.abs(widest.wavenumbers(scans.folding_wavenumber) - band.position_wavenumber) <= reach)
        if _MIN_FILTERS <= len(near) < widest.end_filter - widest.first_filter:
            start = widest.first_filter + int(near[0])
            attempt(replace(widest, first_filter=start, end_filter=start + len(near)))
    progress("Searching stretches and filters", 1, 1)
    return min(fits, key=lambda fit: fit.loss)


def lit_bank(scans: AlignedScans, after: int) -> FilterBank:
    """The filters, over a stretch that ends `after` the centerburst, at which this instrument sees light."""
    from scipy.fft import next_fast_len

    before = min(scans.origin, after)
    window = np.concatenate([_fading(before, before // 4)[::-1], _fading(after, after // 2)])
    size = next_fast_len(len(window), real=True)
    # The lowest filters pass drift, not light.
    bank = FilterBank(before, window, size, first_filter=3, end_filter=size // 2)
    sample = scans.stretch(before, after)[:: max(1, len(scans.rows) // 500)]
    level = np.median(bank.log_amplitudes(sample), axis=0)
    lit = bank.first_filter + np.flatnonzero(level > level.max() + np.log(0.04))
    short = max(0, _MIN_FILTERS - int(lit[-1] - lit[0])) // 2
    return replace(bank, first_filter=max(int(lit[0]) - short, 3), end_filter=min(int(lit[-1]) + 1 + short, size // 2))


def _fading(points: int, fading_points: int) -> Floats:
    return np.concatenate([np.ones(points - fading_points), np.cos(np.linspace(0, np.pi / 2, fading_points)) ** 2])


def _reaching(bank: FilterBank, band: Band, folding_wavenumber: float) -> FilterBank:
    """Widen the bank to the vapor's band, should that lie where the light is faint."""
    edges = band.position_wavenumber + np.array([-2, 2]) * band.width_wavenumber
    low, high = np.clip(edges * bank.size / (2 * folding_wavenumber), 3, bank.size // 2).astype(int).tolist()
    return replace(bank, first_filter=min(bank.first_filter, low), end_filter=max(bank.end_filter, high))


def _cross_fit(scans: AlignedScans, present: Mask, bank: FilterBank) -> NetworkFit:
    log_amplitudes = bank.log_amplitudes(scans.stretch(bank.before, bank.after))
    folds = block_folds(present, FOLDS)
    networks = [fit_network(log_amplitudes[folds != fold], present[folds != fold], fold) for fold in range(FOLDS)]
    odds = np.empty(len(present))
    for fold, network in enumerate(networks):
        odds[folds == fold] = network.log_odds(log_amplitudes[folds == fold])
    loss = float(np.logaddexp(0, np.where(present, -odds, odds)).mean())
    return NetworkFit(bank, average(networks), odds, loss)
