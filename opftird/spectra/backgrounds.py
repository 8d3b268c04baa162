"""Backgrounds that have to be made: averaged and synthetic (TO-16 8.4). The other kinds serve as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from opftird.errors import UnusableError
from opftird.measurement import Floats, Spectrum
from opftird.spectra.baseline import baseline
from opftird.spectra.shift import resample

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
