"""The two ways in which the library knows a gas: by its lines, or by measured spectra."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from opftird.atmosphere.grid import Grid
from opftird.measurement import Floats

Range = tuple[float, float]

GAP_WAVENUMBER = 25.0
"""A longer stretch without any line counts as a gap."""
LINES_LACK_BANDS = ("SF6", "CF4", "ClONO2")
"""HITRAN says that these lists lack bands, so they absorb too little and the gas reads too high."""
BETTER_MEASURED = (*LINES_LACK_BANDS, "NF3")
"""HITRAN serves these lists apart from the others."""


@dataclass(frozen=True, eq=False)
class LineList:
    """HITRAN's parameters at 296 K and 1 atm, in ascending order of wavenumber."""

    name: str
    source: str
    molecule: int
    isotopologue: NDArray[np.int64]
    wavenumber: Floats
    intensity_cm: Floats
    """In cm⁻¹/(molecule cm⁻²), with the isotopologue's natural abundance."""
    air_half_width: Floats
    self_half_width: Floats
    lower_energy: Floats
    width_exponent: Floats
    air_shift: Floats
    intensity_error_percent: Floats
    """The most that HITRAN's code allows, or NaN where it states none."""
    aliases: tuple[str, ...] = ()

    @property
    def ranges(self) -> tuple[Range, ...]:
        stretches = np.split(self.wavenumber, np.flatnonzero(np.diff(self.wavenumber) > GAP_WAVENUMBER) + 1)
        return tuple((float(stretch[0]), float(stretch[-1])) for stretch in stretches if len(stretch))

    def take(self, chosen: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "LineList":
        return replace(self, **{name: getattr(self, name)[chosen] for name in LINE_COLUMNS})

    def between(self, from_wavenumber: float, to_wavenumber: float) -> slice:
        first, end = np.searchsorted(self.wavenumber, [from_wavenumber, to_wavenumber])
        return slice(int(first), int(end))


LINE_COLUMNS = tuple(field.name for field in fields(LineList))[3:-1]


@dataclass(frozen=True, eq=False)
class CrossSection:
    """One measured spectrum, in cm² a molecule."""

    grid: Grid
    values_cm2: Floats
    temperature_c: float
    pressure_hpa: float


@dataclass(frozen=True, eq=False)
class ReferenceSpectra:
    """Measured spectra of one gas, which may differ in range, temperature and pressure."""

    name: str
    source: str
    spectra: tuple[CrossSection, ...]
    aliases: tuple[str, ...] = ()
    error_percent: float | None = None
    """Of the scale, as the maker states it."""

    @property
    def ranges(self) -> tuple[Range, ...]:
        return merge_ranges([(s.grid.first_wavenumber, s.grid.last_wavenumber) for s in self.spectra])


Gas = LineList | ReferenceSpectra


def scale_percent(gas: Gas, ranges: list[Range]) -> float | None:
    """The doubt that all amounts read in these ranges share, or `None` where the library does not state it.

    The errors of a band's intensities have one source, so they are averaged by intensity, and not as independent ones.
    """
    if isinstance(gas, ReferenceSpectra):
        return gas.error_percent
    inside = np.zeros(len(gas.wavenumber), bool)
    for span in ranges:
        inside[gas.between(*span)] = True
    stated = inside & np.isfinite(gas.intensity_error_percent)
    if gas.intensity_cm[stated].sum() <= gas.intensity_cm[inside].sum() / 2:
        return None
    return round(float(np.average(gas.intensity_error_percent[stated], weights=gas.intensity_cm[stated])), 1)


def merge_ranges(ranges: list[Range], within_wavenumber: float = 0) -> tuple[Range, ...]:
    """Join the ranges that overlap or nearly touch."""
    merged: list[Range] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1] + within_wavenumber:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return tuple(merged)


def reaches(gas: Gas, from_wavenumber: float, to_wavenumber: float) -> bool:
    """Whether the library has any data for the gas in a range."""
    return any(low <= to_wavenumber and high >= from_wavenumber for low, high in gas.ranges)
