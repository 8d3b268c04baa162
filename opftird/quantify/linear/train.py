"""From examples to a model, and its validation by folds that keep each scan's examples together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from opftird.atmosphere.line_shape import line_width
from opftird.errors import CalibrationError
from opftird.measurement import Floats
from opftird.quantify.linear.examples import Examples, TrainingData
from opftird.quantify.linear.gauges import GaugeModel, Thermometer, products
from opftird.quantify.linear.model import (
    ErrorBudget,
    LinearModel,
    NoiseModel,
    ResidualModel,
    Validation,
    error_terms,
)
from opftird.quantify.linear.regression import Mask, Regression, Trainer
from opftird.quantify.linear.whitening import Whitening

FOLDS = 6
"""The usual five to ten, and two scans each at the fewest."""
_POOR_MISFIT = 1.6
"""Half as much again as the usual residual, which noise alone never gives in a region of 30 points or more."""
_GAUGE_AXES = 5
"""The gas, the water, the temperature, the shift and one more gas."""
_BLIND_SLOPE = 0.05
"""A gauge that follows less of a change than this says nothing."""
_LINES_SD_C = 1.0
"""The library's errors leave this much in any temperature that the lines give."""


@dataclass(frozen=True)
class GasPrior:
    """What is known of one gas, beside its examples."""

    library_per_true: float
    known_ppm: float
    relative_sd: float
    zero_sd_ppm: float
    """How well the amounts in the scans are known, taken together."""
    default_sd_c: float
    max_ppm: float


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """Each example as read by the fold that has not met its scan."""

    outputs: Floats
    ppm: Floats
    models: list[Regression]


