"""opftird's own `.scan` file, which keeps one polled measurement without loss.

Little-endian: 8 bytes of magic, a u32 version, a u32 length, that many bytes of JSON, the y values, any listed x values
as float64, and the CRC-32 of all that.
"""

import json
import math
import struct
import zlib
from dataclasses import asdict
from datetime import datetime
from typing import Any, get_args

import numpy as np

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.contents import MAX_NOTES_BYTES, FileContents, check_limit, check_points
from opftird.measurement import Acquisition, Apodization, Kind, Measurement

MAGIC = b"\x89OPFTIR\n"
VERSION = 1
_START = struct.Struct("<8sII")
_CUT = "the file ends early. It was cut short; copy it again."


def write_scan(measurement: Measurement) -> bytes:
    y, x = measurement.y, measurement.uneven_x
    y_type = "<f4" if y.dtype == np.float32 else "<f8"
    description = {
        "source": measurement.source,
        "kind": measurement.kind,
        "points": len(y),
        "y_type": y_type,
        "first_x": float(measurement.first_x),
        "last_x": float(measurement.last_x),
        "listed_x": x is not None,
        "acquisition": asdict(measurement.acquisition),
        "header_time": measurement.header_time and measurement.header_time.isoformat(),
        "time_utc": measurement.time_utc and measurement.time_utc.isoformat(),
        "time_from": measurement.time_from,
        "flags": measurement.flags,
        "notes": dict(measurement.notes),
    }
    text = json.dumps(description, default=lambda number: number.item()).encode()
    values = np.asarray(y, y_type).tobytes() + (b"" if x is None else np.asarray(x, "<f8").tobytes())
    body = _START.pack(MAGIC, VERSION, len(text)) + text + values
    return body + struct.pack("<I", zlib.crc32(body))


def read_scan(content: bytes, name: str) -> FileContents:
    """The measurement's source is the file's present name."""
    if len(content) < _START.size:
        raise TruncatedError(_CUT)
    _, version, text_bytes = _START.unpack_from(content)
    if version > VERSION:
        raise UnreadableError(f"its format has version {version}, and this opftird reads {VERSION}. Upgrade opftird.")
    check_limit(text_bytes, MAX_NOTES_BYTES, "bytes of description")
    start = _START.size + text_bytes
    if len(content) < start:
        raise TruncatedError(_CUT)
    try:
        return FileContents("scan", (_measurement(content, name, json.loads(content[_START.size : start]), start),))
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise UnreadableError(f"its description is damaged ({error}). Restore it from a copy.") from error


def _measurement(content: bytes, name: str, description: dict[str, Any], start: int) -> Measurement:
    points, y_type = int(description["points"]), description["y_type"]
    ends = float(description["first_x"]), float(description["last_x"])
    known = y_type in ("<f4", "<f8") and description["kind"] in get_args(Kind)
    if points < 1 or not known or not all(map(math.isfinite, ends)):
        raise ValueError("no usable count, type, kind or axis")
    check_points(points)
    x_start = start + points * np.dtype(y_type).itemsize
    end = x_start + (8 * points if description["listed_x"] else 0)
    if len(content) < end + 4:
        raise TruncatedError(_CUT)
    if content[end : end + 4] != struct.pack("<I", zlib.crc32(memoryview(content)[:end])):
        fault = UnreadableError if any(content[end : end + 4]) else TruncatedError
        raise fault("its checksum is wrong, so it is damaged or unfinished. Restore it from a copy.")
    return Measurement(
        name,
        description["kind"],
        np.frombuffer(content, y_type, points, start).copy(),
        *ends,
        uneven_x=np.frombuffer(content, "<f8", points, x_start).copy() if description["listed_x"] else None,
        acquisition=_acquisition(description["acquisition"]),
        header_time=_time(description["header_time"]),
        time_utc=_time(description["time_utc"]),
        time_from=str(description["time_from"]),
        flags=tuple(map(str, description["flags"])),
        notes={key: str(value) for key, value in description["notes"].items()},
    )


def _time(text: str | None) -> datetime | None:
    return None if text is None else datetime.fromisoformat(text)


def _acquisition(fields: dict[str, Any]) -> Acquisition:
    for key, value in fields.items():
        if value is not None and not (value in get_args(Apodization) if key == "apodization" else value >= 0):
            raise ValueError(f"{key} has no usable value")
    return Acquisition(**fields)
