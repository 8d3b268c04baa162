"""From a file's bytes to a delivery of timed measurements, each with its identity."""

import hashlib
from pathlib import Path

import numpy as np

from opftird.errors import UnreadableError
from opftird.formats.contents import MAX_FILE_BYTES, FileContents
from opftird.formats.dates import time_in_name
from opftird.formats.read import read_bytes
from opftird.measurement import Measurement
from opftird.record import Reason, Record
from opftird.sources.delivery import Delivery, Item
from opftird.sources.timing import Timing, choose_time, with_times


def read_content(path: Path, size: int) -> bytes:
    """A file's bytes, unless it is past the limit."""
    if size > MAX_FILE_BYTES:
        limit = f"over the limit of {MAX_FILE_BYTES >> 20} MB"
        raise UnreadableError(f"{path.name}: {size >> 20} MB is {limit}. Have the instrument write smaller files.")
    with path.open("rb") as file:
        return file.read(size)


def read_delivery(path: Path, name: str, timing: Timing) -> Delivery:
    """The delivery of a finished file on disk, readable or not."""
    status = path.stat()
    try:
        return deliver(name, read_content(path, status.st_size), status.st_mtime_ns, timing)
    except UnreadableError as error:
        return deliver_refusal(name, b"", status.st_mtime_ns, timing, str(error))


def deliver(name: str, content: bytes, mtime_ns: int, timing: Timing) -> Delivery:
    """The delivery of a finished file's bytes, readable or not."""
    try:
        return deliver_contents(name, content, mtime_ns, timing, read_bytes(content, name))
    except UnreadableError as error:
        return deliver_refusal(name, content, mtime_ns, timing, str(error))


def deliver_contents(name: str, content: bytes, mtime_ns: int, timing: Timing, contents: FileContents) -> Delivery:
    timed = with_times(contents.measurements, name, mtime_ns, timing)
    items = tuple(Item(_key(raw, number), timed[number]) for number, raw in enumerate(contents.measurements))
    return Delivery(name, content, mtime_ns, items)


def deliver_refusal(name: str, content: bytes, mtime_ns: int, timing: Timing, cause: str) -> Delivery:
    time, origin, flags = choose_time(time_in_name(name), None, mtime_ns, timing)
    record = Record(time, name, origin, reasons=(Reason("unreadable", cause),), flags=flags)
    # Two empty files are two lost measurements, so here the name is part of the identity.
    digest = hashlib.sha256(name.encode() + b"\0")
    digest.update(content)
    return Delivery(name, content, mtime_ns, (Item(digest.hexdigest()[:32], record),))


def _key(measurement: Measurement, number: int) -> str:
    """The same for a copy under any name, and for a scan of a growing file however long that has become.

    Ledgers hold these keys: a change here would make old files new again.
    """
    digest = hashlib.sha256(f"{number} {measurement.time_utc or measurement.header_time}".encode())
    digest.update(np.ascontiguousarray(measurement.y, dtype="<f4").data)
    return digest.hexdigest()[:32]
