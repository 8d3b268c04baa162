"""One file of a logger. Memory holds only where each stretch of time lies in it."""

import gzip
import io
import itertools
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from opftird.errors import UnreadableError
from opftird.formats.dates import DateOrder
from opftird.formats.text_encoding import decode, encoding_of
from opftird.measurement import Floats
from opftird.weather.columns import NEEDED
from opftird.weather.rows import (
    AmbiguousDateError,
    Cursor,
    TableContext,
    TableRow,
    data_rows,
    find_date_order,
    seconds_of,
)
from opftird.weather.settings import TimeMarks
from opftird.weather.units import OWN_UNITS
from opftird.weather.values import TableValues, values_of

MARKS: tuple[TimeMarks, ...] = ("instant", "start", "end")
NO_ROWS = np.empty((0, len(OWN_UNITS) + 3))
"""A row holds its Unix time, each quantity, whether °C is assumed, and what its time marks as a place in `MARKS`."""
_BLOCK_BYTES = 2**14
_MAX_BLOCK_BYTES = 2**17
_MAX_TITLE_BYTES = 2**16
_ONE_TIME = "all its rows have the same time. Set weather.columns.time and .date to the columns with their own."


@dataclass(frozen=True, eq=False)
class Block:
    """Whole lines of the file, and what is needed to read them on their own."""

    start: int
    size: int
    checksum: int
    cursor: Cursor
    first_s: float
    last_s: float


@dataclass(frozen=True)
class Section:
    """The rows of a block that stand under one header."""

    times_s: tuple[float, ...]
    rows: tuple[TableRow, ...]
    found: TableValues
    marks: TimeMarks