def train(
    data: TrainingData, examples: Examples, method: str, prior: GasPrior, interferents: Mapping[str, Floats]
) -> tuple[LinearModel, Validation]:
    """`interferents` holds the absorbance of 1 ppm of each other library gas at the examples' points."""
    trainer, count = Trainer(data, examples, method, prior.library_per_true), len(examples.residuals)
    _insist_on_signal(examples, trainer.whitening)
    # Neighbors in time are alike, so a fold is a run of scans.
    folds = [np.arange(count) * min(FOLDS, count) // count != fold for fold in range(min(FOLDS, count))]
    vectors, complete = trainer.candidates(np.ones(count, bool))
    trials = _cross_validate(trainer, folds, len(vectors))
    by_factors = np.array([(factors, rms(trial.ppm - trainer.ppm)) for factors, trial in trials.items()])
    # With much gas the library's own error hides that of the model, so it is the errors with little that decide.
    tolerated = np.hypot(by_factors[:, 1].min(), prior.relative_sd * (trainer.ppm - prior.known_ppm))
    losses = np.array([rms((trial.ppm - trainer.ppm) / tolerated) for trial in trials.values()])
    factors = list(trials)[int(np.argmax(losses <= 1.01 * losses.min()))]
    fitted, held_out, noise = complete(vectors[factors - 1]), trials[factors], _noise(data, examples, trainer.whitening)
    sds = [noise.absorbance_sd(*scan) for scan in zip(data.spectra, examples.light, strict=True)]
    errors, noise_ppm = _errors(trainer, fitted, held_out, sds, prior)
    states = np.column_stack([trainer.ppm, trainer.others[:, 0], trainer.weather])
    margin = np.array([0.0, 0.1 * states[:, 1].max() + 1e-6, 0.0, 10.0])
    model = LinearModel(
        method,
        np.array(examples.regions),
        examples.index,
        examples.wavenumbers,
        fitted.center,
        fitted.vectors,
        fitted.offsets,
        fitted.curve,
        noise,
        _residual(trainer, sds, interferents, folds, held_out.models),
        errors,
        _thermometer(trainer, held_out, prior),
        states.min(axis=0) - margin,
        np.append(1.1 * prior.max_ppm, (states.max(axis=0) + margin)[1:]),
        _gauges(data, trainer, fitted.center, folds),
    )
    return model, Validation(count, trainer.ppm, held_out.ppm, None if trainer.cls else factors, by_factors, noise_ppm)


def _cross_validate(trainer: Trainer, folds: list[Mask], most_factors: int) -> dict[int, _HeldOut]:
    examples, trials = trainer.examples, {}
    real = examples.modelled + examples.residuals[examples.scan]
    candidates = [trainer.candidates(training) for training in folds]
    for factors in (n for n in range(1, most_factors + 1) if n <= 12 or n % 2 == 0 or n == most_factors):
        trial = trials[factors] = _HeldOut(np.empty((len(real), 4)), np.empty(len(real)), [])
        for training, (vectors, complete) in zip(folds, candidates, strict=True):
            rows, fitted = ~training[examples.scan], complete(vectors[min(factors, len(vectors)) - 1])
            trial.outputs[rows] = fitted.outputs(real[rows])
            trial.ppm[rows] = fitted.curve.at(np.column_stack([trial.outputs[rows, :2], trainer.weather[rows]]))[0]
            trial.models.append(fitted)
    return trials


def _errors(
    trainer: Trainer, fitted: Regression, held_out: _HeldOut, sds: list[Floats], prior: GasPrior
) -> tuple[ErrorBudget, float]:
    """The error model, and the noise of a usual scan."""
    count, vector = len(sds), fitted.vectors[0]
    weights = vector**2 * trainer.noise_of(vector) ** 2 / (vector**2 @ trainer.whitening.absorbance_sd**2)
    slopes = fitted.curve.at(np.column_stack([held_out.outputs[:, :2], trainer.weather]))[1][:, 0]
    noise_variances = slopes**2 * (np.square(sds) @ weights)[trainer.examples.scan]
    terms = error_terms(trainer.ppm - prior.known_ppm, held_out.outputs[:, 1])
    variance = _model_variance(held_out.ppm - trainer.ppm, noise_variances, terms)
    variance[0] += prior.zero_sd_ppm**2
    # One and a half standard errors above what was seen.
    caution = (1 + 1.5 / math.sqrt(2 * count)) ** 2
    coldest_c, warmest_c = np.percentile(trainer.weather[:count, 0], [0, 100]).tolist()
    errors = ErrorBudget(weights, variance, prior.relative_sd, prior.known_ppm, coldest_c, warmest_c, caution)
    return errors, math.sqrt(np.median(noise_variances[:count]))


def _gauges(data: TrainingData, trainer: Trainer, center: Floats, folds: list[Mask]) -> GaugeModel:
    examples, to_white, count = trainer.examples, trainer.whitening.to_white, len(trainer.examples.residuals)
    middle = float(examples.wavenumbers.mean())
    widths = examples.column(lambda state: line_width(state.optics, middle))
    true = np.column_stack(
        [trainer.weather[:, 1], widths / line_width(data.fit.optics or examples.usual.optics, middle)]
    )
    everything = np.ones(count, bool)
    _, sizes, directions = np.linalg.svd((trainer.noiseless(everything) - center) @ to_white, full_matrices=False)
    axes = (directions * math.sqrt(len(true)) / (sizes[:, None] + 1e-9))[:_GAUGE_AXES] @ to_white.T

    def fitted(training: Mask) -> tuple[Floats, Floats]:
        changes, wanted = trainer.noiseless(training) - center, true[training[examples.scan]]
        design, mean, own = (
            np.hstack([changes @ to_white, products(changes @ axes.T)]),
            wanted.mean(axis=0),
            to_white.shape[1],
        )
        # The ridge is the noise, which the products hardly have.
        ridge = len(design) * np.where(np.arange(design.shape[1]) < own, 1, 1e-4)
        weights = np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ (wanted - mean))
        # A regression draws what it hardly sees towards the mean. A gauge must read the whole change, however noisily.
        slopes = np.sum(design @ weights * (wanted - mean), axis=0) / np.sum((wanted - mean) ** 2, axis=0)
        weights /= np.maximum(slopes, _BLIND_SLOPE)
        weights[own] += mean
        return np.vstack([to_white @ weights[:own], weights[own:]]).T, slopes

    real, squares = examples.modelled + examples.residuals[examples.scan] - center, np.empty(true.shape)
    for training in folds:
        rows = ~training[examples.scan]
        read = np.hstack([real[rows], products(real[rows] @ axes.T)]) @ fitted(training)[0].T
        squares[rows] = (read - true[rows]) ** 2
    # The scans are the air to expect. All examples together count as a few more of them.
    sds = np.sqrt((squares[:count].sum(axis=0) + FOLDS * squares.mean(axis=0)) / (count + FOLDS))
    weights, slopes = fitted(everything)
    return GaugeModel(axes, weights, np.where(slopes > _BLIND_SLOPE, sds, 1e9))


