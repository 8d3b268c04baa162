"""Reading a ledger without changing it, which is safe beside a running daemon."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from opftird.errors import OpftirdError
from opftird.record import AlarmEvent, Record
from opftird.records.codec import LedgerDamagedError, as_bytes, decode_record, from_ms, to_ms, unseal
from opftird.records.schema import LEDGER, check_identity

PAGE_ROWS = 500
FOREVER_MS = 2**62


def read_records(
    output_directory: Path, start: datetime | None = None, end: datetime | None = None
) -> Iterator[Record]:
    """Accepted and rejected records in time order, from `start` up to but not including `end`."""
    with _reading(output_directory) as connection:
        yield from map(decode_record, _bodies(connection, "records", start, end))


def read_events(
    output_directory: Path, start: datetime | None = None, end: datetime | None = None
) -> Iterator[AlarmEvent]:
    """Alarm events in time order, from `start` up to but not including `end`."""
    with _reading(output_directory) as connection:
        for time_ms, *rest in map(unseal, _bodies(connection, "events", start, end)):
            yield AlarmEvent(from_ms(time_ms), *rest)


def time_span(output_directory: Path) -> tuple[datetime, datetime] | None:
    """The times of the oldest and the newest record, if there is any."""
    with _reading(output_directory) as connection:
        query = "SELECT (SELECT min(time_ms) FROM records), (SELECT max(time_ms) FROM records)"
        first, last = connection.execute(query).fetchone()
    return None if first is None else (from_ms(first), from_ms(last))


def read_references(output_directory: Path) -> list[str]:
    """Each screening reference that the daemon took, oldest first, for `Reference.from_json`."""
    with _reading(output_directory) as connection:
        rows = connection.execute("SELECT body FROM state WHERE name GLOB 'reference [0-9]*' ORDER BY name")
        return [unseal(body) for (body,) in rows]


def _bodies(connection: sqlite3.Connection, table: str, start: datetime | None, end: datetime | None) -> Iterator[Any]:
    # Page by page, since a reader that lingers in one query makes the write-ahead log grow.
    after = (to_ms(start) if start else -FOREVER_MS, 0)
    query = f"SELECT time_ms, id, body FROM {table} WHERE (time_ms, id) > (?, ?) AND time_ms < ? ORDER BY 1, 2 LIMIT ?"
    while rows := connection.execute(query, (*after, to_ms(end) if end else FOREVER_MS, PAGE_ROWS)).fetchall():
        after = rows[-1][:2]
        yield from (row[2] for row in rows)


@contextmanager
def _reading(output_directory: Path) -> Iterator[sqlite3.Connection]:
    path = output_directory.absolute() / LEDGER
    if not path.exists():
        raise OpftirdError(f"{path}: there is no ledger yet. `opftird run` makes it; check output.directory.")
    # With no daemon there is no log beside the ledger. SQLite would make one, owned by whoever reads.
    idle = not path.with_name(f"{LEDGER}-wal").exists()
    try:
        with closing(
            sqlite3.connect(f"{path.as_uri()}?{'immutable=1' if idle else 'mode=ro'}", uri=True)
        ) as connection:
            check_identity(connection, path)
            yield connection
    except (sqlite3.DatabaseError, LedgerDamagedError) as error:
        raise OpftirdError(f"{path}: cannot be read: {error}. Try again; the daemon mends damage at start.") from None


def recent_span(output_directory: Path, until: datetime, most: int) -> tuple[datetime, datetime] | None:
    """The times of the first and the last of the `most` newest records up to a time, if there is any."""
    with _reading(output_directory) as connection:
        newest = "SELECT time_ms FROM records WHERE time_ms <= ? ORDER BY time_ms DESC LIMIT ?"
        query = f"SELECT min(time_ms), max(time_ms) FROM ({newest})"
        first, last = connection.execute(query, (to_ms(until), most)).fetchone()
    return None if first is None else (from_ms(first), from_ms(last))


def read_headers(output_directory: Path, folder: str, start: datetime, end: datetime) -> list[bytes]:
    """The header lines of the files under `records/FOLDER` that have rows in a period, oldest first."""
    query = (
        "SELECT header FROM files WHERE folder = ? AND EXISTS "
        "(SELECT 1 FROM lines WHERE file = files.id AND time_ms >= ? AND time_ms < ?) ORDER BY day, number"
    )
    with _reading(output_directory) as connection:
        return [header for (header,) in connection.execute(query, (folder, to_ms(start), to_ms(end)))]


def read_lines(output_directory: Path, folder: str, start: datetime, end: datetime) -> Iterator[tuple[bytes, bytes]]:
    """The rows of those files in time order, each as its header and its line, whatever became of the files."""
    query = (
        "SELECT header, text, crc32 FROM files JOIN lines ON file = files.id "
        "WHERE folder = ? AND day = ? AND time_ms >= ? AND time_ms < ? ORDER BY time_ms, lines.id"
    )
    with _reading(output_directory) as connection:
        days = connection.execute("SELECT DISTINCT day FROM files WHERE folder = ? ORDER BY day", (folder,)).fetchall()
        for (day,) in days:
            for header, line, crc32 in connection.execute(query, (folder, day, to_ms(start), to_ms(end))).fetchall():
                if zlib.crc32(line) != crc32:
                    raise LedgerDamagedError("a row does not match its checksum")
                yield header, line


def count_records(output_directory: Path, start: datetime | None, end: datetime | None) -> int:
    period = (to_ms(start) if start else -FOREVER_MS, to_ms(end) if end else FOREVER_MS)
    with _reading(output_directory) as connection:
        return int(
            connection.execute("SELECT count(*) FROM records WHERE time_ms >= ? AND time_ms < ?", period).fetchone()[0]
        )


def record_numbers(output_directory: Path, keys: Iterable[str]) -> dict[str, int]:
    """For each key that the ledger holds, the place of its record in the order of processing."""
    return dict(_by_key(output_directory, "id", keys))


def find_records(output_directory: Path, keys: Iterable[str]) -> dict[str, Record]:
    return {key: decode_record(body) for key, body in _by_key(output_directory, "body", keys)}


def _by_key(output_directory: Path, column: str, keys: Iterable[str]) -> Iterator[tuple[str, Any]]:
    with _reading(output_directory) as connection:
        for key in keys:
            for (value,) in connection.execute(f"SELECT {column} FROM records WHERE key = ?", (as_bytes(key),)):
                yield key, value


def keyed_pages(output_directory: Path) -> Iterator[dict[str, Record]]:
    """All records by their keys, some hundreds at a time, in the order of processing."""
    query, after = "SELECT id, key, body FROM records WHERE id > ? ORDER BY id LIMIT ?", 0
    with _reading(output_directory) as connection:
        while rows := connection.execute(query, (after, PAGE_ROWS)).fetchall():
            after = rows[-1][0]
            yield {key.decode(errors="surrogatepass"): decode_record(body) for _, key, body in rows}


def records_back_from(output_directory: Path, time: datetime | None) -> Iterator[tuple[int, Record]]:
    """Numbered records against the order of processing: from the last one with this time, or the last of all."""
    query = "SELECT id, body FROM records WHERE id <= (SELECT max(id) FROM records {}) ORDER BY id DESC"
    asked = (query.format("WHERE time_ms = ?"), [to_ms(time)]) if time else (query.format(""), [])
    with _reading(output_directory) as connection:
        for number, body in connection.execute(*asked):
            yield number, decode_record(body)


def read_state(output_directory: Path, name: str) -> Any:
    """What the ledger's writer has stored under a name, or `None`."""
    with _reading(output_directory) as connection:
        row = connection.execute("SELECT body FROM state WHERE name = ?", (name,)).fetchone()
        return row and unseal(row[0])
