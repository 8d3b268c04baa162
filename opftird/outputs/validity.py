"""Whether the latest value may be acted on. The page, the registers and the metrics all ask here."""

import enum
import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from opftird.outputs.status import STALE_AFTER_S

Status = Mapping[str, Any]

DEFAULT_OLD_MINUTES = 10.0


class Doubt(enum.IntFlag):
    """These are bits of a Modbus register, so their values are fixed."""

    NO_VALUE = 1
    OLD = 2
    MAINTENANCE = 4
    FLAGGED = 8
    NOT_RUNNING = 16


def age_s(record: Status | None, now: datetime) -> float:
    return (now - datetime.fromisoformat(record["time_utc"])).total_seconds() if record else math.inf


def record_doubts(status: Status, now: datetime) -> Doubt:
    """Of the last accepted record as a whole. A time far in the future is as little proof of news as an old one."""
    record = status["last_accepted"]
    silent_s = (now - datetime.fromisoformat(status["updated_utc"])).total_seconds()
    found = {
        Doubt.NO_VALUE: record is None,
        Doubt.OLD: record and abs(age_s(record, now)) > 60 * (status["no_data_minutes"] or DEFAULT_OLD_MINUTES),
        Doubt.MAINTENANCE: status["maintenance"] or (record and "maintenance" in record["flags"]),
        Doubt.NOT_RUNNING: status["state"] == "stopped" or abs(silent_s) > STALE_AFTER_S,
    }
    return Doubt(sum(doubt for doubt, applies in found.items() if applies))


def latest_gas(status: Status, gas: str, now: datetime) -> tuple[Status, Doubt]:
    """Its `ppm`, `sd_ppm` and `flags` in the last accepted record. It is valid if there is no doubt."""
    value = _latest(status, "gases", gas) or {"ppm": None, "sd_ppm": None, "flags": []}
    doubts = record_doubts(status, now) | (Doubt.NO_VALUE if value["ppm"] is None else 0)
    return value, doubts | (Doubt.FLAGGED if set(value["flags"]) - {"below_detection"} else 0)


def latest_vapor(status: Status, vapor: str, now: datetime) -> tuple[Status, Doubt]:
    """Its `score` and whether it is `present`."""
    verdict = _latest(status, "vapors", vapor) or {"score": None, "present": None}
    return verdict, record_doubts(status, now) | (Doubt.NO_VALUE if verdict["present"] is None else 0)


def alarm_level(status: Status, name: str) -> int:
    """2 while the alarm of a gas or vapor stands, 1 for its warning, else 0."""
    standing = {alarm["alarm"] for alarm in status["alarms"]}
    return 2 if standing & {f"{name}_high", f"{name}_present"} else int(f"{name}_warning" in standing)


def _latest(status: Status, kind: str, name: str) -> Status | None:
    return status["last_accepted"][kind].get(name) if status["last_accepted"] else None
