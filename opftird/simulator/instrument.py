"""A stand-in spectrometer that looks through synthetic air. It proves plumbing, never accuracy."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
import scipy.fft

from opftird.measurement import HELIUM_NEON_WAVENUMBER, Acquisition, Floats, Measurement
from opftird.simulator.library import depth_per_ppm_m

Fault = Literal["low_centerburst", "high_centerburst", "noise", "spike", "vibration", "bird", "dim"]
FAULTS: tuple[Fault, ...] = get_args(Fault)

CLEAN_AIR_PPM: Mapping[str, float] = {"H2O": 9_000, "CO2": 420, "CH4": 1.95, "N2O": 0.336, "CO": 0.11}
_BRIGHTNESS = {"low_centerburst": 0.12, "high_centerburst": 1.6, "dim": 0.45}
_OVERSAMPLING = 16
"""The air is computed this much finer than the instrument resolves it, since its lines are narrower."""


@dataclass(frozen=True)
class Spectrometer:
    points: int = 32_768
    centerburst_at: int | None = None
    """Left out, the scan is double-sided."""
    centerburst_v: float = 3.8
    """In clean air; it may be negative."""
    noise_v: float = 1.6e-4
    offset_v: float = 0.003
    nonlinearity_per_v: float = 0.005
    stray_light: float = 0.0
    """As a share of the light that is sent out."""
    chirp_rad: float = 0.8
    """How far the phase is bent at 4000 cm⁻¹."""
    band_wavenumbers: tuple[float, float] = (680, 5_000)
    laser_wavenumber: float = HELIUM_NEON_WAVENUMBER
    samples_per_fringe: float = 1.0
    scan_rate_hz: float = 20_000.0
    path_m: float = 200.0

    @property
    def folding_wavenumber(self) -> float:
        return self.laser_wavenumber * self.samples_per_fringe / 2


def simulate_scan(
    spectrometer: Spectrometer,
    ppm: Mapping[str, float] | None = None,
    *,
    fault: Fault | None = None,
    seed: int = 0,
    brightness: float = 1.0,
    temperature_c: float = 15.0,
    pressure_hpa: float = 1013.25,
    time_utc: datetime | None = None,
) -> Measurement:
    """One scan in volts, of clean air but for the amounts in `ppm`. With no `brightness`, only stray light is left."""
    random = np.random.default_rng(seed)
    air = _transmittance(spectrometer, {**CLEAN_AIR_PPM, **(ppm or {})}, temperature_c, pressure_hpa)
    returned = air * (brightness * _BRIGHTNESS.get(fault or "", 1.0)) + spectrometer.stray_light
    volts = _interferogram(spectrometer, returned).astype(float) * _gain(spectrometer)
    volts += _disturbance(spectrometer, fault, random)
    volts += spectrometer.offset_v - spectrometer.nonlinearity_per_v * volts**2
    volts += random.normal(0, spectrometer.noise_v, len(volts))
    folding = spectrometer.folding_wavenumber
    acquisition = Acquisition(spectrometer.laser_wavenumber, folding, scan_rate_hz=spectrometer.scan_rate_hz, scans=16)
    return Measurement(
        f"simulated-{seed}",
        "interferogram",
        volts.astype(np.float32),
        0.0,
        folding,
        acquisition=acquisition,
        header_time=time_utc,
        time_utc=time_utc,
        notes={"comment": "Simulated by opftird"},
    )


def _grid(spectrometer: Spectrometer) -> tuple[float, int]:
    steps = _OVERSAMPLING * spectrometer.points // 2
    return spectrometer.folding_wavenumber / steps, steps + 1


def _transmittance(
    spectrometer: Spectrometer, ppm: Mapping[str, float], temperature_c: float, pressure_hpa: float
) -> Floats:
    step, points = _grid(spectrometer)
    depth = np.zeros(points, np.float32)
    for gas, amount in ppm.items():
        depth += float(amount * spectrometer.path_m) * depth_per_ppm_m(gas, step, points, temperature_c, pressure_hpa)
    return np.exp(-np.minimum(depth, 40))


@lru_cache(maxsize=4)
def _response(spectrometer: Spectrometer) -> Floats:
    """A glowing source, seen through the detector's band, with the interferometer's phase."""
    step, points = _grid(spectrometer)
    wavenumbers = step * np.arange(points) + 1e-9
    low, high = spectrometer.band_wavenumbers
    glow = wavenumbers**3 / np.expm1(wavenumbers / 650)
    band = (1 + np.tanh((wavenumbers - low) / 25)) * (1 - np.tanh((wavenumbers - high) / 300))
    phase = 0.3 * wavenumbers / 4000 + spectrometer.chirp_rad * (wavenumbers / 4000) ** 2
    response: Floats = (glow * band / glow.max() * np.exp(-1j * phase)).astype(np.complex64)
    return response


def _interferogram(spectrometer: Spectrometer, returned: Floats) -> Floats:
    whole = scipy.fft.irfft(_response(spectrometer) * returned)
    before = spectrometer.points // 2 if spectrometer.centerburst_at is None else spectrometer.centerburst_at
    return np.concatenate([whole[len(whole) - before :], whole[: spectrometer.points - before]])


@lru_cache(maxsize=4)
def _gain(spectrometer: Spectrometer) -> float:
    clean = _transmittance(spectrometer, CLEAN_AIR_PPM, 15.0, 1013.25)
    return spectrometer.centerburst_v / float(np.abs(_interferogram(spectrometer, clean)).max())


def _disturbance(spectrometer: Spectrometer, fault: Fault | None, random: np.random.Generator) -> Floats:
    count = spectrometer.points
    seconds = np.arange(count) / (spectrometer.scan_rate_hz * spectrometer.samples_per_fringe)
    at = int(count * random.uniform(0.7, 0.9))
    match fault:
        case "noise":
            return random.normal(0, 0.04, count)
        case "spike":
            return np.where(np.arange(count) == at, 0.2, 0.0)
        case "vibration":
            return 0.12 * np.sin(2 * np.pi * (random.uniform(10, 60) * seconds + random.uniform()))
        case "bird":
            shade: Floats = -0.25 * np.exp(-0.5 * ((seconds - seconds[at]) / 0.012) ** 2)
            return shade
        case _:
            return np.zeros(count)
