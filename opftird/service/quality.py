"""The automatic quality control, from the daemon's own records and archive to `records/qa/` and the alarms."""

from collections import deque
from collections.abc import Sequence
from datetime import datetime, timedelta

from opftird.archive.reading import ScanFinder
from opftird.qa.control import COLUMNS, QaRow, breaches
from opftird.qa.daily import check_quality
from opftird.record import format_time
from opftird.records.cells import number_cell, text_cell
from opftird.records.codec import MILLISECOND, to_ms
from opftird.records.reading import read_records
from opftird.service.books import Books
from opftird.site.settings import SiteSettings

MOST_RECORDS = 10_000
"""An instrument that scans several times a second would otherwise fill the memory with one day."""


def measure_quality(site: SiteSettings, last: datetime, reference_utc: datetime | None, identity: str) -> list[QaRow]:
    """Check the window that ends with the last record. It only reads, so it can run beside the loop."""
    start, end = last - timedelta(hours=site.qa.window_hours), last + MILLISECOND
    records = list(deque(read_records(site.output.directory, start, end), MOST_RECORDS))
    finder = ScanFinder(site.output.directory, records[0].time_utc, end)
    return check_quality(site, records, finder, reference_utc, identity)


def book_quality(books: Books, rows: Sequence[QaRow]) -> None:
    if not rows:
        return
    time = rows[0].time_utc
    books.writer.replace_rows(
        "qa", to_ms(time), [{name: _cell(getattr(row, name)) for name in COLUMNS} for row in rows]
    )
    found = breaches(rows)
    books.note("info", "qa", checks=len(found), breaches=sum(map(bool, found.values())))
    for check, detail in found.items():
        if detail:
            books.panel.raise_(f"qa_{check}", time, detail)
        else:
            books.panel.clear(f"qa_{check}", time, "within its limits again")


def _cell(value: datetime | float | str | None) -> str:
    if isinstance(value, datetime):
        return format_time(value)
    return text_cell(value) if isinstance(value, str) else number_cell(value)
