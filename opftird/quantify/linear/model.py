"""One gas's trained model, and how it reads a spectrum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opftird.errors import UnusableError
from opftird.measurement import Floats, Spectrum
from opftird.quantify.bias import relative_density
from opftird.quantify.detection import with_detection_flag
from opftird.quantify.linear.curve import CurveOfGrowth
from opftird.quantify.linear.preprocessing import Preprocessing, absorbance_of, light_of
from opftird.record import Air, GasValue
from opftird.spectra.shift import values_at

SENSOR_SD_C, SENSOR_SD_HPA = 0.3, 0.5
DEFAULT_HPA_PER_K = 0.7
"""The default pressure is trusted as far as the default temperature: weather moves it 7 hPa, and that one 10 K."""

TRACE_SIGMAS = 6.0
"""A library gas whose shape stands this far out of the residual is worth a search."""
LINE_ERROR = 0.03
"""Single lines of a library differ from real ones by about this share, which any added gas leaves in the residual."""
ERROR_PER_K = 4e-4
"""The share of a value that is in doubt for each kelvin beyond the temperatures of the site's scans."""
_SHIFT_LEFT_PPM = 7.0
_SHIFT_STEPS = 6
_NOVEL_REACH = 1.5
_NOISIEST_ABSORBANCE = 0.2
_LN10 = math.log(10)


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


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of the single beam in the calibration's scans."""

    sd: float
    light: float
    """Their mean light at the points."""
    per_dark_noise: float
    """`sd` over the noise of the band without light, or 0 where there is no such band."""

    def absorbance_sd(self, spectrum: Spectrum, light: Floats) -> Floats:
        """At each point (Shao et al. 2013, eq. 1)."""
        if self.per_dark_noise and spectrum.noise:
            sd = self.per_dark_noise * spectrum.noise
        else:
            # Less light is a dimmer beam with the same noise, and more is a higher gain.
            sd = self.sd * max(1.0, float(light.mean()) / self.light)
        return np.asarray(sd / _LN10 / np.maximum(light, sd))


