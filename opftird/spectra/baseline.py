"""The baseline under the lines of an absorbance spectrum, which a short-path background leaves (Shao et al. 2013)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from opftird.measurement import Floats, Spectrum

BaselineMethod = Literal["none", "arpls", "asls", "polynomial"]

STIFFNESS_WAVENUMBER = 8.0
"""The baseline follows what is several times as wide as this, and passes under what is narrower."""

_NODE_WAVENUMBER = 0.5
_FEWEST_NODES = 8


def remove_baseline(
    absorbance: Spectrum,
    method: BaselineMethod,
    regions: Sequence[tuple[float, float]] | None = None,
    stiffness_wavenumber: float = STIFFNESS_WAVENUMBER,
) -> Spectrum:
    """Subtract a baseline within each region, or from the whole spectrum. Empty points stay empty."""
    if method == "none":
        return absorbance
    values = np.array(absorbance.values, float)
    for band in [slice(None)] if regions is None else [absorbance.band(*region) for region in regions]:
        values[band] -= baseline(values[band], absorbance.step_wavenumber, method, stiffness_wavenumber)
    return replace(absorbance, values=values)


def baseline(
    values: Floats,
    step_wavenumber: float,
    method: BaselineMethod = "arpls",
    stiffness_wavenumber: float = STIFFNESS_WAVENUMBER,
) -> Floats:
    """A smooth curve under the peaks, by pybaselines. It bridges the points that are not finite."""
    from pybaselines import Baseline

    # Zero-filled points add time and no knowledge.
    stride = max(1, int(_NODE_WAVENUMBER / step_wavenumber))
    nodes = np.flatnonzero(np.isfinite(values))[::stride]
    if method == "none" or not len(nodes):
        return np.zeros(len(values))
    heights = np.asarray(values[nodes], float)
    if len(nodes) < _FEWEST_NODES or not np.ptp(heights):
        return np.full(len(values), heights.min())
    fitter = Baseline(nodes, check_finite=False, assume_sorted=True)
    penalty = (stiffness_wavenumber / (stride * step_wavenumber)) ** 4
    with warnings.catch_warnings():
        # It warns when it stops early on a spectrum without noise, where its answer is sound.
        warnings.simplefilter("ignore")
        if method == "polynomial":
            curve, _ = fitter.imodpoly(heights, poly_order=3)
        elif method == "asls":
            curve, _ = fitter.asls(heights, lam=penalty, p=0.01)
        else:
            curve, _ = fitter.arpls(heights, lam=penalty)
    return np.asarray(np.interp(np.arange(len(values)), nodes, curve))
