"""The procedures that look at the detail of a spectrum: TO-16 9.2, 9.9 and 8.8."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np

from opftird.atmosphere.library import open_library
from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.qa.result import WAVENUMBER, ProcedureResult, Subplot, TableRow, Trace
from opftird.qa.scans import PreparedScan, hours_since_first, require, require_alike, series_warnings
from opftird.quantify.columns import computed_air, shift_ppm
from opftird.site.qa_settings import QaSettings
from opftird.spectra.beam_checks import (
    LineWidth,
    line_profile,
    line_width,
    method_noise,
    noise_trace,
    own_spacing,
    pooled_rms,
)

FINE_ZERO_FILL = 8
"""For noise and resolution: so fine a grid has a point close to each of the instrument's own."""


def noise(scans: Sequence[PreparedScan], settings: QaSettings) -> ProcedureResult:
    require(scans, 2, "The noise")
    require_alike(scans)
    warnings = series_warnings(scans, 2)
    first, second = scans[0].spectrum, scans[1].spectrum
    if first.line_shape.max_opd_cm is None:
        warnings.append("The files' own spacing is used. If they are zero-filled, set instrument.max_opd_cm.")
    regions: list[TableRow] = []
    pairs: list[TableRow] = []
    subplots = []
    for center in settings.noise_wavenumbers:
        noises = [method_noise(one.spectrum, other.spectrum, center) for one, other in pairwise(scans)]
        regions.append(asdict(noises[0]) | {"all_pairs_rms_absorbance": pooled_rms(noises)})
        pairs += [scan.label | asdict(noise) for scan, noise in zip(scans[1:], noises, strict=True)]
        x, residual = noise_trace(first, second, center)
        if residual is None:
            warnings.append(f"No light arrives at {center:g} cm⁻¹. Choose another region in qa.noise_wavenumbers.")
        else:
            levels = {"rms": noises[0].rms_absorbance}
            subplots.append(
                Subplot(f"Around {center:g} cm⁻¹", WAVENUMBER, "absorbance", [Trace("", x, residual)], levels)
            )
    if not subplots:
        raise UnusableError(f"{scans[0].name}: no light in any region of qa.noise_wavenumbers. Choose others.")
    limit = settings.max_noise_absorbance
    over = [
        f"The noise from {row['from_wavenumber']:.0f} to {row['to_wavenumber']:.0f} cm⁻¹ is over {limit:g}."
        for row in regions
        if limit and (row["rms_absorbance"] or 0) > limit
    ]
    tables = {"regions": regions} | ({"pairs": pairs} if len(scans) > 2 else {})
    summary = {"spacing_wavenumber": own_spacing(first)}
    return ProcedureResult("Method noise (TO-16 9.2)", tables, subplots, warnings + over, summary, passed=not over)


def _median_width(spectra: Sequence[Spectrum], wavenumber: float) -> LineWidth:
    """The middle one of a line's widths in several spectra, by preference among those with nothing against them."""
    widths = [line_width(spectrum, wavenumber) for spectrum in spectra]
    measured = [width for width in widths if width.fwhm_wavenumber]
    best = [width for width in measured if not width.note] or measured or widths
    return sorted(best, key=lambda width: width.fwhm_wavenumber or 0)[len(best) // 2]


def resolution(scans: Sequence[PreparedScan], settings: QaSettings) -> ProcedureResult:
    require_alike(scans)
    spectra = [scan.spectrum for scan in scans]
    lines = [_median_width(spectra, wavenumber) for wavenumber in settings.resolution_wavenumbers]
    measured = [line for line in lines if line.fwhm_wavenumber]
    if not measured:
        raise UnusableError(
            f"{scans[0].name}: none of the lines in qa.resolution_wavenumbers shows. Use a scan of the full path."
        )
    subplots = [
        Subplot(
            f"{line.wavenumber:g} cm⁻¹: {line.fwhm_wavenumber:.3f} cm⁻¹ wide {line.note}",
            WAVENUMBER,
            "absorbance",
            [Trace("", *profile)],
            {"half height": (line.peak_absorbance or 0) / 2},
        )
        for line in measured
        if (profile := line_profile(spectra[0], line.wavenumber))
    ]
    warnings = [f"The line at {line.wavenumber:g} cm⁻¹ is no measure here: {line.note}." for line in lines if line.note]
    sound = [line.fwhm_wavenumber for line in measured if line.fwhm_wavenumber and not line.note]
    summary = {"resolution_wavenumber": median(sound) if sound else None}
    return ProcedureResult(
        "Resolution (TO-16 9.9)", {"lines": [asdict(line) for line in measured]}, subplots, warnings, summary
    )


def shift(scans: Sequence[PreparedScan], library_dir: Path, path_m: float | None) -> ProcedureResult:
    """Each scan against the first, and against a spectrum of the air where the library and the path give one."""
    computed = None
    if path_m is not None and library_dir.is_dir():
        computed = computed_air(open_library(library_dir), scans[0].spectrum, scans[0].air, path_m)
    references = {"from_first_ppm": scans[0].spectrum} | ({"from_library_ppm": computed} if computed else {})
    shifts = {key: [shift_ppm(scan.spectrum, reference) for scan in scans] for key, reference in references.items()}
    rows = [
        scan.label | {"from_library_ppm": None} | {key: found[number] for key, found in shifts.items()}
        for number, scan in enumerate(scans)
    ]
    warnings = [
        f"{scan.name}: its lines are too few, or too far off, to give a shift."
        for number, scan in enumerate(scans)
        if any(found[number] is None for found in shifts.values())
    ]
    traces = [Trace(key, hours_since_first(scans), np.array(found), "points") for key, found in shifts.items()]
    subplot = Subplot("Shift of the wavenumber scale", "hours after the first scan", "ppm", traces)
    return ProcedureResult("Spectral shift (TO-16 8.8)", {"scans": rows}, [subplot], warnings)
