"""A water vapor reference from a scan of the path (TO-16 8.5)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import Library
from opftird.calibration.background_checks import gas_columns, gas_regions
from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.qa.scan import Scan
from opftird.quantify.columns import Column, Region, absorption, fit_columns, found_optics
from opftird.spectra.backgrounds import lit
from opftird.spectra.prepare import absorbance
from opftird.spectra.shift import resample

WATER_REGIONS = ((1080.0, 1200.0), (1980.0, 2080.0), (2900.0, 3020.0))
"""Lines that stay unsaturated over an open path, in order of preference."""
OPAQUE_ABSORBANCE = 2.0

_SIGMAS = 10


def water_column(library: Library, scan: Scan, path_m: float) -> Column:
    optics = found_optics(library, scan.spectrum, scan.air, path_m)
    for region in WATER_REGIONS:
        columns = fit_columns(scan.spectrum, absorption(library, USUAL_PPM, region, scan.air), region, optics)
        if "H2O" in columns and columns["H2O"].ppm_m > _SIGMAS * columns["H2O"].sd_ppm_m:
            return columns["H2O"]
    raise UnusableError(f"{scan.name}: no water lines stand clear of its noise. Give a scan of the full path.")


def water_reference(
    library: Library, scan: Scan, background: Spectrum, targets: Mapping[str, Region | None], path_m: float
) -> tuple[Spectrum, dict[str, float]]:
    """The scan's absorbance with the target gases taken out, and the ppm·m of water and of each that was taken."""
    beam, air = scan.spectrum, scan.air
    regions = gas_regions(library, targets, path_m)
    taken = {gas: column.ppm_m for gas, column in gas_columns(library, beam, air, regions, path_m).items()}
    water = {"H2O": water_column(library, scan, path_m).ppm_m}
    light = lit(beam) & lit(resample(background, beam))
    band = slice(int(np.argmax(light)), len(light) - int(np.argmax(light[::-1])))
    x = beam.wavenumbers[band]
    gases = absorption(library, water | taken, (float(x[0]), float(x[-1])), air)
    optics = found_optics(library, beam, air, path_m)
    # Lines that overlap do not simply add, so the gases are taken out as they look beside the water.
    excess = gases.absorbance(water | taken, optics, x) - gases.absorbance(water, optics, x)
    values = absorbance(beam, background).values[band] - excess
    values = np.where(light[band], values - np.percentile(values[light[band]], 10), OPAQUE_ABSORBANCE)
    return replace(beam, kind="absorbance", first_wavenumber=float(x[0]), values=values), water | taken
