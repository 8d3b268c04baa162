"""The procedures that look at the strength of the beam (TO-16 9.3 to 9.5, and 9.10), and at a background."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from opftird.calibration.backgrounds import inspect_background, path_scans, read_background
from opftird.errors import SettingsError, UnusableError
from opftird.measurement import Spectrum
from opftird.qa.humidity import sensor_water_torr
from opftird.qa.regions import OPAQUE
from opftird.qa.result import WAVENUMBER, ProcedureResult, Subplot, TableRow, Tables, Trace
from opftird.qa.scans import PreparedScan, as_scans, hours_since_first, load_scans, require_alike, require_single_beams
from opftird.site.qa_settings import QaSettings
from opftird.site.settings import SiteSettings
from opftird.spectra.backgrounds import lit, optical_depth
from opftird.spectra.beam_checks import (
    brightness,
    clipped_points,
    dark_region,
    false_signal_percent,
    has_light,
    intensity,
    percent,
    share_of_return_percent,
    transmission,
)
from opftird.spectra.shift import resample

_SCREEN_TOLERANCE_PERCENT = 2
_NOTABLE_PERCENT = 1
_CHANGED_PERCENT = 20
_BRIGHTER = 2


def return_intensity(scans: Sequence[PreparedScan], paths_m: Sequence[float], settings: QaSettings) -> ProcedureResult:
    """Against time, or against the path where each scan's is given."""
    require_single_beams(scans)
    _one_for_each(scans, paths_m, "--path-m")
    rows: list[TableRow] = []
    traces = []
    for wavenumber in settings.intensity_wavenumbers:
        levels = [intensity(scan.spectrum, wavenumber) for scan in scans]
        shown = any(has_light(scan.spectrum, wavenumber) for scan in scans)
        shares = [percent(level, levels[0]) if shown else None for level in levels]
        traces.append(Trace(f"{wavenumber:g} cm⁻¹", paths_m or hours_since_first(scans), np.array(shares), "points"))
        rows += [
            {**scan.label, "wavenumber": wavenumber, "intensity": level, "percent_of_first": share}
            for scan, level, share in zip(scans, levels, shares, strict=True)
        ]
    conditions = [
        {
            **scan.label,
            "path_m": paths_m[number] if paths_m else None,
            "water_torr": sensor_water_torr(scan.air),
            "false_signal_percent": false_signal_percent(scan.spectrum),
            "clipped_points": _clipped(scan),
        }
        for number, scan in enumerate(scans)
    ]
    low = settings.min_return_percent
    weak = [] if paths_m or not low else [row for row in rows if (row["percent_of_first"] or low) < low]
    warnings = [f"{name}: under {low:g} % of the first scan." for name in dict.fromkeys(row["source"] for row in weak)]
    warnings += [f"{scan.name}: the converter is saturated." for scan in scans if _clipped(scan)]
    x_label = "path (m)" if paths_m else "hours after the first scan"
    subplots = [
        Subplot("Return intensity", x_label, "% of the first scan", traces, {"limit": None if paths_m else low}),
        _beams_subplot({scan.name: scan.spectrum for scan in (scans[0], scans[-1])}),
    ]
    tables: Tables = {"intensities": rows, "scans": conditions}
    return ProcedureResult("Return intensity (TO-16 9.3)", tables, subplots, warnings, passed=not warnings)


def spurious_signal(site: SiteSettings, setting: str, paths: Sequence[Path], against: Path | None) -> ProcedureResult:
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
    return _spurious_result(setting, scans, path, in_use, site.qa)


def _amplified(scan: PreparedScan, gain: float | None) -> PreparedScan:
    return replace(scan, spectrum=replace(scan.spectrum, values=(gain or 1) * scan.spectrum.values))


def _recent_scans(site: SiteSettings) -> list[PreparedScan]:
    try:
        return as_scans(site, path_scans(site), subtract=False)
    except UnusableError:
        return []


