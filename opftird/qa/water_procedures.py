"""The procedures on water vapor: the sensor against the spectra (TO-16 9.11), and references from scans (8.5)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import Library, open_library
from opftird.calibration.background_checks import gas_columns, gas_regions
from opftird.calibration.backgrounds import load_background, sought_regions
from opftird.errors import UnusableError
from opftird.formats.text_spectrum import write_spectrum_csv
from opftird.measurement import Spectrum
from opftird.qa.humidity import sensor_water_ppm, sensor_water_torr
from opftird.qa.result import WAVENUMBER, ProcedureResult, Subplot, TableRow, Trace
from opftird.qa.scans import (
    PreparedScan,
    hours_since_first,
    load_scans,
    require_path,
    require_single_beams,
)
from opftird.quantify.columns import Column, Region, absorption, fit_columns, found_optics
from opftird.site.qa_settings import QaSettings
from opftird.site.settings import SiteSettings
from opftird.spectra.backgrounds import lit, synthetic_background
from opftird.spectra.beam_checks import percent
from opftird.spectra.prepare import absorbance
from opftird.spectra.shift import resample

WATER_REGIONS = ((1080.0, 1200.0), (1980.0, 2080.0), (2900.0, 3020.0))
"""Lines that stay unsaturated over an open path, in order of preference."""
OPAQUE_ABSORBANCE = 2.0

_SIGMAS = 10


def water_column(library: Library, scan: PreparedScan, path_m: float) -> Column:
    optics = found_optics(library, scan.spectrum, scan.air, path_m)
    for region in WATER_REGIONS:
        columns = fit_columns(scan.spectrum, absorption(library, USUAL_PPM, region, scan.air), region, optics)
        if "H2O" in columns and columns["H2O"].ppm_m > _SIGMAS * columns["H2O"].sd_ppm_m:
            return columns["H2O"]
    raise UnusableError(f"{scan.name}: no water lines stand clear of its noise. Give a scan of the full path.")


def water_reference(
    library: Library, scan: PreparedScan, background: Spectrum, targets: Mapping[str, Region | None], path_m: float
) -> tuple[Spectrum, dict[str, float]]:
    """The scan's absorbance with the target gases taken out, and the ppm·m of water and of each that was taken."""
    beam, air = scan.spectrum, scan.air
    regions = gas_regions(library, targets, path_m)
    taken = {gas: column.ppm_m for gas, column in gas_columns(library, beam, air, regions, path_m).items()}
    h2o = {"H2O": water_column(library, scan, path_m).ppm_m}
    light = lit(beam) & lit(resample(background, beam))
    band = slice(int(np.argmax(light)), len(light) - int(np.argmax(light[::-1])))
    x = beam.wavenumbers[band]
    gases = absorption(library, h2o | taken, (float(x[0]), float(x[-1])), air)
    optics = found_optics(library, beam, air, path_m)
    # Lines that overlap do not simply add, so the gases are taken out as they look beside the water.
    excess = gases.absorbance(h2o | taken, optics, x) - gases.absorbance(h2o, optics, x)
    values = absorbance(beam, background).values[band] - excess
    values = np.where(light[band], values - np.percentile(values[light[band]], 10), OPAQUE_ABSORBANCE)
    return replace(beam, kind="absorbance", first_wavenumber=float(x[0]), values=values), h2o | taken


