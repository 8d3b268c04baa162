"""The period of an export or a report, and the rows of the record files within it."""

import csv
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from opftird.progress import Progress
from opftird.records.codec import MILLISECOND
from opftird.records.columns import Row
from opftird.records.reading import read_headers, read_lines, time_span


@dataclass(frozen=True)
class Period:
    start: datetime
    end: datetime
    """Not included."""

    def __str__(self) -> str:
        return f"from {self.start:%Y-%m-%d %H:%M} to {self.end:%Y-%m-%d %H:%M} UTC"

    @property
    def seconds(self) -> float:
        return (self.end - self.start).total_seconds()

    def report_progress(self, progress: Progress, reached: datetime) -> None:
        progress("Reading", round((reached - self.start).total_seconds()), round(self.seconds))

    def file_name(self, site: str, ending: str) -> Path:
        """Such as `dairy-2026-06-01-to-2026-06-30-report.html`."""
        days = dict.fromkeys(f"{time:%Y-%m-%d}" for time in (self.start, self.end - MILLISECOND))
        return Path("-".join([*re.findall(r"\w+", site[:50]), "-to-".join(days), ending]))


def period_of(output_directory: Path, start: datetime | None, end: datetime | None) -> Period:
    """An end that is left open is that of the records. If they lie beyond the other end, the period is empty."""
    first, last = time_span(output_directory) or (datetime.now(UTC),) * 2
    start = start or min(first, end - MILLISECOND if end else first)
    return Period(start, end or max(start, last) + MILLISECOND)


def columns_of(output_directory: Path, folder: str, period: Period) -> list[str]:
    """The columns of the newest file, and then those that only older ones have."""
    headers = read_headers(output_directory, folder, period.start, period.end)
    return list(dict.fromkeys(column for header in reversed(headers) for column in _columns(header)))


def read_rows(output_directory: Path, folder: str, period: Period) -> Iterator[Row]:
    """Cell for cell as under `records/FOLDER`, but from the ledger, so that a damaged file loses nothing."""
    for header, line in read_lines(output_directory, folder, period.start, period.end):
        yield dict(zip(_columns(header), _cells(line), strict=True))


def _cells(line: bytes) -> list[str]:
    return next(csv.reader([line.decode()]))


_columns = functools.lru_cache(maxsize=32)(_cells)
