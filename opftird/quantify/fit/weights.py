"""How far each point can be trusted: noise, errors in the library's lines, and what nothing explains."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from opftird.measurement import Floats
from opftird.quantify.assumptions import CONTRADICTED_SDS

_SPREAD = 1 / (1 + (np.arange(-5, 6) / 1.5) ** 2) ** 2
"""An unexplained line has wings, which are too shallow to be noticed themselves."""
_KEPT_VARIANCE = 0.91
"""Of normal errors, under the weights that set outliers aside."""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """What the residual of one window has shown so far."""

    noise: float
    line_scale: float
    """The factor by which lines fit worse than was expected."""
    roughness: float
    unexplained: Floats | None = None
    """For each point, the size of a feature that the model lacks."""


def error_rows(error_model: ErrorModel, line_errors: Floats) -> Floats:
    """(causes, points): the sd that each independent cause gives each point. `line_errors` has a row for each gas."""
    rows = [np.full((1, line_errors.shape[1]), error_model.noise), error_model.line_scale * line_errors]
    return np.concatenate(rows if error_model.unexplained is None else [*rows, error_model.unexplained[None]])


def factorize(errors: Floats, correlation: Floats) -> Floats:
    """The Cholesky factor of the covariance. Every cause reaches only as far as a line does, so it is banded."""
    points = errors.shape[1]
    banded = np.zeros((len(correlation), points))
    for lag, share in enumerate(correlation):
        banded[lag, : points - lag] = share * np.einsum("ij,ij->j", errors[:, lag:], errors[:, : points - lag])
    factor, failed = lapack.dpbtrf(banded, lower=1)
    if failed:
        raise np.linalg.LinAlgError("the covariance of the points is not positive")
    return np.asarray(factor)


def whiten(factor: Floats, rows: Floats) -> Floats:
    """Rows of values at the points, in units in which the errors are independent and of size 1."""
    return np.asarray(lapack.dtbtrs(factor, rows.T, uplo="L")[0].T)


def variance_from(errors: Floats, white_gains: Floats, factor: Floats, correlation: Floats) -> Floats:
    """The variance that some rows of errors give to each sum of whitened points."""
    gains = lapack.dtbtrs(factor, white_gains.T, uplo="L", trans="T")[0].T
    moved, points = gains[:, None] * errors, errors.shape[1]
    lagged = [np.einsum("gij,gij->g", moved[..., lag:], moved[..., : points - lag]) for lag in range(len(correlation))]
    return np.asarray(2 * correlation @ lagged - lagged[0])


def reconsider(
    error_model: ErrorModel, residual: Floats, line_errors: Floats, least_noise: float, leverage: float
) -> ErrorModel:
    """Split a residual into noise, line errors and outliers, by the fixed point of their likelihood.

    `leverage` is the share of the points that the fit has used up.
    """
    squares = residual * residual / (1 - leverage)
    lines = np.einsum("ij,ij->j", line_errors, line_errors) + 1e-30
    noise2, scale2 = error_model.noise**2, error_model.line_scale**2
    for _ in range(3):
        inverse = 1 / (noise2 + scale2 * lines)
        ratios = squares * inverse
        weights = inverse / (1 + (ratios / 9) ** 2)
        ratios *= weights / _KEPT_VARIANCE
        noise2 = max(noise2 * ratios.sum() / weights.sum(), least_noise**2)
        # The one point added keeps a window without lines from saying anything about them.
        scale2 = max(scale2 * (scale2 * ratios @ lines + 1) / (scale2 * weights @ lines + 1), 1)
    beyond = np.maximum(squares - CONTRADICTED_SDS**2 * (noise2 + scale2 * lines), 0)
    unexplained = np.sqrt(np.convolve(beyond, _SPREAD)[5:-5]) if beyond.any() else None
    return ErrorModel(noise2**0.5, scale2**0.5, error_model.roughness, unexplained)
