"""A logger's growing table together with its rotated copies. Every call here can hang on a share.

Memory holds only where each stretch of time lies in each file.
"""

import gzip
import io
import itertools
import math
import re
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from opftird.errors import UnreadableError
from opftird.formats.dates import DateOrder
from opftird.formats.text_encoding import decode, encoding_of
from opftird.measurement import Floats
from opftird.weather.rows import (
    QUANTITIES,
    AmbiguousDateError,
    Cursor,
    TableContext,
    TableRow,
    data_rows,
    find_date_order,
    seconds_of,
    values_of,
)

_BLOCK_BYTES = 2**14
_MAX_BLOCK_BYTES = 2**17
_MAX_TITLE_BYTES = 2**16


@dataclass(frozen=True, eq=False)
class Block:
    """Whole lines of the file, and what is needed to read them on their own."""

    start: int
    size: int
    checksum: int
    cursor: Cursor
    first_s: float
    last_s: float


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
        lines = (line for _, content in self._stretches(file, 0) for line in self._lines(content))
        self.date_order = self.date_order or find_date_order(data_rows(lines, cursor, self._context)) or usual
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
        """A row of Unix time and `QUANTITIES` for each line of the block, and what was wrong with them."""
        with self._open() as file:
            content = self._content(file, block)
        if content is None:
            self.stamp = None
            raise UnreadableError("it changed while it was being read.")
        cursor = replace(block.cursor, faults=[])
        faults: list[str] = []
        tables = [np.empty((0, 1 + len(QUANTITIES)))]
        for layout, group in itertools.groupby(self._timed_rows(content, cursor), lambda timed: timed[1].layout):
            times, rows = zip(*group, strict=True)
            faults += layout.faults
            values = [values_of(rows, quantity, self._context, faults) for quantity in QUANTITIES]
            tables.append(np.array([times, *values]).T)
        return np.concatenate(tables), faults + cursor.faults[:1]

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


_CACHED_BLOCKS = 128
_LISTING_INTERVAL_S = 600
_PATTERN_LISTING_INTERVAL_S = 2
_ROTATED = r"[-_.](?:\d[-_.\dT]*|bak|backup|old)"
# A bare "met2.dat" or "met_2.dat" may be another station's table.
_ROTATED_BEFORE_SUFFIX = r"(?:\.\d+|[-_. ]?\d{4}[-_.\dT]{2,}|[-_.](?:bak|backup|old))"


@dataclass(frozen=True)
class RowSpan:
    """The rows of a stretch of time, in order."""

    from_s: float = math.inf
    to_s: float = -math.inf
    times_s: tuple[float, ...] = ()
    values: Floats | None = None
    fault: str | None = None


