"""Invented gases and a spectrometer that share no code with the product. The air's lines differ from the library's."""

import functools

import numpy as np

from opftird.measurement import LineShape, Spectrum
from opftird.record import Air
from tests.atmosphere.library_files import jcamp_text, par_record

PATH_M = 300
REGION = (930, 990)
NOISE = 0.04
STEP = 0.02
X = np.arange(905, 1015, STEP)
# The molecule's number, how many lines, and the intensity and the lower energy that they reach.
GASES = {"H2O": (1, 30, 1.5e-23, 1800), "NH3": (11, 40, 2e-19, 400), "C2H4": (38, 30, 8e-20, 400)}
BANDS = {"ether": (955, 5), "ketone": (975, 4)}
WINDOWS = {"happ_genzel": lambda u: 0.54 + 0.46 * np.cos(np.pi * u), "triangular": lambda u: 1 - u}


@functools.cache
def library_lines(name):
    molecule, count, intensity, energy = GASES[name]
    random = np.random.default_rng(molecule)
    ranges = [(915, 1005), (0.1 * intensity, intensity), (0.05, 0.095), (0, energy)]
    return np.array([random.uniform(*limits, count) for limits in ranges])


def band(name, x):
    centre, width = BANDS[name]
    return 1e-3 * (np.exp(-(((x - centre) / width) ** 2)) + 0.5 * np.exp(-(((x - centre) / 0.8) ** 2)))


def write_library(folder):
    for name, (molecule, *_) in GASES.items():
        records = [par_record(molecule, x, s, air=w, energy=e, shift=0) for x, s, w, e in library_lines(name).T]
        (folder / f"{name}.par").write_text("\n".join(records))
    for name in BANDS:
        (folder / f"{name}.jdx").write_text(jcamp_text(900, 1020, band(name, np.linspace(900, 1020, 601))))
    return folder


def depth(name, ppm, kelvin, hpa):
    density = hpa / 1013 * 296.15 / kelvin
    if name in BANDS:
        return np.log(10) * band(name, X) * ppm * PATH_M * density
    centre, intensity, width, energy = library_lines(name)[:, :, None]
    errors = np.random.default_rng(len(name)).normal(size=(2, len(centre), 1))
    intensity = (
        intensity * (1 + 0.02 * errors[0]) * (296 / kelvin) ** 1.52 * np.exp(-1.4388 * energy * (1 / kelvin - 1 / 296))
    )
    width = (width * (1 + 0.03 * errors[1]) * (1 - ppm * 1e-6) + 0.35e-6 * ppm) * hpa / 1013.25 * (296 / kelvin) ** 0.7
    lorentz = np.float32(width / np.pi) / (np.float32(X - centre) ** 2 + np.float32(width**2))
    return (intensity * 2.4775e15 * ppm * PATH_M * density)[:, 0] @ lorentz


def scan(seed, ppm, *, celsius=None, max_opd_cm=1.6, apodization="happ_genzel", shift_ppm=-120, extra=0):
    """A single beam, and what a weather station read. `extra` is an optical depth that no library knows."""
    random = np.random.default_rng(seed)
    celsius, hpa = random.uniform(10, 32) if celsius is None else celsius, random.uniform(940, 960)
    ppm = {"H2O": random.uniform(6000, 16000)} | ppm
    light = np.exp(-sum(depth(name, amount, celsius + 273.15, hpa) for name, amount in ppm.items()) - extra)
    light *= 40 * np.exp(-(((X - 1100) / 400) ** 2) - random.uniform(0, 0.3) * X / 1000)
    light = (light + random.normal(0, NOISE, len(X))) * np.clip(np.minimum(X - X[0], X[-1] - X) / 8, 0, 1)
    opd_cm = np.fft.rfftfreq(2**15, STEP)
    weights = WINDOWS[apodization](opd_cm / max_opd_cm) * (opd_cm < max_opd_cm) * np.sinc(960 * 150e-6 * opd_cm)
    seen = np.fft.irfft(np.fft.rfft(light, 2**15) * weights)[: len(X)]
    x = np.arange(915, 1005, 0.25 / max_opd_cm)
    values = np.interp(x / (1 + 1e-6 * shift_ppm), X, seen)
    noise = NOISE * np.sqrt(np.sum(weights**2) / len(weights))
    spectrum = Spectrum("single_beam", x[0], x[1] - x[0], values, LineShape(apodization, max_opd_cm), noise)
    return spectrum, Air(celsius + random.normal(0, 0.3), hpa + random.normal(0, 0.3))
