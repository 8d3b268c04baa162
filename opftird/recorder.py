"""One path's pipeline, screening reference, averages and alarms. The daemon and `reprocess` both feed it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from opftird.alarms.rules import Rules, judge_average, judge_record
from opftird.alarms.state import HEALTH_ALARMS, AlarmState
from opftird.durable import read_document, write_document
from opftird.errors import OpftirdError
from opftird.measurement import Measurement
from opftird.pipeline import Outcome, Pipeline, Task, process
from opftird.record import Air, AlarmEvent, GasValue, Record
from opftird.records.codec import from_ms, to_ms
from opftird.records.tables import PERIOD_MS
from opftird.records.writer import RecordWriter
from opftird.screening.reference import Reference
from opftird.visits import Visit

REFERENCE_COPY = "reference.json"
"""For the day that the ledger is lost."""
REFERENCE_COPY_VERSION = 1


class Recorded(NamedTuple):
    key: str
    record: Record
    faults: Mapping[str, str]
    """Why a gas or vapor has no value."""
    weather_fault: str


class Remark(NamedTuple):
    """A line for the log."""

    level: str
    event: str
    fields: Mapping[str, object]


class Recorder:
    """It works in memory. `judge` hands all to the writer, and that lasts from the writer's next commit."""

    def __init__(self, writer: RecordWriter, rules: Rules) -> None:
        self.writer, self.rules = writer, rules
        self.pipeline: Pipeline | None = None
        self.visits: Sequence[Visit] = ()
        self.reference: Reference | None = None
        self.alarms = AlarmState.resumed(
            writer.state("panel"), lambda: (one for one in writer.ledger.events() if one.alarm not in HEALTH_ALARMS)
        )
        self.news: list[Recorded | AlarmEvent | Remark] = []
        """What has happened, in order. The caller empties it."""
        self._unjudged: dict[str, Recorded] = {}
        self._screening: dict[str, Any] = writer.state("screening") or self._screening_from_copy()
        self._copied: dict[str, Any] | None = None
        try:
            self.reference = Reference.from_json(stored) if (stored := self._screening["reference"]) else None
        except OpftirdError as error:
            self._remark("warning", "realign", detail=f"the next sound scan becomes the reference: {error}")

    def is_new(self, key: str, time: datetime, source: str) -> bool:
        return key not in self._unjudged and self.writer.is_new(key, time, source)

    def task(self, value: Measurement | Record, air: Air, written_ns: int | None) -> Task:
        return Task(value, air, self.reference, self.visits, written_ns)

    def measure(self, task: Task, ahead: Outcome | None = None) -> Outcome:
        """A worker may have computed the task `ahead`. If the reference has changed since, it is done again."""
        assert self.pipeline is not None
        fresh = ahead is not None and task.reference == self.reference
        outcome = ahead if ahead and fresh else process(self.pipeline, task._replace(reference=self.reference))
        if outcome.reference != self.reference:
            self._take_reference(outcome.reference)
        return outcome

    def record(self, key: str, outcome: Outcome, weather_fault: str) -> None:
        """It is judged with the rest of its batch: between two transforms, cold caches make that far slower."""
        self._unjudged[key] = Recorded(key, outcome.record, outcome.faults, weather_fault)

    def realign(self, request: str | None) -> None:
        """Drop the reference, once for each request."""
        if request and request != self._screening.get("realigned"):
            self._screening = self._screening | {"realigned": request}
            self._take_reference(None)
            self._remark("info", "realign", detail="the next sound scan becomes the reference")

    def use_rules(self, rules: Rules, now: datetime) -> None:
        self.rules = rules
        self.alarms.clear_where(lambda alarm: not rules.watches(alarm), now, "the settings no longer watch it")

    def judge(self, now: datetime, *, ended_by: datetime | None = None, all_past: bool = False) -> None:
        """Judge the new records, and the windows that they leave or that have `ended_by` a time."""
        past_after = timedelta.min if all_past else timedelta(minutes=self.rules.alarms.past_after_minutes)
        for key, recorded in list(self._unjudged.items()):
            self._judge_left_windows(to_ms(recorded.record.time_utc), now)
            self.writer.add(key, recorded.record)
            self.news.append(self._unjudged.pop(key))
            judge_record(self.alarms, self.rules, *recorded[1:])
            self._take_events(now, past_after)
        filling = self.alarms.memory.get("filling", {})
        for period, start_ms in list(filling.items()):
            if ended_by and start_ms + PERIOD_MS[period] <= to_ms(ended_by):
                self._judge_window(period, filling.pop(period))
        self._take_events(now, past_after)
        self.writer.set_state("panel", self.alarms.to_json())
        self.writer.set_state("screening", self._screening)
        self._store_reference()

    def copy_reference(self) -> None:
        if self._screening != self._copied and self._screening["taken"]:
            write_document(self._copy_path, REFERENCE_COPY_VERSION, self._screening)
            self._copied = self._screening

    def _judge_left_windows(self, time_ms: int, now: datetime) -> None:
        """A window is judged when the records leave it. A late file leads back into it, so it is judged again."""
        for period in sorted({gas.alarm_on for gas in self.rules.gases.values()} - {"record"}):
            filling = self.alarms.memory.setdefault("filling", {})
            left_ms, filling[period] = filling.get(period), time_ms - time_ms % PERIOD_MS[period]
            if left_ms in (None, filling[period]):
                continue
            if left_ms < filling[period] or left_ms + PERIOD_MS[period] <= to_ms(now):
                self._judge_window(period, left_ms)

    def _judge_window(self, period: str, start_ms: int) -> None:
        window = self.writer.window((period, start_ms))
        start, end = from_ms(start_ms), from_ms(start_ms + PERIOD_MS[period])
        for gas, settings in self.rules.gases.items():
            if settings.alarm_on == period and gas in window.gas_flags:
                value = GasValue(window.mean(f"{gas} ppm"), window.mean(f"{gas} sd ppm"), tuple(window.flags_of(gas)))
                judge_average(self.alarms, self.rules, gas, value, start, end)

    def _take_events(self, now: datetime, past_after: timedelta) -> None:
        for event in self.alarms.take_events():
            self.news.append(event := replace(event, past=now - event.time_utc > past_after))
            self.writer.add_event(event)

    def _take_reference(self, reference: Reference | None) -> None:
        self.reference, stored = reference, reference.to_json() if reference else None
        self._screening = self._screening | {"reference": stored, "taken": self._screening["taken"] + bool(reference)}
        self._store_reference()
        if reference:
            self._remark("info", "reference", source=reference.source)

    def _store_reference(self) -> None:
        """`reprocess` needs each one that was ever taken."""
        if self._screening["reference"]:
            self.writer.set_state(f"reference {self._screening['taken']:08}", self._screening["reference"])

    @property
    def _copy_path(self) -> Path:
        return self.writer.ledger.path.with_name(REFERENCE_COPY)

    def _screening_from_copy(self) -> dict[str, Any]:
        """Without a sound copy, the next scan becomes the reference."""

        def parse(copy: Any) -> dict[str, Any]:
            reference = copy["reference"] and Reference.from_json(copy["reference"]).to_json()
            return {"reference": reference, "taken": 1, "realigned": copy.get("realigned")}

        with suppress(OpftirdError):
            if self.writer.state("recovered") and (
                copy := read_document(self._copy_path, REFERENCE_COPY_VERSION, parse, "")
            ):
                return copy
        return {"reference": None, "taken": 0}

    def _remark(self, level: str, event: str, **fields: object) -> None:
        self.news.append(Remark(level, event, fields))