class LoggerTables:
    def __init__(self, context: TableContext, live: bool) -> None:
        self.active_at = time.monotonic()
        """When the file system last answered."""
        self._context, self._live = context, live
        self._path = context.settings.path
        self._is_pattern = "*" in str(self._path)
        self._files: dict[Path, LoggerFile] = {}
        self._faults: dict[Path, str] = {}
        self._cache: dict[Block, tuple[Floats, list[str]]] = {}
        self._listed_at = -math.inf

    def tick(self) -> None:
        self.active_at = time.monotonic()

    def window(self, from_s: float, to_s: float) -> RowSpan:
        """Read what is new, and give the rows between two Unix times. Of rows with one time, the newest counts."""
        if self._live or not self._files or self._faults:
            self._refresh()
        tables: list[Floats] = [np.empty((0, 1 + len(QUANTITIES)))]
        faults = []
        for file in self._files.values():
            for block in file.blocks:
                if block.first_s <= to_s and block.last_s >= from_s:
                    rows, block_faults = self._rows(file, block)
                    tables.append(rows[(rows[:, 0] >= from_s) & (rows[:, 0] <= to_s)])
                    faults += [f"{file.path}: {fault}" for fault in block_faults]
        newest_first = np.concatenate(tables)[::-1]
        times_s, places = np.unique(newest_first[:, 0], return_index=True)
        faults = self._file_faults(any_rows=bool(len(places))) + faults
        return RowSpan(from_s, to_s, tuple(times_s.tolist()), newest_first[places, 1:], next(iter(faults), None))

    def _file_faults(self, any_rows: bool) -> list[str]:
        """What is wrong with an older copy matters only where rows are lacking."""
        if not self._files:
            return [f"{self._path}: {self._faults.get(self._path, 'no file has such a name. Check weather.path.')}"]
        files = list(self._files.values())[::-1][: 1 if any_rows else None]
        faults = ((file.path, self._faults.get(file.path) or file.fault) for file in files)
        return [f"{path}: {fault}" for path, fault in faults if fault]

    def _refresh(self) -> None:
        """Look at the newest file alone, unless it was replaced or the folder is due for a listing."""
        interval_s = _PATTERN_LISTING_INTERVAL_S if self._is_pattern else _LISTING_INTERVAL_S
        if self._files and time.monotonic() - self._listed_at < interval_s:
            newest = next(reversed(self._files.values()))
            before, failed = _identity(newest), newest.path in self._faults
            self._refresh_file(newest)
            if _identity(newest) == before and failed == (newest.path in self._faults):
                return
        self._faults.clear()
        try:
            paths = self._list()
        except OSError as error:
            # What was read before the share went away is still good.
            self._faults[self._path] = _cause(error)
            return
        self._listed_at = time.monotonic()
        self._files = {p: self._files.get(p) or LoggerFile(p, self._context, self._live, self.tick) for p in paths}
        for file in self._files.values():
            self._refresh_file(file)
        for file in self._files.values():
            if file.fault:
                self._refresh_file(file)

    def _refresh_file(self, file: LoggerFile) -> None:
        usual_order = next((other.date_order for other in self._files.values() if other.date_order), None)
        try:
            file.refresh(usual_order)
            self._faults.pop(file.path, None)
        except (OSError, EOFError, zlib.error) as error:
            self._faults[file.path] = _cause(error)
        self.tick()

    def _list(self) -> list[Path]:
        """The files in the order in which they overrule each other."""
        if self._is_pattern:
            path = self._path.absolute()
            found = [p for p in Path(path.anchor).glob(str(path.relative_to(path.anchor))) if p.is_file()]
            return sorted(found, key=lambda p: (p.stat().st_mtime_ns, p))
        stem, suffix = re.escape(self._path.stem), re.escape(self._path.suffix)
        rotated = re.compile(rf"{stem}(?:{suffix}(?:{_ROTATED}){{1,2}}|{_ROTATED_BEFORE_SUFFIX}(?:{suffix})?)(?:\.gz)?")
        copies = []
        for path in self._path.parent.iterdir():
            self.tick()
            if rotated.fullmatch(path.name) and path.is_file():
                copies.append(path)
        return [*sorted(copies), self._path]

    def _rows(self, file: LoggerFile, block: Block) -> tuple[Floats, list[str]]:
        try:
            found = self._cache.pop(block, None) or file.rows(block)
        except (OSError, EOFError, zlib.error, UnreadableError) as error:
            self._faults[file.path], self._listed_at = _cause(error), -math.inf
            return np.empty((0, 1 + len(QUANTITIES))), [_cause(error)]
        self._cache[block] = found
        if len(self._cache) > _CACHED_BLOCKS:
            del self._cache[next(iter(self._cache))]
        return found


def _identity(file: LoggerFile) -> tuple[object, ...]:
    """What stays the same while a file is only appended to."""
    return file.stamp and file.stamp[0], file.blocks and min(block.first_s for block in file.blocks[:2])


def _cause(error: Exception) -> str:
    return f"{getattr(error, 'strerror', None) or str(error).rstrip('.')}. Check weather.path, and the share if any."
