"""The ledger's tables, and how a connection to them is made."""

import sqlite3
from contextlib import closing
from pathlib import Path

from opftird.durable import refuse_newer
from opftird.records.codec import LedgerDamagedError, check_seal

LEDGER = "ledger.sqlite"
VERSION = 1
APPLICATION_ID = int.from_bytes(b"opft")

TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
BEGIN;
-- One row for each measurement, in the order of processing.
CREATE TABLE records (id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, time_ms INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX records_by_time ON records (time_ms);
-- The last state in which each of the source's files was read.
CREATE TABLE stamps (name BLOB PRIMARY KEY, size INTEGER NOT NULL, mtime_ns INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE events (id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX events_by_time ON events (time_ms);
-- Whatever must survive a restart, such as the screening reference and the alarms.
CREATE TABLE state (name TEXT PRIMARY KEY, body BLOB NOT NULL);
-- The running sums behind each average. `due_ms` is its end while its row is still to be written.
CREATE TABLE windows (period TEXT, start_ms INTEGER, due_ms INTEGER, body BLOB NOT NULL, UNIQUE (period, start_ms));
CREATE INDEX windows_due ON windows (due_ms) WHERE due_ms IS NOT NULL;
CREATE TABLE outbox (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, body BLOB NOT NULL);
-- The CSV files, line for line, so that one is mended to what it was whatever the settings have become.
CREATE TABLE files (
    id INTEGER PRIMARY KEY, folder TEXT NOT NULL, day INTEGER NOT NULL, number INTEGER NOT NULL, header BLOB NOT NULL,
    UNIQUE (folder, day, number)
);
-- An index is a second copy, against which SQLite's integrity check holds each header.
CREATE INDEX files_by_header ON files (folder, day, header);
CREATE TABLE lines (
    id INTEGER PRIMARY KEY, file INTEGER NOT NULL, time_ms INTEGER NOT NULL, text BLOB NOT NULL,
    crc32 INTEGER NOT NULL
);
CREATE INDEX lines_by_file ON lines (file, time_ms);
COMMIT;
"""

# With a write-ahead log, no reader can hold up a record.
PRAGMAS = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA cache_size = -1000;
PRAGMA wal_autocheckpoint = 250;
PRAGMA journal_size_limit = 2000000;
"""


def verify(path: Path) -> None:
    """Check the structure and the checksums. Read-only, so that a damaged file stays exactly as it was found."""
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as connection:
        connection.text_factory = bytes
        try:
            check_identity(connection, path)
            verdict = connection.execute("PRAGMA integrity_check(1)").fetchone()[0]
        except UnicodeDecodeError:  # SQLite's message quotes the garbled table.
            raise LedgerDamagedError("its list of tables is garbled") from None
        if verdict != b"ok":
            raise LedgerDamagedError(verdict.decode(errors="replace").splitlines()[-1])
        for table in ("records", "events", "state", "windows", "outbox"):
            for (body,) in connection.execute(f"SELECT body FROM {table}"):
                check_seal(body)


def check_identity(connection: sqlite3.Connection, path: Path) -> None:
    """Refuse a file that is no ledger, or one that this release does not understand."""
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise LedgerDamagedError("it is empty, or no ledger of opftird")
    refuse_newer(path, connection.execute("PRAGMA user_version").fetchone()[0], VERSION)


def is_damage(error: BaseException) -> bool:
    """Whether an error tells of the ledger's content, and not of a full, busy or read-only disk."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return isinstance(error, LedgerDamagedError) or code in damage
