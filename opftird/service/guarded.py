"""Replaying and processing under quarantine: a file that kills the daemon gets rejected records instead."""

from opftird.archive.index import ArchivedItem
from opftird.archive.reading import Entry, read_values
from opftird.measurement import Kind, Measurement
from opftird.pipeline import Outcome, Task
from opftird.quarantine import FatalFileError, Quarantine
from opftird.record import Reason, Record
from opftird.recorder import Recorder
from opftird.records.codec import EPOCH


def replayed_values(quarantine: Quarantine, entry: Entry, kind: Kind | None) -> list[Measurement | Record]:
    try:
        return quarantine.run("replayed", entry.name, lambda: read_values(entry, kind), str(entry.path))
    except FatalFileError as error:
        return [_rejected(item, Reason("unreadable", str(error))) for item in entry.items]


def measured(quarantine: Quarantine, recorder: Recorder, key: str, task: Task) -> Outcome:
    if isinstance(task.value, Record):
        return recorder.measure(task)
    try:
        return quarantine.run("processed", task.value.source, lambda: recorder.measure(task), key)
    except FatalFileError as error:
        return recorder.measure(task._replace(value=_rejected(task.value, Reason("failed", str(error)))))


def _rejected(scan: Measurement | ArchivedItem, reason: Reason) -> Record:
    return Record(scan.time_utc or EPOCH, scan.source, scan.time_from, (reason,), flags=scan.flags)
