"""Averaged and synthetic backgrounds (TO-16 8.4), and the baseline that a short-path one leaves (Shao et al. 2013)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from opftird.errors import UnusableError
from opftird.measurement import Floats, Spectrum
from opftird.spectra.shift import resample

BaselineMethod = Literal["none", "arpls", "asls", "polynomial"]

STIFFNESS_WAVENUMBER = 8.0
"""The baseline follows what is several times as wide as this, and passes under what is narrower."""

_NODE_WAVENUMBER = 0.5
_FEWEST_NODES = 8


def remove_baseline(
    absorbance: Spectrum, method: BaselineMethod, regions: Sequence[tuple[float, float]] | None = None
) -> Spectrum:
    """Subtract a baseline within each region, or from the whole spectrum. Empty points stay empty."""
    if method == "none":
        return absorbance
    values = np.array(absorbance.values, float)
    for band in [slice(None)] if regions is None else [absorbance.band(*region) for region in regions]:
        values[band] -= baseline(values[band], absorbance.step_wavenumber, method)
    return replace(absorbance, values=values)


def baseline(values: Floats, step_wavenumber: float, method: BaselineMethod = "arpls") -> Floats:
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
    penalty = (STIFFNESS_WAVENUMBER / (stride * step_wavenumber)) ** 4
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


LIT_FRACTION = 0.02
"""Below this share of a single beam's peak there is too little light to take a ratio."""


def average_background(beams: Sequence[Spectrum]) -> Spectrum:
    """The mean of single beams of one resolution, on the grid of the first."""
    first = beams[0]
    for beam in beams:
        if beam.kind != "single_beam":
            raise UnusableError(f"A background is made of interferograms or single beams, but one is {beam.kind}.")
        own, other = first.line_shape.max_opd_cm, beam.line_shape.max_opd_cm
        if own and other and abs(other / own - 1) > 0.02:
            raise UnusableError(
                f"Scans of different resolution cannot be averaged: their mirrors travel {own:.3g} and {other:.3g} cm."
            )
    noises = [beam.noise for beam in beams if beam.noise is not None]
    noise = float(np.linalg.norm(noises)) / len(beams) if len(noises) == len(beams) else None
    values = np.mean([resample(beam, first).values for beam in beams], axis=0)
    return replace(first, values=values, noise=noise)


def lit(beam: Spectrum) -> NDArray[np.bool_]:
    """The points of a single beam that carry light."""
    values = np.nan_to_num(beam.values)
    return np.asarray(values > LIT_FRACTION * max(float(np.percentile(values, 99.5)), 0.0))


def synthetic_background(beam: Spectrum) -> Spectrum:
    """A single beam with its lines taken out: a smooth curve through the points between them.

    Bands wider than some 40 cm⁻¹ stay in it, as do the regions where no light arrives.
    """
    light = lit(beam)
    curve = baseline(optical_depth(beam), beam.step_wavenumber)
    points = np.flatnonzero(light)
    values = np.array(beam.values, float)
    if len(points):
        inside = slice(points[0], points[-1] + 1)
        values[inside] = 10 ** -curve[inside]
    return replace(beam, values=values, noise=0.0)


def optical_depth(spectrum: Spectrum) -> Floats:
    """Absorbance, but for a smooth baseline, of any kind of spectrum. NaN where there is no light."""
    if spectrum.kind == "absorbance":
        return np.asarray(spectrum.values, float)
    return np.asarray(-np.log10(np.where(lit(spectrum), spectrum.values, np.nan)), float)
