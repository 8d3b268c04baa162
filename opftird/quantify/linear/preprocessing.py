"""The steps that a site can put between its single beams and PLS or CLS (TO-16 8.7; Wang et al. 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from opftird.measurement import Floats, Spectrum
from opftird.spectra.backgrounds import BaselineMethod, remove_baseline
from opftird.spectra.shift import resample, stretch
from opftird.spectra.water import WaterReferences, subtract_water

_DARKEST = 1e-4
"""Of the brightest point: below any noise."""


@dataclass(frozen=True, eq=False)
class Preprocessing:
    background: Spectrum | None = None
    """A single beam on the site's grid; `None` where the files hold ratios already."""
    water: WaterReferences | None = None
    baseline: BaselineMethod = "none"

    @property
    def active(self) -> bool:
        return self.water is not None or self.baseline != "none"

    def apply(
        self, spectrum: Spectrum, regions: Sequence[tuple[float, float]], shift_ppm: float = 0.0
    ) -> tuple[Spectrum, bool]:
        """The absorbance without its water and its baseline, and whether the water lay within the references'."""
        if shift_ppm:
            # Water is scaled over the whole spectrum.
            spectrum = stretch(spectrum, -shift_ppm, None if self.water else regions)
        absorbance, in_range = dry_absorbance(self, spectrum)
        return remove_baseline(absorbance, self.baseline, regions), in_range


@lru_cache(maxsize=1)
def dry_absorbance(steps: Preprocessing, spectrum: Spectrum) -> tuple[Spectrum, bool]:
    """The part of the steps that all gases share. Water stays in where no references are given."""
    values = absorbance_of(light_of(spectrum, spectrum.values))
    if steps.background is not None:
        values -= absorbance_of(np.asarray(resample(steps.background, spectrum).values, float))
    absorbance = replace(spectrum, kind="absorbance", values=values)
    if steps.water is None:
        return absorbance, True
    subtraction = subtract_water(absorbance, steps.water, blank=False)
    return subtraction.spectrum, subtraction.in_range


def light_of(spectrum: Spectrum, values: Floats) -> Floats:
    """Some values of any kind of spectrum, as something proportional to the light."""
    values = np.asarray(values, float)
    return 10.0 ** -np.clip(values, -30, 30) if spectrum.kind == "absorbance" else values


def absorbance_of(light: Floats) -> Floats:
    """Base 10, against a light of 1. Noise takes an opaque point below zero, so there is a floor."""
    return np.asarray(-np.log10(np.maximum(light, _DARKEST * np.fmax.reduce(light) + 1e-300)))
