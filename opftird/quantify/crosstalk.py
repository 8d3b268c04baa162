"""The doubt that a leak of one listed gas leaves in the others.

A regression is trained to ignore the library's spectrum of each other gas. The air's gas differs a little from that.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from opftird.atmosphere.absorption import depth_per_ppm_m
from opftird.atmosphere.gases import Gas, ReferenceSpectra
from opftird.atmosphere.grid import fine_grid
from opftird.atmosphere.library import Library
from opftird.atmosphere.line_shape import Optics, observe
from opftird.atmosphere.tables import margin_for
from opftird.atmosphere.voigt import ATMOSPHERE_HPA
from opftird.measurement import Floats
from opftird.quantify.assumptions import LINE_ERROR
from opftird.quantify.detection import with_detection_flag
from opftird.quantify.fit.model import FitModel
from opftird.quantify.linear.model import LinearModel
from opftird.quantify.quantifier import ByRegression, Quantifier
from opftird.record import GasValue

Crosstalk = Mapping[str, Mapping[str, float]]
"""For each gas, the sd in ppm that 1 ppm of each other gas gives it."""

_ALIKE_WAVENUMBER = 10.0
"""The error of a measured band is alike over about one of its branches, since temperature reshapes it on that scale."""


def crosstalk_of(library: Library, fit: FitModel, quantifiers: Mapping[str, Quantifier]) -> Crosstalk:
    """From the gases that the library knows by a measured spectrum. Errors of single lines show in the validation."""
    gases = {name: library.gas(own) for name, own in fit.listed.items()}
    found = {}
    for name, quantifier in quantifiers.items():
        others = [other for other, gas in gases.items() if other != name and isinstance(gas, ReferenceSpectra)]
        if others and fit.optics and isinstance(quantifier, ByRegression):
            model = quantifier.model
            alike = np.exp(-0.5 * (np.subtract.outer(model.wavenumbers, model.wavenumbers) / _ALIKE_WAVENUMBER) ** 2)
            response = abs(float(_effects(model, gases[name], fit.optics).sum()))
            effects = {other: _effects(model, gases[other], fit.optics) / response for other in others}
            found[name] = {other: LINE_ERROR * math.sqrt(abs(each @ alike @ each)) for other, each in effects.items()}
    return found


def _effects(model: LinearModel, gas: Gas, optics: Optics) -> Floats:
    """What a little of the gas adds to the regression's reading at each point."""
    margin = margin_for(optics.max_opd_cm)
    grid = fine_grid(model.wavenumbers.min() - margin, model.wavenumbers.max() + margin)
    depth = observe(depth_per_ppm_m(gas, grid, 20, ATMOSPHERE_HPA), grid, optics, model.wavenumbers)
    return np.asarray(depth * model.vectors[0])


def with_crosstalk(crosstalk: Crosstalk, gases: Mapping[str, GasValue]) -> dict[str, GasValue]:
    """The fit's own values allow for it already."""
    widened = dict(gases)
    for name, per_ppm in crosstalk.items():
        value = gases[name]
        if value.sd_ppm is not None and value.method != "fit":
            sd_ppm = math.hypot(value.sd_ppm, *(sd * (gases[other].ppm or 0) for other, sd in per_ppm.items()))
            widened[name] = with_detection_flag(replace(value, sd_ppm=sd_ppm))
    return widened
