"""Where things lie in a GRAMS SPC file (Galactic's Universal Data Format Specification, 1997)."""

import math
import struct
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.contents import MAX_POINTS, MAX_SUBFILES, MAX_TOTAL_POINTS, check_limit, check_points, fixed_text
from opftird.formats.dates import full_year, valid_time
from opftird.measurement import Floats

NEW_LITTLE_ENDIAN, NEW_BIG_ENDIAN, OLD = 0x4B, 0x4C, 0x4D
SIXTEEN_BIT, MULTIFILE, OWN_X_EACH, LISTED_X = 0x01, 0x04, 0x40, 0x80
FLOAT_EXPONENT = -128
NEW_HEADER = "BBBbIddIBBBxI9s9s34x130s30sI60xf196x"
OLD_HEADER = "<BxhfffBBHBBBB8s32x130s30s"
SUBFILE_HEADER = "xb2xff4xI12x"
_SUBFILE_HEADER_BYTES = 32


@dataclass(frozen=True)
class Header:
    version: int
    flags: int
    exponent: int
    points: int
    """Where each subfile has its own x, this is the place of their directory."""
    first_x: float
    last_x: float
    subfiles: int
    x_type: int
    y_type: int
    z_type: int
    time: datetime | None
    notes: dict[str, str]
    log_offset: int = 0
    z_step: float = 0.0

    @property
    def byte_order(self) -> str:
        return ">" if self.version == NEW_BIG_ENDIAN else "<"


@dataclass(frozen=True)
class Subfile:
    x: Floats | None
    y: Floats
    z: float
    next_z: float


def _need(content: bytes, end: int) -> None:
    if len(content) < end:
        raise TruncatedError(
            f"the file ends after {len(content):,} bytes, and needs at least {end:,}. It was cut short; copy it again."
        )


def read_header(content: bytes) -> Header:
    header = _old_header(content) if content[1] == OLD else _new_header(content)
    if not math.isfinite(header.last_x - header.first_x):
        raise UnreadableError("the ends of its x axis are not numbers. The header is damaged; export the file again.")
    return header


def _new_header(content: bytes) -> Header:
    _need(content, 512)
    layout = (">" if content[1] == NEW_BIG_ENDIAN else "<") + NEW_HEADER
    flags, version, _, exponent, points, first_x, last_x, subfiles, *rest = struct.unpack_from(layout, content)
    x_type, y_type, z_type, packed, resolution, instrument, comment, labels, log_offset, z_step = rest
    time = _time(packed >> 20, packed >> 16 & 15, packed >> 11 & 31, packed >> 6 & 31, packed & 63)
    notes = _notes(resolution=resolution, instrument=instrument, comment=comment, **_labels(labels))
    subfiles = max(subfiles, 1) if flags & MULTIFILE else 1
    types = (x_type, y_type, z_type)
    return Header(version, flags, exponent, points, first_x, last_x, subfiles, *types, time, notes, log_offset, z_step)


def _old_header(content: bytes) -> Header:
    _need(content, 256)
    flags, exponent, points, first_x, last_x, x_type, y_type, year, *rest = struct.unpack_from(OLD_HEADER, content)
    month, day, hour, minute, resolution, comment, labels = rest
    if not (points.is_integer() and points >= 0 and abs(exponent) <= 128):
        raise UnreadableError("not a GRAMS file, or its header is damaged. Export it again, or as JCAMP-DX.")
    flags &= ~(OWN_X_EACH | LISTED_X)
    # The old header has no count of subfiles: the file's size gives it, and a part of one more means a cut.
    subfile_bytes = _SUBFILE_HEADER_BYTES + int(points) * (2 if flags & SIXTEEN_BIT else 4)
    subfiles = math.ceil((len(content) - 224) / subfile_bytes) if flags & MULTIFILE else 1
    time = _time(year & 0xFFF, month, day, hour, minute)
    notes = _notes(resolution=resolution, comment=comment, **_labels(labels))
    return Header(OLD, flags, exponent, int(points), first_x, last_x, subfiles, x_type, y_type, year >> 12, time, notes)


