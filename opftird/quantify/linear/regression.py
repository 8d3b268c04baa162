"""Fitting one gas's vectors and curve to any subset of the scans, by PLS or by CLS."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.quantify.assumptions import LEAST_SHARE, SENSOR_SD_HPA, SENSOR_SD_K
from opftird.quantify.linear.curve import CurveOfGrowth, fit_curve
from opftird.quantify.linear.examples import WATER, Examples, TrainingData
from opftird.quantify.linear.preprocessing import absorbance_of
from opftird.quantify.linear.whitening import Whitening, make_whitening, recurring

_STATION_SD = np.array([SENSOR_SD_K, SENSOR_SD_HPA])
"""The examples' weather is this far off, in K and hPa, so that no model leans on a station more than it should."""

Mask = NDArray[np.bool_]

MAX_FACTORS = 40
"""A limit on time."""
_WATER_REFERENCES = 3
"""Dry, middling and wet, which spans a curve of growth to its second order."""


@dataclass(frozen=True, eq=False)
class Regression:
    center: Floats
    vectors: Floats
    offsets: Floats
    curve: CurveOfGrowth

    def outputs(self, absorbance: Floats) -> Floats:
        return (absorbance - self.center) @ self.vectors.T + self.offsets


class Trainer:
    def __init__(self, data: TrainingData, examples: Examples, method: str, library_per_true: float) -> None:
        self.examples, self.whitening = examples, make_whitening(examples)
        self.ppm = examples.ppm(examples.gas) / library_per_true
        self.weather = np.array([(state.temperature_c, state.pressure_hpa) for state in examples.states])
        self.reported = self.weather + _STATION_SD * np.random.default_rng(1).standard_normal(self.weather.shape)
        water = examples.ppm(WATER)
        # Water that is the gas itself, or has been subtracted, says nothing more.
        counts = examples.gas != WATER and data.steps.water is None and water.any()
        shifts = examples.column(lambda state: state.optics.shift_ppm) - examples.usual.optics.shift_ppm
        self.others = np.column_stack([water / water.mean() if counts else 0 * water, self.weather[:, 0], shifts])
        self.smooth = np.linalg.qr((self.whitening.baselines / self.whitening.absorbance_sd).T)[0].T
        self.sd_units = self.unsmooth(examples.residuals / self.whitening.absorbance_sd)
        self.cls = (
            ClassicalLeastSquares(examples, self.whitening, _background(data, examples)) if method == "cls" else None
        )

    def unsmooth(self, scaled: Floats) -> Floats:
        return np.asarray(scaled - scaled @ self.smooth.T @ self.smooth)

    def noiseless(self, training: Mask) -> Floats:
        """The examples of the training scans, with the residuals that recur."""
        examples, rows = self.examples, training[self.examples.scan]
        return examples.modelled[rows] + recurring(examples.residuals, self.sd_units, training)[examples.scan[rows]]

    def candidates(self, training: Mask) -> tuple[Floats, Callable[[Floats], Regression]]:
        """The gas's vector for each number of factors, and a function that completes one of them."""
        rows, spectra, to_white = training[self.examples.scan], self.noiseless(training), self.whitening.to_white
        center = spectra.mean(axis=0)
        white, ppm, others = (spectra - center) @ to_white, self.ppm[rows], self.others[rows]
        gram = white.T @ white + len(white) * np.eye(white.shape[1])
        other_vectors = (to_white @ np.linalg.solve(gram, white.T @ (others - others.mean(axis=0)))).T
        offsets = np.array([ppm.mean(), *others.mean(axis=0)])

        def complete(vector: Floats) -> Regression:
            vectors = np.vstack([vector, other_vectors])
            outputs = (spectra - center) @ vectors.T + offsets
            sd_ppm = np.hypot(self.noise_of(vector), LEAST_SHARE * ppm)
            curve = fit_curve(np.column_stack([outputs[:, :2], self.reported[rows]]), ppm, sd_ppm)
            return Regression(center, vectors, offsets, curve)

        if self.cls:
            return self.cls.vector(training)[None], complete
        return pls_vectors(white, ppm, np.column_stack([others[:, 0], self.reported[rows]])) @ to_white.T, complete

    def noise_of(self, vector: Floats) -> float:
        return math.sqrt(vector @ self.whitening.covariance @ vector)

    def basis(self, training: Mask) -> Floats:
        """The baselines, and each direction in which the examples vary by a tenth of the noise or more."""
        spectra = self.noiseless(training)
        scaled = self.unsmooth((spectra - spectra.mean(axis=0)) / self.whitening.absorbance_sd)
        variances, directions = np.linalg.eigh(scaled @ scaled.T)
        chosen = np.flatnonzero(variances > 0.3 * len(scaled))[-(scaled.shape[1] // 4) :]
        return np.vstack([self.smooth, (directions[:, chosen] / np.sqrt(variances[chosen])).T @ scaled])


def _background(data: TrainingData, examples: Examples) -> Floats:
    background = data.steps.background
    if background is None or data.steps.active:
        return np.zeros(len(examples.kept))
    return absorbance_of(np.nan_to_num(np.asarray(background.values[examples.index], float)))


def pls_vectors(white: Floats, ppm: Floats, conditions: Floats) -> Floats:
    """The regression vector for each number of factors, in rows, from examples that are free of noise.

    This is partial least squares (Shao et al. 2007).
    `conditions` holds the water, and the temperature and pressure as a station would report them. What the curve of
    growth can undo is taken out of the examples first, so that no factor is spent on it.
    """
    gas = (ppm - ppm.mean()) / ppm.std()
    water, warmth, pressure = ((conditions - conditions.mean(axis=0)) / np.maximum(conditions.std(axis=0), 1e-9)).T
    of_gas = [gas**2, gas**3, gas**4, gas * warmth, gas**2 * warmth, gas * warmth**2, gas * pressure, gas * water]
    of_water = [water**2, water**3, water * warmth, water**2 * warmth, water * warmth**2]
    undone = np.column_stack([*of_gas, *of_water, warmth, warmth**2, pressure])
    undone -= undone.mean(axis=0)
    undone -= np.outer(gas, gas @ undone / len(gas))
    spectra = white - white.mean(axis=0)
    spectra -= undone @ np.linalg.lstsq(undone, spectra)[0]
    # These rows add to the covariance exactly what endless copies of each example, each with new noise, would.
    noise = np.sqrt(len(ppm)) * np.eye(white.shape[1])
    wanted = np.concatenate([ppm - ppm.mean(), np.zeros(len(noise))])
    vectors = kernel_pls(np.vstack([spectra, noise]), wanted, min(MAX_FACTORS, white.shape[1]))
    # Once a factor adds nothing, those after it are made of rounding errors.
    idle = np.linalg.norm(np.diff(vectors, axis=0), axis=1) < 1e-6 * np.linalg.norm(vectors[:-1], axis=1)
    return np.asarray(vectors[: 1 + np.argmax(np.append(idle | ~vectors[1:].any(axis=1), True))])


def kernel_pls(x: Floats, y: Floats, factors: int) -> Floats:
    """The regression vector for each number of factors, in rows (Dayal and MacGregor 1997, improved kernel 2).

    Nothing is centered or scaled. The rows of factors that have nothing left to explain are zero.
    """
    covariance, unexplained = x.T @ x, x.T @ y
    rotations, loadings, vectors = np.zeros((3, factors, x.shape[1]))
    rounding, largest = np.finfo(float).eps, 0.0
    for factor in range(factors):
        if (length := np.linalg.norm(unexplained)) <= rounding:
            break
        weight = unexplained / length
        rotation = weight - rotations[:factor].T @ (loadings[:factor] @ weight)
        projected = rotation @ covariance
        variance = float(projected @ rotation)
        if variance <= rounding * (largest := max(largest, variance)):
            break
        rotations[factor], loadings[factor], slope = rotation, projected / variance, length / variance
        unexplained = unexplained - loadings[factor] * slope * variance
        vectors[factor] = vectors[factor - 1] + rotation * slope
    return np.asarray(vectors)


class ClassicalLeastSquares:
    """TO-16 8.3 to 8.9. The references are the library's gases, a shift, a baseline, and the site's own water."""

    def __init__(self, examples: Examples, whitening: Whitening, background: Floats) -> None:
        """`background` is the absorbance of the background against a light of 1, at the examples' points."""
        usual, count = examples.usual, len(examples.residuals)
        others = [name for name in usual.ppm if name not in (examples.gas, WATER)]
        amounts = {name: float(examples.ppm(name).mean()) for name in (examples.gas, *others)}
        shifted = replace(usual, optics=replace(usual.optics, shift_ppm=usual.optics.shift_ppm + 1))
        middle, moved, *with_gas = examples.absorbance(
            [usual, shifted, *(replace(usual, ppm={**usual.ppm, name: ppm}) for name, ppm in amounts.items())]
        )
        without = examples.absorbance([replace(usual, ppm={**usual.ppm, name: 0.0}) for name in amounts])
        gases = (np.array(with_gas) - without) / np.array(list(amounts.values()))[:, None]
        present = [0, *(row for row, name in enumerate(others, 1) if gases[row].max() * amounts[name] > 1e-5)]
        self._fixed = np.vstack([gases[present], moved - middle, whitening.baselines])
        self._weights = 1 / whitening.absorbance_sd
        # A water reference is a field spectrum from which the other gases have been subtracted (8.5).
        water_alone = [replace(state, ppm={WATER: state.ppm.get(WATER, 0.0)}) for state in examples.states[:count]]
        self._water = examples.absorbance(water_alone) + examples.residuals - background
        self._by_water = np.argsort(examples.ppm(WATER)[:count], kind="stable")
        self._wants_water = examples.gas != WATER

    def vector(self, training: NDArray[np.bool_]) -> Floats:
        """The row of the weighted least-squares solution that gives the gas, with water from the training scans."""
        groups = np.array_split(self._by_water[training[self._by_water]], min(_WATER_REFERENCES, training.sum()))
        water = [self._water[group].mean(axis=0) for group in groups if self._wants_water]
        design = np.vstack([self._fixed, *water]) * self._weights
        lengths = np.maximum(np.linalg.norm(design, axis=1), 1e-30)
        return np.asarray(np.linalg.pinv(design.T / lengths, rcond=1e-8)[0] / lengths[0] * self._weights)
