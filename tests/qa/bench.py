"""A spectrometer written as formulas, with faults of known size. It shares no physics with the product.

Unlike the campaign's, its centerburst is negative, its band ends at 4100 cm⁻¹, and its scans have another length.
"""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
from click.testing import CliRunner

from opftird.cli.main import main
from opftird.formats.read import read_file
from opftird.formats.spc import write_spc
from opftird.measurement import Acquisition, Measurement

FOLDING = 7900.0
POINTS = 24000
START = datetime(2026, 3, 1, 12, tzinfo=UTC)
WATER_LINES = (1014.5, 1149.46, 1187.02, 1212.2, 1988.4, 2016.8, 2065.8, 2911.88, 2966.0, 3010.2, 3064.4)

X = np.linspace(0, FOLDING, 2**17 + 1)


def planck(kelvin, x=X):
    return x**3 / np.expm1(1.4388 * np.maximum(x, 1) / kelvin)


def lamp(kelvin=1200):
    """A source as the detector sees it, against the peak of the usual one."""
    detector = (1 + np.tanh((X - 760) / 15)) * (1 + np.tanh((4100 - X) / 40)) / 4
    return planck(kelvin) / planck(1200).max() * detector * np.exp(-X / 2500) * 2.2


def air(shift_ppm=0.0, half_width=0.03):
    centers = np.array(WATER_LINES) * (1 + 1e-6 * shift_ppm)
    return np.exp(-sum(0.01 / half_width * np.exp(-np.log(2) * ((X - c) / half_width) ** 2) for c in centers))


AIR = air()
OPEN = lamp() * AIR
_VOLTS = -3 / np.fft.irfft(lamp())[0]


def scan(beam=OPEN, *, noise_v=2e-5, seed=0, points=POINTS, bend=0.0, rail_v=np.inf, minute=0):
    """`bend` is the share of a 3 V centerburst that the detector loses."""
    volts = np.roll(np.fft.irfft(beam) * _VOLTS, points // 2)[:points]
    volts = volts + bend / 3 * volts**2 + np.random.default_rng(seed).normal(0, noise_v, points)
    return Measurement(
        f"scan{minute}.spc",
        "interferogram",
        np.clip(volts, -rail_v, rail_v),
        0,
        FOLDING,
        acquisition=Acquisition(laser_wavenumber=2 * FOLDING, folding_wavenumber=FOLDING),
        time_utc=START + timedelta(minutes=minute),
    )


def save(folder, *scans, first_minute=0):
    """Write scans a minute apart, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{START + timedelta(minutes=first_minute + n):%Y%m%d_%H%M%S}.spc" for n in range(len(scans))]
    for path, measurement in zip(paths, scans, strict=True):
        path.write_bytes(write_spc(measurement))
    return paths


def config(folder, text=""):
    path = folder / "site.yaml"
    path.write_text(f"source: {{type: directory, path: incoming}}\n{text}\n")
    return path


def run(*arguments, exit_code=0):
    """A command in this process, which spares each test the imports."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def qa(procedure, site, *arguments, exit_code=0):
    return json.loads(run("qa", procedure, "-c", site, "--json", *arguments, exit_code=exit_code).stdout)


def lorentz_depth(par_file, x, ppm_m, pressure_hpa, temperature_c):
    """The optical depth of a HITRAN list's strong lines, with their intensities as at 296 K."""
    rows = np.array([(line[3:15], line[15:25], line[35:40]) for line in par_file.read_text().splitlines()], float)
    column = ppm_m * 1e-8 * pressure_hpa / (1.380649e-23 * (temperature_c + 273.15))
    depth = np.zeros(len(x))
    for center, strength, width in rows[rows[:, 1] > 1e-3 * rows[:, 1].max()]:
        near, width = slice(*np.searchsorted(x, (center - 15, center + 15))), width * pressure_hpa / 1013.25
        depth[near] += column * strength * width / np.pi / ((x[near] - center) ** 2 + width**2)
    return depth


FINE = np.linspace(0, 7899, 2**19 + 1)


def with_gas(source, target, depth):
    """Copy a campaign scan with an optical depth on the grid `FINE` in its beam."""
    measurement = read_file(source).measurements[0]
    size = 2 * (len(FINE) - 1)
    volts = np.fft.irfft(np.fft.rfft(measurement.y.astype(float), size) * np.exp(-depth))[: len(measurement.y)]
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(write_spc(Measurement(**vars(measurement) | {"y": volts})))
    return target
