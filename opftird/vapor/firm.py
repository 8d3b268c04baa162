"""The finite impulse response matrix (FIRM) filter of the report's section 4.2.1: a short filter for each point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.vapor.alignment import AlignedScans

LAGS = 100
SIGNIFICANCE = 0.9999


@dataclass(frozen=True)
class FilterDesign:
    """A Gaussian band-pass, and the segment that it is wanted for, in points from the centerburst."""

    position_wavenumber: float
    width_wavenumber: float
    """The Gaussian's standard deviation. The report calls its widths full widths at half height, but a filter that
    narrow rings from the centerburst through the report's own segments, and cannot reach its R² of 99 %."""
    first_point: int
    points: int

    @property
    def end_point(self) -> int:
        return self.first_point + self.points


@dataclass(frozen=True, eq=False)
class Firm:
    coefficients: Floats
    """(segment points, raw points), mostly zeros. The raw points end where the segment does."""
    before: int
    """How many of the raw points lie before the centerburst; negative if they start after it."""
    r_squared: float
    """The mean over the segment's regressions."""


def ideal_segments(scans: AlignedScans, design: FilterDesign) -> Floats:
    """The segment of each scan whose spectrum was multiplied by the Gaussian, computed as the equal convolution."""
    step_cm = 1 / (2 * scans.folding_wavenumber)
    sd_wavenumber = design.width_wavenumber
    raw_points = np.arange(-scans.origin, scans.after)
    distance_cm = step_cm * (np.arange(design.first_point, design.end_point) - raw_points[:, None])
    envelope = np.sqrt(8 * np.pi) * sd_wavenumber * step_cm * np.exp(-2 * (np.pi * sd_wavenumber * distance_cm) ** 2)
    return np.asarray(scans.rows @ (envelope * np.cos(2 * np.pi * design.position_wavenumber * distance_cm)))


def fit_firm(scans: AlignedScans, design: FilterDesign) -> Firm:
    """Regress each ideally filtered point on that raw point and the hundred before it (equation 1)."""
    from scipy.special import fdtri

    before = min(LAGS - design.first_point, scans.origin)
    raw, ideal = scans.stretch(before, design.end_point), ideal_segments(scans, design)
    products, crossed, squares = raw.T @ raw, raw.T @ ideal, np.sum(ideal**2, axis=0)
    freedom = len(raw) - 1 - np.arange(min(LAGS + 1, len(raw) // 2))
    critical_f = fdtri(1, freedom, SIGNIFICANCE)
    coefficients = np.zeros((design.points, raw.shape[1]))
    for point in range(design.points):
        own = before + design.first_point + point
        lags = slice(max(own - LAGS, 0), own + 1)
        column = crossed[lags, point, None]
        moments = np.block([[products[lags, lags], column], [column.T, squares[point]]])
        coefficients[point, lags] = stepwise_regression(moments, freedom, critical_f)
    r_squared = 1 - np.sum((raw @ coefficients.T - ideal) ** 2, axis=0) / squares
    return Firm(coefficients, before, float(r_squared.mean()))


def stepwise_regression(moments: Floats, freedom: NDArray[np.integer], critical_f: Floats) -> Floats:
    """Efroymson's stepwise regression, by sweeping the sums of products of the terms and, last, the target.

    `freedom[k]` and `critical_f[k]` belong to the test of one term beside k others. Terms left out get zero.
    """
    swept = moments.copy()
    inside = np.zeros(len(moments) - 1, dtype=bool)
    pivots, crossed = np.diagonal(swept)[:-1], swept[:-1, -1]
    collinear = 1e-12 * pivots
    terms = 0
    for _ in range(4 * len(inside)):
        usable = inside | (pivots > collinear)
        change = crossed**2 / np.where(usable, np.abs(pivots), np.inf)
        weakest, strongest = np.where(inside, change, np.inf).argmin(), np.where(inside, 0, change).argmax()
        residual, gain = swept[-1, -1], 0.0 if inside[strongest] else change[strongest]
        if terms and change[weakest] * freedom[terms - 1] < critical_f[terms - 1] * residual:
            term, terms = weakest, terms - 1
        elif terms < len(freedom) and gain * freedom[terms] > critical_f[terms] * max(residual - gain, 0):
            term, terms = strongest, terms + 1
        else:
            break
        _sweep(swept, int(term), leaving=inside[term])
        inside[term] = not inside[term]
    return np.where(inside, crossed, 0.0)


def _sweep(matrix: Floats, term: int, leaving: bool) -> None:
    pivot, row = matrix[term, term], matrix[term].copy()
    matrix -= np.multiply.outer(row, row / pivot)
    matrix[term] = matrix[:, term] = row / (-pivot if leaving else pivot)
    matrix[term, term] = -1 / pivot


def attenuation_db(coefficients: Floats, before: int, wavenumbers: Floats, folding_wavenumber: float) -> Floats:
    """The frequency response of appendix D: −20 log of the filtered cosine's sum of squares over the raw one's."""
    points = np.arange(coefficients.shape[1]) - before
    cosines = np.cos(np.pi * np.outer(wavenumbers / folding_wavenumber, points))
    raw = np.sum(cosines[:, -len(coefficients) :] ** 2, axis=1)
    filtered = np.sum((cosines @ coefficients.T) ** 2, axis=1)
    return np.asarray(-20 * np.log10(np.maximum(filtered / raw, 1e-30)))
