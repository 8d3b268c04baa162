"""MIDCOL files: a 512-byte header, then scans of 16-bit points, each behind a 64-byte header of its own."""

import re
import struct
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opftird.errors import TruncatedError, UnusableError
from opftird.formats.contents import FileContents, check_points, count_of, fixed_text, number_within
from opftird.formats.dates import time_readings
from opftird.formats.shape import unwritten_points
from opftird.measurement import HELIUM_NEON_WAVENUMBER, Acquisition, Measurement

_HEADER = struct.Struct("<10s10s10s10sH10s44x20s4xHd40xdh76x256s")
_SCAN_HEADER = [
    ("number", "<u2"),
    ("name", "S10"),
    ("time", "S10"),
    ("centerburst", "<u2"),
    ("gain", "<i2"),
    ("scans", "<i2"),
    ("spare", "V34"),
    ("error", "<i2"),
]
_DATE = re.compile(rb"[ \d]?\d[-/][ \d]?\d[-/]\d\d")
_CLOCK = re.compile(rb" ?(\d\d?):([ \d]?\d):([ \d]?\d)")
_DAY_S = 86400


def is_midcol(content: bytes) -> bool:
    return bool(_DATE.match(content, 10, 20) and _CLOCK.match(content, 20, 30)) and 0 in content[:512]


def read_midcol(content: bytes, name: str) -> FileContents:
    """The scans that are whole. The header's count is not trusted, since it lags in a growing file."""
    if len(content) < _HEADER.size:
        raise TruncatedError("its MIDCOL header is cut short. Copy it again.")
    _, day, start, _, last_number, operator, sensor, points, resolution, folding, crossings, comments = (
        _HEADER.unpack_from(content)
    )
    if points == 0:
        raise TruncatedError("its MIDCOL header counts no points in a scan. The run was not started; take it again.")
    layout = np.dtype([*_SCAN_HEADER, ("y", "<i2", (points,))])
    count, spare_bytes = divmod(len(content) - _HEADER.size, layout.itemsize)
    check_points(points, count)
    scans = _finished(np.frombuffer(content, layout, count, _HEADER.size), last_number)
    if not len(scans):
        raise TruncatedError("it holds no whole scan yet. If the instrument has stopped, take the run again.")

    folding_wavenumber = number_within(folding, 100, 2e5) or (
        HELIUM_NEON_WAVENUMBER / crossings if crossings > 0 else None
    )
    acquisitions = {
        averaged: Acquisition(
            folding_wavenumber=folding_wavenumber,
            resolution_wavenumber=number_within(resolution, 1e-4, 1000),
            scans=count_of(averaged),
        )
        for averaged in np.unique(scans["scans"]).tolist()
    }
    comment = " ".join(fixed_text(comments[at : at + 64]) for at in range(0, 256, 64)).strip()
    words = {"operator": fixed_text(operator), "instrument": fixed_text(sensor), "comment": comment}
    notes = {
        gain: {key: text for key, text in words.items() if text} | {"gain": str(gain)}
        for gain in np.unique(scans["gain"]).tolist()
    }
    times = _times(fixed_text(day), start, scans["time"].tolist())
    details = zip(scans["y"].astype(np.float32), times, scans[["scans", "gain", "error"]].tolist(), strict=True)
    measurements = tuple(
        Measurement(
            *(f"{name}#{number}", "interferogram", y, 0.0, points - 1.0),
            acquisition=acquisitions[averaged],
            header_time=time,
            flags=("instrument_error",) if error else (),
            notes=notes[gain],
        )
        for number, (y, time, (averaged, gain, error)) in enumerate(details, 1)
    )
    unfinished = bool(spare_bytes) or len(scans) < count
    warnings = (f"What follows scan {len(scans)} is no whole scan yet.",) if unfinished else ()
    return FileContents("midcol", measurements, grows=True, unfinished=unfinished, warnings=warnings)


def _finished(scans: NDArray[Any], last_number: int) -> NDArray[Any]:
    """Leave out the room that was set aside for later scans, and a scan that is still filling it."""
    begun = np.flatnonzero((scans["number"] != 0) | (scans["time"] != b""))
    if not len(begun):
        return scans[:0]
    last = int(begun[-1])
    y = scans["y"][last]
    # A single closing zero may be a true value. It is trusted once the header counts the scan or the file ends with it.
    in_doubt = y[-1] == 0 and last + 1 < len(scans) and scans["number"][last] != last_number
    return scans[: last if in_doubt or unwritten_points(y) else last + 1]


def _seconds(clock: bytes) -> int | None:
    match = _CLOCK.match(clock)
    return 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3]) if match else None


def _times(day: str, start: bytes, clocks: list[bytes]) -> list[datetime | None]:
    """Scans carry only the time of day, so a clock that falls back by over 12 hours has passed midnight."""
    midnight = time_readings(f"{day} 00:00").get("mdy")
    previous, days = _seconds(start) or 0, 0
    times: list[datetime | None] = []
    for seconds in map(_seconds, clocks):
        if midnight is None or seconds is None:
            times.append(None)
            continue
        days += seconds < previous - _DAY_S / 2
        previous = seconds
        times.append(midnight + timedelta(days, seconds))
    return times


def write_midcol(
    scans: ArrayLike, times: Sequence[datetime], *, folding_wavenumber: float, name: str = "", sensor: str = ""
) -> bytes:
    """A file of `scans`, shaped (scans, points) and rounded to 16-bit counts, each taken at its local time."""
    counts = np.rint(np.asarray(scans, dtype=np.float64))
    if not (np.abs(counts + 0.5) < 2**15).all() or max(counts.shape) >= 2**16:
        raise UnusableError("MIDCOL holds at most 65,535 scans and points, with values from -32768 to 32767.")
    rows = np.zeros(len(counts), [*_SCAN_HEADER, ("y", "<i2", (counts.shape[1],))])
    clocks = [f"{time:%H:%M:%S}".encode() for time in times]
    label = name.encode("latin-1", "replace")[:9]
    rows["number"], rows["name"], rows["time"] = np.arange(1, len(counts) + 1), label, clocks
    rows["centerburst"], rows["gain"], rows["scans"], rows["y"] = np.abs(counts).argmax(axis=1), 1, 1, counts
    header = _HEADER.pack(
        *(label, f"{times[0]:%m/%d/%y}".encode(), clocks[0], clocks[-1], len(counts), b""),
        *(sensor.encode("latin-1", "replace")[:19], counts.shape[1], 0.0, folding_wavenumber),
        *(round(HELIUM_NEON_WAVENUMBER / folding_wavenumber), b""),
    )
    return header + rows.tobytes()
