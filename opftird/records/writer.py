"""Records into a ledger, and from there into the daily files and the averages. It knows no clock and no source."""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path

from opftird.durable import sync_folder
from opftird.record import AlarmEvent, Record
from opftird.records.averages import PERIOD_MS, Window, average_row, is_ambient, terms_of, usual_interval_s
from opftird.records.cells import csv_line, text_cell
from opftird.records.codec import DAY_MS, to_ms
from opftird.records.columns import Layout, Row, accepted_row, alarm_row, rejected_row
from opftird.records.csv_files import CsvFiles
from opftird.records.ledger import Ledger
from opftird.records.schema import LEDGER

EVERY_WINDOW_MS = 2**62


class RecordWriter:
    """Nothing lasts until `commit`. After any error, close it and open another."""

    def __init__(self, ledger: Ledger, layout: Layout) -> None:
        self.ledger = ledger
        self.layout = layout
        self.files = CsvFiles(ledger)
        self._windows: dict[tuple[str, int], Window] = {}

    def add(self, key: str, record: Record) -> None:
        """Add the record of a key that the ledger does not hold."""
        row = accepted_row(record, self.layout) if record.accepted else rejected_row(record)
        self._add_row("accepted" if record.accepted else "rejected", to_ms(record.time_utc), row)
        self.adopt(key, record)

    def adopt(self, key: str, record: Record) -> None:
        """Add a record whose row the files already have."""
        self.ledger.add_record(key, record)
        time_ms = to_ms(record.time_utc)
        terms = terms_of(record, self.layout.path_length_m) if is_ambient(record) else None
        for period, length_ms in PERIOD_MS.items():
            # A record that is left out still counts as a change, since it tells of the day's usual interval.
            place = (period, time_ms - time_ms % length_ms)
            window = self._windows[place] = self.window(*place)
            if terms is not None:
                window.add(record, terms)

    def add_event(self, event: AlarmEvent) -> None:
        self.ledger.add_event(event)
        self._add_row("alarms", to_ms(event.time_utc), alarm_row(event))

    def replace_rows(self, folder: str, time_ms: int, rows: Sequence[Row]) -> None:
        """Put rows with the same columns in the place of those that the folder has for this time."""
        self.files.replace(folder, _header(tuple(rows[0])), time_ms, [csv_line(row.values()) for row in rows])

    def window(self, period: str, start_ms: int) -> Window:
        return self._windows.get((period, start_ms)) or Window(**self.ledger.window(period, start_ms) or {})

    def commit(self, windows_until_ms: int = EVERY_WINDOW_MS) -> None:
        """Commit all, with the rows of the changed windows that end by then, and bring the files up to date."""
        self.stage(windows_until_ms)
        self.ledger.commit()
        self.files.write()

    def stage(self, windows_until_ms: int) -> None:
        """Put the averages into the ledger's open transaction."""
        for (period, start_ms), window in self._windows.items():
            self.ledger.set_window(period, start_ms, start_ms + PERIOD_MS[period], vars(window))
        due: dict[int, set[tuple[str, int]]] = {}
        for period, start_ms in self.ledger.take_due_windows(windows_until_ms):
            due.setdefault(start_ms - start_ms % DAY_MS, set()).add((period, start_ms))
        for day_ms, places in due.items():
            self._write_averages(day_ms, places)
        self._windows = {}

    def close(self) -> None:
        self.ledger.close()

    def _add_row(self, folder: str, time_ms: int, row: Row) -> None:
        self.files.add(folder, _header(tuple(row)), time_ms, csv_line(row.values()))

    def _write_averages(self, day_ms: int, places: Iterable[tuple[str, int]]) -> None:
        interval_s = self.layout.scan_interval_s
        if interval_s is None:
            interval_s = usual_interval_s(self.ledger.times_ms(day_ms, day_ms + DAY_MS))
            if interval_s != self.ledger.state(f"interval {day_ms}"):
                self.ledger.set_state(f"interval {day_ms}", interval_s)
                day = (day_ms, day_ms + DAY_MS)
                places = [
                    (period, start) for period in PERIOD_MS for start in self.ledger.written_windows(period, *day)
                ]
        for period, start_ms in sorted(places):
            window = self.window(period, start_ms)
            if window.count:
                row = average_row(period, start_ms, window, self.layout, interval_s)
                self.replace_rows(f"averages/{period}", start_ms, [row])


@functools.lru_cache(maxsize=32)
def _header(columns: tuple[str, ...]) -> bytes:
    return csv_line([text_cell(column) for column in columns])


def open_writer(directory: Path, layout: Layout) -> RecordWriter:
    """Open the directory's ledger, or make one, and mend its files. The daemon adds the recovery from damage."""
    path = directory / LEDGER
    if not path.exists():
        draft = draft_ledger(directory)
        publish_ledger(draft)
    writer = RecordWriter(Ledger(path), layout)
    for file_id in writer.files.file_ids():
        writer.files.mend(file_id)
    return writer


def draft_ledger(directory: Path) -> Ledger:
    """A new ledger under a temporary name, so that no kill leaves half of one in its place."""
    directory.mkdir(parents=True, exist_ok=True)
    for leftover in directory.glob(f".{LEDGER}.new*"):
        leftover.unlink()
    return Ledger(directory / f".{LEDGER}.new", create=True)


def publish_ledger(draft: Ledger) -> None:
    draft.commit()
    draft.sql.execute("PRAGMA journal_mode = DELETE")  # Unlike closing, this fails aloud if the log cannot be merged.
    draft.close()
    draft.path.replace(draft.path.with_name(LEDGER))
    sync_folder(draft.path.parent)
