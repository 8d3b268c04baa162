"""Keeping scans that cannot be read again on disk, from their arrival until their records are in the ledger."""

import contextlib
import dataclasses
import os
import re
import struct
import threading
import time
from collections import deque
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import structlog

from opftird.durable import replace_file, sync_folder
from opftird.errors import UnreadableError
from opftird.formats.read import read_bytes
from opftird.formats.scan import write_scan
from opftird.measurement import Measurement
from opftird.record import Reason, Record
from opftird.records.codec import EPOCH
from opftird.sources.delivery import Delivery, Item
from opftird.sources.timing import modified_utc

MAX_UNSAVED_BYTES = 32_000_000
RETRY_S = 1.0
_TICKET = struct.Struct("<Q4s")
_SPOOLED = re.compile(r"(\d+)_(.+\.scan)")
log = structlog.get_logger()


class Ticket(NamedTuple):
    """The time and identity of one poll. The random part keeps it unique when the clock steps back."""

    time_ms: int
    random: bytes

    @property
    def time_utc(self) -> datetime:
        return EPOCH + timedelta(milliseconds=self.time_ms)

    @property
    def name(self) -> str:
        return f"{self.time_utc:%Y%m%dT%H%M%S}.{self.time_ms % 1000:03}Z-{self.random.hex()}.scan"

    def encode(self) -> bytes:
        return _TICKET.pack(*self)


def new_ticket(time_s: float) -> Ticket:
    time_ms = int(time_s * 1000)
    # The outputs write a whole second without its milliseconds, and a polled scan always shows them.
    return Ticket(time_ms + (time_ms % 1000 == 0), os.urandom(4))


def decode_ticket(encoded: bytes) -> Ticket | None:
    """The ticket, unless these bytes cannot be one of ours."""
    ticket = Ticket(*_TICKET.unpack(encoded))
    return ticket if 0 < ticket.time_ms < 2**43 else None


class Spool:
    """A queue of files, numbered in order of arrival as the clock may step. One thread puts, and another takes.

    While the disk refuses them, scans wait in memory, and are handed on from there so that they are judged.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._changed = threading.Condition()
        self._saving = threading.Lock()
        self._unsaved: deque[tuple[str, bytes]] = deque()
        self._taken: list[tuple[str, Path]] = []
        self._write_fault: str | None = None
        self._read_fault: str | None = None
        _finish_interrupted_writes(folder)
        found = sorted((int(match[1]), path) for path in folder.glob("*") if (match := _SPOOLED.fullmatch(path.name)))
        self._waiting = deque(path for _, path in found)
        self._number = found[-1][0] + 1 if found else 0

    @property
    def fault(self) -> str | None:
        return self._write_fault if self.full else self._read_fault

    @property
    def undelivered(self) -> int:
        with self._changed:
            return len(self._unsaved) + len(self._waiting)

    @property
    def backlog(self) -> int:
        with self._changed:
            return self.undelivered + len(self._taken)

    @property
    def full(self) -> bool:
        with self._changed:
            return sum(len(content) for _, content in self._unsaved) >= MAX_UNSAVED_BYTES

    def put(self, scan: Measurement, ticket: Ticket) -> None:
        if self.full and not self.save():
            log.error("scan_lost", source=ticket.name, cause=self.fault)
            return
        timed = dataclasses.replace(scan, source=ticket.name, time_utc=ticket.time_utc, time_from="poll")
        content = write_scan(timed)
        with self._changed:
            self._unsaved.append((ticket.name, content))
        self.save()

    def save(self) -> bool:
        """Write what waits in memory, and say whether all is now on disk."""
        with self._saving:
            while self._unsaved:
                name, content = self._unsaved[0]
                path = self._folder / f"{self._number:09}_{name}"
                try:
                    self._write(path, content)
                except OSError as error:
                    self._write_fault = (
                        f"{self._folder}: {error.strerror}; scans wait in memory until it can be written"
                    )
                    with self._changed:
                        self._changed.notify_all()
                    return False
                self._number += 1
                with self._changed:
                    self._unsaved.popleft()
                    self._waiting.append(path)
                    self._changed.notify_all()
            self._write_fault = None
            return True

    def _write(self, path: Path, content: bytes) -> None:
        new_folder = not self._folder.is_dir()
        replace_file(path, content)
        if new_folder:
            for parent in self._folder.resolve().parents[:2]:
                sync_folder(parent)

    def take(self, timeout_s: float) -> Delivery | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting or (self._unsaved and self._write_fault), timeout_s):
                return None
            path = self._waiting[0] if self._waiting else None
        if path is None:
            return self._take_unsaved()
        try:
            delivery = _delivery(path.name.partition("_")[2], path.read_bytes(), path.stat().st_mtime_ns)
        except FileNotFoundError:
            log.error("scan_lost", source=path.name, cause="it was removed from the spool")
            delivery = None
        except OSError as error:
            self._read_fault = f"{path}: {error.strerror}; make it readable, or move it away"
            time.sleep(min(timeout_s, RETRY_S))
            return None
        self._read_fault = None
        with self._changed:
            self._waiting.popleft()
            if delivery:
                self._taken.append((delivery.name, path))
        return delivery

    def _take_unsaved(self) -> Delivery | None:
        """From here on, the taker holds the only copy."""
        with self._saving, self._changed:
            return _delivery(*self._unsaved.popleft(), time.time_ns()) if self._unsaved and not self._waiting else None

    def done(self, delivery: Delivery) -> None:
        with self._changed:
            paths = [path for name, path in self._taken if name == delivery.name]
            self._taken = [(name, path) for name, path in self._taken if name != delivery.name]
        for path in paths:
            # A file that stays is delivered again after a restart, and the ledger knows its key.
            with contextlib.suppress(OSError):
                path.unlink()

    def close(self) -> None:
        if not self.save():
            log.error("scans_lost", count=len(self._unsaved), first=self._unsaved[0][0], cause=self.fault)


def _delivery(name: str, content: bytes, mtime_ns: int) -> Delivery:
    value: Measurement | Record
    try:
        value = dataclasses.replace(read_bytes(content, name).measurements[0], source=name)
    except UnreadableError as error:
        value = Record(modified_utc(mtime_ns), name, "modified", reasons=(Reason("unreadable", str(error)),))
    return Delivery(name, content, mtime_ns, (Item(f"poll:{name}", value),))


def _finish_interrupted_writes(folder: Path) -> None:
    """A kill between writing and renaming leaves a temporary file, which may well be whole."""
    for temporary in folder.glob(".*.scan.tmp"):
        name = temporary.name[1:].removesuffix(".tmp")
        with contextlib.suppress(OSError):
            content = temporary.read_bytes()
            try:
                read_bytes(content, name)
            except UnreadableError:
                log.warning("scan_unfinished", source=name, cause="the daemon was stopped while it wrote the scan")
                temporary.unlink()
            else:
                temporary.replace(folder / name)
