"""How far each point can be trusted: noise, errors in the library's lines, and what nothing explains."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from opftird.measurement import Floats

_OUTLIER_SDS = 3.5
_SPREAD = np.array([0.25, 0.7, 1, 0.7, 0.25])


@dataclass(frozen=True, eq=False)
class Trust:
    """What the residual of one window has shown so far."""

    noise: float
    line_scale: float
    """The factor by which lines fit worse than was expected."""
    roughness: float
    unexplained: Floats | None = None
    """For each point, the size of a feature that the model lacks."""


def error_rows(trust: Trust, line_errors: Floats) -> Floats:
    """(causes, points): the sd that each independent cause gives each point. `line_errors` has a row for each gas."""
    rows = [np.full((1, line_errors.shape[1]), trust.noise), trust.line_scale * line_errors]
    return np.concatenate(rows if trust.unexplained is None else [*rows, trust.unexplained[None]])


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


def reconsider(trust: Trust, residual: Floats, line_errors: Floats, least_noise: float, leverage: float) -> Trust:
    """Split a residual into noise, line errors and outliers, by the fixed point of their likelihood.

    `leverage` is the share of the points that the fit has used up.
    """
    squares = residual * residual / (1 - leverage)
    lines = np.einsum("ij,ij->j", line_errors, line_errors) + 1e-30
    noise2, scale2 = trust.noise**2, trust.line_scale**2
    for _ in range(3):
        inverse = 1 / (noise2 + scale2 * lines)
        ratios = np.minimum(squares * inverse, 2.5**2) * inverse
        noise2 = max(noise2 * ratios.sum() / inverse.sum(), least_noise**2)
        # The one point added keeps a window without lines from saying anything about them.
        scale2 = max(scale2 * (scale2 * ratios @ lines + 1) / (scale2 * inverse @ lines + 1), 1)
    beyond = np.maximum(squares - _OUTLIER_SDS**2 * (noise2 + scale2 * lines), 0)
    unexplained = np.sqrt(np.convolve(beyond, _SPREAD, "same")) if beyond.any() else None
    return Trust(noise2**0.5, scale2**0.5, trust.roughness, unexplained)
