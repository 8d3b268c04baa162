"""The control charts of the instrument's state, which every record carries, and of the air's own standards."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from statistics import median

from opftird.measurement import Spectrum
from opftird.qa.control import QaRow, UsualValues, judged
from opftird.qa.record_checks import FEWEST_RECORDS
from opftird.quantify.calibration import Calibration
from opftird.quantify.standards import measure_standards
from opftird.record import Air, Record
from opftird.site.qa_settings import QaSettings

_CHANGES = {
    "stray_light": (
        "stray_light_changed",
        "The stray light is not what it was at the calibration, as after a change of gain or with a dirty window. The "
        "values allow for it. Clean the window, take a new stray-light scan, and calibrate again.",
    ),
    "line_shape": (
        "line_shape_changed",
        "The lines are drawn wider or narrower than at the calibration. The values allow for it. Align the "
        "interferometer, or calibrate again.",
    ),
    "fringes": (
        "new_fringes",
        "There are new fringes in the spectrum. The values allow for them. Look for a window or filter that was "
        "changed or has turned square to the beam, or calibrate again.",
    ),
    "hum": (
        "hum",
        "Electrical hum puts a spike among the gases' lines. The values allow for it. Check the grounding, and the "
        "shield of the detector's cable.",
    ),
    "weather": (
        "weather_contradicted",
        "The lines disagree with the temperature or the pressure. Check the barometer, the thermometer's sun shield, "
        "site.pressure_hpa and site.elevation_m.",
    ),
}
"""For each check, the flag that it counts and what a technician is told."""
_CHARTS = {
    "stray_light_scale": ("stray_light", "scale", ""),
    "line_width_percent": ("line_shape", "width", "%"),
    "shift_per_million": ("line_shape", "shift", "ppm"),
    "fringe_percent": ("fringes", "size", "%"),
    "hum_percent": ("hum", "size", "%"),
    "lines_pressure_hpa": ("weather", "pressure of the lines", "hPa"),
}
_HARMLESS_STRAY_PERCENT = 0.5
"""A share may double from next to nothing. Less than this is within what the detector's non-linearity leaves."""


def check_instrument(now: datetime, records: Sequence[Record], usual: UsualValues, limits: QaSettings) -> list[QaRow]:
    """No rows for what the records do not show, as those of the first release."""
    rows = []
    if (share := _median(records, "stray_light_percent")) is not None:
        rows.append(_stray_light(QaRow(now, "stray_light", "share", share, "%"), usual, limits))
    for name, (check, subject, unit) in _CHARTS.items():
        if (value := _median(records, name)) is not None:
            rows.append(QaRow(now, check, subject, value, unit, status="ok"))
    measured = [record for record in records if record.gases]
    for check in dict.fromkeys(row.check for row in rows):
        flag, advice = _CHANGES[check]
        percent = 100 * sum(flag in record.flags for record in measured) / len(measured)
        rows.append(judged(QaRow(now, check, "records flagged", percent, "%"), advice, high=limits.max_changed_percent))
    return rows


def _median(records: Sequence[Record], name: str) -> float | None:
    values = [record.diagnostics[name] for record in records if name in record.diagnostics]
    return median(values) if len(values) >= FEWEST_RECORDS else None


def _stray_light(row: QaRow, usual: UsualValues, limits: QaSettings) -> QaRow:
    row = usual.charted(row)
    if not limits.max_stray_light_ratio or row.value is None or row.usual is None:
        return judged(row, "")
    since, ratio = usual.first_utc(row), row.value / max(row.usual, 1e-9)
    growth = "doubled" if round(ratio) == 2 else f"risen from {row.usual:.2g} to {row.value:.2g} %"
    advice = f"Stray light has {growth} since {since.day} {since:%B}: clean the window, or take a new stray-light scan."
    return judged(row, advice, high=max(limits.max_stray_light_ratio * row.usual, row.usual + _HARMLESS_STRAY_PERCENT))


def check_standards(
    now: datetime, calibration: Calibration, scans: Iterable[tuple[Spectrum, Air]], limits: QaSettings
) -> list[QaRow]:
    """The air's own N2O and CH4, whether or not they are listed."""
    model = calibration.standards or calibration.fit
    if not model or not (found := measure_standards(model, scans, limits.ambient_n2o_ppm)):
        return []
    most = limits.max_n2o_deviation_percent
    fault = found.fault(model.path_length_m, most / 100) if most else None
    low, high = (100 - most, 100 + most) if most else (None, None)
    return [
        QaRow(now, "standards", "N2O", 100 * found.n2o, "%", None, low, high, "breach" if fault else "ok", fault or ""),
        QaRow(now, "standards", "CH4", 100 * found.ch4, "%", status="ok"),
    ]
