"""What every reader shares: the limits on a file, the contents that it returns, and the words in headers.

The limits lie well above what instruments write, and are checked before memory is taken.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from opftird.errors import UnreadableError
from opftird.measurement import Apodization, Measurement

MAX_FILE_BYTES = 128 * 2**20
MAX_TEXT_BYTES = 32 * 2**20
"""For text spectra, JCAMP-DX and tables that are read whole."""
MAX_POINTS = 2**22
"""In one measurement. With the other limits, it keeps the daemon under 1 GB."""
MAX_TOTAL_POINTS = 2**25
"""In all the measurements of one file."""
MAX_SUBFILES = 2**16
MAX_LINES = 2**21
MAX_LINE_CHARACTERS = 2**16
MAX_NOTES_BYTES = 2**20
"""Of a log or a block of parameters."""
MAX_NOTES = 1000
MAX_OPUS_BLOCKS = 256


_room = ContextVar("room", default=1)


@contextmanager
def archive_limits() -> Iterator[None]:
    """The first release took, and so archived, files and measurements of up to twice today's size."""
    token = _room.set(2)
    try:
        yield
    finally:
        _room.reset(token)


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit * _room.get():
        raise UnreadableError(
            f"it has {count:,} {what}, and the limit is {limit:,}. If it is not damaged, save it in smaller parts."
        )


def check_points(points: int, subfiles: int = 1) -> None:
    check_limit(subfiles, MAX_SUBFILES, "subfiles")
    check_limit(points, MAX_POINTS, "points")
    check_limit(points * subfiles, MAX_TOTAL_POINTS, "points in all")


@dataclass(frozen=True)
class FileContents:
    format: str
    """`spc`, `opus`, `omnic`, `jcamp`, `midcol`, `text` or `scan`."""
    measurements: tuple[Measurement, ...]
    grows: bool = False
    """The instrument appends to such a file, and the scans that it has finished never change."""
    unfinished: bool = False
    """The values seem whole, but the file's end is missing, so its writer may not be done."""
    warnings: tuple[str, ...] = ()
    """Oddities that leave the values as they are."""


def source_name(name: str, index: int, count: int) -> str:
    """The file's name, with `#N` from 1 where it holds several measurements."""
    return name if count == 1 else f"{name}#{index + 1}"


def fixed_text(field: bytes) -> str:
    """The text in a header's field, which may have leftovers behind its NUL."""
    return field.partition(b"\0")[0].decode("latin-1").strip()


_LEADING_NUMBER = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)")


def leading_number(text: object) -> float | None:
    """The finite number that starts a header's value, such as `4cm-1`."""
    match = _LEADING_NUMBER.match(str(text))
    return float(match[1].replace(",", ".")) if match and math.isfinite(float(match[1].replace(",", "."))) else None


def number_within(text: object, low: float, high: float) -> float | None:
    """Headers hold zeros and leftovers where nothing is known, so a number counts only within its sane range."""
    number = None if text is None else leading_number(text)
    return number if number is not None and low <= number <= high else None


def count_of(text: object) -> int | None:
    number = number_within(text, 1, 1e9)
    return None if number is None else int(number)


_NOT_IN_KEYS = str.maketrans("", "", " \t_-/")
_WINDOWS: dict[str, Apodization] = {
    "box|^none|rect": "boxcar",
    "^(triang[a-z]*|bartlett)$": "triangular",
    "happ|hamming|^hg$": "happ_genzel",
    "harris.*4|4.*harris": "blackman_harris_4",
    "harris": "blackman_harris_3",
    "weak|^nbw$": "norton_beer_weak",
    "med|^nbm$": "norton_beer_medium",
    "strong|^nbs$": "norton_beer_strong",
}


def plain_key(key: str) -> str:
    """`Laser_Wavenumber` and `Laser Wavenumber` are one key."""
    return key.translate(_NOT_IN_KEYS).lower()


def window_named(words: str | None) -> Apodization | None:
    if not words:
        return None
    key = plain_key(words[:200]).removesuffix("apodization")
    return next((window for pattern, window in _WINDOWS.items() if re.search(pattern, key)), None)
