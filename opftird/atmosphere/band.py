"""The transmittance of a path over one stretch of the spectrum, before any instrument sees it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from opftird.atmosphere.grid import Grid, fine_grid
from opftird.atmosphere.library import Library
from opftird.atmosphere.tables import Table, build_table
from opftird.measurement import Floats

LEAST_MARGIN_WAVENUMBER, _MOST_MARGIN_WAVENUMBER = 10.0, 60.0


@dataclass(frozen=True, eq=False)
class Band:
    grid: Grid
    tables: Mapping[str, Table]

    def transmittance(
        self, ppm: Mapping[str, float], temperature_c: float, pressure_hpa: float, path_m: float
    ) -> Floats:
        """Beer's law at every point of the grid. Gases without a table here take no part."""
        depth = np.zeros(self.grid.points, dtype=np.float32)
        for name, table in self.tables.items():
            if amount := float(ppm.get(name, 0)):
                depth += np.float32(amount * path_m) * table.depth_per_ppm_m(temperature_c, pressure_hpa, amount)
        return np.exp(-depth)


def margin_for(max_opd_cm: float) -> float:
    """Five widths of a line, within reason."""
    return min(max(5 / max_opd_cm, LEAST_MARGIN_WAVENUMBER), _MOST_MARGIN_WAVENUMBER)


def build_band(
    library: Library, from_wavenumber: float, to_wavenumber: float, names: Iterable[str], margin_wavenumber: float
) -> Band:
    """Tabulate the gases under the names given. The margin holds the lines that the line shape draws into the range."""
    grid = fine_grid(from_wavenumber - margin_wavenumber, to_wavenumber + margin_wavenumber)
    return Band(grid, {name: build_table(library.gas(name), grid) for name in names})
