"""The band of a vapor at which the searches start."""

import re
from dataclasses import dataclass

import numpy as np

from opftird.atmosphere.gases import Gas, LineList
from opftird.errors import CalibrationError
from opftird.measurement import Floats
from opftird.species import listed_as

USUAL_WIDTH_WAVENUMBER = 25.0
_STEP_WAVENUMBER = 2.0


@dataclass(frozen=True)
class VaporBand:
    position_wavenumber: float
    width_wavenumber: float
    source: str
    known_first_point: int | None = None

    @property
    def first_report_point(self) -> float:
        """Where the segment starts. A narrower band lasts longer: the report's best starts were near 2500 / width."""
        return self.known_first_point or float(np.clip(2500 / self.width_wavenumber, 30, 250))


_REPORT_BANDS = {
    "acetone": VaporBand(1195, 31, "the report", 80),
    "MEK": VaporBand(1169, 27, "the report", 105),
    "SF6": VaporBand(941, 14, "the report", 170),
}


def report_band(gas: str) -> VaporBand | None:
    """The report's best filter (table 3), if it studied this vapor."""
    return _REPORT_BANDS.get(listed_as(gas, _REPORT_BANDS) or gas)


def parse_band(text: str) -> VaporBand:
    """Read a position such as `1195`, or a range such as `1180-1230`."""
    try:
        numbers = sorted(float(part) for part in re.split(r"\s*(?:\.\.|[-–:,;\s])\s*", text.strip()))
    except ValueError:
        numbers = []
    low, high = (numbers[0], numbers[-1]) if 1 <= len(numbers) <= 2 else (0, 0)
    # A far smaller number beside the position is a width, or the decimals after a comma.
    if not 0 < low <= high < 2 * low:
        raise ValueError(f"{text!r} is no band. Give its position in cm⁻¹, as in 1195, or its edges, as in 1180-1230.")
    return VaporBand((low + high) / 2, _filter_width(high - low or USUAL_WIDTH_WAVENUMBER), "--band")


def library_band(gas: Gas, wavenumbers: Floats, light: Floats) -> VaporBand:
    """The band of a library's gas that takes the most of the light that this instrument sees."""
    edges = np.arange(wavenumbers[0], wavenumbers[-1], _STEP_WAVENUMBER)
    centers = (edges[:-1] + edges[1:]) / 2
    if isinstance(gas, LineList):
        strength = np.histogram(gas.wavenumber, edges, weights=gas.intensity_cm)[0]
    else:
        strength = np.zeros(len(centers))
        for spectrum in gas.spectra:
            grid = np.linspace(spectrum.grid.first_wavenumber, spectrum.grid.last_wavenumber, len(spectrum.values_cm2))
            area = np.interp(edges, grid, np.cumsum(spectrum.values_cm2, dtype=float) * (grid[1] - grid[0]))
            strength = np.maximum(strength, np.diff(area))
    if not np.any(strength > 0):
        raise CalibrationError(
            f"{gas.source}: {gas.name} has no band from {edges[0]:.0f} to {edges[-1]:.0f} cm⁻¹, where the scans hold "
            "light. Add a spectrum for that range to the library, or give --band."
        )
    # A short segment cannot resolve single lines, only the contour of their band.
    contour = np.convolve(strength, np.hanning(9), mode="same")
    return strongest_band(centers, contour * np.interp(centers, wavenumbers, light), "the gas library")


def strongest_band(wavenumbers: Floats, strength: Floats, source: str) -> VaporBand:
    peak = int(strength.argmax())
    weak = np.flatnonzero(strength < strength[peak] / 2)
    low, high = weak[weak < peak].max(initial=-1), weak[weak > peak].min(initial=len(strength))
    width = (high - low - 1) * (wavenumbers[1] - wavenumbers[0])
    return VaporBand(round(float(wavenumbers[peak])), _filter_width(width), source)


def _filter_width(band_width_wavenumber: float) -> float:
    """The report's best filters had widths of 14 to 31 cm⁻¹, for bands that were 10 to 49 wide at half height."""
    return round(min(max(band_width_wavenumber, 12), 40))