def _spurious_result(
    setting: str,
    scans: Sequence[PreparedScan],
    path: PreparedScan | None,
    in_use: Spectrum | None,
    settings: QaSettings,
) -> ProcedureResult:
    """Stray light or black-body radiation, against a scan of the path and against the one that the site subtracts."""
    name, section = ("Stray light", "9.4") if setting == "stray_light" else ("Black-body radiation", "9.5")
    require_single_beams([*scans, path] if path else scans)
    rows: list[TableRow] = [
        {
            **scan.label,
            "wavenumber": wavenumber,
            "intensity": (level := intensity(scan.spectrum, wavenumber, path.spectrum if path else None)),
            "percent_of_return": share_of_return_percent(scan.spectrum, path.spectrum, wavenumber) if path else None,
            "percent_of_configured": percent(level, intensity(in_use, wavenumber, path.spectrum if path else None))
            if in_use and has_light(in_use, wavenumber)
            else None,
        }
        for scan in scans
        for wavenumber in settings.intensity_wavenumbers
    ]
    first = scans[0].spectrum
    beams = {name.lower(): first} | ({f"path: {path.name}": path.spectrum} if path else {})
    subplots = [_beams_subplot(beams), *([_share_subplot(name, first, path.spectrum)] if path else [])]
    warnings = _spurious_warnings(setting, rows, in_use is not None)
    if path and brightness(first) > brightness(path.spectrum) / 2:
        warnings = [f"This is about as bright as {path.name}, so the beam still arrived, or the gains differ."]
    if path is None:
        warnings.append("No scan of the path was found to compare with. Name one with --against.")
    summary = {"against": path.name if path else None}
    return ProcedureResult(f"{name} (TO-16 {section})", {"intensities": rows}, subplots, warnings, summary)


def _spurious_warnings(setting: str, rows: Sequence[TableRow], in_use: bool) -> list[str]:
    shares = [row for row in rows if row["percent_of_return"] is not None]
    worst = max(shares, key=lambda row: row["percent_of_return"], default=None)
    if worst is None or worst["percent_of_return"] < _NOTABLE_PERCENT:
        return []
    where = f"At {worst['wavenumber']:g} cm⁻¹ it is"
    if not in_use:
        return [f"{where} {worst['percent_of_return']:.3g} % of the return. Subtract it: set spectrum.{setting}."]
    change = worst["percent_of_configured"]
    if change is not None and abs(change - 100) > _CHANGED_PERCENT:
        return [f"{where} {change:.0f} % of what the site subtracts. Point spectrum.{setting} at the new scan."]
    return []


def _share_subplot(name: str, spurious: Spectrum, path: Spectrum) -> Subplot:
    centers = [float(x) for x in np.arange(path.first_wavenumber + 20, path.last_wavenumber - 20, 40)]
    centers = [center for center in centers if not any(low <= center <= high for low, high in OPAQUE)]
    shares = np.array([share_of_return_percent(spurious, path, center) for center in centers], float)
    return Subplot(f"{name} against the true return", WAVENUMBER, "%", [Trace("", centers, shares, "points")])


def linearity(
    site: SiteSettings, paths: Sequence[Path], transmissions: Sequence[float], screens: bool
) -> ProcedureResult:
    """With `screens`, each scan has one like screen more in its beam."""
    scans = load_scans(site, paths)
    uncorrected = site.model_copy(update={"spectrum": site.spectrum.model_copy(update={"correct_nonlinearity": False})})
    raw = [scan.spectrum for scan in as_scans(uncorrected, [scan.measurement for scan in scans], subtract=True)]
    require_single_beams(scans)
    _one_for_each(scans, transmissions, "--transmission")
    rows: list[TableRow] = [
        {
            **scan.label,
            "false_signal_percent": false_signal_percent(beam),
            "centerburst_loss_percent": percent(scan.spectrum.diagnostics.get("nonlinearity"), 1),
            "after_correction_percent": false_signal_percent(scan.spectrum),
            "clipped_points": _clipped(scan),
        }
        for scan, beam in zip(scans, raw, strict=True)
    ]
    limit = site.qa.max_nonlinearity_percent
    warnings = [
        f"{row['source']}: {row['after_correction_percent']:.2g} % of false signal is left below the detector's "
        "cutoff. Lengthen the path or close the iris."
        for row in rows
        if limit and (row["after_correction_percent"] or 0) > limit
    ]
    warnings += [f"{scan.name}: the converter is saturated. Lower the gain." for scan in scans if _clipped(scan)]
    tables, subplots = {"scans": rows}, [_cutoff_subplot(raw[0], scans[0].spectrum)]
    if transmissions or screens:
        tables["screens"] = steps = _screen_rows(scans, transmissions)
        errors = [Trace("", [100 * s["expected"] for s in steps], [s["error_percent"] for s in steps], "points")]
        subplots.append(Subplot("Screens", "expected transmission (%)", "error (%)", errors, {"linear": 0}))
        warnings += [
            f"{step['source']}: the signal is {step['error_percent']:+.1f} % off that of a linear response."
            for step in steps
            if abs(step["error_percent"]) > _SCREEN_TOLERANCE_PERCENT
        ]
    passed = not warnings
    if all(row["false_signal_percent"] is None for row in rows):
        warnings.append("The spectra hold nothing below the detector's cutoff, so only screens can test the response.")
    return ProcedureResult("Linearity (TO-16 9.10)", tables, subplots, warnings, passed=passed)


