"""The one writer of a ledger. All that happens between two commits lands together, or not at all."""

import sqlite3
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

from opftird.record import AlarmEvent, Record
from opftird.records.codec import (
    DAY_MS,
    LedgerDamagedError,
    as_bytes,
    encode_record,
    from_ms,
    seal,
    to_ms,
    unseal,
)
from opftird.records.schema import PRAGMAS, TABLES, verify


class Ledger:
    def __init__(self, path: Path, *, create: bool = False) -> None:
        """Open a ledger, and check all of it. Damage raises an error that `is_damage` knows."""
        self.path = path
        if not create:
            verify(path)
        self.sql = sqlite3.connect(path, timeout=1, check_same_thread=False)
        try:
            if create:
                self.sql.executescript(TABLES)
            self.sql.executescript(PRAGMAS)
            self._inode = path.stat().st_ino
        except BaseException:
            self.sql.close()
            raise

    def check_in_place(self) -> None:
        """SQLite would go on writing to a file that has been deleted."""
        if not self.path.exists() or self.path.stat().st_ino != self._inode:
            raise LedgerDamagedError("it was deleted or replaced while in use")

    def commit(self) -> None:
        self.sql.commit()

    def close(self) -> None:
        """What was not committed is dropped."""
        self.sql.close()

    def holds(self, key: str) -> bool:
        return self.sql.execute("SELECT 1 FROM records WHERE key = ?", (as_bytes(key),)).fetchone() is not None

    def add_record(self, key: str, record: Record) -> None:
        values = (as_bytes(key), to_ms(record.time_utc), encode_record(record))
        self.sql.execute("INSERT INTO records (key, time_ms, body) VALUES (?, ?, ?)", values)

    def rekey_one(self, prefix: str, key: str) -> bool:
        """Give this key to one record whose own starts with the prefix. False if there is none."""
        query = "UPDATE records SET key = ? WHERE id = (SELECT min(id) FROM records WHERE key >= ? AND key < ?)"
        return self.sql.execute(query, (as_bytes(key), as_bytes(prefix), as_bytes(prefix) + b"\xff")).rowcount == 1

    def times_ms(self, start_ms: int, end_ms: int) -> list[int]:
        query = "SELECT time_ms FROM records WHERE time_ms >= ? AND time_ms < ? ORDER BY time_ms"
        return [time_ms for (time_ms,) in self.sql.execute(query, (start_ms, end_ms))]

    def has_records(self, start_ms: int, end_ms: int) -> bool:
        query = "SELECT 1 FROM records WHERE time_ms >= ? AND time_ms < ? LIMIT 1"
        return self.sql.execute(query, (start_ms, end_ms)).fetchone() is not None

    def days_written(self) -> list[date]:
        """The days that have records, in the order in which each got its last."""
        query = f"SELECT time_ms, max(id) FROM records GROUP BY time_ms / {DAY_MS} ORDER BY 2"
        return [from_ms(time_ms).date() for time_ms, _ in self.sql.execute(query)]

    def remember_stamp(self, name: str, size: int, mtime_ns: int) -> None:
        if abs(mtime_ns) < 2**63:  # A file dated past 2262 is merely read again at each start.
            self.sql.execute("INSERT OR REPLACE INTO stamps VALUES (?, ?, ?)", (as_bytes(name), size, mtime_ns))

    def has_stamp(self, name: str, size: int, mtime_ns: int) -> bool:
        query = "SELECT size, mtime_ns FROM stamps WHERE name = ?"
        return bool(self.sql.execute(query, (as_bytes(name),)).fetchone() == (size, mtime_ns))

    def stamps(self) -> Iterator[tuple[str, int, int]]:
        for name, size, mtime_ns in self.sql.execute("SELECT name, size, mtime_ns FROM stamps"):
            try:
                yield name.decode(errors="surrogatepass"), size, mtime_ns
            except (UnicodeDecodeError, AttributeError):
                raise LedgerDamagedError("the name of a file is garbled") from None

    def add_event(self, event: AlarmEvent) -> None:
        time_ms = to_ms(event.time_utc)
        body = seal([time_ms, event.alarm, event.event, event.detail, event.past])
        self.sql.execute("INSERT INTO events (time_ms, body) VALUES (?, ?)", (time_ms, body))

    def state(self, name: str, default: Any = None) -> Any:
        row = self.sql.execute("SELECT body FROM state WHERE name = ?", (name,)).fetchone()
        return default if row is None else unseal(row[0])

    def set_state(self, name: str, value: Any) -> None:
        self.sql.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", (name, seal(value)))

    def window(self, period: str, start_ms: int) -> Any:
        query = "SELECT body FROM windows WHERE period = ? AND start_ms = ?"
        row = self.sql.execute(query, (period, start_ms)).fetchone()
        return row and unseal(row[0])

    def set_window(self, period: str, start_ms: int, due_ms: int, sums: Any) -> None:
        self.sql.execute("INSERT OR REPLACE INTO windows VALUES (?, ?, ?, ?)", (period, start_ms, due_ms, seal(sums)))

    def take_due_windows(self, until_ms: int) -> list[tuple[str, int]]:
        """The windows that have changed and end by then. They count as written from now on."""
        due = self.sql.execute("SELECT period, start_ms FROM windows WHERE due_ms <= ?", (until_ms,)).fetchall()
        if due:
            self.sql.execute("UPDATE windows SET due_ms = NULL WHERE due_ms <= ?", (until_ms,))
        return due

    def written_windows(self, period: str, start_ms: int, end_ms: int) -> list[int]:
        query = "SELECT start_ms FROM windows WHERE period = ? AND start_ms >= ? AND start_ms < ? AND due_ms IS NULL"
        return [start for (start,) in self.sql.execute(query, (period, start_ms, end_ms))]

    def outbox(self) -> list[Any]:
        return [unseal(body) for (body,) in self.sql.execute("SELECT body FROM outbox ORDER BY id")]

    def post(self, name: str, notice: Any) -> None:
        self.sql.execute("INSERT OR IGNORE INTO outbox (name, body) VALUES (?, ?)", (name, seal(notice)))

    def withdraw(self, name: str) -> None:
        self.sql.execute("DELETE FROM outbox WHERE name = ?", (name,))