def _thermometer(trainer: Trainer, held_out: _HeldOut, prior: GasPrior) -> Thermometer:
    waters, errors_c = held_out.outputs[:, 1], held_out.outputs[:, 2] - trainer.weather[:, 0]
    groups = np.array_split(np.argsort(waters, kind="stable"), 8 if waters.any() else 1)
    sds_c = np.array([math.hypot(rms(errors_c[group]), _LINES_SD_C) for group in groups])
    return Thermometer(np.array([waters[group].mean() for group in groups]), sds_c, prior.default_sd_c)


def rms(values: Floats) -> float:
    return math.sqrt(np.mean(np.square(values)))


def _insist_on_signal(examples: Examples, whitening: Whitening) -> None:
    usual, top = examples.usual, float(examples.ppm(examples.gas).max())
    without, with_gas = examples.absorbance([replace(usual, ppm={**usual.ppm, examples.gas: ppm}) for ppm in (0, top)])
    if np.linalg.norm((with_gas - without) @ whitening.to_white) < 3:
        raise CalibrationError(
            f"gases.{examples.gas}: even {top:.3g} ppm does not stand out of the noise in its regions. Give regions in "
            "which the library has its lines (see `opftird library list`), or a higher max_ppm."
        )


def _noise(data: TrainingData, examples: Examples, whitening: Whitening) -> NoiseModel:
    dark = [0.0 if spectrum.kind == "absorbance" else spectrum.noise or 0.0 for spectrum in data.spectra]
    per_dark_noise = float(np.median(whitening.noise_sds / dark)) if all(dark) else 0.0
    return NoiseModel(
        float(np.median(whitening.noise_sds)), float(np.median(examples.light.mean(axis=1))), per_dark_noise
    )


def _residual(
    trainer: Trainer,
    sds: list[Floats],
    interferents: Mapping[str, Floats],
    folds: list[Mask],
    fold_models: list[Regression],
) -> ResidualModel:
    examples, scale, everything = trainer.examples, 1 / trainer.whitening.absorbance_sd, np.ones(len(sds), bool)
    basis, spectra, baseline_rows = trainer.basis(everything), trainer.noiseless(everything), len(trainer.smooth)
    reach = np.abs((spectra - spectra.mean(axis=0)) * scale @ basis[baseline_rows:].T).max(axis=0)
    shapes = np.array(list(interferents.values())).reshape(len(interferents), len(scale))
    traces = shapes * scale - shapes * scale @ basis.T @ basis
    residual = ResidualModel(scale, basis, baseline_rows, reach, 1.0, _POOR_MISFIT, tuple(interferents), shapes, traces)
    misfits = []
    for training, fitted in zip(folds, fold_models, strict=True):
        unmet = replace(residual, basis=trainer.basis(training))
        for scan in np.flatnonzero(~training):
            left = unmet.of(examples.modelled[scan] + examples.residuals[scan] - fitted.center, sds[scan])[0]
            misfits.append(rms(left / (sds[scan] * scale)))
    usual, high = np.percentile(misfits, [50, 95]).tolist()
    return replace(residual, usual=usual, poor=min(max(_POOR_MISFIT, 1.3 * high / usual), 2 * _POOR_MISFIT))


def _model_variance(errors: Floats, noise_variances: Floats, terms: Floats) -> Floats:
    """The part of the squared errors that noise does not explain, as a sum of terms, none of them negative."""
    sizes = np.maximum(terms.mean(axis=1), 1e-30)
    design, coefficients = terms.T / sizes, np.array([np.mean(errors**2), 0.0, 0.0])
    for _ in range(4):
        # The scatter of a squared error is in proportion to its variance.
        weights = 1 / (noise_variances + design @ coefficients + 0.05 * np.mean(errors**2))
        coefficients = nnls(design * weights[:, None], (errors**2 - noise_variances) * weights)[0]
    return np.asarray(coefficients / sizes)
