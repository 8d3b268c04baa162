"""The steps that a site can put between its single beams and PLS or CLS (TO-16 8.7; Wang et al. 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opftird.measurement import Floats, Spectrum
from opftird.spectra.baseline import BaselineMethod, remove_baseline
from opftird.spectra.shift import resample, stretch
from opftird.spectra.water import WaterReferences, subtract_water

_DARKEST = 1e-4


@dataclass(frozen=True, eq=False)
class Steps:
    background: Spectrum | None = None
    """A single beam on the site's grid; `None` where the files hold ratios already."""
    water: WaterReferences | None = None
    baseline: BaselineMethod = "none"

    @property
    def active(self) -> bool:
        return self.water is not None or self.baseline != "none"

    def apply(
        self, spectrum: Spectrum, regions: Sequence[tuple[float, float]], shift_ppm: float = 0.0
    ) -> tuple[Spectrum, tuple[str, ...]]:
        """The absorbance without its water and its baseline, as far as they are switched on, and the flags."""
        if shift_ppm:
            # Water is scaled over the whole spectrum.
            spectrum = stretch(spectrum, -shift_ppm, None if self.water else regions)
        values = absorbance_of(light_of(spectrum, spectrum.values))
        if self.background is not None:
            values -= absorbance_of(np.asarray(resample(self.background, spectrum).values, float))
        absorbance = replace(spectrum, kind="absorbance", values=values)
        flags: tuple[str, ...] = ()
        if self.water is not None:
            subtraction = subtract_water(absorbance, self.water, blank=False)
            absorbance, flags = subtraction.spectrum, () if subtraction.in_range else ("outside_water_range",)
        return remove_baseline(absorbance, self.baseline, regions), flags


def light_of(spectrum: Spectrum, values: Floats) -> Floats:
    """Some values of any kind of spectrum, as something proportional to the light."""
    values = np.asarray(values, float)
    return 10.0 ** -np.clip(values, -30, 30) if spectrum.kind == "absorbance" else values


def absorbance_of(light: Floats) -> Floats:
    """Base 10, against a light of 1. Noise takes an opaque point below zero, so there is a floor."""
    return np.asarray(-np.log10(np.maximum(light, _DARKEST * np.fmax.reduce(light) + 1e-300)))
