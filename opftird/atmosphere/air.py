"""What outdoor air always holds, and where that absorbs."""

import numpy as np

from opftird.atmosphere.absorption import depth_per_ppm_m
from opftird.atmosphere.gases import Gas, reaches
from opftird.atmosphere.grid import Grid
from opftird.atmosphere.library import Library
from opftird.atmosphere.voigt import ATMOSPHERE_HPA
from opftird.measurement import Floats

USUAL_PPM = {"H2O": 10_000.0, "CO2": 420.0, "CH4": 1.95, "N2O": 0.336, "CO": 0.12, "O3": 0.04}
"""Starting points only: every one of them is fitted."""

_SURVEY_STEP_WAVENUMBER = 0.05
_NOTICED_DEPTH = 1e-3


def survey_grid(from_wavenumber: float, to_wavenumber: float) -> Grid:
    """A grid that is fine enough to judge where a gas absorbs, though not to measure it."""
    points = int((to_wavenumber - from_wavenumber) / _SURVEY_STEP_WAVENUMBER) + 1
    return Grid(from_wavenumber, _SURVEY_STEP_WAVENUMBER, points)


def usual_depth_per_ppm_m(gas: Gas, grid: Grid) -> Floats:
    return depth_per_ppm_m(gas, grid, 20, ATMOSPHERE_HPA)


def absorbers(library: Library, from_wavenumber: float, to_wavenumber: float, path_m: float) -> tuple[str, ...]:
    """The gases of ordinary air that can be seen in a range, by their names in the library."""
    grid = survey_grid(from_wavenumber, to_wavenumber)
    found = []
    for name, ppm in USUAL_PPM.items():
        gas = library.find(name)
        if gas is not None and reaches(gas, from_wavenumber, to_wavenumber):
            depth = np.max(usual_depth_per_ppm_m(gas, grid)) * ppm * path_m
            found += [gas.name] if depth > _NOTICED_DEPTH else []
    return tuple(found)
