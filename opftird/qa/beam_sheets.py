"""The procedures that look at the strength of the beam: TO-16 9.3 to 9.5, and 9.10."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.qa.humidity import TORR_PER_HPA, vapor_pressure_hpa
from opftird.qa.regions import OPAQUE
from opftird.qa.scan import Scan, hours_since_first, require_alike, require_single_beams
from opftird.qa.sheet import WAVENUMBER, Curve, Panel, Row, Sheet, Tables
from opftird.site.qa_settings import QaSettings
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


def return_intensity_sheet(scans: Sequence[Scan], paths_m: Sequence[float], settings: QaSettings) -> Sheet:
    """Against time, or against the path where each scan's is given."""
    require_single_beams(scans)
    _one_for_each(scans, paths_m, "--path-m")
    rows: list[Row] = []
    curves = []
    for wavenumber in settings.intensity_wavenumbers:
        levels = [intensity(scan.spectrum, wavenumber) for scan in scans]
        shown = any(has_light(scan.spectrum, wavenumber) for scan in scans)
        shares = [percent(level, levels[0]) if shown else None for level in levels]
        curves.append(Curve(f"{wavenumber:g} cm⁻¹", paths_m or hours_since_first(scans), np.array(shares), "points"))
        rows += [
            {**scan.label, "wavenumber": wavenumber, "intensity": level, "percent_of_first": share}
            for scan, level, share in zip(scans, levels, shares, strict=True)
        ]
    conditions = [
        {
            **scan.label,
            "path_m": paths_m[number] if paths_m else None,
            "water_torr": None if (hpa := vapor_pressure_hpa(scan.air)) is None else hpa * TORR_PER_HPA,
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
    panels = [
        Panel("Return intensity", x_label, "% of the first scan", curves, {"limit": None if paths_m else low}),
        beams_panel({scan.name: scan.spectrum for scan in (scans[0], scans[-1])}),
    ]
    tables: Tables = {"intensities": rows, "scans": conditions}
    return Sheet("Return intensity (TO-16 9.3)", tables, panels, warnings, passed=not warnings)


def spurious_signal_sheet(
    setting: str, scans: Sequence[Scan], path: Scan | None, in_use: Spectrum | None, settings: QaSettings
) -> Sheet:
    """Stray light or black-body radiation, against a scan of the path and against the one that the site subtracts."""
    name, section = ("Stray light", "9.4") if setting == "stray_light" else ("Black-body radiation", "9.5")
    require_single_beams([*scans, path] if path else scans)
    rows: list[Row] = [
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
    panels = [beams_panel(beams), *([_share_panel(name, first, path.spectrum)] if path else [])]
    warnings = _spurious_warnings(setting, rows, in_use is not None)
    if path and brightness(first) > brightness(path.spectrum) / 2:
        warnings = [f"This is about as bright as {path.name}, so the beam still arrived, or the gains differ."]
    if path is None:
        warnings.append("No scan of the path was found to compare with. Name one with --against.")
    summary = {"against": path.name if path else None}
    return Sheet(f"{name} (TO-16 {section})", {"intensities": rows}, panels, warnings, summary)


def _spurious_warnings(setting: str, rows: Sequence[Row], in_use: bool) -> list[str]:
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


def _share_panel(name: str, spurious: Spectrum, path: Spectrum) -> Panel:
    centers = [float(x) for x in np.arange(path.first_wavenumber + 20, path.last_wavenumber - 20, 40)]
    centers = [center for center in centers if not any(low <= center <= high for low, high in OPAQUE)]
    shares = np.array([share_of_return_percent(spurious, path, center) for center in centers], float)
    return Panel(f"{name} against the true return", WAVENUMBER, "%", [Curve("", centers, shares, "points")])


def linearity_sheet(
    scans: Sequence[Scan], raw: Sequence[Spectrum], transmissions: Sequence[float], screens: bool, settings: QaSettings
) -> Sheet:
    """`raw` are the single beams with no correction. With `screens`, each scan has one like screen more in its beam."""
    require_single_beams(scans)
    _one_for_each(scans, transmissions, "--transmission")
    rows: list[Row] = [
        {
            **scan.label,
            "false_signal_percent": false_signal_percent(beam),
            "centerburst_loss_percent": percent(scan.spectrum.diagnostics.get("nonlinearity"), 1),
            "after_correction_percent": false_signal_percent(scan.spectrum),
            "clipped_points": _clipped(scan),
        }
        for scan, beam in zip(scans, raw, strict=True)
    ]
    limit = settings.max_nonlinearity_percent
    warnings = [
        f"{row['source']}: {row['after_correction_percent']:.2g} % of false signal is left below the detector's "
        "cutoff. Lengthen the path or close the iris."
        for row in rows
        if limit and (row["after_correction_percent"] or 0) > limit
    ]
    warnings += [f"{scan.name}: the converter is saturated. Lower the gain." for scan in scans if _clipped(scan)]
    tables, panels = {"scans": rows}, [_cutoff_panel(raw[0], scans[0].spectrum)]
    if transmissions or screens:
        tables["screens"] = steps = _screen_rows(scans, transmissions)
        errors = [Curve("", [100 * s["expected"] for s in steps], [s["error_percent"] for s in steps], "points")]
        panels.append(Panel("Screens", "expected transmission (%)", "error (%)", errors, {"linear": 0}))
        warnings += [
            f"{step['source']}: the signal is {step['error_percent']:+.1f} % off that of a linear response."
            for step in steps
            if abs(step["error_percent"]) > _SCREEN_TOLERANCE_PERCENT
        ]
    passed = not warnings
    if all(row["false_signal_percent"] is None for row in rows):
        warnings.append("The spectra hold nothing below the detector's cutoff, so only screens can test the response.")
    return Sheet("Linearity (TO-16 9.10)", tables, panels, warnings, passed=passed)


def _screen_rows(scans: Sequence[Scan], transmissions: Sequence[float]) -> list[Row]:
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


def _cutoff_panel(raw: Spectrum, corrected: Spectrum) -> Panel:
    region = dark_region(raw)
    curves = []
    for label, beam in {"as measured": raw, "corrected": corrected}.items():
        band = beam.band(region[0], 1.3 * region[1]) if region else slice(None)
        curves.append(
            Curve(label, beam.wavenumbers[band], 100 * beam.values[band] / np.nanpercentile(beam.values, 99.5))
        )
    spans = [region] if region else []
    return Panel("Below the detector's cutoff", WAVENUMBER, "% of the peak", curves, {"zero": 0}, spans)


def beams_panel(beams: dict[str, Spectrum]) -> Panel:
    brightest = max(beams.values(), key=brightness)
    last = float(np.max(brightest.wavenumbers[lit(brightest)], initial=0))
    bands = {name: beam.band(0, 1.05 * last) for name, beam in beams.items()}
    curves = [Curve(name, beam.wavenumbers[bands[name]], beam.values[bands[name]]) for name, beam in beams.items()]
    return Panel("Single beams", WAVENUMBER, "intensity", curves)


def line_panels(beam: Spectrum) -> list[Panel]:
    """The bands in which an engine or a leak shows in a background."""
    depth = optical_depth(beam)
    bands = {name: beam.band(*region) for name, region in {"CO and N2O": (2060, 2245), "CH4": (2900, 3110)}.items()}
    return [
        Panel(name, WAVENUMBER, "−log₁₀ intensity", [Curve("", beam.wavenumbers[band], depth[band])])
        for name, band in bands.items()
    ]


def _clipped(scan: Scan) -> int | None:
    return clipped_points(scan.measurement.y) if scan.measurement.kind == "interferogram" else None


def _one_for_each(scans: Sequence[Scan], values: Sequence[float], option: str) -> None:
    if values and len(values) != len(scans):
        raise UnusableError(f"{option} is given {len(values)} times for {len(scans)} scans. Give it once for each.")