def _time(year: int, month: int, day: int, hour: int, minute: int) -> datetime | None:
    return valid_time(full_year(year), month, day, hour, minute) if year else None


def _labels(field: bytes) -> dict[str, bytes]:
    return dict(zip(("xunits", "yunits"), field.split(b"\0", 2), strict=False))


def _notes(**fields: bytes) -> dict[str, str]:
    return {name: text for name, field in fields.items() if (text := fixed_text(field))}


def read_subfiles(content: bytes, header: Header) -> list[Subfile]:
    if header.flags & OWN_X_EACH:
        return _subfiles_with_own_x(content, header)
    check_points(header.points, header.subfiles)
    offset, x = (224 if header.version == OLD else 512), None
    if header.flags & LISTED_X:
        x, offset = _x_values(content, header, offset, header.points), offset + 4 * header.points
    subfiles = []
    for _ in range(header.subfiles):
        subfile, offset = _subfile(content, header, offset, x)
        subfiles.append(subfile)
    return subfiles


def _subfiles_with_own_x(content: bytes, header: Header) -> list[Subfile]:
    check_limit(header.subfiles, MAX_SUBFILES, "subfiles")
    directory, offset, total, subfiles = header.points, 512, 0, []
    if not header.flags & MULTIFILE:
        directory = 0
    for index in range(header.subfiles):
        if directory:
            _need(content, directory + 12 * header.subfiles)
            (offset,) = struct.unpack_from(header.byte_order + "I", content, directory + 12 * index)
            if offset < 512:
                raise TruncatedError("its directory of subfiles was never written. Copy or export it again.")
        subfile, offset = _subfile(content, header, offset, None)
        subfiles.append(subfile)
        total += 2 * len(subfile.y)
        check_limit(total, min(MAX_TOTAL_POINTS, len(content)), "values in all")
    return subfiles


def _subfile(content: bytes, header: Header, offset: int, x: Floats | None) -> tuple[Subfile, int]:
    """The subfile at `offset`, and where the next one starts."""
    _need(content, offset + _SUBFILE_HEADER_BYTES)
    exponent, z, next_z, own_points = struct.unpack_from(header.byte_order + SUBFILE_HEADER, content, offset)
    offset += _SUBFILE_HEADER_BYTES
    points = own_points if header.flags & OWN_X_EACH else header.points
    check_limit(points, MAX_POINTS, "points")
    if points == 0:
        raise TruncatedError("its header counts no points. The measurement was not finished; take it again.")
    if header.flags & OWN_X_EACH:
        x, offset = _x_values(content, header, offset, points), offset + 4 * points
    # Essential FTIR leaves the subfile's exponent at 0 in a file of floats.
    if not header.flags & MULTIFILE or (header.exponent == FLOAT_EXPONENT and exponent == 0):
        exponent = header.exponent
    width = 2 if header.flags & SIXTEEN_BIT and exponent != FLOAT_EXPONENT else 4
    _need(content, offset + width * points)
    return Subfile(x, _y_values(content, header, offset, points, exponent, width), z, next_z), offset + width * points


def _floats(content: bytes, header: Header, offset: int, points: int) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.frombuffer(content, header.byte_order + "f4", points, offset).astype(np.float64)


def _x_values(content: bytes, header: Header, offset: int, points: int) -> Floats:
    _need(content, offset + 4 * points)
    x = _floats(content, header, offset, points)
    if not np.isfinite(x).all():
        raise UnreadableError("some of its x values are not numbers. The file is damaged; export it again.")
    return x


def _y_values(content: bytes, header: Header, offset: int, points: int, exponent: int, width: int) -> Floats:
    if exponent == FLOAT_EXPONENT:
        return _floats(content, header, offset, points)
    if header.version == OLD and width == 4:
        # The high word comes first.
        words = np.frombuffer(content, "<u4", points, offset)
        y: Floats = (words << 16 | words >> 16).view(np.int32).astype(np.float64)
    else:
        y = np.frombuffer(content, f"{header.byte_order}i{width}", points, offset).astype(np.float64)
    y *= 2.0 ** (exponent - 8 * width)
    return y
