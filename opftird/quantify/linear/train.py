"""From examples to a model, and its validation by folds that keep each scan's examples together."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from opftird.errors import CalibrationError
from opftird.measurement import Floats, Spectrum
from opftird.quantify.linear.cls import ClassicalLeastSquares
from opftird.quantify.linear.curve import Curve, fit_curve
from opftird.quantify.linear.examples import WATER, Examples, Scene
from opftird.quantify.linear.model import Errors, LinearModel, Noise, Residual, error_terms
from opftird.quantify.linear.pls import pls_vectors
from opftird.quantify.linear.space import Space, make_space, recurring
from opftird.quantify.linear.steps import absorbance_of
from opftird.quantify.linear.validation import Validation

FOLDS = 6
_POOR_MISFIT = 1.6
_STATION_SD = np.array([0.5, 1.0])
"""The examples' weather is this far off, in K and hPa, so that no model leans on a station more than it should."""

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Truth:
    """How the library's scale relates to the truth for one gas."""

    library_per_true: float
    known_ppm: float
    relative_sd: float
    zero_sd_ppm: float
    """How well the amounts in the scans are known, taken together."""
    default_sd_c: float


@dataclass(frozen=True, eq=False)
class _Fitted:
    center: Floats
    vectors: Floats
    offsets: Floats
    curve: Curve

    def outputs(self, absorbance: Floats) -> Floats:
        return (absorbance - self.center) @ self.vectors.T + self.offsets


