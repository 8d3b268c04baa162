"""The quality control that the daemon runs on its own recent records and scans."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime

from opftird.calibration.history import read_history
from opftird.durable import read_dataclass, write_dataclass
from opftird.errors import OpftirdError
from opftird.measurement import Measurement, Spectrum
from opftird.qa import record_checks, scan_checks
from opftird.qa.control import QaRow, Survey, judged
from opftird.qa.scan import alike
from opftird.record import Record
from opftird.scans import preparation_for
from opftird.site.settings import SiteSettings
from opftird.spectra.beam_checks import own_spacing
from opftird.spectra.prepare import prepare

SURVEY_FILE = "qa_usual.json"
SURVEY_VERSION = 1
NOT_AMBIENT = frozenset({"qa_cell", "maintenance"})

_PAIRS = 9

LoadScan = Callable[[Record], Measurement | None]


def check_quality(
    site: SiteSettings,
    records: Sequence[Record],
    load_scan: LoadScan,
    reference_utc: datetime | None = None,
    calibration_identity: str = "",
) -> list[QaRow]:
    """One row for each control chart, dated at the newest of the records, which are in order of time.

    The usual values start anew with `reference_utc`, the time of the screening reference.
    """
    ambient = [record for record in records if NOT_AMBIENT.isdisjoint(record.flags)]
    if not ambient:
        return []
    now = records[-1].time_utc
    rows = record_checks.check_records(now, ambient, site.qa)
    rows += _check_scans(site, now, _load_pairs(site, ambient, load_scan), reference_utc)
    return rows + _check_background(site, now, calibration_identity)


def _load_pairs(site: SiteSettings, records: Sequence[Record], load_scan: LoadScan) -> list[tuple[Spectrum, Spectrum]]:
    """Single beams of neighbours, spread over the window so that an hour of fog does not speak for the day."""
    preparation, pairs = preparation_for(site), []
    for neighbour in record_checks.calm_pairs(records, _PAIRS):
        with suppress(OSError, OpftirdError):
            first, second = map(load_scan, neighbour)
            if first is not None and second is not None:
                pairs.append((prepare(preparation, first), prepare(preparation, second)))
    return [pair for pair in pairs if all(alike(spectrum, pairs[0][1]) for spectrum in pair)]


def _check_scans(
    site: SiteSettings, now: datetime, pairs: Sequence[tuple[Spectrum, Spectrum]], reference_utc: datetime | None
) -> list[QaRow]:
    if not pairs:
        detail = "The archive holds no two accepted scans in a row from this period."
        return [QaRow(now, check, "", detail=detail) for check in scan_checks.CHECKS]
    newest, path = pairs[0][1], site.output.directory / SURVEY_FILE
    since = f"{reference_utc and reference_utc.isoformat()} {newest.line_shape.apodization} {own_spacing(newest):.2g}"
    stored = read_dataclass(path, SURVEY_VERSION, Survey)
    survey = stored if stored.since == since else Survey(since)
    rows = scan_checks.check_scans(now, pairs, survey, site.qa)
    if (survey := survey.with_rows(rows)) != stored:
        # A full disk has its own alarm, and must not hide a breach.
        with suppress(OSError):
            write_dataclass(path, SURVEY_VERSION, survey)
    return rows


def _check_background(site: SiteSettings, now: datetime, identity: str) -> list[QaRow]:
    history = read_history(site.output.directory)
    entry = history.backgrounds[-1] if history.backgrounds and site.spectrum.background else None
    digest, calibration = entry.digest if entry else "", identity.partition(" ")[0].partition("+")[0]
    if not site.gases or not (entry or history.corrections):
        return []
    bias = history.correction_for(digest, calibration)
    faults = entry.faults if entry and not (bias and set(site.gases) <= set(bias.gases)) else []
    if calibration and history.lapsed(digest, calibration):
        faults.append("The bias correction has lapsed. Run `opftird qa bias` with --save or --withdraw.")
    name, detail = entry.name if entry else "", " ".join(faults)
    rows = [QaRow(now, "background", name, len(faults), "faults", None, None, 0, "breach" if faults else "ok", detail)]
    if entry:
        age = QaRow(now, "background_age", name, max(entry.age_days(now), 0), "days")
        rows.append(judged(age, "Take a new background.", high=site.qa.max_background_age_days))
    return rows
