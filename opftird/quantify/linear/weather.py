"""The temperature and pressure that a regression uses, and how well they are known."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opftird.measurement import Floats
from opftird.record import Air

SENSOR_SD_C, SENSOR_SD_HPA = 0.3, 0.5
DEFAULT_HPA_PER_K = 0.7
"""The default pressure is trusted as far as the default temperature: weather moves it 7 hPa, and that one 10 K."""


class LinesTemperature(NamedTuple):
    """What the strengths of the lines say. The better of two is the lesser."""

    sd_c: float
    temperature_c: float


class Weather(NamedTuple):
    temperature_c: float
    sd_c: float
    pressure_hpa: float
    sd_hpa: float
    contradicted: bool = False


@dataclass(frozen=True, eq=False)
class Thermometer:
    """The lines improve on a default temperature, and show up a wrong sensor."""

    waters: Floats
    sds_c: Floats
    """How far off the lines were in the validation, at each of `waters`: dry air has few lines."""
    default_sd_c: float

    def reading(self, temperature_c: float, water: float) -> LinesTemperature:
        return LinesTemperature(float(np.interp(water, self.waters, self.sds_c)), temperature_c)

    def weather(self, air: Air, lines: LinesTemperature) -> Weather:
        pressure = air.pressure_hpa, SENSOR_SD_HPA if air.pressure_measured else DEFAULT_HPA_PER_K * self.default_sd_c
        apart_c = lines.temperature_c - air.temperature_c
        if air.temperature_measured:
            contradicted = abs(apart_c) > 4 * lines.sd_c
            return Weather(air.temperature_c, abs(apart_c) if contradicted else SENSOR_SD_C, *pressure, contradicted)
        doubt = max(self.default_sd_c**2, apart_c**2 - (2 * lines.sd_c) ** 2)
        trust = doubt / (doubt + lines.sd_c**2)
        return Weather(air.temperature_c + trust * apart_c, math.sqrt(trust) * lines.sd_c, *pressure)