class _Trainer:
    def __init__(self, scene: Scene, examples: Examples, method: str, truth: Truth) -> None:
        self.examples, self.space = examples, make_space(examples)
        self.ppm = examples.ppm(examples.gas) / truth.library_per_true
        self.weather = np.array([(state.temperature_c, state.pressure_hpa) for state in examples.states])
        self.reported = self.weather + _STATION_SD * np.random.default_rng(1).standard_normal(self.weather.shape)
        water = examples.ppm(WATER)
        # Water that is the gas itself, or has been subtracted, says nothing more.
        counts = examples.gas != WATER and scene.steps.water is None and water.any()
        shifts = examples.column(lambda state: state.optics.shift_ppm) - examples.usual.optics.shift_ppm
        self.others = np.column_stack([water / water.mean() if counts else 0 * water, self.weather[:, 0], shifts])
        self.smooth = np.linalg.qr((self.space.baselines / self.space.absorbance_sd).T)[0].T
        self.sd_units = self.unsmooth(examples.residuals / self.space.absorbance_sd)
        self.cls = (
            ClassicalLeastSquares(examples, self.space, _background(scene, examples)) if method == "cls" else None
        )

    def unsmooth(self, scaled: Floats) -> Floats:
        return scaled - scaled @ self.smooth.T @ self.smooth

    def noiseless(self, training: Mask) -> Floats:
        """The examples of the training scans, with the residuals that recur."""
        examples, rows = self.examples, training[self.examples.scan]
        return examples.modelled[rows] + recurring(examples.residuals, self.sd_units, training)[examples.scan[rows]]

    def candidates(self, training: Mask) -> tuple[Floats, Callable[[Floats], _Fitted]]:
        """The gas's vector for each number of factors, and a function that completes one of them."""
        rows, spectra, to_white = training[self.examples.scan], self.noiseless(training), self.space.to_white
        center = spectra.mean(axis=0)
        white, ppm, others = (spectra - center) @ to_white, self.ppm[rows], self.others[rows]
        gram = white.T @ white + len(white) * np.eye(white.shape[1])
        other_vectors = (to_white @ np.linalg.solve(gram, white.T @ (others - others.mean(axis=0)))).T
        offsets = np.array([ppm.mean(), *others.mean(axis=0)])

        def complete(vector: Floats) -> _Fitted:
            vectors = np.vstack([vector, other_vectors])
            outputs = (spectra - center) @ vectors.T + offsets
            sd_ppm = np.hypot(self.noise_of(vector), 0.003 * ppm)
            curve = fit_curve(np.column_stack([outputs[:, :2], self.reported[rows]]), ppm, sd_ppm)
            return _Fitted(center, vectors, offsets, curve)

        if self.cls:
            return self.cls.vector(training)[None], complete
        return pls_vectors(white, ppm, np.column_stack([others[:, 0], self.reported[rows]])) @ to_white.T, complete

    def noise_of(self, vector: Floats) -> float:
        return math.sqrt(vector @ self.space.covariance @ vector)

    def basis(self, training: Mask) -> Floats:
        """The baselines, and each direction in which the examples vary by a tenth of the noise or more."""
        spectra = self.noiseless(training)
        scaled = self.unsmooth((spectra - spectra.mean(axis=0)) / self.space.absorbance_sd)
        variances, directions = np.linalg.eigh(scaled @ scaled.T)
        chosen = np.flatnonzero(variances > 0.3 * len(scaled))[-(scaled.shape[1] // 4) :]
        return np.vstack([self.smooth, (directions[:, chosen] / np.sqrt(variances[chosen])).T @ scaled])


def train(
    scene: Scene, examples: Examples, method: str, truth: Truth, strangers: Mapping[str, Floats]
) -> tuple[LinearModel, Validation]:
    """`strangers` holds the absorbance of 1 ppm of each other library gas at the examples' points."""
    trainer, count = _Trainer(scene, examples, method, truth), len(examples.residuals)
    _insist_on_signal(examples, trainer.space)
    real = examples.modelled + examples.residuals[examples.scan]
    # Neighbors in time are alike, so a fold is a run of scans.
    folds = [np.arange(count) * min(FOLDS, count) // count != fold for fold in range(min(FOLDS, count))]
    fold_candidates = [trainer.candidates(training) for training in folds]
    vectors, complete = trainer.candidates(np.ones(count, bool))
    tried = [n for n in range(len(vectors)) if n < 12 or n % 2 or n == len(vectors) - 1]

    def held_out(choice: int) -> tuple[Floats, Floats, list[_Fitted]]:
        outputs, ppm, models = np.empty((len(real), 4)), np.empty(len(real)), []
        for training, (own_vectors, own_complete) in zip(folds, fold_candidates, strict=True):
            rows, fitted = ~training[examples.scan], own_complete(own_vectors[min(choice, len(own_vectors) - 1)])
            outputs[rows] = fitted.outputs(real[rows])
            ppm[rows] = fitted.curve.at(np.column_stack([outputs[rows, :2], trainer.weather[rows]]))[0]
            models.append(fitted)
        return outputs, ppm, models

    errors = np.array([_rms(held_out(choice)[1] - trainer.ppm) for choice in tried])
    choice = tried[int(np.argmax(errors <= 1.01 * errors.min()))]
    outputs, read_ppm, fold_models = held_out(choice)
    fitted = complete(vectors[choice])
    noise = _noise(scene, examples, trainer.space)
    residual = _residual(trainer, scene, noise, strangers, folds, fold_models)
    slopes = fitted.curve.at(np.column_stack([outputs[:, :2], trainer.weather]))[1][:, 0]
    noise_weights = fitted.vectors[0] ** 2
    noise_weights *= trainer.noise_of(fitted.vectors[0]) ** 2 / (noise_weights @ trainer.space.absorbance_sd**2)
    scan_variances = np.array([noise_weights @ sd**2 for sd in _scan_sds(scene, examples, noise)])
    noise_variances = slopes**2 * scan_variances[examples.scan]
    model_variance = _model_variance(
        read_ppm - trainer.ppm, noise_variances, error_terms(trainer.ppm - truth.known_ppm, outputs[:, 1])
    )
    model_variance[0] += truth.zero_sd_ppm**2
    states = np.column_stack([trainer.ppm, trainer.others[:, 0], trainer.weather])
    low, high = states.min(axis=0), states.max(axis=0)
    margin = np.array([0.0, 0.1 * high[1] + 1e-6, 0.0, 10.0])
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
        residual,
        Errors(
            noise_weights,
            model_variance,
            truth.relative_sd,
            truth.known_ppm,
            trainer.weather[:count, 0].min(),
            trainer.weather[:count, 0].max(),
            truth.default_sd_c,
            math.hypot(_rms(outputs[:, 2] - trainer.weather[:, 0]), 1.0),
        ),
        low - margin,
        high + margin,
        examples.usual.optics.shift_ppm,
    )
    by_factors = np.column_stack([np.add(tried, 1), errors])
    noise_ppm = math.sqrt(np.median(noise_variances[:count]))
    factors = None if trainer.cls else choice + 1
    return model, Validation(count, trainer.ppm, read_ppm, factors, by_factors, noise_ppm)


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(np.square(values)))


def _insist_on_signal(examples: Examples, space: Space) -> None:
    usual, top = examples.usual, float(examples.ppm(examples.gas).max())
    without, with_gas = examples.absorbance([replace(usual, ppm={**usual.ppm, examples.gas: ppm}) for ppm in (0, top)])
    if np.linalg.norm((with_gas - without) @ space.to_white) < 3:
        raise CalibrationError(
            f"gases.{examples.gas}: even {top:.3g} ppm does not stand out of the noise in its regions. Give regions in "
            "which the library has its lines (see `opftird library list`), or a higher max_ppm."
        )


def _background(scene: Scene, examples: Examples) -> Floats:
    background = scene.steps.background
    if background is None or scene.steps.active:
        return np.zeros(len(examples.kept))
    return absorbance_of(np.nan_to_num(np.asarray(background.values[examples.index], float)))


def _noise(scene: Scene, examples: Examples, space: Space) -> Noise:
    dark = [_dark_noise(spectrum) for spectrum in scene.spectra]
    return Noise(
        space.noise_sd, float(examples.light.mean()), space.noise_sd / _rms(np.array(dark)) if all(dark) else 0.0
    )


def _dark_noise(spectrum: Spectrum) -> float:
    return 0.0 if spectrum.kind == "absorbance" else spectrum.noise or 0.0


def _scan_sds(scene: Scene, examples: Examples, noise: Noise) -> list[Floats]:
    return [noise.absorbance_sd(*scan) for scan in zip(scene.spectra, examples.light, strict=True)]


def _residual(
    trainer: _Trainer,
    scene: Scene,
    noise: Noise,
    strangers: Mapping[str, Floats],
    folds: list[Mask],
    fold_models: list[_Fitted],
) -> Residual:
    examples, scale = trainer.examples, 1 / trainer.space.absorbance_sd
    basis = trainer.basis(np.ones(len(examples.residuals), bool))
    shapes = np.array(list(strangers.values())).reshape(len(strangers), len(scale))
    traces = shapes * scale - shapes * scale @ basis.T @ basis
    residual = Residual(scale, basis, len(trainer.smooth), 1.0, _POOR_MISFIT, tuple(strangers), shapes, traces)
    sds, misfits = _scan_sds(scene, examples, noise), []
    for training, fitted in zip(folds, fold_models, strict=True):
        unmet = replace(residual, basis=trainer.basis(training))
        for scan in np.flatnonzero(~training):
            left, _ = unmet.of(examples.modelled[scan] + examples.residuals[scan] - fitted.center, sds[scan])
            misfits.append(_rms(left / (sds[scan] * scale)))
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
