"""A small synthetic gas library. Its bands lie where the real ones do, but every line is invented."""

from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from opftird.measurement import Floats

LABEL = "SYNTHETIC: invented for the simulator. Never use it for real air."
SOLVENT = "solvent"
"""The gas that is known only by a reference spectrum."""

_RADIATION_CM_K = 1.4387769
_WIDTH_EXPONENT = 0.7
_WING_WAVENUMBER = 25.0


@dataclass(frozen=True)
class RotorBand:
    """A P and an R branch, as a rigid rotor has them."""

    center_wavenumber: float
    rotation_wavenumber: float
    strength_cm: float
    lines_per_level: int = 1
    """More than one scatters the lines, as in a molecule that is not linear."""


@dataclass(frozen=True)
class Molecule:
    hitran_number: int
    half_width_wavenumber: float
    partition_exponent: float
    bands: tuple[RotorBand, ...]


MOLECULES = {
    "H2O": Molecule(
        1, 0.08, 1.5, (RotorBand(1595, 17, 1e-17, 9), RotorBand(3756, 14, 7e-18, 6),
                       RotorBand(3152, 15, 6e-20, 5), RotorBand(1050, 19, 4e-22, 5), RotorBand(2080, 14, 3e-21, 5)),
    ),
    "CO2": Molecule(
        2, 0.07, 1.26, (RotorBand(667.4, 0.78, 8e-18), RotorBand(2349.1, 0.78, 9e-17), RotorBand(961, 0.78, 7e-22)),
    ),
    "N2O": Molecule(4, 0.075, 1.35, (RotorBand(2223.8, 0.42, 5e-17), RotorBand(1284.9, 0.42, 8e-18))),
    "CO": Molecule(5, 0.06, 1.0, (RotorBand(2143.3, 1.92, 1e-17),)),
    "CH4": Molecule(6, 0.06, 1.53, (RotorBand(3018.9, 5.2, 1e-17, 2), RotorBand(1306, 3.2, 5e-18))),
    "NH3": Molecule(11, 0.09, 1.52, (RotorBand(931, 9.9, 1e-17, 3), RotorBand(967, 9.9, 1e-17, 3))),
}  # fmt: skip
GASES = (*MOLECULES, SOLVENT)


@cache
def lines(gas: str) -> Floats:
    """One row for each line: its wavenumber, its intensity at 296 K, and the energy of its lower state."""
    molecule = MOLECULES[gas]
    rows = np.concatenate([_band_lines(band) for band in molecule.bands])
    return rows[np.argsort(rows[:, 0])]


def _band_lines(band: RotorBand) -> Floats:
    rotation = band.rotation_wavenumber
    highest = int(np.sqrt(1600 / rotation))
    branch = np.repeat([m for m in range(-highest, highest + 1) if m], band.lines_per_level)
    # Multiples of irrational numbers scatter evenly, and give the same library with every release of numpy.
    order = np.arange(len(branch)) + band.center_wavenumber
    scatter, fading = (order * 0.618034 % 1 - 0.5, order * 0.414214 % 1) if band.lines_per_level > 1 else (0, 0)
    wavenumber = band.center_wavenumber + rotation * (2 * branch - 0.008 * branch**2 + 2 * scatter)
    energy = rotation * branch * (branch - 1)
    share = np.abs(branch) * np.exp(-_RADIATION_CM_K * energy / 296 - 4 * fading)
    return np.column_stack([wavenumber, band.strength_cm * share / share.sum(), energy])


def solvent_absorbance_per_ppm_m(wavenumbers: Floats) -> Floats:
    """To base 10, at 296 K and 1013.25 hPa."""
    bands = ((1092, 9, 7e-4), (1113, 12, 4e-4), (1208, 14, 9e-4), (2968, 16, 5e-4))
    absorbance: Floats = np.sum(
        [height * np.exp(-0.5 * ((wavenumbers - at) / sd) ** 2) for at, sd, height in bands], axis=0
    )
    return absorbance


@lru_cache(maxsize=2 * len(GASES))
def depth_per_ppm_m(gas: str, step_wavenumber: float, points: int, temperature_c: float, pressure_hpa: float) -> Floats:
    """The optical depth on a grid that starts at 0. Lines are Lorentzian, and no narrower than the grid can hold."""
    kelvin, atmospheres = temperature_c + 273.15, pressure_hpa / 1013.25
    grid = step_wavenumber * np.arange(points)
    if gas == SOLVENT:
        broad: Floats = solvent_absorbance_per_ppm_m(grid) * (np.log(10) * atmospheres * 296 / kelvin)
        return broad
    molecule = MOLECULES[gas]
    centers, intensity_cm, energy = lines(gas).T
    molecules_per_cm2 = 2.4794e15 * atmospheres * 296 / kelvin
    boltzmann = np.exp(-_RADIATION_CM_K * energy * (1 / kelvin - 1 / 296))
    areas = molecules_per_cm2 * intensity_cm * boltzmann * (296 / kelvin) ** molecule.partition_exponent
    width = max(molecule.half_width_wavenumber * atmospheres * (296 / kelvin) ** _WIDTH_EXPONENT, step_wavenumber)
    depth = np.zeros(points, np.float32)
    for center, area in zip(centers, areas, strict=True):
        near = slice(*grid.searchsorted([center - _WING_WAVENUMBER, center + _WING_WAVENUMBER]))
        depth[near] += area * width / np.pi / ((grid[near] - center) ** 2 + width**2)
    return depth


def write_library(folder: Path) -> None:
    """Line lists in HITRAN's format, one reference spectrum, and a note that says what they are."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "README.txt").write_text(LABEL + "\n", encoding="ascii")
    for gas in MOLECULES:
        (folder / f"synthetic-{gas}.par").write_text(_line_list(gas), encoding="ascii")
    (folder / f"{SOLVENT}.jdx").write_text(_reference_spectrum(), encoding="ascii")


def _line_list(gas: str) -> str:
    molecule = MOLECULES[gas]
    width = f"{molecule.half_width_wavenumber:.4f}"[1:]
    return "".join(
        f"{molecule.hitran_number:2d}1{center:12.6f}{intensity:10.3E} 0.000E+00{width}{width}{energy:10.4f}"
        f"{_WIDTH_EXPONENT:4.2f}0.000000{'SYNTHETIC':>15}{'':45}000000 0 0 0 0 0 0     1.0    1.0\n"
        for center, intensity, energy in lines(gas)
    )


def _reference_spectrum() -> str:
    wavenumbers = np.arange(600, 3600, 0.5)
    counts = np.round(solvent_absorbance_per_ppm_m(wavenumbers) / 1e-9).astype(int)
    header = {
        "TITLE": f"Synthetic {SOLVENT}",
        "JCAMP-DX": "4.24",
        "DATA TYPE": "INFRARED SPECTRUM",
        "ORIGIN": LABEL,
        "OWNER": "opftird",
        "TEMPERATURE": "296 K",
        "PRESSURE": "101.325 kPa",
        "XUNITS": "1/CM",
        "YUNITS": "(micromol/mol)-1m-1 (base 10)",
        "XFACTOR": 1,
        "YFACTOR": 1e-9,
        "FIRSTX": wavenumbers[0],
        "LASTX": wavenumbers[-1],
        "NPOINTS": len(counts),
        "FIRSTY": 0,
        "XYDATA": "(X++(Y..Y))",
    }
    rows = [" ".join(map(str, [wavenumbers[at], *counts[at : at + 10]])) for at in range(0, len(counts), 10)]
    return "\n".join([*(f"##{label}={value}" for label, value in header.items()), *rows, "##END=", ""])
