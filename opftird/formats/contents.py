"""What a reader found in a file."""

import math
import re
from dataclasses import dataclass

from opftird.measurement import Measurement


@dataclass(frozen=True)
class FileContents:
    format: str
    """`spc`, `opus`, `jcamp`, `midcol`, `text` or `scan`."""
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