class LoggerFile:
    def __init__(self, path: Path, context: TableContext, live: bool, tick: Callable[[], None]) -> None:
        self.path = path
        self.stamp: tuple[int, int, int] | None = None
        self.blocks: list[Block] = []
        self.date_order: DateOrder | None = context.settings.date_order
        self.fault: str | None = None
        self._context, self._live, self._tick = context, live, tick
        self._encoding = "utf-8"

    def refresh(self, usual_order: DateOrder | None = None) -> None:
        """Index what was appended, or all anew if the file was rewritten. `usual_order` is that of its neighbours."""
        status = self.path.stat()
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns)
        if stamp == self.stamp and not (self.fault and usual_order and not self.date_order):
            return
        with self._open() as file:
            # The last block is read again in any case, since it may have grown.
            kept = self.blocks[:-1] if self.stamp and stamp[1] > self.stamp[1] else []
            if not kept or any(self._content(file, block) is None for block in (kept[0], kept[-1])):
                self.blocks, self.date_order = [], self._context.settings.date_order
                file.seek(0)
                self._encoding = encoding_of(file.read(400))
            self.fault = None
            try:
                self._index(file)
            except AmbiguousDateError as doubt:
                self._settle_date_order(file, doubt, usual_order)
        self.stamp = stamp

    def _settle_date_order(self, file: io.BufferedIOBase, doubt: AmbiguousDateError, usual: DateOrder | None) -> None:
        cursor = Cursor()
        blocks = (self._lines(content) for _, content in self._stretches(file, 0))
        rows = (row for lines in blocks for row in data_rows(lines, cursor, self._context))
        written = datetime.fromtimestamp(self.path.stat().st_mtime, UTC).date()
        self.date_order = self.date_order or find_date_order(rows, usual, written)
        try:
            self._index(file)
        except AmbiguousDateError:
            self.fault = (
                f"line {doubt.args[0]}: the date in {doubt.args[1]!r} can be read in more than one way. "
                "Set weather.date_order to dmy, mdy or ymd."
            )

    def _index(self, file: io.BufferedIOBase) -> None:
        last = self.blocks[-1] if self.blocks else None
        cursor = replace(last.cursor, faults=[]) if last else Cursor()
        for start, content in self._stretches(file, last.start if last else 0):
            before, cursor.faults = replace(cursor, faults=[]), []
            times = [seconds for seconds, _ in self._timed_rows(content, cursor)]
            if last and start == last.start:
                self.blocks.pop()
            span = min(times, default=np.inf), max(times, default=-np.inf)
            self.blocks.append(Block(start, len(content), zlib.crc32(content), before, *span))
            if len(times) > 2 and span[0] == span[1] == self.blocks[0].first_s:
                self.fault = _ONE_TIME
            if not times and cursor.faults:
                self.fault = cursor.faults[0]
            if cursor.layout is None and start > _MAX_TITLE_BYTES:
                break
        if cursor.layout is None and cursor.line_number > 1:
            self.fault = (
                "no line names a column of times. "
                "Add a header such as time,temperature_c,pressure_hpa, or set weather.columns."
            )

    def rows(self, block: Block) -> tuple[Floats, list[str]]:
        """A row like `NO_ROWS` for each line of the block, and what was wrong with them."""
        sections, line_faults = self.sections(block)
        tables, faults = [NO_ROWS], []
        for section in sections:
            found, count = section.found, len(section.rows)
            # A doubt about wind or humidity that nobody asked for is for `check` to tell.
            wanted = [one for one in OWN_UNITS if one in NEEDED or getattr(self._context.settings.columns, one)]
            faults += [found.faults[quantity] for quantity in wanted if quantity in found.faults]
            extras = [found.celsius_assumed] * count, [MARKS.index(section.marks)] * count
            tables.append(np.array([section.times_s, *found.values.values(), *extras], dtype=float).T)
        return np.concatenate(tables), faults + line_faults[:1]

    def sections(self, block: Block) -> tuple[list[Section], list[str]]:
        """The block's rows, and what was wrong with its other lines."""
        with self._open() as file:
            content = self._content(file, block)
        if content is None:
            self.stamp = None
            raise UnreadableError("it changed while it was being read.")
        cursor, sections = replace(block.cursor, faults=[]), []
        timed_rows = () if self.fault == _ONE_TIME else self._timed_rows(content, cursor)
        for layout, group in itertools.groupby(timed_rows, lambda timed: timed[1].layout):
            times, rows = zip(*group, strict=True)
            marks = self._context.settings.time_marks or layout.time_marks
            sections.append(Section(times, rows, values_of(rows, self._context), marks))
        return sections, cursor.faults

    def _open(self) -> io.BufferedIOBase:
        self._tick()
        return gzip.open(self.path) if self.path.suffix == ".gz" else self.path.open("rb")

    def _content(self, file: io.BufferedIOBase, block: Block) -> bytes | None:
        file.seek(block.start)
        content = file.read(block.size)
        return content if zlib.crc32(content) == block.checksum else None

    def _stretches(self, file: io.BufferedIOBase, start: int) -> Iterator[tuple[int, bytes]]:
        """The file in pieces that end with a line, wherever its last piece ends."""
        file.seek(start)
        content = b""
        while True:
            more = file.read(_BLOCK_BYTES - len(content) % _BLOCK_BYTES)
            self._tick()
            content += more
            if not more or len(content) % _BLOCK_BYTES:
                if content:
                    yield start, content
                return
            if size := self._whole_lines(content) or (len(content) if len(content) >= _MAX_BLOCK_BYTES else 0):
                yield start, content[:size]
                start, content = start + size, content[size:]

    def _whole_lines(self, content: bytes) -> int:
        for ending in ("\n".encode(self._encoding), "\r".encode(self._encoding)):
            place = content.rfind(ending)
            while place > 0 and place % len(ending):
                place = content.rfind(ending, 0, place)
            if place >= 0:
                return place + len(ending)
        return 0

    def _lines(self, content: bytes) -> list[str]:
        # A power cut can leave NULs in place of a line's end.
        *lines, last = re.sub("\0+", "\n", decode(content, self._encoding)).split("\n")
        whole = not self._live or not lines or _ends_alike(lines[-1], last)
        return [*lines, last] if last and whole else lines

    def _timed_rows(self, content: bytes, cursor: Cursor) -> Iterator[tuple[float, TableRow]]:
        for row in data_rows(self._lines(content), cursor, self._context):
            if self.date_order is None and len(row.readings) == 1 and "ymd" not in row.readings:
                (self.date_order,) = row.readings
            if (seconds := seconds_of(row, cursor, self._context, self.date_order)) is not None:
                yield seconds, row


def _ends_alike(line: str, unended: str) -> bool:
    """A line without its end may still be growing. It counts once it has all its cells, and its last as many digits."""
    cells, own = re.split(r"[^\w\"-]+", line), re.split(r"[^\w\"-]+", unended)
    return len(own) >= len(cells) and len(own[-1]) >= len(cells[-1])
