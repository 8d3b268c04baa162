"""One gas's trained model, and how it reads a spectrum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opftird.errors import UnusableError
from opftird.measurement import Floats, Spectrum
from opftird.quantify.bias import relative_density
from opftird.quantify.linear.curve import Curve
from opftird.quantify.linear.steps import Steps, absorbance_of, light_of
from opftird.record import Air, GasValue
from opftird.spectra.shift import stretch, values_at

DETECTION_SIGMAS = 3.0
TRACE_SIGMAS = 6.0
"""A library gas whose shape stands this far out of the residual is worth a search."""
LINE_ERROR = 0.03
"""Single lines of a library differ from real ones by about this share, which any added gas leaves in the residual."""
SENSOR_SD = np.array([0.3, 0.5])
"""Of a weather station, in K and hPa."""
DEFAULT_SD_HPA = 10.0
"""Of the site's default as a stand-in for the pressure."""
ERROR_PER_K = 4e-4
"""The share of a value that is in doubt for each kelvin beyond the temperatures of the site's scans."""

_SHIFT_LEFT_PPM = 7.0
_SHIFT_STEPS = 6
_LN10 = math.log(10)


@dataclass(frozen=True, eq=False)
class Noise:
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
class Residual:
    """What the calibration's spectra can look like, and so what they cannot."""

    scale: Floats
    """Makes the noise alike at all points."""
    basis: Floats
    """Orthonormal rows: first the baseline's, then those of the air and the instrument."""
    baseline_rows: int
    usual: float
    """The misfit of scans that were held out."""
    poor: float
    """A residual this many times the usual one is a poor fit."""
    stranger_names: tuple[str, ...]
    strangers: Floats
    """The absorbance of 1 ppm of each library gas that the model was not trained with, at 25 °C and 1013.25 hPa."""
    traces: Floats
    """What each of those leaves in the residual."""

    def of(self, change: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The residual of a change from the center, and the weight of each of its points."""
        scaled = change * self.scale
        scores = self.basis @ scaled
        lines = scores[self.baseline_rows :] @ self.basis[self.baseline_rows :]
        residual = scaled - lines - scores[: self.baseline_rows] @ self.basis[: self.baseline_rows]
        return residual, 1 / ((self.usual * sd * self.scale) ** 2 + (LINE_ERROR * lines) ** 2)


@dataclass(frozen=True, eq=False)
class Errors:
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
    default_sd_c: float
    thermometer_sd_c: float
    """Of the site's default temperature, and of the one that the lines give."""


def error_terms(ppm: Floats | float, water: Floats | float) -> Floats:
    """A model's error has a constant part, and parts that grow with the gas and with the water."""
    return np.array([np.ones_like(ppm), np.square(ppm), np.square(water)])


@dataclass(frozen=True)
class Reading:
    value: GasValue
    misfit: float
    shift_ppm: float
    suspect: bool
    """The residual is more than noise."""
    flags: tuple[str, ...]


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
    curve: Curve
    noise: Noise
    residual: Residual
    errors: Errors
    low: Floats
    high: Floats
    """The bounds of the gas, the water, the temperature and the pressure, beyond which a value is flagged."""
    shift_ppm: float
    """Where the lines lay against the library's, in the calibration's scans."""


def read_gas(
    model: LinearModel,
    steps: Steps,
    spectrum: Spectrum,
    air: Air,
    strangers_ppm: Mapping[str, float] | None = None,
    shift_ppm: float = 0.0,
) -> Reading:
    """The gas's value. `strangers_ppm` are gases to keep out of it, and `shift_ppm` is a first guess."""
    light, change, shift_ppm, step_flags = _aligned(model, steps, spectrum, shift_ppm)
    sd = model.noise.absorbance_sd(spectrum, light)
    change, stranger_variance = _without(model, change, sd, strangers_ppm or {}, air)
    reading, water, lines_c, _ = model.vectors @ change + model.offsets
    residual, weights = model.residual.of(change, sd)
    weighted = residual * weights
    misfit = math.sqrt(weighted @ residual / len(residual))
    traces = model.residual.traces
    traced = (traces @ weighted > TRACE_SIGMAS * np.sqrt(np.square(traces) @ weights)).any()

    weather, weather_sd = _weather(model.errors, air, lines_c)
    ppm, slopes = model.curve.at(np.array([reading, water, *weather]))
    errors = model.errors
    zero_variance = slopes[0] ** 2 * (
        errors.noise_weights @ np.square(sd) * max(misfit, 1.0) ** 2 + stranger_variance
    ) + errors.model_variance @ error_terms(ppm - errors.known_ppm, water)
    beyond_c = max(errors.coldest_c - weather[0], weather[0] - errors.warmest_c, 0.0)
    weather_variance = np.square(slopes[2:] * weather_sd).sum() + (ERROR_PER_K * beyond_c * ppm) ** 2
    sd_ppm = math.sqrt(zero_variance + weather_variance + (errors.relative * (ppm - errors.known_ppm)) ** 2)
    state = np.array([ppm, water, *weather])
    # Noise alone takes a value below zero, and that is no doubt about it.
    state[0] += 5 * sd_ppm if ppm < model.low[0] else 0.0
    doubts = {
        "below_detection": ppm < DETECTION_SIGMAS * sd_ppm,
        "outside_calibration": ((state < model.low) | (state > model.high)).any(),
        "poor_fit": misfit > model.residual.poor,
    }
    value = GasValue(float(ppm), sd_ppm, tuple(flag for flag, applies in doubts.items() if applies), model.method)
    return Reading(value, misfit, shift_ppm, bool(traced or doubts["poor_fit"]), step_flags)


def _aligned(
    model: LinearModel, steps: Steps, spectrum: Spectrum, shift_ppm: float
) -> tuple[Floats, Floats, float, tuple[str, ...]]:
    """The light and the change from the center, with the lines moved back to where they were trained (TO-16 8.8)."""
    flags: tuple[str, ...] = ()
    for _ in range(_SHIFT_STEPS):
        values = values_at(spectrum, model.wavenumbers * (1 + 1e-6 * shift_ppm)) if shift_ppm else None
        light = light_of(spectrum, spectrum.values[model.index] if values is None else values)
        if steps.active:
            stepped, flags = steps.apply(
                stretch(spectrum, -shift_ppm) if shift_ppm else spectrum, model.regions.tolist()
            )
            change = stepped.values[model.index] - model.center
        else:
            change = absorbance_of(light) - model.center
        left_ppm = float(model.vectors[3] @ change + model.offsets[3])
        if not math.isfinite(left_ppm) or light.max() <= 0:
            raise UnusableError("the spectrum has no light, or has empty points, in this gas's regions")
        if abs(left_ppm) < _SHIFT_LEFT_PPM or abs(shift_ppm + left_ppm) > 500:
            break
        shift_ppm += left_ppm
    return light, change, shift_ppm + left_ppm, flags


def _without(
    model: LinearModel, change: Floats, sd: Floats, strangers_ppm: Mapping[str, float], air: Air
) -> tuple[Floats, float]:
    """Take out other gases, and give the variance that this leaves in the reading.

    Their amounts come from other bands, so each may be off by a tenth here, and this window's residual refines them.
    """
    rows = [row for row, name in enumerate(model.residual.stranger_names) if strangers_ppm.get(name)]
    if not rows:
        return change, 0.0
    amounts = relative_density(air) * np.array([strangers_ppm[model.residual.stranger_names[row]] for row in rows])
    shapes, traces = model.residual.strangers[rows], model.residual.traces[rows]
    residual, weights = model.residual.of(change - amounts @ shapes, sd)
    covariance = np.linalg.inv((traces * weights) @ traces.T + np.diag((0.1 * amounts) ** -2.0))
    amounts = amounts + covariance @ (traces @ (residual * weights))
    effects = shapes @ model.vectors[0]
    shape_error = LINE_ERROR * (amounts @ shapes - np.median(amounts @ shapes)) * model.vectors[0]
    variance = (
        effects @ covariance @ effects + np.square(LINE_ERROR * effects @ amounts) + shape_error @ shape_error / 9
    )
    return change - amounts @ shapes, float(variance)


def _weather(errors: Errors, air: Air, lines_c: float) -> tuple[tuple[float, float], Floats]:
    """The temperature and pressure to use, and how well they are known.

    The strengths of the lines tell the temperature too. That improves on a default, and shows up a wrong sensor.
    """
    sd = np.where([air.temperature_measured, air.pressure_measured], SENSOR_SD, DEFAULT_SD_HPA)
    temperature_c, apart_c = air.temperature_c, lines_c - air.temperature_c
    if not air.temperature_measured:
        doubt = max(errors.default_sd_c**2, apart_c**2 - (2 * errors.thermometer_sd_c) ** 2)
        trust = doubt / (doubt + errors.thermometer_sd_c**2)
        temperature_c, sd[0] = temperature_c + trust * apart_c, math.sqrt(trust) * errors.thermometer_sd_c
    elif abs(apart_c) > 4 * errors.thermometer_sd_c:
        sd[0] = abs(apart_c)
    return (temperature_c, air.pressure_hpa), sd