def water(
    scans: Sequence[PreparedScan], library_dir: Path, path_m: float | None, settings: QaSettings
) -> ProcedureResult:
    """The humidity sensor against the spectra. Either may be missing."""
    library, spectral_ppm = open_library(library_dir) if library_dir.is_dir() else None, None
    if path_m is not None and library is not None and library.find("H2O") is not None:
        spectral_ppm = [water_column(library, scan, path_m).ppm_m / path_m for scan in scans]
    sensor_ppm = [sensor_water_ppm(scan.air) for scan in scans]
    spectrum_ppm: Sequence[float | None] = spectral_ppm or [None] * len(scans)
    if spectral_ppm is None and not any(sensor_ppm):
        raise UnusableError("Water needs a weather file with the humidity at these times, or H2O in the gas library.")
    rows: list[TableRow] = [
        {
            **scan.label,
            "temperature_c": scan.air.temperature_c,
            "humidity_percent": scan.air.humidity_percent,
            "sensor_torr": sensor_water_torr(scan.air),
            "sensor_ppm": sensor,
            "spectrum_ppm": spectral,
            "percent_of_sensor": percent(spectral, sensor),
        }
        for scan, sensor, spectral in zip(scans, sensor_ppm, spectrum_ppm, strict=True)
    ]
    shares = [row["percent_of_sensor"] for row in rows if row["percent_of_sensor"] is not None]
    share, most = median(shares) if shares else None, settings.max_water_deviation_percent
    failures = []
    if share is not None and most and abs(share - 100) > most:
        failures.append(f"The spectra hold {share:.0f} % of the sensor's water. Check it, and site.path_length_m.")
    missing = sensor_ppm.count(None)
    warnings = (
        [f"No humidity is known for {missing} of {len(scans)} scans; TO-16 asks for a sensor."] if missing else []
    )
    best = spectral_ppm or [ppm for ppm in sensor_ppm if ppm is not None]
    summary = {"min_ppm": min(best), "max_ppm": max(best), "percent_of_sensor": share}
    sources = {"sensor": sensor_ppm, "spectrum": spectrum_ppm}
    traces = [
        Trace(name, hours_since_first(scans), np.array(ppm), "points") for name, ppm in sources.items() if any(ppm)
    ]
    subplot = Subplot("Water vapor", "hours after the first scan", "ppm", traces)
    return ProcedureResult(
        "Water vapor (TO-16 9.11)", {"scans": rows}, [subplot], warnings + failures, summary, not failures
    )


def write_references(site: SiteSettings, paths: Sequence[Path], folder: Path) -> ProcedureResult:
    """Write one reference for each scan into the folder."""
    scans, path_m, library = load_scans(site, paths), require_path(site.site.path_length_m), open_library(site.library)
    require_single_beams(scans)
    background = load_background(site) if site.spectrum.background_kind != "upwind" else None
    rows, traces = [], []
    for scan, file in zip(scans, csv_paths(folder, [scan.name for scan in scans], paths), strict=True):
        incident = background or synthetic_background(scan.spectrum)
        reference, ppm_m = water_reference(library, scan, incident, sought_regions(site.gases), path_m)
        write_spectrum_csv(file, reference, "absorbance")
        rows.append(scan.label | {"file": file.name} | {f"{gas}_ppm": column / path_m for gas, column in ppm_m.items()})
        traces.append(Trace(file.name, reference.wavenumbers, reference.values.clip(max=1)))
    subplot = Subplot("Water references", WAVENUMBER, "absorbance", traces)
    return ProcedureResult("Water vapor references (TO-16 8.5)", {"references": rows}, [subplot])


def csv_paths(folder: Path, sources: Sequence[str], inputs: Sequence[Path]) -> list[Path]:
    """`NAME.csv`, or `NAME_2.csv` for a subfile. Refuses before one output would replace another, or an input."""
    paths: dict[str, Path] = {}
    protected = {path.resolve() for path in inputs}
    for source in sources:
        name, mark, number = source.rpartition("#")
        name, number = (name, f"_{number}") if mark and number.isdigit() else (source, "")
        # OPUS numbers its files in the suffix, so that is part of the name.
        stem = Path(name).name if Path(name).suffix[1:].isdigit() else Path(name).stem
        path = folder / f"{stem}{number}.csv"
        if path.name.casefold() in paths:
            raise UnusableError(f"{source}: another file would be written as {path.name} too. Rename one of them.")
        if path.resolve() in protected or folder.resolve() in protected:
            raise UnusableError(f"{path} would lie among the files that are read. Choose another --output.")
        paths[path.name.casefold()] = path
    return list(paths.values())