def _screen_rows(scans: Sequence[PreparedScan], transmissions: Sequence[float]) -> list[TableRow]:
    """Against the dimmest scan, in which a detector is the most nearly linear."""
    require_alike(scans)
    if len(scans) < (2 if transmissions else 3):
        raise UnusableError("Give scans with no screen, one and two; or two scans, each with its --transmission.")
    first = scans[0].spectrum
    measured = np.array([transmission(resample(scan.spectrum, first), first) for scan in scans])
    if transmissions:
        expected = np.array(transmissions) / transmissions[0]
    elif any(later >= earlier for earlier, later in pairwise(measured)):
        raise UnusableError("With --screens each scan must be dimmer than the one before. Give them in that order.")
    else:
        expected = (measured[-1] / measured[-2]) ** np.arange(len(scans))
    response = measured / expected
    errors = 100 * (response / response[np.argmin(expected)] - 1)
    return [
        {"source": scan.name, "expected": float(want), "measured": float(got), "error_percent": float(error)}
        for scan, want, got, error in zip(scans, expected, measured, errors, strict=True)
    ]


def _cutoff_subplot(raw: Spectrum, corrected: Spectrum) -> Subplot:
    region = dark_region(raw)
    traces = []
    for label, beam in {"as measured": raw, "corrected": corrected}.items():
        band = beam.band(region[0], 1.3 * region[1]) if region else slice(None)
        traces.append(
            Trace(label, beam.wavenumbers[band], 100 * beam.values[band] / np.nanpercentile(beam.values, 99.5))
        )
    spans = [region] if region else []
    return Subplot("Below the detector's cutoff", WAVENUMBER, "% of the peak", traces, {"zero": 0}, spans)


def background(site: SiteSettings, paths: Sequence[Path]) -> ProcedureResult:
    """Inspect the files as one averaged background, or else the one that the site names."""
    if not paths and site.spectrum.background is None:
        raise SettingsError("spectrum.background: the site names none. Give the file to inspect.")
    found = read_background(site, paths or [site.spectrum.background or Path()])
    findings = inspect_background(site, found)
    rows = [{key: value for key, value in asdict(finding).items() if key != "detail"} for finding in findings]
    subplots = [_beams_subplot({found.name: found.beam}), *_line_subplots(found.beam)]
    warnings = [finding.detail for finding in findings if finding.status != "ok"]
    passed = all(finding.status != "fault" for finding in findings)
    return ProcedureResult(f"Background {found.name}", {"findings": rows}, subplots, warnings, passed=passed)


def _beams_subplot(beams: dict[str, Spectrum]) -> Subplot:
    brightest = max(beams.values(), key=brightness)
    last = float(np.max(brightest.wavenumbers[lit(brightest)], initial=0))
    bands = {name: beam.band(0, 1.05 * last) for name, beam in beams.items()}
    traces = [Trace(name, beam.wavenumbers[bands[name]], beam.values[bands[name]]) for name, beam in beams.items()]
    return Subplot("Single beams", WAVENUMBER, "intensity", traces)


def _line_subplots(beam: Spectrum) -> list[Subplot]:
    """The bands in which an engine or a leak shows in a background."""
    depth = optical_depth(beam)
    bands = {name: beam.band(*region) for name, region in {"CO and N2O": (2060, 2245), "CH4": (2900, 3110)}.items()}
    return [
        Subplot(name, WAVENUMBER, "−log₁₀ intensity", [Trace("", beam.wavenumbers[band], depth[band])])
        for name, band in bands.items()
    ]


def _clipped(scan: PreparedScan) -> int | None:
    return clipped_points(scan.measurement.y) if scan.measurement.kind == "interferogram" else None


def _one_for_each(scans: Sequence[PreparedScan], values: Sequence[float], option: str) -> None:
    if values and len(values) != len(scans):
        raise UnusableError(f"{option} is given {len(values)} times for {len(scans)} scans. Give it once for each.")
