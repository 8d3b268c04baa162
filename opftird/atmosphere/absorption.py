"""The optical depth of one ppm·m of any gas of the library."""

import numpy as np

from opftird.atmosphere.gases import CrossSection, Gas, LineList, ReferenceSpectra
from opftird.atmosphere.grid import Grid, interpolate
from opftird.atmosphere.voigt import ZERO_CELSIUS_K, cross_section_cm2
from opftird.measurement import Floats

_BOLTZMANN_J_K = 1.380649e-23
_SAME_TEMPERATURE_K = 2.0


def molecules_per_cm2(temperature_c: float, pressure_hpa: float) -> float:
    """The column of one ppm·m of an ideal gas."""
    return 1e-8 * pressure_hpa / (_BOLTZMANN_J_K * (temperature_c + ZERO_CELSIUS_K))


def depth_per_ppm_m(gas: Gas, grid: Grid, temperature_c: float, pressure_hpa: float, ppm: float = 0) -> Floats:
    """Optical depth to base e. `ppm` matters only for the gas's broadening of its own lines."""
    if isinstance(gas, LineList):
        cross_section = cross_section_cm2(gas, grid, temperature_c, pressure_hpa, ppm)
    else:
        cross_section = measured_cross_section_cm2(gas, grid, temperature_c, pressure_hpa)
    return cross_section * molecules_per_cm2(temperature_c, pressure_hpa)


def measured_cross_section_cm2(gas: ReferenceSpectra, grid: Grid, temperature_c: float, pressure_hpa: float) -> Floats:
    """Interpolate between the measured temperatures on either side, or take the nearest. Gaps are zero."""
    spectra = spectra_for(gas, grid, pressure_hpa)
    colder, cold_c = _nearest([s for s in spectra if s.temperature_c <= temperature_c], grid, temperature_c)
    warmer, warm_c = _nearest([s for s in spectra if s.temperature_c > temperature_c], grid, temperature_c)
    share = np.where(np.isnan(cold_c), 1.0, np.nan_to_num((temperature_c - cold_c) / (warm_c - cold_c)))
    return np.asarray((1 - share) * colder + share * warmer)


def spectra_for(gas: ReferenceSpectra, grid: Grid, pressure_hpa: float) -> list[CrossSection]:
    """The spectra that reach the grid: for each temperature and range, the one nearest in pressure."""
    kept: list[CrossSection] = []
    for spectrum in sorted(gas.spectra, key=lambda s: abs(s.pressure_hpa - pressure_hpa)):
        own = spectrum.grid
        overlaps = own.first_wavenumber < grid.last_wavenumber and own.last_wavenumber > grid.first_wavenumber
        if overlaps and not any(_repeats(spectrum, other) for other in kept):
            kept.append(spectrum)
    return kept


def _repeats(spectrum: CrossSection, other: CrossSection) -> bool:
    own, theirs = spectrum.grid, other.grid
    within = theirs.first_wavenumber - 1 <= own.first_wavenumber and own.last_wavenumber <= theirs.last_wavenumber + 1
    return within and abs(spectrum.temperature_c - other.temperature_c) < _SAME_TEMPERATURE_K


def _nearest(spectra: list[CrossSection], grid: Grid, temperature_c: float) -> tuple[Floats, Floats]:
    """For each point, the value and the temperature of the nearest spectrum that holds it. Without one, 0 and NaN."""
    values, temperatures_c = np.zeros(grid.points), np.full(grid.points, np.nan)
    for spectrum in sorted(spectra, key=lambda s: abs(s.temperature_c - temperature_c)):
        positions = (grid.wavenumbers - spectrum.grid.first_wavenumber) / spectrum.grid.step_wavenumber
        fresh = np.isnan(temperatures_c) & (positions >= 0) & (positions <= spectrum.grid.points - 1)
        values[fresh] = _resample(spectrum, positions[fresh], grid.step_wavenumber)
        temperatures_c[fresh] = spectrum.temperature_c
    return values, temperatures_c


def _resample(spectrum: CrossSection, positions: Floats, step_wavenumber: float) -> Floats:
    steps = step_wavenumber / spectrum.grid.step_wavenumber
    if steps < 1.5:
        return interpolate(spectrum.values_cm2, positions)
    # Picking points from a finer spectrum would lose or double its narrow lines, so each point takes its cell's mean.
    edges, area = np.arange(spectrum.grid.points + 1) - 0.5, np.append(0, np.cumsum(spectrum.values_cm2))
    return np.asarray(
        (np.interp(positions + steps / 2, edges, area) - np.interp(positions - steps / 2, edges, area)) / steps
    )
