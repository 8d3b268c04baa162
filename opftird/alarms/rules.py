"""The alarms that records and averages raise. The same records in the same order always give the same events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from opftird.alarms.settings import AlarmSettings, GasAlarmSettings, VaporAlarmSettings
from opftird.alarms.state import AlarmState
from opftird.record import GasValue, Record, format_time

RECOVERY_RECORDS = 3
"""Good records in a row that clear an alarm which has no level to fall below."""
QA_GASES = {"qa_n2o": ["N2O"], "qa_ch4": ["CH4"]}
RATE_CLEARS_AT = 0.7
"""The share of its limit at which the alarm on the rejection rate clears."""
MOST_LATE_RECORDS = 60
"""After so many in a row, records from before an alarm are not late files: a clock was set back."""


@dataclass(frozen=True)
class Rules:
    alarms: AlarmSettings
    gases: Mapping[str, GasAlarmSettings]
    vapors: Mapping[str, VaporAlarmSettings]
    has_weather: bool = False
    has_qa: bool = False

    def watches(self, alarm: str) -> bool:
        """Whether these settings could ever clear an alarm that earlier ones raised."""
        name, _, kind = alarm.rpartition("_")
        if alarm.startswith("qa_"):
            return self.has_qa and all(gas in self.gases for gas in QA_GASES.get(alarm, ()))
        if alarm.startswith("unexpected_"):
            return self.alarms.unexpected_gas
        if alarm.startswith("model_"):
            return alarm.removeprefix("model_") in (*self.gases, *self.vapors)
        if kind in ("high", "warning"):
            return name in self.gases and kind in _levels(self.gases[name])
        if kind == "present":
            return name in self.vapors and self.vapors[name].alarm_scans is not None
        limits = {
            "consecutive_rejections": self.alarms.consecutive_rejections,
            "rejection_rate": self.alarms.rejection_rate_percent,
            "no_weather": self.has_weather and self.alarms.no_weather_records,
            "low_disk": self.alarms.low_disk_mb,
        }
        return bool(limits.get(alarm, True))


def judge_record(
    panel: AlarmState, rules: Rules, record: Record, faults: Mapping[str, str], weather_fault: str = ""
) -> None:
    """`faults` says why a gas or vapor has no value. A record from a service visit changes nothing."""
    if "maintenance" in record.flags:
        return
    _judge_rejections(panel, rules.alarms, record)
    if not record.accepted:
        return
    for gas, settings in rules.gases.items():
        value = record.gases.get(gas, GasValue(None, None))
        _judge_model(panel, record, gas, value.ppm is None, faults.get(gas) or " ".join(value.flags))
        if settings.alarm_on == "record":
            _judge_levels(panel, rules, gas, value, record.time_utc, f"in {record.source}")
    for vapor, vapor_settings in rules.vapors.items():
        _judge_model(panel, record, vapor, vapor not in record.vapors, faults.get(vapor, ""))
        _judge_vapor(panel, vapor, vapor_settings, record)
    if rules.alarms.unexpected_gas:
        _judge_unexpected(panel, record)
    if rules.has_weather and rules.alarms.no_weather_records:
        _judge_weather(panel, rules.alarms.no_weather_records, record, weather_fault)


def judge_average(panel: AlarmState, rules: Rules, gas: str, value: GasValue, start: datetime, end: datetime) -> None:
    place = f"as the {rules.gases[gas].alarm_on} average from {format_time(start)}"
    _judge_levels(panel, rules, gas, value, end, place)


def _levels(settings: GasAlarmSettings) -> dict[str, float]:
    levels = {"warning": settings.warning_ppm, "high": settings.alarm_ppm}
    return {kind: ppm for kind, ppm in levels.items() if ppm is not None}


def _judge_levels(panel: AlarmState, rules: Rules, gas: str, value: GasValue, time: datetime, place: str) -> None:
    if value.ppm is None:
        return
    settings = rules.gases[gas]
    needed = rules.alarms.clear_after_records if settings.alarm_on == "record" else 1
    for kind, level_ppm in _levels(settings).items():
        alarm, clear_ppm = f"{gas}_{kind}", level_ppm * (1 - rules.alarms.hysteresis_percent / 100)
        if value.ppm > level_ppm:
            detail = f"{gas} is {value.ppm:.4g} ppm {place}, over {level_ppm:g}{_doubts(value.flags)}"
            _hold(panel, alarm, time, detail)
        elif _is_over(panel, alarm, time, value.ppm <= clear_ppm, needed):
            panel.clear(alarm, time, f"{gas} is {value.ppm:.4g} ppm {place}, under {clear_ppm:g}{_doubts(value.flags)}")


def _doubts(flags: Sequence[str]) -> str:
    doubts = [flag for flag in flags if flag != "below_detection"]
    return f" (flagged {' '.join(doubts)})" if doubts else ""


def _hold(panel: AlarmState, alarm: str, time: datetime, detail: str) -> None:
    """Raise an alarm, or note that its cause goes on."""
    panel.raise_(alarm, time, detail)
    state = panel.active[alarm]
    seen = time.timestamp()
    state.update(seen=max(state.get("seen", seen), seen), good=0)


def _is_over(panel: AlarmState, alarm: str, time: datetime, good: bool, needed: int) -> bool:
    """Count good records toward clearing. A late file says nothing about the air since the cause was last seen."""
    state = panel.active.get(alarm)
    if state is None:
        return False
    late = time.timestamp() < state.get("seen", 0)
    state["late"] = state.get("late", 0) + 1 if late else 0
    if 0 < state["late"] <= MOST_LATE_RECORDS:
        return False
    state["good"] = state.get("good", 0) + 1 if good else 0
    return bool(state["good"] >= needed)


def _recent(panel: AlarmState, name: str, outcome: bool, length: int) -> str:
    """The last outcomes, as a string of 0 and 1."""
    recent: str = (panel.memory.get(name, "") + str(int(outcome)))[-length:]
    panel.memory[name] = recent
    return recent


def _streak(panel: AlarmState, name: str, bad: bool) -> int:
    """How many records in a row were bad; negative, how many were good."""
    before: int = panel.memory.get(name, 0)
    panel.memory[name] = streak = max(before, 0) + 1 if bad else min(before, 0) - 1
    return streak


def _judge_rejections(panel: AlarmState, settings: AlarmSettings, record: Record) -> None:
    time, streak = record.time_utc, _streak(panel, "rejections", not record.accepted)
    cause = record.detail
    if settings.consecutive_rejections and streak >= settings.consecutive_rejections:
        panel.raise_("consecutive_rejections", time, f"{streak} scans in a row were rejected, the last as: {cause}")
    elif streak <= -RECOVERY_RECORDS:
        panel.clear("consecutive_rejections", time, f"{-streak} scans in a row were accepted")

    recent = _recent(panel, "rejected", not record.accepted, settings.rejection_rate_scans)
    if settings.rejection_rate_percent and len(recent) == settings.rejection_rate_scans:
        percent = 100 * recent.count("1") / len(recent)
        detail = f"{percent:.0f} % of the last {len(recent)} scans were rejected"
        if percent > settings.rejection_rate_percent:
            panel.raise_("rejection_rate", time, f"{detail}, over {settings.rejection_rate_percent:g} %")
        elif percent <= RATE_CLEARS_AT * settings.rejection_rate_percent:
            panel.clear("rejection_rate", time, detail)


def _judge_model(panel: AlarmState, record: Record, name: str, failed: bool, cause: str) -> None:
    alarm = f"model_{name}"
    streak = _streak(panel, alarm, failed)
    if streak >= RECOVERY_RECORDS:
        panel.raise_(alarm, record.time_utc, f"{name} has no value in {streak} records in a row: {cause}")
    elif streak <= -RECOVERY_RECORDS:
        panel.clear(alarm, record.time_utc, f"{name} has values again")


def _judge_vapor(panel: AlarmState, vapor: str, settings: VaporAlarmSettings, record: Record) -> None:
    if settings.alarm_scans is None or vapor not in record.vapors:
        return
    alarm = f"{vapor}_present"
    recent = _recent(panel, alarm, record.vapors[vapor].present, settings.of_last_scans)
    count = recent.count("1")
    if count >= settings.alarm_scans:
        _hold(panel, alarm, record.time_utc, f"{vapor} shows in {count} of the last {len(recent)} scans")
    elif _is_over(panel, alarm, record.time_utc, count == 0, 1):
        panel.clear(alarm, record.time_utc, f"{vapor} shows in none of the last {len(recent)} scans")


def _judge_unexpected(panel: AlarmState, record: Record) -> None:
    found = {f"unexpected_{gas}": (gas, ppm) for gas, ppm in record.unexpected_ppm.items()}
    for alarm, (gas, ppm) in found.items():
        _hold(panel, alarm, record.time_utc, f"{gas}, which is not listed, is {ppm:.3g} ppm in {record.source}")
    for alarm in [alarm for alarm in panel.active if alarm.startswith("unexpected_") and alarm not in found]:
        if _is_over(panel, alarm, record.time_utc, True, RECOVERY_RECORDS):
            panel.clear(alarm, record.time_utc, f"not found in {RECOVERY_RECORDS} records in a row")


def _judge_weather(panel: AlarmState, limit: int, record: Record, cause: str) -> None:
    # A station without a barometer is a choice, and its records are flagged. One that falls silent is a fault.
    air = record.air
    streak = _streak(panel, "no_weather", air is not None and not (air.temperature_measured or air.pressure_measured))
    if streak >= limit:
        detail = f"{streak} records in a row fell back on the site's defaults. {cause}"
        panel.raise_("no_weather", record.time_utc, detail.strip())
    elif streak <= -RECOVERY_RECORDS:
        panel.clear("no_weather", record.time_utc, "the records have measured weather again")
