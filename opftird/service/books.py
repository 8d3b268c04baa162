"""All that commits together: records, their files in the archive, the screening reference, and the alarms."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from opftird.alarms.outbox import Notice, Outbox
from opftird.alarms.panel import Panel
from opftird.alarms.rules import judge_record
from opftird.archive.index import ArchivedItem
from opftird.archive.writing import Archive
from opftird.durable import replace_file
from opftird.errors import OpftirdError
from opftird.record import AlarmEvent, Record
from opftird.records.cells import source_cell
from opftird.records.codec import to_ms
from opftird.records.writer import RecordWriter
from opftird.screening.reference import Reference
from opftird.service.gaps import Gaps, Outage, gap_line
from opftird.service.log import Line, event_line, record_line, write_line
from opftird.service.plan import Plan
from opftird.service.tally import Tally
from opftird.site.average_alarms import judge_ended_windows, judge_left_windows
from opftird.sources.delivery import Delivery, Stamp

REFERENCE_COPY = "reference.json"
"""A copy for the day that the ledger is lost."""
REFERENCE_COPY_VERSION = 1


class Books:
    """The ledger's state, and an open transaction on it. After an error, close them and open them anew."""

    def __init__(self, writer: RecordWriter, plan: Plan) -> None:
        self.writer, self.ledger, self.plan = writer, writer.ledger, plan
        self.archive = Archive(plan.directory)
        self.panel = Panel(**self.ledger.state("panel", {}))
        self.tally = Tally(**self.ledger.state("tally", {}))
        self._screening: dict[str, Any] = self.ledger.state("screening", {"reference": None, "taken": 0})
        self._recovered: bool = self.ledger.state("recovered", False)
        self._copied: dict[str, Any] | None = None
        self._made: dict[str, tuple[Record, Mapping[str, str], str]] = {}
        self._to_store: list[tuple[Delivery, Sequence[ArchivedItem]]] = []
        self._stamps: list[Stamp] = []
        self._gaps = Gaps()
        self._lines: list[Line] = []
        self._events: list[AlarmEvent] = []
        self.reference: Reference | None = None
        try:
            self.reference = Reference.from_json(stored) if (stored := self._screening["reference"]) else None
        except OpftirdError as error:
            self.note("warning", "realign", detail=f"the next sound scan becomes the reference: {error}")

    def is_new(self, key: str, time: datetime, source: str) -> bool:
        if key in self._made or self.ledger.holds(key):
            return False
        return not (self._recovered and self.ledger.rekey_one(recovered_key(time, source), key))

    def add(self, key: str, record: Record, faults: Mapping[str, str], weather_fault: str) -> None:
        """It is entered with the rest of its batch: between two transforms, cold caches make that far slower."""
        self._made[key] = (record, faults, weather_fault)

    def store(self, delivery: Delivery, new: Sequence[ArchivedItem]) -> None:
        """Archive a file. Like a record, it waits for its batch."""
        self._to_store.append((delivery, new))

    def remember_stamp(self, stamp: Stamp) -> None:
        self._stamps.append(stamp)

    def _enter_files(self) -> None:
        to_store, stamps, self._to_store, self._stamps = self._to_store, self._stamps, [], []
        for delivery, new in to_store:
            keys = [item.key for item in delivery.items]
            self.archive.store(delivery.name, delivery.content, delivery.mtime_ns, keys, new)
        for stamp in stamps:
            self.ledger.remember_stamp(*stamp)

    def enter_records(self, outages: Sequence[Outage]) -> None:
        self._enter_files()
        made, self._made = self._made, {}
        for key, (record, faults, weather_fault) in made.items():
            time_ms = to_ms(record.time_utc)
            if gap := self._gaps.before(time_ms, self.tally.last_ms, self.plan.layout.scan_interval_s):
                self._note_gap(*gap, outages)
            self.writer.add(key, record)
            self.tally.count(record)
            self._lines.append(record_line(record, faults))
            judge_left_windows(self.panel, self.plan.rules, self.writer, time_ms, datetime.now(UTC))
            judge_record(self.panel, self.plan.rules, record, faults, weather_fault)
            self._take_events()

    def _note_gap(self, start_ms: int, end_ms: int, outages: Sequence[Outage]) -> None:
        if not self.ledger.has_records(start_ms + 1, end_ms):  # Else the record before was merely a late one.
            self._lines.append(gap_line(start_ms, end_ms, outages))

    def note(self, level: str, event: str, /, **fields: object) -> None:
        """Log something once it is committed."""
        self._lines.append((level, event, fields))

    def use_reference(self, reference: Reference | None) -> None:
        if reference is self.reference:
            return
        self.reference, stored = reference, reference.to_json() if reference else None
        if stored != self._screening["reference"]:
            taken = self._screening["taken"] + bool(reference)
            self._set_screening(reference=stored, taken=taken)
            if reference:
                self.ledger.set_state(f"reference {taken:08}", stored)
                self.note("info", "reference", source=reference.source)

    def realign(self, request: str | None) -> None:
        """Drop the reference, once for each request."""
        if request and request != self._screening.get("realigned"):
            self._set_screening(realigned=request)
            self.use_reference(None)
            self.note("info", "realign", detail="the next sound scan becomes the reference")

    def judge_ended_averages(self, until: datetime) -> None:
        """Judge the windows that have ended, though no later record has come to show it."""
        if judge_ended_windows(self.panel, self.plan.rules, self.writer, until):
            self.ledger.set_state("panel", vars(self.panel) | {"events": []})

    def commit(self, outbox: Outbox, windows_until_ms: int) -> None:
        """Call `enter_records` first. Then the work is safe and told, and the files follow with `write_files`."""
        self._take_events()
        self.writer.stage(windows_until_ms)
        if not (self.ledger.sql.in_transaction or outbox.changed):
            return
        notices: list[Notice] = [notice for event in self._events for notice in outbox.of_event(event)]
        settled = outbox.save(self.ledger)
        for notice in notices:
            self.ledger.post(notice.name, notice)
        self.ledger.set_state("panel", vars(self.panel))
        self.ledger.set_state("tally", vars(self.tally))
        self.archive.flush()
        self.ledger.commit()
        outbox.saved(settled)
        outbox.send(notices, saved=True)
        lines, self._lines, self._events = self._lines, [], []
        for line in lines:
            write_line(line)

    def write_files(self) -> None:
        files = self.writer.files
        files.write()
        for path, kept in files.mended:
            strange = {"kept_as": kept} if kept else {}
            write_line(("warning", "mended", {"file": path.relative_to(self.plan.directory), **strange}))
        files.mended.clear()
        if self._screening != self._copied and self._screening["taken"]:
            copy = {"version": REFERENCE_COPY_VERSION, **self._screening}
            replace_file(self.plan.directory / REFERENCE_COPY, json.dumps(copy).encode())
            self._copied = self._screening

    def _set_screening(self, **changes: object) -> None:
        self._screening = self._screening | changes
        self.ledger.set_state("screening", self._screening)

    def _take_events(self) -> None:
        for event in self.panel.take_events():
            age = datetime.now(UTC) - event.time_utc
            event = replace(event, past=age > timedelta(minutes=self.plan.site.alarms.past_after_minutes))
            self.writer.add_event(event)
            self._events.append(event)
            self._lines.append(event_line(event))


def recovered_key(time: datetime, source: str) -> str:
    """How the key of a record starts that came back from a CSV file, until its measurement is met again."""
    return f"recovered {to_ms(time)} {source_cell(source)}\n"
