"""TO-16's procedures on a site's files: each gathers what the procedure needs from the site, and returns its sheet."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import open_library
from opftird.calibration import backgrounds
from opftird.errors import SettingsError, UnusableError
from opftird.formats.text_spectrum import write_spectrum_csv
from opftird.measurement import Measurement
from opftird.qa import beam_sheets, gas_sheets, line_sheets
from opftird.qa.file_names import csv_paths
from opftird.qa.regions import regions_sheet
from opftird.qa.scan import Scan, require_single_beams
from opftird.qa.sheet import WAVENUMBER, Curve, Panel, Sheet
from opftird.qa.water_reference import water_column, water_reference
from opftird.quantify.columns import computed_air
from opftird.scans import open_site_weather, preparation_for, read_scans
from opftird.site.settings import SiteSettings
from opftird.spectra.backgrounds import synthetic_background
from opftird.spectra.beam_checks import brightness
from opftird.spectra.prepare import MODEL_ZERO_FILL, prepare

RESOLUTION_ZERO_FILL = 8
_BRIGHTER = 2


def load_scans(
    site: SiteSettings, paths: Sequence[Path], *, subtract: bool = True, zero_fill: int = MODEL_ZERO_FILL
) -> list[Scan]:
    """Every measurement of the files and folders, in the order given."""
    measurements = [measurement for path in paths for measurement in read_scans(site, path)]
    if not measurements:
        raise UnusableError(f"{paths[0]} holds no measurement.")
    return as_scans(site, measurements, subtract, zero_fill)


def as_scans(
    site: SiteSettings, measurements: Iterable[Measurement], subtract: bool, zero_fill: int = MODEL_ZERO_FILL
) -> list[Scan]:
    preparation, scans = preparation_for(site), []
    with closing(open_site_weather(site)) as weather:
        for measurement in measurements:
            try:
                spectrum = prepare(preparation, measurement, subtract=subtract, zero_fill=zero_fill)
            except UnusableError as error:
                raise UnusableError(f"{measurement.source}: {error}") from error
            time_utc = measurement.time_utc or datetime.now(UTC)
            scans.append(Scan(measurement, spectrum, weather.air_at(time_utc), time_utc))
    return scans


def path_length_m(site: SiteSettings) -> float:
    if site.site.path_length_m is None:
        raise SettingsError("site.path_length_m: this procedure needs it. Give the whole optical path in meters.")
    return site.site.path_length_m


def noise(site: SiteSettings, paths: Sequence[Path]) -> Sheet:
    # A fine grid has a point close to each of the instrument's own, whatever the length of the transform.
    return line_sheets.noise_sheet(load_scans(site, paths, zero_fill=RESOLUTION_ZERO_FILL), site.qa)


def resolution(site: SiteSettings, paths: Sequence[Path]) -> Sheet:
    return line_sheets.resolution_sheet(load_scans(site, paths, zero_fill=RESOLUTION_ZERO_FILL), site.qa)


def shift(site: SiteSettings, paths: Sequence[Path]) -> Sheet:
    scans, path_m = load_scans(site, paths), site.site.path_length_m
    if path_m is None or not site.library.is_dir():
        return line_sheets.shift_sheet(scans, None)
    return line_sheets.shift_sheet(
        scans, computed_air(open_library(site.library), scans[0].spectrum, scans[0].air, path_m)
    )


def return_intensity(site: SiteSettings, paths: Sequence[Path], paths_m: Sequence[float]) -> Sheet:
    return beam_sheets.return_intensity_sheet(load_scans(site, paths), paths_m, site.qa)


def spurious_signal(site: SiteSettings, setting: str, paths: Sequence[Path], against: Path | None) -> Sheet:
    """Without `against`, a file far brighter than the rest is the scan of the path; failing that, a recent one is."""
    scans = load_scans(site, paths, subtract=False)
    require_single_beams(scans)
    levels = [brightness(scan.spectrum) for scan in scans]
    if against:
        candidates = load_scans(site, [against], subtract=False)
    else:
        candidates = [scan for scan, level in zip(scans, levels, strict=True) if level > _BRIGHTER * min(levels)]
        scans = [scan for scan in scans if scan not in candidates]
        candidates = candidates or _recent_scans(site)
    candidates.sort(key=lambda scan: brightness(scan.spectrum))
    path = candidates[len(candidates) // 2] if candidates else None
    gain = getattr(site.spectrum, f"{setting}_scale")
    if path and gain is None and path.measurement.kind != scans[0].measurement.kind:
        raise UnusableError(f"Only one of {scans[0].name} and {path.name} is an interferogram. Give both in one form.")
    configured = getattr(site.spectrum, setting)
    in_use = _amplified(load_scans(site, [configured], subtract=False)[0], gain).spectrum if configured else None
    scans = [_amplified(scan, gain) for scan in scans]
    return beam_sheets.spurious_signal_sheet(setting, scans, path, in_use, site.qa)


def _amplified(scan: Scan, gain: float | None) -> Scan:
    return replace(scan, spectrum=replace(scan.spectrum, values=(gain or 1) * scan.spectrum.values))


def _recent_scans(site: SiteSettings) -> list[Scan]:
    try:
        return as_scans(site, backgrounds.path_scans(site), subtract=False)
    except UnusableError:
        return []


def linearity(site: SiteSettings, paths: Sequence[Path], transmissions: Sequence[float], screens: bool) -> Sheet:
    scans = load_scans(site, paths)
    uncorrected = site.model_copy(update={"spectrum": site.spectrum.model_copy(update={"correct_nonlinearity": False})})
    raw = [scan.spectrum for scan in as_scans(uncorrected, [scan.measurement for scan in scans], subtract=True)]
    return beam_sheets.linearity_sheet(scans, raw, transmissions, screens, site.qa)


def water(site: SiteSettings, paths: Sequence[Path]) -> Sheet:
    scans, path_m = load_scans(site, paths), site.site.path_length_m
    library = open_library(site.library) if site.library.is_dir() else None
    if path_m is None or library is None or library.find("H2O") is None:
        return gas_sheets.water_sheet(scans, None, site.qa)
    return gas_sheets.water_sheet(
        scans, [water_column(library, scan, path_m).ppm_m / path_m for scan in scans], site.qa
    )


def regions(site: SiteSettings, paths: Sequence[Path], gas: str, ppm: float, others_ppm: Mapping[str, float]) -> Sheet:
    library = open_library(site.library)
    usual = {known.name: amount for name, amount in USUAL_PPM.items() if (known := library.find(name))}
    others = usual | {library.gas(name).name: amount for name, amount in others_ppm.items()}
    gas = library.gas(gas).name
    others.pop(gas, None)
    return regions_sheet(load_scans(site, paths), library, gas, ppm, others, path_length_m(site))


def water_references(site: SiteSettings, paths: Sequence[Path], folder: Path) -> Sheet:
    """Write one reference for each scan into the folder."""
    scans, path_m, library = load_scans(site, paths), path_length_m(site), open_library(site.library)
    require_single_beams(scans)
    background = backgrounds.load_background(site) if site.spectrum.background_kind != "upwind" else None
    rows, curves = [], []
    for scan, file in zip(scans, csv_paths(folder, [scan.name for scan in scans], paths), strict=True):
        incident = background or synthetic_background(scan.spectrum)
        reference, ppm_m = water_reference(library, scan, incident, backgrounds.sought_regions(site), path_m)
        write_spectrum_csv(file, reference, "absorbance")
        rows.append(scan.label | {"file": file.name} | {f"{gas}_ppm": column / path_m for gas, column in ppm_m.items()})
        curves.append(Curve(file.name, reference.wavenumbers, reference.values.clip(max=1)))
    panel = Panel("Water references", WAVENUMBER, "absorbance", curves)
    return Sheet("Water vapor references (TO-16 8.5)", {"references": rows}, [panel])


def background(site: SiteSettings, paths: Sequence[Path]) -> Sheet:
    """Inspect the files as one averaged background, or else the one that the site names."""
    if not paths and site.spectrum.background is None:
        raise SettingsError("spectrum.background: the site names none. Give the file to inspect.")
    found = backgrounds.read_background(site, paths or [site.spectrum.background or Path()])
    findings = backgrounds.inspect_background(site, found)
    rows = [{key: value for key, value in asdict(finding).items() if key != "detail"} for finding in findings]
    panels = [beam_sheets.beams_panel({found.name: found.beam}), *beam_sheets.line_panels(found.beam)]
    warnings = [finding.detail for finding in findings if finding.status != "ok"]
    passed = all(finding.status != "fault" for finding in findings)
    return Sheet(f"Background {found.name}", {"findings": rows}, panels, warnings, passed=passed)
