"""The content of `status.json`, which the page, the metrics and the registers show too."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from opftird.alarms.panel import Panel, severity
from opftird.calibration.backgrounds import background_in_use
from opftird.errors import OpftirdError
from opftird.outputs.status import VERSION, plain
from opftird.pipeline import Pipeline
from opftird.record import format_time
from opftird.service.books import Books
from opftird.service.plan import Plan
from opftird.service.tally import Tally
from opftird.visits import Visit

AHEAD = timedelta(minutes=10)

Status = dict[str, Any]


@dataclass(frozen=True)
class Moment:
    """What only the running daemon knows."""

    now: datetime
    started: datetime
    state: str
    clock_alarms: Panel
    warnings: Sequence[str]
    backlog: int
    visit: Visit | None
    disk_free_mb: float | None
    notices_waiting: int


def booked_status(books: Books | None) -> Status:
    """The part that comes from the ledger. Take it after a commit, and it holds nothing that could yet be undone."""
    tally, panel = (books.tally, books.panel) if books else (Tally(), Panel())
    recent = panel.memory.get("rejected", "")
    reference = books and books.reference
    return {
        "alarms": _alarms(panel),
        "last_record": tally.last_record,
        "last_accepted": tally.last_accepted,
        "counts": {"accepted": tally.accepted, "rejected": tally.rejected, "reasons": dict(tally.reasons)},
        "rejection_rate": recent.count("1") / len(recent) if recent else None,
        "reference": _dated(reference.source, reference.time_utc) if reference else None,
    }


def pipeline_status(plan: Plan, pipeline: Pipeline | None) -> Status:
    """The part that changes only with the settings or the calibration."""
    calibration = pipeline.calibration if pipeline else None
    try:
        background = background_in_use(plan.directory) if plan.site.spectrum.background else None
    except OpftirdError:
        background = None
    return {
        "background": background and _dated(background.name, background.taken_utc or background.first_used_utc),
        "calibration": calibration and _dated(calibration.identity, calibration.made_utc),
    }


def make_status(plan: Plan, moment: Moment, booked: Status, of_pipeline: Status) -> Status:
    site, parts = plan.site, booked | of_pipeline
    for name in ("reference", "background", "calibration"):
        if parts[name]:
            age = moment.now - datetime.fromisoformat(parts[name]["time_utc"])
            parts[name] = parts[name] | {"age_days": round(age / timedelta(days=1), 3)}
    alarms = sorted(_alarms(moment.clock_alarms) + parts.pop("alarms"), key=lambda alarm: alarm["severity"])
    warnings = list(dict.fromkeys([*moment.warnings, *_doubts(plan, parts, moment.now)]))
    level = "warning" if warnings or moment.visit else "ok"
    status = {
        "version": VERSION,
        "site": site.site.name,
        "state": moment.state,
        "level": "critical" if moment.state == "stopped" else alarms[0]["severity"] if alarms else level,
        "updated_utc": format_time(moment.now),
        "started_utc": format_time(moment.started),
        "pid": os.getpid(),
        "alarms": alarms,
        "warnings": warnings,
        "maintenance": moment.visit and moment.visit.to_json(),
        "backlog": moment.backlog,
        **parts,
        "disk_free_mb": moment.disk_free_mb and round(moment.disk_free_mb),
        "notices_waiting": moment.notices_waiting,
        "no_data_minutes": site.alarms.no_data_minutes,
        "gases": {
            name: {"alarm_ppm": gas.alarm_ppm, "warning_ppm": gas.warning_ppm, "alarm_on": gas.alarm_on}
            for name, gas in site.gases.items()
        },
        "vapors": list(site.vapors),
        "screening": {
            name: getattr(site.screening, name) if site.screening.enabled else None
            for name in ("min_centerburst_v", "max_centerburst_v", "max_nli")
        },
    }
    return dict(plain(status))


def _alarms(panel: Panel) -> list[Status]:
    return [
        {"alarm": alarm, "severity": severity(alarm), "since_utc": state["since_utc"], "detail": state["detail"]}
        for alarm, state in panel.active.items()
    ]


def _dated(name: str, time: datetime | None) -> Status | None:
    return {"name": name, "time_utc": format_time(time)} if time else None


def _doubts(plan: Plan, parts: Status, now: datetime) -> Iterator[str]:
    if not (last := parts["last_record"]):
        return
    last_time = datetime.fromisoformat(last["time_utc"])
    if last_time > now + AHEAD:
        yield "the last record lies in the future. Check both clocks, and site.timezone."
    # Against the last scan and not the clock, so that working off old files raises no doubt.
    limit_days, reference = plan.site.screening.max_reference_age_days, parts["reference"]
    if limit_days and reference and last_time - datetime.fromisoformat(reference["time_utc"]) > timedelta(limit_days):
        yield f"the screening reference is over {limit_days:g} days old. Check the alignment; run `opftird realign`."