@dataclass(frozen=True, eq=False)
class ResidualModel:
    """What the calibration's spectra can look like, and so what they cannot."""

    scale: Floats
    """Makes the noise alike at all points."""
    basis: Floats
    """Orthonormal rows: first the baseline's, then those of the air and the instrument."""
    baseline_rows: int
    reach: Floats
    """How far the examples went along each row after the baseline's."""
    usual: float
    """The misfit of scans that were held out."""
    poor: float
    """A residual this many times the usual one is a poor fit."""
    interferent_names: tuple[str, ...]
    interferents: Floats
    """The absorbance of 1 ppm of each library gas that the model was not trained with, at 25 °C and 1013.25 hPa."""
    traces: Floats
    """What each of those leaves in the residual."""

    def of(self, change: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        """The residual of a change from the center, the weight of each of its points, and the change's scores."""
        scaled = change * self.scale
        scores = self.basis @ scaled
        lines = scores[self.baseline_rows :] @ self.basis[self.baseline_rows :]
        residual = scaled - lines - scores[: self.baseline_rows] @ self.basis[: self.baseline_rows]
        return (
            residual,
            1 / ((self.usual * sd * self.scale) ** 2 + (LINE_ERROR * lines) ** 2),
            scores[self.baseline_rows :],
        )

    def judge(self, change: Floats, sd: Floats) -> tuple[float, bool, bool]:
        """The misfit; whether another gas shows in it; and whether the air's own gases went beyond the examples."""
        residual, weights, scores = self.of(change, sd)
        weighted = residual * weights
        traced = (self.traces @ weighted > TRACE_SIGMAS * np.sqrt(np.square(self.traces) @ weights)).any()
        allowance = 10 * self.usual * float(sd @ self.scale) / len(sd) + LINE_ERROR * math.sqrt(scores @ scores)
        novel = (np.abs(scores) > _NOVEL_REACH * self.reach + allowance).any()
        return math.sqrt(weighted @ residual / len(residual)), bool(traced), bool(novel)

    def sole_interferent(self, change: Floats, sd: Floats) -> tuple[str, float] | None:
        """The one gas, if there is only one, that leaves nothing but noise; and its amount at the reference density."""
        residual, weights, _ = self.of(change, sd)
        amounts = self.traces @ (residual * weights) / (np.square(self.traces) @ weights + 1e-300)
        cures = [
            (name, amount)
            for name, amount, shape in zip(self.interferent_names, amounts.tolist(), self.interferents, strict=True)
            if amount > 0 and self.judge(change - amount * shape, sd)[0] < self.poor
        ]
        return cures[0] if len(cures) == 1 else None


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The parts of a value's variance, beside that from the weather."""

    noise_weights: Floats
    """Times the variance of each point, they give that of the linear reading."""
    model_variance: Floats
    """The coefficients of `error_terms`, from the validation."""
    relative: float
    """The library's own error, as a share of the distance from `known_ppm`."""
    known_ppm: float
    """An amount at which the model is known to be right: that of the pristine air, or none at all."""
    coldest_c: float
    warmest_c: float
    """Of the site's scans. Beyond them the model rests on the library alone."""
    caution: float
    """A few dozen scans show an error only roughly, so the variance that they showed is taken this many times."""

    def sd_ppm(self, ppm: float, water: float, slopes: Floats, reading_variance: float, weather: Weather) -> float:
        """`slopes` are the curve's, and `reading_variance` is that of the linear reading."""
        excess_ppm = ppm - self.known_ppm
        beyond_c = max(self.coldest_c - weather.temperature_c, weather.temperature_c - self.warmest_c, 0.0)
        validated = slopes[0] ** 2 * reading_variance + self.model_variance @ error_terms(excess_ppm, water)
        return math.hypot(
            math.sqrt(self.caution * validated),
            self.relative * excess_ppm,
            slopes[2] * weather.sd_c,
            slopes[3] * weather.sd_hpa,
            ERROR_PER_K * beyond_c * ppm,
        )


def error_terms(ppm: Floats | float, water: Floats | float) -> Floats:
    """A model's error has a constant part, and parts that grow with the gas and with the water."""
    return np.array([np.ones_like(ppm), np.square(ppm), np.square(water)])


@dataclass(frozen=True)
class Reading:
    value: GasValue
    misfit: float
    shift_ppm: float
    lines: LinesTemperature | None
    suspect: bool
    """The residual is more than noise."""
    flags: tuple[str, ...]
    sole_interferent_ppm: Mapping[str, float]
    """A library gas that alone explains a poor fit."""


@dataclass(frozen=True, eq=False)
class LinearModel:
    method: str
    regions: Floats
    index: NDArray[np.intp]
    wavenumbers: Floats
    center: Floats
    vectors: Floats
    """Four rows, which read the gas, the water, the temperature and the shift from the absorbance less the center."""
    offsets: Floats
    curve: CurveOfGrowth
    noise: NoiseModel
    residual: ResidualModel
    errors: ErrorBudget
    thermometer: Thermometer
    low: Floats
    high: Floats
    """The bounds of the gas, the water, the temperature and the pressure, beyond which a value is flagged."""


def read_gas(
    model: LinearModel,
    steps: Preprocessing,
    spectrum: Spectrum,
    air: Air,
    interferents_ppm: Mapping[str, float] | None = None,
    lines: LinesTemperature | None = None,
    shift_ppm: float = 0.0,
) -> Reading:
    """The gas's value, with the interferents kept out of it. `lines` and `shift_ppm` come from other regions."""
    light, change, shift_ppm, dried = _aligned(model, steps, spectrum, shift_ppm)
    sd = model.noise.absorbance_sd(spectrum, light)
    change, interferent_variance = _without(model, change, sd, interferents_ppm or {}, air)
    reading, water, lines_c, _ = (model.vectors @ change + model.offsets).tolist()
    misfit, traced, novel = model.residual.judge(change, sd)
    own_lines = model.thermometer.reading(lines_c, water)
    weather = model.thermometer.weather(air, min(own_lines, lines or own_lines))
    value, slopes = model.curve.at(np.array([reading, water, weather.temperature_c, weather.pressure_hpa]))
    variance = float(model.errors.noise_weights @ np.square(sd)) * max(misfit, 1.0) ** 2 + interferent_variance
    ppm = float(value)
    sd_ppm = model.errors.sd_ppm(ppm, water, slopes, variance, weather)
    # Noise alone takes a value below zero, and that is no doubt about it.
    state = (ppm + 5 * sd_ppm * (ppm < model.low[0]), water, weather.temperature_c, weather.pressure_hpa)
    poor = misfit > model.residual.poor or sd.max() > _NOISIEST_ABSORBANCE
    outside = novel or not dried or ((state < model.low) | (state > model.high)).any()
    doubts = {"outside_calibration": outside, "poor_fit": poor}
    flags = {"outside_water_range": not dried, "weather_contradicted": weather.contradicted and not (poor or outside)}
    sole_interferent = model.residual.sole_interferent(change, sd) if poor and not interferents_ppm else None
    return Reading(
        with_detection_flag(GasValue(ppm, sd_ppm, tuple(flag for flag, on in doubts.items() if on), model.method)),
        misfit,
        shift_ppm,
        None if poor or novel else own_lines,
        bool(traced or poor or novel),
        tuple(flag for flag, applies in flags.items() if applies),
        {sole_interferent[0]: sole_interferent[1] / relative_density(air)} if sole_interferent else {},
    )


def _aligned(
    model: LinearModel, steps: Preprocessing, spectrum: Spectrum, shift_ppm: float
) -> tuple[Floats, Floats, float, bool]:
    """The light and the change from the center, with the lines moved back to where they were trained (TO-16 8.8)."""
    dried = True
    for _ in range(_SHIFT_STEPS):
        values = values_at(spectrum, model.wavenumbers * (1 + 1e-6 * shift_ppm)) if shift_ppm else None
        light = light_of(spectrum, spectrum.values[model.index] if values is None else values)
        if steps.active:
            stepped, dried = steps.apply(spectrum, model.regions.tolist(), shift_ppm)
            change = stepped.values[model.index] - model.center
        else:
            change = absorbance_of(light) - model.center
        left_ppm = float(model.vectors[3] @ change + model.offsets[3])
        if not math.isfinite(left_ppm) or light.max() <= 0:
            raise UnusableError("the spectrum has no light, or has empty points, in this gas's regions")
        if abs(left_ppm) < _SHIFT_LEFT_PPM or abs(shift_ppm + left_ppm) > 500:
            break
        shift_ppm += left_ppm
    return light, change, shift_ppm + left_ppm, dried


def _without(
    model: LinearModel, change: Floats, sd: Floats, interferents_ppm: Mapping[str, float], air: Air
) -> tuple[Floats, float]:
    """Take out other gases, and give the variance that this leaves in the reading.

    Their amounts come from other bands, so each may be off by a tenth here, and this window's residual refines them.
    """
    rows = [row for row, name in enumerate(model.residual.interferent_names) if interferents_ppm.get(name)]
    if not rows:
        return change, 0.0
    amounts = relative_density(air) * np.array(
        [interferents_ppm[model.residual.interferent_names[row]] for row in rows]
    )
    shapes, traces = model.residual.interferents[rows], model.residual.traces[rows]
    residual, weights, _ = model.residual.of(change - amounts @ shapes, sd)
    covariance = np.linalg.inv((traces * weights) @ traces.T + np.diag((0.1 * amounts) ** -2.0))
    amounts = amounts + covariance @ (traces @ (residual * weights))
    effects = shapes @ model.vectors[0]
    removed = amounts @ shapes
    # A reference is wrong as a whole, and a little from point to point.
    roughness = LINE_ERROR / 3 * (removed - np.median(removed)) * model.vectors[0]
    variance = effects @ covariance @ effects + (LINE_ERROR * effects @ amounts) ** 2 + roughness @ roughness
    return change - removed, float(variance)


@dataclass(frozen=True, eq=False)
class Validation:
    """Each example as read by the model that had not met its scan. The scans themselves come first."""

    scans: int
    true_ppm: Floats
    read_ppm: Floats
    factors: int | None
    error_by_factors_ppm: Floats
    noise_ppm: float
    """What the noise of a usual scan gives."""
