"""A new ledger in the place of one that is damaged or missing.

The CSV files give back the records and the alarms as they were published. The archive then gives each record its key,
and whatever it holds that has no row is processed again.
"""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from opftird.alarms.panel import Panel
from opftird.durable import read_document, sync_folder
from opftird.errors import OpftirdError
from opftird.record import Record
from opftird.records.codec import EPOCH, to_ms
from opftird.records.columns import Layout, event_of_row, record_of_row, time_of_cell
from opftird.records.schema import LEDGER
from opftird.records.writer import EVERY_WINDOW_MS, RecordWriter, draft_ledger, publish_ledger
from opftird.screening.reference import Reference
from opftird.service.books import REFERENCE_COPY, REFERENCE_COPY_VERSION, recovered_key
from opftird.service.tally import Tally
from opftird.service.watch import CLOCK_ALARMS

DAMAGED = f"{LEDGER}.damaged-"
FOLDERS = ("accepted", "rejected", "alarms", "averages/5min", "averages/1h", "qa")
DAY_FILE = re.compile(r"(\d{4}-\d\d-\d\d)(?:\.([2-9]|[1-9]\d+))?\.csv")


def has_history(directory: Path) -> bool:
    return any(next(directory.glob(pattern), None) for pattern in ("records/*/*.csv", "archive/*/*", f"{DAMAGED}*"))


def damaged_ledgers(directory: Path) -> list[Path]:
    return sorted(path for path in directory.glob(f"{DAMAGED}*") if not path.name.endswith(("-wal", "-shm")))


def set_aside(directory: Path) -> Path:
    """Rename the ledger with its write-ahead log, which must not meet the next one."""
    stamp, copy = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}", 1
    while list(directory.glob(f"{DAMAGED}{stamp}.{copy}*")):
        copy += 1
    kept = directory / f"{DAMAGED}{stamp}.{copy}"
    for suffix in ("", "-wal", "-shm", "-journal"):
        with suppress(FileNotFoundError):
            (directory / f"{LEDGER}{suffix}").rename(f"{kept}{suffix}")
    sync_folder(directory)
    return kept


def rebuild(directory: Path, layout: Layout, story: str) -> None:
    """Make the new ledger. It keeps the story of its making, for the alarm."""
    ledger = draft_ledger(directory)
    try:
        writer, tally, panel = RecordWriter(ledger, layout), Tally(), Panel()
        for day, files in sorted(_day_files(directory).items()):
            records = [record for file in files for record in _adopt(writer, panel, day, *file)]
            for record in sorted(records, key=lambda record: record.time_utc):
                writer.adopt(f"{recovered_key(record.time_utc, record.source)}{tally.records}", record)
                tally.count(record)
            writer.stage(EVERY_WINDOW_MS)
            writer = RecordWriter(ledger, layout)  # The files follow later, so it need not remember their lines.
        clock_alarms = {alarm: panel.active.pop(alarm) for alarm in CLOCK_ALARMS if alarm in panel.active}
        states: dict[str, object] = {"tally": vars(tally), "panel": vars(panel), "watch": {"active": clock_alarms}}
        states |= _screening(directory)
        story = f"{story} A new one was made from the {tally.records} records in the CSV files, and from the archive."
        for name, value in (*states.items(), ("recovered", True), ("replay", True), ("recovery", story)):
            ledger.set_state(name, value)
        publish_ledger(ledger)
    finally:
        ledger.close()


def _day_files(directory: Path) -> dict[date, list[tuple[str, int, Path]]]:
    days: dict[date, list[tuple[str, int, Path]]] = {}
    for folder in FOLDERS:
        for path in sorted((directory / "records" / folder).glob("*.csv")):
            if match := DAY_FILE.fullmatch(path.name):
                with suppress(ValueError):
                    days.setdefault(date.fromisoformat(match[1]), []).append((folder, int(match[2] or 1), path))
    return days


def _adopt(writer: RecordWriter, panel: Panel, day: date, folder: str, number: int, path: Path) -> list[Record]:
    """Take on a file's sound lines, and return the records among them. Mending sets the others aside."""
    header, *texts = (line + b"\n" for line in path.read_bytes().split(b"\n")[:-1] or [b""])
    records, lines = [], []
    for text, row in _rows(header, texts):
        try:
            time = time_of_cell(next(iter(row.values())))
            if folder in ("accepted", "rejected"):
                records.append(record_of_row(row))
            elif folder == "alarms":
                writer.ledger.add_event(event_of_row(row))
                panel.apply(event_of_row(row))
        except (ValueError, KeyError):
            continue
        lines.append((to_ms(time), text))
    if lines:
        writer.files.adopt(folder, (day - EPOCH.date()).days, number, header, lines)
    return records


def _rows(header: bytes, texts: list[bytes]) -> Iterator[tuple[bytes, dict[str, str]]]:
    # A file with carriage returns has been through a spreadsheet, which may have rounded or recast any cell.
    columns = [] if header.endswith(b"\r\n") else _cells(header)
    for text in texts:
        cells = _cells(text)
        if cells and len(cells) == len(columns):
            yield text, dict(zip(columns, cells, strict=True))


def _cells(line: bytes) -> list[str]:
    try:
        return [] if b"\0" in line else next(csv.reader([line.decode()], strict=True), [])
    except (UnicodeDecodeError, csv.Error):
        return []


def _screening(directory: Path) -> dict[str, object]:
    """Without a sound copy, the next scan becomes the reference."""
    with suppress(OpftirdError):
        return read_document(directory / REFERENCE_COPY, REFERENCE_COPY_VERSION, _screening_states, "") or {}
    return {}


def _screening_states(copy: Any) -> dict[str, object]:
    reference = copy["reference"] and Reference.from_json(copy["reference"]).to_json()
    state = {"reference": reference, "taken": 1, "realigned": copy.get("realigned")}
    return {"screening": state, **({f"reference {1:08}": reference} if reference else {})}
