"""Thermo OMNIC `.spa`. Thermo publishes no layout: the offsets are those that SpectroChemPy's authors found.

The sample spacing and the points of resolution were found from files that hold an interferogram beside its spectrum.
"""

import math
import struct
from datetime import UTC, datetime, timedelta

import numpy as np

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.contents import MAX_NOTES_BYTES, FileContents, check_points, count_of, fixed_text, number_within
from opftird.formats.shape import AxisKind, decide_kind, unwritten_points
from opftird.measurement import Acquisition, Floats, Kind, Measurement

MAGIC = b"Spectral Data File"

_TITLE = slice(30, 286)
_COUNT_AND_TIME = struct.Struct("<294xHI4x")
_ENTRY = struct.Struct("<HII6x")
_HEADER, _VALUES, _HISTORY, _SAMPLE_INTERFEROGRAM = 2, 3, 27, 102
_AXIS_FIELDS = struct.Struct("<4xIB3xB3xff")
_ACQUISITION_FIELDS = struct.Struct("<36xI8xI28xff")
_AXES: dict[int, AxisKind] = {1: "wavenumber", 2: "path"}
_KINDS: dict[int, Kind] = {15: "single_beam", 16: "transmittance", 17: "absorbance", 22: "interferogram"}
_EPOCH = datetime(1899, 12, 31, tzinfo=UTC)


def read_omnic(content: bytes, name: str, *, vendors_spectrum: bool = False) -> FileContents:
    """The sample's interferogram where the file has one, unless `vendors_spectrum` asks for what was made from it."""
    blocks = _blocks(content)
    points, x_code, y_code, first_x, last_x = _AXIS_FIELDS.unpack_from(blocks[_HEADER])
    if _SAMPLE_INTERFEROGRAM in blocks and not vendors_spectrum:
        y = _values(blocks[_SAMPLE_INTERFEROGRAM], len(blocks[_SAMPLE_INTERFEROGRAM]) // 4)
        kind: Kind = "interferogram"
        first_x, last_x = 0.0, len(y) - 1.0
    elif math.isfinite(first_x) and math.isfinite(last_x):
        y = _values(blocks[_VALUES], points)
        kind = decide_kind(y, first_x, last_x, _AXES.get(x_code, "other"), _KINDS.get(y_code, "other"))
    else:
        raise UnreadableError("its OMNIC header has no axis, so it is damaged. Save it again.")
    if unwritten_points(y) >= (1 if kind == "interferogram" else len(y)) or _ends_unwritten(content, y):
        raise TruncatedError("its values end in zeros, so it was not written to its end. Copy it again.")
    when = _EPOCH + timedelta(seconds=_COUNT_AND_TIME.unpack_from(content)[1])
    notes = {
        "comment": fixed_text(content[_TITLE]),
        "log": fixed_text(bytes(blocks.get(_HISTORY, b"")[:MAX_NOTES_BYTES])),
    }
    measurement = Measurement(
        *(name, kind, y, first_x, last_x),
        acquisition=_acquisition(blocks[_HEADER]),
        header_time=when if when.year >= 1970 else None,
        notes={key: words for key, words in notes.items() if words},
    )
    return FileContents("omnic", (measurement,))


def _blocks(content: bytes) -> dict[int, memoryview]:
    """The blocks that the file's directory lists, by their keys."""
    start = _COUNT_AND_TIME.size
    end = start + _ENTRY.size * (_COUNT_AND_TIME.unpack_from(content)[0] if len(content) >= start else 0)
    if len(content) < end or not any(content[end : end + 4096]):
        raise TruncatedError("it ends before its first block, so it was not written to its end. Copy it again.")
    entries = list(_ENTRY.iter_unpack(content[start:end]))
    if (spectra := sum(key == _HEADER for key, _, _ in entries)) > 1:
        raise UnreadableError(f"it is a Thermo OMNIC group of {spectra} spectra. Save each as a .spa file.")
    blocks = {}
    for key, position, size in entries:
        # Some other entries hold no position.
        if key in (_HEADER, _VALUES, _HISTORY, _SAMPLE_INTERFEROGRAM):
            if position + size > len(content):
                raise TruncatedError(f"it has {len(content):,} bytes of at least {position + size:,}. Copy it again.")
            blocks[key] = memoryview(content)[position : position + size]
    if _VALUES not in blocks or len(blocks.get(_HEADER, b"")) < _ACQUISITION_FIELDS.size:
        raise UnreadableError("it is a Thermo OMNIC file without a single spectrum, such as a map. Save one as .spa.")
    return blocks


def _values(block: memoryview, points: int) -> Floats:
    check_points(points)
    if not 2 <= points <= len(block) // 4:
        raise UnreadableError(f"it names {points:,} points and holds {len(block) // 4:,}. Save it again.")
    return np.frombuffer(block, "<f4", points)


def _ends_unwritten(content: bytes, y: Floats) -> bool:
    """Zeros at a spectrum's end may be meant, but not where they go on to the end of the file."""
    zeros = 4 * unwritten_points(y)
    return zeros > 0 and content.endswith(bytes(zeros))


def _acquisition(header: memoryview) -> Acquisition:
    scans, resolution_points, laser, spacing = _ACQUISITION_FIELDS.unpack_from(header)
    laser = number_within(laser, 5000, 50000)
    # The spacing counts the laser's zero crossings from one point to the next.
    folding = laser / spacing if laser and 0.25 <= spacing <= 16 else None
    return Acquisition(
        laser_wavenumber=laser,
        folding_wavenumber=folding,
        max_opd_cm=resolution_points / (2 * folding) if folding and 16 <= resolution_points <= 2**23 else None,
        scans=count_of(scans),
    )
