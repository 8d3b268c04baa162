"""The examples in coordinates where noise is white, and a baseline counts for little."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from opftird.measurement import Floats
from opftird.quantify.assumptions import LEAST_SHARE, UNCORRELATED_SHARE
from opftird.quantify.linear.examples import Examples
from opftird.spectra.apodization import window

_BASELINE_WAVENUMBER = 300.0
"""Haze and ice bend the baseline on about this scale."""


@dataclass(frozen=True, eq=False)
class Whitening:
    noise_sds: Floats
    """Of each scan's single beam."""
    absorbance_sd: Floats
    covariance: Floats
    """Of the noise in absorbance."""
    baselines: Floats
    """Polynomials over each region, one in a row, each as large as it is likely to be."""
    to_white: Floats
    """Absorbance times this is white. There are no more coordinates than the examples span."""


def make_whitening(examples: Examples) -> Whitening:
    baselines = _baselines(examples)
    noise_sds = _noise_sds(examples, baselines)
    sd = np.median(noise_sds[:, None] / examples.light, axis=0) / math.log(10)
    covariance = _correlation(examples) * np.outer(sd, sd)
    doubt = UNCORRELATED_SHARE * sd**2 + (LEAST_SHARE * examples.modelled.std(axis=0)) ** 2
    lower = cholesky(covariance + np.diag(doubt) + baselines.T @ baselines, lower=True)
    white = solve_triangular(lower, np.vstack([examples.modelled, examples.residuals]).T, lower=True)
    directions, sizes, _ = np.linalg.svd(white - white[:, :1], full_matrices=False)
    directions = directions[:, sizes > 0.3]
    return Whitening(noise_sds, sd, covariance, baselines, solve_triangular(lower.T, directions, lower=False))


def recurring(residuals: Floats, sd_units: Floats, training: NDArray[np.bool_]) -> Floats:
    """Each residual without its noise: the mean and the patterns that stand out among the training scans.

    A model that met one scan's noise in many examples would learn it. `sd_units` are the same residuals in units of
    the noise, with the baseline taken out; patterns count above the largest that noise gives (Marchenko–Pastur).
    """
    mean = residuals[training].mean(axis=0)
    left, sizes, _ = np.linalg.svd(sd_units[training] - sd_units[training].mean(axis=0), full_matrices=False)
    edge = math.sqrt(training.sum()) + math.sqrt(sd_units.shape[1])
    shares = np.sqrt(np.maximum(1 - (edge / np.maximum(sizes, 1e-9)) ** 2, 0))
    result = np.tile(mean, (len(residuals), 1))
    result[training] += (left * shares) @ (left.T @ (residuals[training] - mean))
    return result


def _baselines(examples: Examples) -> Floats:
    rows = []
    for low, high in examples.regions:
        inside = (examples.wavenumbers >= low) & (examples.wavenumbers <= high)
        x = np.where(inside, 2 * (examples.wavenumbers - low) / (high - low) - 1, 0.0)
        reach = min((high - low) / _BASELINE_WAVENUMBER, 3.0)
        for degree in range(min(40, inside.sum() // 3)):
            size = 30.0 if degree == 0 else 0.3 * (reach / 1.5) ** degree / math.factorial(degree)
            if size > 1e-4 or degree < 2:
                rows.append(size * inside * np.polynomial.Legendre.basis(degree)(x))
    return np.array(rows)


def _noise_sds(examples: Examples, baselines: Floats) -> Floats:
    """From what is left of the residuals once their mean, their baselines and their chief patterns are gone."""
    light = examples.light.mean(axis=0)
    smooth = np.linalg.qr((baselines * light).T)[0]
    # The baseline goes first, since each scan's own light would turn it into lines.
    changes = examples.residuals - examples.residuals.mean(axis=0)
    changes = (changes * light - (changes * light) @ smooth @ smooth.T) / light
    # All scans get the same weight, or the noise of one would pass for a pattern.
    changes *= examples.light
    lengths = np.linalg.norm(changes, axis=1) + 1e-300
    left, sizes, _ = np.linalg.svd(changes / lengths[:, None], full_matrices=False)
    count, points = changes.shape[0], changes.shape[1] - len(baselines)
    patterns = min((count - 1) // 5, points // 10, 6)
    shares = np.square(left * sizes)[:, patterns:].sum(axis=1) * count / (count - 1 - patterns) / (points - patterns)
    return np.asarray(np.maximum(math.log(10) * lengths * np.sqrt(shares), 1e-6 * examples.light.mean(axis=1)))


def _correlation(examples: Examples) -> Floats:
    """Apodization makes neighbors share their noise: the correlation is the transform of the window's square."""
    optics, step = examples.usual.optics, examples.region_model.axis[1] - examples.region_model.axis[0]
    x = (np.arange(400) + 0.5) / 400
    power = window(optics.apodization, x) ** 2
    lags = np.arange(np.ceil(20 / (optics.max_opd_cm * step)))
    by_lag = np.cos(2 * np.pi * np.outer(lags * step * optics.max_opd_cm, x)) @ power / power.sum()
    # The taper keeps the matrix positive definite although the far lags are dropped.
    by_lag = np.append(by_lag * (1 - lags / len(lags)), 0.0)
    return np.asarray(by_lag[np.minimum(np.abs(examples.index[:, None] - examples.index), len(lags))])
