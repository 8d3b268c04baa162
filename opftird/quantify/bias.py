"""Correcting the bias that a background brings (Shao et al. 2013, eq. 5)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from opftird.quantify.detection import with_detection_flag
from opftird.record import Air, Findings, GasValue


@dataclass(frozen=True)
class Bias:
    """Calculated less true, as a path average at 25 °C and 1013.25 hPa, with its uncertainty in one record."""

    ppm: float
    sd_ppm: float


def relative_density(air: Air) -> float:
    """The number of molecules in a volume, against that at 25 °C and 1013.25 hPa."""
    return (air.pressure_hpa / 1013.25) * 298.15 / (air.temperature_c + 273.15)


def estimate_bias(errors_ppm: Sequence[float], airs: Sequence[Air], stated_sd_ppm: float) -> Bias:
    """The mean error of two or more scans of known air. A background holds a fixed column, hence the density."""
    columns = np.array(errors_ppm) * [relative_density(air) for air in airs]
    variance = float(columns.var(ddof=1))
    # A bias follows the weather a little. Scatter that the values' own uncertainty does not cover stays in each record.
    return Bias(float(columns.mean()), math.sqrt(variance / len(columns) + max(variance - stated_sd_ppm**2, 0)))


@dataclass(frozen=True)
class Correction:
    """What the background in use does to each record."""

    gases: Mapping[str, Bias] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    suffix: str = ""
    """Added to the calibration's identity, so that a record names the correction that it had."""

    def apply(self, findings: Findings, air: Air) -> Findings:
        if not self.gases and not self.flags:
            return findings
        gases = {
            name: _corrected(value, self.gases[name], relative_density(air)) if name in self.gases else value
            for name, value in findings.gases.items()
        }
        return replace(findings, gases=gases, flags=(*findings.flags, *self.flags))


def _corrected(value: GasValue, bias: Bias, density: float) -> GasValue:
    if value.ppm is None or value.sd_ppm is None:
        return value
    ppm, sd_ppm = value.ppm - bias.ppm / density, math.hypot(value.sd_ppm, bias.sd_ppm / density)
    return with_detection_flag(replace(value, ppm=ppm, sd_ppm=sd_ppm))
