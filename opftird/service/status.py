"""The content of `status.json`, which the page, the metrics and the registers show too."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import cast

from opftird.alarms.state import AlarmState, severity
from opftird.calibration.history import BackgroundEntry
from opftird.outputs.status import VERSION, InUse, StandingAlarm, Status, plain
from opftird.record import format_time
from opftird.recorder import Recorder
from opftird.records.codec import from_ms
from opftird.records.tally import Tally
from opftird.screening.reference import Reference
from opftird.service.instrument_clock import in_words
from opftird.site.settings import SiteSettings
from opftird.visits import Visit

AHEAD = timedelta(minutes=10)
NOISY_REFERENCE = (
    "the scans are steadily quieter than the screening reference, so the noise test lets too much pass. "
    "Run `opftird realign`."
)


@dataclass(frozen=True)
class Moment:
    """What only the running daemon knows."""

    now: datetime
    started: datetime
    state: str
    health_alarms: AlarmState
    warnings: Sequence[str]
    backlog: int
    visit: Visit | None
    disk_free_mb: float | None
    notices_waiting: int
    background: BackgroundEntry | None


def make_status(site: SiteSettings, recorder: Recorder | None, moment: Moment) -> Status:
    tally, of_records = (recorder.writer.tally, recorder.alarms.state) if recorder else (Tally(), AlarmState())
    reference, background, now = recorder.reference if recorder else None, moment.background, moment.now
    calibration = recorder.pipeline.calibration if recorder and recorder.pipeline else None
    alarms = sorted(_standing(moment.health_alarms) + _standing(of_records), key=lambda alarm: alarm["severity"])
    noisy = [NOISY_REFERENCE] if recorder and recorder.reference_is_noisy else []
    doubts = _doubts(tally.last_ms, reference, site.screening.max_reference_age_days, now)
    warnings, recent = list(dict.fromkeys([*moment.warnings, *doubts, *noisy])), of_records.memory.get("rejected", "")
    level = alarms[0]["severity"] if alarms else "warning" if warnings or moment.visit else "ok"
    status: Status = {
        "version": VERSION,
        "site": site.site.name,
        "state": moment.state,
        "level": "critical" if moment.state == "stopped" else level,
        "updated_utc": format_time(now),
        "started_utc": format_time(moment.started),
        "pid": os.getpid(),
        "alarms": alarms,
        "warnings": warnings,
        "maintenance": moment.visit.to_json() if moment.visit else None,
        "backlog": moment.backlog,
        "last_record": tally.last_record,
        "last_accepted": tally.last_accepted,
        "counts": {"accepted": tally.accepted, "rejected": tally.rejected, "reasons": tally.reasons},
        "rejection_rate": recent.count("1") / len(recent) if recent else None,
        "reference": _in_use(reference.source, reference.time_utc, now) if reference else None,
        "background": _in_use(background.name, background.taken_utc or background.first_used_utc, now)
        if background
        else None,
        "calibration": _in_use(calibration.identity, calibration.made_utc, now) if calibration else None,
        "disk_free_mb": None if moment.disk_free_mb is None else round(moment.disk_free_mb),
        "notices_waiting": moment.notices_waiting,
        "no_data_minutes": site.alarms.no_data_minutes,
        "gases": {
            name: {"alarm_ppm": gas.alarm_ppm, "warning_ppm": gas.warning_ppm, "alarm_on": gas.alarm_on}
            for name, gas in site.gases.items()
        },
        "vapors": list(site.vapors),
        "screening": {
            name: getattr(site.screening, name) if site.screening.enabled else None
            for name in ("min_centerburst_v", "max_centerburst_v", "min_signal_percent", "max_nli")
        },
    }
    return cast(Status, plain(status))  # A copy too, which other threads may read.


def _standing(state: AlarmState) -> list[StandingAlarm]:
    return [
        {"alarm": alarm, "severity": severity(alarm), "since_utc": held["since_utc"], "detail": held["detail"]}
        for alarm, held in state.active.items()
    ]


def _in_use(name: str, time: datetime | None, now: datetime) -> InUse | None:
    if time is None:
        return None
    return {"name": name, "time_utc": format_time(time), "age_days": round((now - time) / timedelta(days=1), 3)}


def _doubts(last_ms: int | None, reference: Reference | None, limit_days: float | None, now: datetime) -> Iterator[str]:
    if last_ms is None:
        return
    if from_ms(last_ms) > now + AHEAD:
        offset = in_words(from_ms(last_ms) - now)
        yield f"the last record lies in the future, by {offset}. Check both clocks, and site.timezone."
    # Against the last scan and not the clock, so that working off old files raises no doubt.
    if (
        limit_days
        and reference
        and reference.time_utc
        and from_ms(last_ms) - reference.time_utc > timedelta(limit_days)
    ):
        yield f"the screening reference is over {limit_days:g} days old. Check the alignment; run `opftird realign`."
