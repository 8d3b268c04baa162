"""The default classifier: a bank of band-pass filters on a short stretch, and small networks on its log amplitudes.

Amplitudes ignore the phase, which wanders by a fraction of a point from scan to scan. Their logarithm makes a
vapor's band the same shape against any scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opftird.measurement import Floats
from opftird.progress import Progress
from opftird.vapor.alignment import AlignedScans
from opftird.vapor.bands import VaporBand
from opftird.vapor.patterns import Mask, block_folds, contrast_axes, principal_axes

VAPOR_AXES = 3
SCENE_AXES = 8
"""Enough to hold the usual interfering vapors too, which cause the false alarms that noise does not."""
HIDDEN_UNITS = 12
WEIGHT_DECAY = 0.5
_LINEAR_SD = 3.0
"""Beyond so many standard deviations an input grows only as its logarithm, so a dense cloud looks like a thin one."""


@dataclass(frozen=True, eq=False)
class FilterBank:
    """Evenly spaced band-pass filters over one windowed stretch. One short FFT applies them all."""

    before: int
    window: Floats
    size: int
    """Filter k passes k × 2 × folding wavenumber / size."""
    first_filter: int
    end_filter: int

    @property
    def after(self) -> int:
        return len(self.window) - self.before

    def wavenumbers(self, folding_wavenumber: float) -> Floats:
        return np.arange(self.first_filter, self.end_filter) * 2 * folding_wavenumber / self.size

    def log_amplitudes(self, stretches: Floats) -> Floats:
        outputs = np.fft.rfft(stretches * self.window, self.size)[..., self.first_filter : self.end_filter]
        return np.asarray(np.log(np.abs(outputs)))


@dataclass(frozen=True, eq=False)
class Network:
    """Projections of the log amplitudes, one hidden layer, and the log odds of the vapor."""

    axes: Floats
    """(filters, inputs)"""
    input_offsets: Floats
    hidden_weights: Floats
    """(inputs, hidden units)"""
    hidden_offsets: Floats
    output_weights: Floats
    output_offset: float

    def log_odds(self, log_amplitudes: Floats) -> Floats:
        inputs = np.arcsinh(log_amplitudes.dot(self.axes) + self.input_offsets)
        hidden = np.tanh(inputs.dot(self.hidden_weights) + self.hidden_offsets)
        odds: Floats = hidden.dot(self.output_weights) + self.output_offset
        return odds


@dataclass(frozen=True, eq=False)
class BankAndNetwork:
    bank: FilterBank
    network: Network
    threshold: float

    @property
    def before(self) -> int:
        return self.bank.before

    @property
    def after(self) -> int:
        return self.bank.after

    def score(self, stretch: Floats) -> float:
        return float(self.network.log_odds(self.bank.log_amplitudes(stretch))) - self.threshold


def fit_network(log_amplitudes: Floats, present: Mask, seed: int) -> Network:
    """Inputs along which the vapor stands out, and a few that tell the scene, which decides its sign and noise."""
    levelled = log_amplitudes - log_amplitudes.mean(axis=1, keepdims=True)
    mean = levelled[~present].mean(axis=0)
    backgrounds, vapors = levelled[~present] - mean, levelled[present] - mean
    shrinkage = min(1.0, 3 * backgrounds.shape[1] / len(backgrounds))
    axes = np.hstack(
        [contrast_axes(backgrounds, vapors, VAPOR_AXES, shrinkage), principal_axes(backgrounds, SCENE_AXES)]
    )
    # Axes that sum to zero are blind to brightness, so a scan need not be levelled when it is judged.
    axes -= axes.mean(axis=0)
    axes /= _LINEAR_SD * np.std(backgrounds @ axes, axis=0)
    input_offsets = -mean @ axes
    inputs = np.arcsinh(log_amplitudes @ axes + input_offsets)
    hidden, output = _fit_layers(np.column_stack([_LINEAR_SD * inputs, np.ones(len(inputs))]), present, seed)
    return Network(axes, input_offsets, _LINEAR_SD * hidden[:-1], hidden[-1], output[:-1], float(output[-1]))


def _fit_layers(inputs: Floats, present: Mask, seed: int) -> tuple[Floats, Floats]:
    """Minimise the cross-entropy with weight decay. The last row of each layer holds its offsets."""
    from scipy.optimize import minimize
    from scipy.special import expit

    split = inputs.shape[1] * HIDDEN_UNITS
    # Single precision makes tanh several times as fast, and the fit needs no more.
    single = inputs.astype(np.float32)

    def loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
        weights = parameters.astype(np.float32)
        hidden = np.tanh(single @ weights[:split].reshape(-1, HIDDEN_UNITS))
        odds = hidden @ weights[split:-1] + weights[-1]
        error = expit(odds) - present
        to_hidden = single.T @ ((1 - hidden**2) * error[:, None]) * weights[split:-1]
        loss = np.logaddexp(0, np.where(present, -odds, odds)).sum(dtype=np.float64)
        gradient = np.concatenate([to_hidden.ravel(), error @ hidden, [error.sum()]])
        return loss + WEIGHT_DECAY / 2 * parameters @ parameters, gradient + WEIGHT_DECAY * parameters

    start = np.random.default_rng(seed).normal(scale=0.3, size=split + HIDDEN_UNITS + 1)
    found = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": 120}).x
    return found[:split].reshape(-1, HIDDEN_UNITS), found[split:]


def average(networks: Sequence[Network]) -> Network:
    """One wider network whose log odds are the mean of theirs."""
    from scipy.linalg import block_diag

    return Network(
        axes=np.hstack([network.axes for network in networks]),
        input_offsets=np.concatenate([network.input_offsets for network in networks]),
        hidden_weights=block_diag(*(network.hidden_weights for network in networks)),
        hidden_offsets=np.concatenate([network.hidden_offsets for network in networks]),
        output_weights=np.concatenate([network.output_weights for network in networks]) / len(networks),
        output_offset=float(np.mean([network.output_offset for network in networks])),
    )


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


def train_network(scans: AlignedScans, present: Mask, band: VaporBand, search: bool, progress: Progress) -> NetworkFit:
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


def _reaching(bank: FilterBank, band: VaporBand, folding_wavenumber: float) -> FilterBank:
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
