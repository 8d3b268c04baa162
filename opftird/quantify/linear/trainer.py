"""Fitting one gas's vectors and curve to any subset of the scans."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.quantify.linear.cls import ClassicalLeastSquares
from opftird.quantify.linear.curve import Curve, fit_curve
from opftird.quantify.linear.examples import WATER, Examples, Scene
from opftird.quantify.linear.pls import pls_vectors
from opftird.quantify.linear.space import make_space, recurring
from opftird.quantify.linear.steps import absorbance_of

_STATION_SD = np.array([0.5, 1.0])
"""The examples' weather is this far off, in K and hPa, so that no model leans on a station more than it should."""

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Fitted:
    center: Floats
    vectors: Floats
    offsets: Floats
    curve: Curve

    def outputs(self, absorbance: Floats) -> Floats:
        return (absorbance - self.center) @ self.vectors.T + self.offsets


class Trainer:
    def __init__(self, scene: Scene, examples: Examples, method: str, library_per_true: float) -> None:
        self.examples, self.space = examples, make_space(examples)
        self.ppm = examples.ppm(examples.gas) / library_per_true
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
        return np.asarray(scaled - scaled @ self.smooth.T @ self.smooth)

    def noiseless(self, training: Mask) -> Floats:
        """The examples of the training scans, with the residuals that recur."""
        examples, rows = self.examples, training[self.examples.scan]
        return examples.modelled[rows] + recurring(examples.residuals, self.sd_units, training)[examples.scan[rows]]

    def candidates(self, training: Mask) -> tuple[Floats, Callable[[Floats], Fitted]]:
        """The gas's vector for each number of factors, and a function that completes one of them."""
        rows, spectra, to_white = training[self.examples.scan], self.noiseless(training), self.space.to_white
        center = spectra.mean(axis=0)
        white, ppm, others = (spectra - center) @ to_white, self.ppm[rows], self.others[rows]
        gram = white.T @ white + len(white) * np.eye(white.shape[1])
        other_vectors = (to_white @ np.linalg.solve(gram, white.T @ (others - others.mean(axis=0)))).T
        offsets = np.array([ppm.mean(), *others.mean(axis=0)])

        def complete(vector: Floats) -> Fitted:
            vectors = np.vstack([vector, other_vectors])
            outputs = (spectra - center) @ vectors.T + offsets
            sd_ppm = np.hypot(self.noise_of(vector), 0.003 * ppm)
            curve = fit_curve(np.column_stack([outputs[:, :2], self.reported[rows]]), ppm, sd_ppm)
            return Fitted(center, vectors, offsets, curve)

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


def _background(scene: Scene, examples: Examples) -> Floats:
    background = scene.steps.background
    if background is None or scene.steps.active:
        return np.zeros(len(examples.kept))
    return absorbance_of(np.nan_to_num(np.asarray(background.values[examples.index], float)))
