"""The control charts that need spectra (TO-16 9.2, 9.3, 9.9, 9.10 and 8.8). Each is the median over pairs of scans."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from statistics import median

from opftird.measurement import Spectrum
from opftird.qa.control import QaRow, Survey, judged
from opftird.qa.resolution import line_width
from opftird.site.qa_settings import QaSettings
from opftird.spectra.beam_checks import false_signal_percent, has_light, intensity, method_noise

CHECKS = ("noise", "return_intensity", "resolution", "shift", "nonlinearity")

Pairs = Sequence[tuple[Spectrum, Spectrum]]


def check_scans(now: datetime, pairs: Pairs, survey: Survey, limits: QaSettings) -> list[QaRow]:
    spectra = [second for _, second in pairs]
    rows = _noise(now, pairs, survey, limits) + _lines(now, spectra, survey, limits)
    if spectra[0].kind != "single_beam":
        return rows
    false_signal = QaRow(now, "nonlinearity", "", _middle(map(false_signal_percent, spectra)), "%")
    advice = "Lower the gain, or close the iris."
    return [
        *rows,
        *_intensity(now, spectra, survey, limits),
        judged(false_signal, advice, high=limits.max_nonlinearity_percent),
    ]


def _middle(values: Iterable[float | None]) -> float | None:
    """The median, if most of the scans gave a value."""
    given = list(values)
    known = [value for value in given if value is not None]
    return median(known) if 2 * len(known) > len(given) else None


def _charted(survey: Survey, row: QaRow) -> QaRow:
    return replace(row, usual=survey.usual(row), detail="The scans do not show it." if row.value is None else "")


def _noise(now: datetime, pairs: Pairs, survey: Survey, limits: QaSettings) -> list[QaRow]:
    rows = []
    for center in limits.noise_wavenumbers:
        rms = _middle(method_noise(*pair, center).rms_absorbance for pair in pairs)
        row = _charted(survey, QaRow(now, "noise", f"{center:g}", rms, "absorbance"))
        highs = (limits.max_noise_absorbance, (row.usual or 0) * (limits.max_noise_ratio or 0))
        advice = "Check the detector's cooling, the source and the alignment."
        rows.append(judged(row, advice, high=min(filter(None, highs), default=None)))
    stated = limits.max_noise_absorbance
    return rows if stated and any((row.value or 0) > stated for row in rows) else _by_majority(rows)


def _intensity(now: datetime, beams: Sequence[Spectrum], survey: Survey, limits: QaSettings) -> list[QaRow]:
    rows = []
    for wavenumber in limits.intensity_wavenumbers:
        level = _middle(intensity(beam, wavenumber) for beam in beams)
        row = QaRow(now, "return_intensity", f"{wavenumber:g}", level, "a.u.")
        # A band that never had light is not charted. One that has lost it must breach.
        if not survey.knows(row) and not any(has_light(beam, wavenumber) for beam in beams):
            row = replace(row, value=None)
        row = _charted(survey, row)
        low = row.usual * limits.min_return_percent / 100 if row.usual and limits.min_return_percent else None
        rows.append(judged(row, "Clean the retroreflector and the window, and check the alignment.", low))
    return rows


def _lines(now: datetime, spectra: Sequence[Spectrum], survey: Survey, limits: QaSettings) -> list[QaRow]:
    widths, shifts = [], []
    for wavenumber in limits.resolution_wavenumbers:
        lines = [None if (line := line_width(spectrum, wavenumber)).note else line for spectrum in spectra]
        width = _middle(line.fwhm_wavenumber if line else None for line in lines)
        found = _middle(line.found_wavenumber if line else None for line in lines)
        row = _charted(survey, QaRow(now, "resolution", f"{wavenumber:g}", width, "cm⁻¹"))
        most = limits.max_resolution_change_percent
        reach = row.usual * most / 100 if row.usual and most else None
        widths.append(_around_usual(row, reach, "Check the alignment, and then calibrate again."))
        ppm = found and 1e6 * (found / wavenumber - 1)
        row = _charted(survey, QaRow(now, "shift", f"{wavenumber:g}", ppm, "ppm"))
        shifts.append(_around_usual(row, limits.max_shift_ppm, "Check the laser, and then calibrate again."))
    return _by_majority(widths) + _by_majority(shifts)


def _around_usual(row: QaRow, reach: float | None, advice: str) -> QaRow:
    if row.usual is None or reach is None:
        return judged(row, advice)
    return judged(row, advice, row.usual - reach, row.usual + reach)


def _by_majority(rows: list[QaRow]) -> list[QaRow]:
    """A fault of the instrument shows at all wavenumbers. One that strays alone is overlaid by a gas."""
    statuses = [row.status for row in rows]
    if statuses.count("breach") >= statuses.count("ok"):
        return rows
    detail = "Only this wavenumber strays, so a gas probably absorbs there."
    return [replace(row, status="skipped", detail=detail) if row.status == "breach" else row for row in rows]
