"""GRAMS SPC files as measurements."""

import functools
import struct
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from opftird.errors import TruncatedError
from opftird.formats.contents import FileContents, fixed_text, source_name
from opftird.formats.limits import MAX_NOTES_BYTES
from opftird.formats.shape import Axis, decide_kind, kind_named, uneven, unwritten_points
from opftird.formats.spc_layout import (
    NEW_BIG_ENDIAN,
    NEW_LITTLE_ENDIAN,
    OLD,
    Header,
    Subfile,
    read_header,
    read_subfiles,
)
from opftird.formats.spc_log import acquisition_in, log_entries
from opftird.measurement import Acquisition, Floats, Kind, Measurement

_X_WAVENUMBER, _X_CENTIMETERS, _X_MILLIMETERS = 1, 27, 28
_AXES: dict[int, Axis] = {0: "unknown", 1: "wavenumber", 22: "path", 27: "path", 28: "path", 255: "path"}
# Arbitrary units, counts, volts, milliamps, millivolts, intensity, relative intensity, energy and emission.
_Y_SILENT = (0, 4, 5, 7, 9, 12, 13, 14, 130, 131)
_Y_KINDS: dict[int, Kind] = {1: "interferogram", 2: "absorbance", 128: "transmittance"}
_Z_SECONDS = {4: 1.0, 5: 60.0, 23: 1e-3, 30: 3600.0}
_UNORDERED_Z, _ORDERED_Z = 0x08, 0x10


def is_spc(content: bytes) -> bool:
    # Text can have K, L or M as its second letter too, but it has no NUL.
    return len(content) > 1 and content[1] in (NEW_LITTLE_ENDIAN, NEW_BIG_ENDIAN, OLD) and 0 in content[:64]


def read_spc(content: bytes, name: str) -> FileContents:
    header = read_header(content)
    subfiles = read_subfiles(content, header)
    log, log_whole = _log(content, header)
    entries, logged = _read_log(log, header.notes.get("resolution", ""))
    notes = entries | header.notes

    # The subfiles of one file are of one kind, and a blocked beam in some of them must not change that.
    sample = subfiles[0] if len(subfiles) == 1 else max(subfiles, key=lambda subfile: np.abs(subfile.y).max())
    kind = _kind(header, sample, log)
    flags = () if log_whole else _check_tail(subfiles[-1].y, kind, log_due=header.log_offset > 0)
    measurements = []
    for index, subfile in enumerate(subfiles):
        first_x, last_x = _ends(header, subfile)
        measurements.append(
            Measurement(
                source=source_name(name, index, len(subfiles)),
                kind=kind,
                y=subfile.y,
                first_x=first_x,
                last_x=last_x,
                uneven_x=None if subfile.x is None else uneven(subfile.x),
                acquisition=_with_folding(logged, header, subfile) if kind == "interferogram" else logged,
                header_time=_subfile_time(header, subfiles, index),
                flags=flags,
                notes=notes,
            )
        )
    unfinished = header.log_offset > 0 and not log_whole
    warnings = ("Its log is missing or cut short; the values are whole.",) if unfinished else ()
    return FileContents("spc", tuple(measurements), unfinished=unfinished, warnings=warnings)


def _log(content: bytes, header: Header) -> tuple[str, bool]:
    """The log's text, and whether it was written to its end."""
    start = header.log_offset
    if start < 512 or start + 64 > len(content):
        return "", False
    disk_bytes, _, text_offset = struct.unpack_from(header.byte_order + "3I", content, start)
    if not (disk_bytes or text_offset):
        return "", False
    text = content[start + text_offset : start + text_offset + MAX_NOTES_BYTES]
    # Some writers overstate the log's size, and some leave out its NUL.
    whole = start + disk_bytes <= len(content) or 0 in text
    # A cut line, such as `LWN=157`, would give a wrong number.
    return fixed_text(text if whole else text.rpartition(b"\n")[0]), whole


@functools.lru_cache(maxsize=4)
def _read_log(log: str, resolution: str) -> tuple[dict[str, str], Acquisition]:
    """Cached, as an instrument writes the same log into file after file."""
    entries = log_entries(log)
    return entries | ({"log": log} if log else {}), acquisition_in({"resolution": resolution} | entries)


def _ends(header: Header, subfile: Subfile) -> tuple[float, float]:
    return (header.first_x, header.last_x) if subfile.x is None else (float(subfile.x[0]), float(subfile.x[-1]))


def _kind(header: Header, subfile: Subfile, log: str) -> Kind:
    declared: Kind | None = _Y_KINDS.get(header.y_type, "other")
    if header.y_type in _Y_SILENT:
        transformed = "Singlebeam" in log and "absorb" not in log.lower()
        declared = kind_named(header.notes.get("yunits", "")) or ("single_beam" if transformed else None)
    axis = _AXES.get(header.x_type, "other")
    if header.x_type in _Z_SECONDS and declared is None:
        axis = "path"
    return decide_kind(subfile.y, *_ends(header, subfile), axis, declared)


def _check_tail(y: Floats, kind: Kind, log_due: bool) -> tuple[str, ...]:
    """Refuse a file that was given its size first, and whose end still holds zeros."""
    unwritten = unwritten_points(y) or int(log_due and y[-1] == 0)
    if not unwritten or (kind == "other" and not log_due and unwritten < len(y)):
        return ()
    # A finished spectrum may have been blanked where it fades out.
    fades = unwritten < len(y) / 4 and abs(y[-unwritten - 1]) < 0.02 * np.abs(y).max()
    if kind != "interferogram" and fades and not log_due:
        return ("zero_tail",)
    raise TruncatedError(
        f"the last {unwritten:,} of its {len(y):,} points are zeros, so it was not written to its end. Copy it again."
    )


def _with_folding(logged: Acquisition, header: Header, subfile: Subfile) -> Acquisition:
    """GRAMS ends an interferogram's axis at the folding limit, unless the axis is the path difference itself."""
    low, high = sorted(_ends(header, subfile))
    step = (high - low) / max(len(subfile.y) - 1, 1)
    folding_wavenumber = 0.0
    if header.x_type in (_X_CENTIMETERS, _X_MILLIMETERS) and step:
        folding_wavenumber = (0.5 if header.x_type == _X_CENTIMETERS else 5.0) / step
    elif header.x_type in (0, _X_WAVENUMBER) and abs(low) < 1e-6 and high not in (len(subfile.y) - 1, len(subfile.y)):
        folding_wavenumber = high
    return replace(logged, folding_wavenumber=folding_wavenumber) if 100 < folding_wavenumber < 2e5 else logged


def _subfile_time(header: Header, subfiles: list[Subfile], index: int) -> datetime | None:
    """The file's time, plus the subfile's place on a z axis of time."""
    if header.time is None or index == 0 or header.z_type not in _Z_SECONDS:
        return header.time
    first = subfiles[0]
    if header.flags & (_UNORDERED_Z | _ORDERED_Z):
        since_first = subfiles[index].z - first.z
    else:
        since_first = index * (header.z_step or first.next_z - first.z)
    seconds = since_first * _Z_SECONDS[header.z_type]
    return header.time + timedelta(seconds=round(seconds, 3)) if 0 <= seconds < 366 * 86400 else header.time
