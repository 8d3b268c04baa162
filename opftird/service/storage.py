"""Opening the books: checking the ledger, recovering it if need be, and mending the files from it."""

import os
import shutil
import sqlite3
from pathlib import Path
from typing import NamedTuple

from opftird.archive.index import INDEX, day_folders
from opftird.archive.reading import Entry, day_entries
from opftird.records.codec import LedgerDamagedError
from opftird.records.recovery import damaged_ledgers, has_history, rebuild, set_aside
from opftird.records.schema import LEDGER, is_damage
from opftird.records.writer import open_writer
from opftird.service.books import Books
from opftird.service.plan import Plan

STORAGE_ERRORS = (OSError, sqlite3.DatabaseError, LedgerDamagedError)
PROBE_BYTES = 256 * 1024
DAYS_LAST_WRITTEN = 4


class Opened(NamedTuple):
    books: Books
    unprocessed: list[Entry]
    """Files in the archive with measurements that have no record."""


def open_books(plan: Plan, *, after: BaseException | None = None) -> Opened:
    """`after` is the error that closed them last."""
    directory = plan.directory
    if after and not is_damage(after):
        _probe(directory)
    if (directory / LEDGER).exists() or not has_history(directory):
        try:
            if after and is_damage(after):
                raise after
            return _open(plan)
        except STORAGE_ERRORS as error:
            if not is_damage(error):
                raise
            story = f"The ledger was damaged ({error}), and is kept as {set_aside(directory).name}."
    else:
        story = (
            "The ledger was damaged, and is kept aside." if damaged_ledgers(directory) else "The ledger was missing."
        )
        set_aside(directory)
    rebuild(directory, plan.layout, story)
    return _open(plan)


def _open(plan: Plan) -> Opened:
    writer = open_writer(plan.directory, plan.layout)
    try:
        books = Books(writer, plan)
        return Opened(books, _unprocessed(books))
    except BaseException:
        writer.close()
        raise


def _unprocessed(books: Books) -> list[Entry]:
    """A kill can come between the archive and the commit, and the source may have overwritten that file since."""
    folders = [folder for folder in day_folders(books.plan.directory).values() if (folder / INDEX).exists()]
    if not books.ledger.state("replay"):
        folders = sorted(sorted(folders, key=lambda folder: (folder / INDEX).stat().st_mtime)[-DAYS_LAST_WRITTEN:])
    return [
        entry
        for folder in folders
        for entry in day_entries(folder)
        if sum(books.is_new(item.key, item.time_utc, item.source) for item in entry.items)
    ]


def _probe(directory: Path) -> None:
    """Asking for more room than one record needs keeps the alarm from flickering on a disk that is all but full."""
    path = directory / ".probe"
    try:
        with path.open("wb") as file:
            file.write(os.urandom(PROBE_BYTES))
            file.flush()
            os.fsync(file.fileno())
    finally:
        path.unlink(missing_ok=True)


def free_mb(directory: Path) -> float | None:
    try:
        return shutil.disk_usage(directory).free / 1e6
    except OSError:
        return None


def describe_failure(error: BaseException, directory: Path) -> str:
    cause = (
        f"{error.filename or directory}: {error.strerror}" if isinstance(error, OSError) else f"{directory}: {error}"
    )
    return f"{cause}. The work waits until the disk has room and can be written."
