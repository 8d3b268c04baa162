"""One path's pipeline, screening reference, averages and alarms. The daemon and `reprocess` both feed it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from opftird.alarms.machine import AlarmMachine, Arrival
from opftird.alarms.settings import AlarmRules
from opftird.alarms.state import HEALTH_ALARMS, AlarmState
from opftird.durable import read_document, write_document
from opftird.errors import OpftirdError
from opftird.measurement import Measurement
from opftird.pipeline import Outcome, Pipeline, Task, is_repeat, lasting_digests, process_guarded
from opftird.quarantine import UNGUARDED, Quarantine
from opftird.record import Air, AlarmEvent, GasValue, Record
from opftird.records.writer import RecordWriter
from opftird.screening.reference import Reference
from opftird.visits import Visit

REFERENCE_COPY, ALARMS_COPY = "reference.json", "alarms.json"
"""For the day that the ledger is lost."""
COPY_VERSION = 1
QUIETER_SCANS = 10
"""So many scans that are quieter than the reference show that it is noisy, and not that they are lucky."""


class Recorded(NamedTuple):
    key: str
    record: Record
    faults: Mapping[str, str]
    """Why a gas or vapor has no value."""
    weather_fault: str
    lag: timedelta | None
    """As in `Arrival`."""


class Remark(NamedTuple):
    """A line for the log."""

    level: str
    event: str
    fields: Mapping[str, object]


class Recorder:
    """It works in memory. `judge` hands all to the writer, and that lasts from the writer's next commit."""

    def __init__(self, writer: RecordWriter, rules: AlarmRules) -> None:
        self.writer = writer
        self.pipeline: Pipeline | None = None
        self.visits: Sequence[Visit] = ()
        self.reference: Reference | None = None
        state = AlarmState.resumed(
            writer.state("panel") or self._read_copy(ALARMS_COPY, _alarms_of_copy),
            lambda: (one for one in writer.ledger.events() if one.alarm not in HEALTH_ALARMS),
        )
        self.alarms = AlarmMachine(state, rules, self._averages)
        self.news: list[Recorded | AlarmEvent | Remark] = []
        """What has happened, in order. The caller empties it."""
        self._unjudged: dict[str, Recorded] = {}
        self._screening: dict[str, Any] = (
            writer.state("screening")
            or self._read_copy(REFERENCE_COPY, _screening_of_copy)
            or {"reference": None, "taken": 0}
        )
        self._digests: dict[str, str] = writer.state("digests", {})
        self._quieter: int = writer.state("quieter", 0)
        """Up by one for each scan that is quieter than the reference, and down for each other."""
        self._copied: dict[str, str] = {}
        try:
            self.reference = Reference.from_json(stored) if (stored := self._screening["reference"]) else None
        except OpftirdError as error:
            self._remark("warning", "realign", detail=f"the next sound scan becomes the reference: {error}")

    def is_new(self, key: str, time: datetime, source: str) -> bool:
        return key not in self._unjudged and self.writer.is_new(key, time, source)

    def task(self, value: Measurement | Record, air: Air, written_ns: int | None) -> Task:
        return Task(value, air, self.reference, self.visits, written_ns)

    def measure(self, task: Task, ahead: Outcome | None = None, quarantine: Quarantine = UNGUARDED) -> Outcome:
        """A worker may have computed the task `ahead`, not knowing the scan before. If that matters, it is redone."""
        assert self.pipeline is not None
        repeated = is_repeat(task.value, self._digests)
        if ahead is None or repeated or task.reference != self.reference:
            task = task._replace(reference=self.reference, repeated=repeated)
            ahead = process_guarded(self.pipeline, task, quarantine)
        if ahead.reference != self.reference:
            self._take_reference(ahead.reference)
        elif ahead.record.ambient:
            self._quieter = min(max(self._quieter + (1 if ahead.quieter else -1), 0), 2 * QUIETER_SCANS)
        return ahead

    @property
    def reference_is_noisy(self) -> bool:
        return self._quieter >= QUIETER_SCANS

    def record(self, key: str, outcome: Outcome, weather_fault: str, lag: timedelta | None) -> None:
        """It is judged with the rest of its batch: between two transforms, cold caches make that far slower."""
        self._unjudged[key] = Recorded(key, outcome.record, outcome.faults, weather_fault, lag)

    def realign(self, request: str | None) -> None:
        """Drop the reference, once for each request."""
        if request and request != self._screening.get("realigned"):
            self._screening = self._screening | {"realigned": request}
            self._take_reference(None)
            self._remark("info", "realign", detail="the next sound scan becomes the reference")

    def judge(self, now: datetime, *, silent_grace: timedelta | None = None) -> None:
        """Judge the new records. Where no more scans are coming, also the windows that ended `silent_grace` ago."""
        for key, (_, record, faults, weather_fault, lag) in list(self._unjudged.items()):
            events = self.alarms.on_record(record, Arrival(now, lag), faults, weather_fault)
            self.writer.add(key, record)
            self.news.append(self._unjudged.pop(key))
            self.tell(events)
        if silent_grace is not None:
            self.tell(self.alarms.on_silence(now, silent_grace))
        states = {"panel": self.alarms.state.to_json(), "screening": self._screening}
        for name, value in (states | {"digests": lasting_digests(self._digests), "quieter": self._quieter}).items():
            self.writer.set_state(name, value)
        self._store_reference()

    def tell(self, events: Iterable[AlarmEvent]) -> None:
        """Pass on what `alarms` has returned."""
        for event in events:
            self.news.append(event)
            self.writer.add_event(event)

    def write_copies(self) -> None:
        state = self.alarms.state
        alarms = {"active": state.active, "memory": {"open": state.memory["open"]}}
        for name, content in {
            REFERENCE_COPY: self._screening["taken"] and self._screening,
            ALARMS_COPY: alarms,
        }.items():
            if content and self._copied.get(name) != repr(content):
                write_document(self.writer.ledger.path.with_name(name), COPY_VERSION, content)
                self._copied[name] = repr(content)

    def _averages(self, period: str, start_ms: int) -> dict[str, GasValue]:
        window = self.writer.window((period, start_ms))
        return {
            gas: GasValue(window.mean(f"{gas} ppm"), window.mean(f"{gas} sd ppm"), tuple(window.flags_of(gas)))
            for gas in window.gas_flags
        }

    def _take_reference(self, reference: Reference | None) -> None:
        self.reference, stored = reference, reference.to_json() if reference else None
        self._screening = self._screening | {"reference": stored, "taken": self._screening["taken"] + bool(reference)}
        self._quieter = 0
        self._store_reference()
        if reference:
            self._remark("info", "reference", source=reference.source)

    def _store_reference(self) -> None:
        """`reprocess` needs each one that was ever taken."""
        if self._screening["reference"]:
            self.writer.set_state(f"reference {self._screening['taken']:08}", self._screening["reference"])

    def _read_copy(self, name: str, parse: Callable[[Any], dict[str, Any]]) -> dict[str, Any] | None:
        """Only for a ledger that was made anew. A copy that is not sound is passed over."""
        with suppress(OpftirdError):
            if self.writer.state("recovered"):
                return read_document(self.writer.ledger.path.with_name(name), COPY_VERSION, parse, "")
        return None

    def _remark(self, level: str, event: str, **fields: object) -> None:
        self.news.append(Remark(level, event, fields))


def _screening_of_copy(copy: Any) -> dict[str, Any]:
    reference = copy["reference"] and Reference.from_json(copy["reference"]).to_json()
    return {"reference": reference, "taken": 1, "realigned": copy.get("realigned")}


def _alarms_of_copy(copy: Any) -> dict[str, Any]:
    return {"active": dict(copy["active"]), "memory": dict(copy["memory"])}
