"""JCAMP-DX files as measurements. The header's fields go into `notes`, with keys such as `yunits`.

A table's numbers may be plain, packed, squeezed, differences, or have repeat counts.
"""

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.contents import (
    MAX_NOTES,
    MAX_POINTS,
    MAX_SUBFILES,
    FileContents,
    check_limit,
    leading_number,
    number_within,
    plain_key,
    source_name,
    window_named,
)
from opftird.formats.dates import time_readings
from opftird.formats.shape import AxisKind, decide_kind, folding_of_axis, kind_named, uneven
from opftird.measurement import Acquisition, Apodization, Floats, Kind, Measurement

NumberedLine = tuple[int, str]
"""A line's number in the file, and its text."""

_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\s,;()]", re.A)
_COMPRESSED = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)|[@%A-Za-s][\d.]*|[^\s,;]", re.A)
_ONLY_COMPRESSED = re.compile(r"[@%A-DF-Za-df-s]|[eE]\d*[eE]")


def _signed_digits(zero: str, positive: str, negative: str) -> dict[str, str]:
    pairs = (*enumerate(zero + positive), *((-digit, letter) for digit, letter in enumerate(negative, 1)))
    return {letter: str(digit) for digit, letter in pairs}


_SQUEEZED = _signed_digits("@", "ABCDEFGHI", "abcdefghi")
_DIFFERENCE = _signed_digits("%", "JKLMNOPQR", "jklmnopqr")
_REPEAT = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", 1)}


def _damaged(line_number: int, cause: str) -> UnreadableError:
    return UnreadableError(f"line {line_number}: {cause}. The table is damaged; export it again.")


def _number(token: str, line_number: int) -> float:
    try:
        return math.nan if token == "?" else float(token.encode("ascii"))
    except ValueError:
        raise _damaged(line_number, f"{token[:20]!r} is no number") from None


def plain_numbers(lines: Sequence[NumberedLine]) -> Iterator[float]:
    for line_number, text in lines:
        for token in _PLAIN.findall(text):
            yield _number(token, line_number)


def ordinates(lines: Sequence[NumberedLine], most_points: int) -> tuple[Floats, list[tuple[int, float]]]:
    """The y values of an `(X++(Y..Y))` table, and for each line the index and the x of its first value."""
    compressed = any(_ONLY_COMPRESSED.search(text) for _, text in lines)
    y, starts, check_due = array("d"), [], False
    for line_number, text in lines:
        x, *tokens = (_COMPRESSED if compressed else _PLAIN).findall(text) or ["0"]
        if not tokens:
            continue
        # After a line that ends in a difference, the next one repeats its last value as a check.
        expected = y.pop() if check_due else None
        start = len(y)
        starts.append((start, _number(x, line_number)))
        check_due = _decode(tokens, y, most_points, line_number)
        if expected is not None and not math.isclose(y[start], expected, rel_tol=1e-9, abs_tol=1e-9):
            # Some programs close the table with a check of zero.
            if line_number != lines[-1][0] or y[start:].tolist() != [0]:
                raise _damaged(
                    line_number, f"its check value is {y[start]:g}, and the line before ends in {expected:g}"
                )
            y[start] = expected
    return np.frombuffer(y), starts


def _decode(tokens: list[str], y: "array[float]", most_points: int, line_number: int) -> bool:
    """Append one line's values, and tell whether the last was a difference."""
    if tokens[0][0] in _DIFFERENCE or tokens[0][0] in _REPEAT:
        raise _damaged(line_number, "it starts with no value to build on")
    difference = None
    for token in tokens:
        letter = token[0]
        if letter in _DIFFERENCE:
            difference = _number(_DIFFERENCE[letter] + token[1:], line_number)
            y.append(y[-1] + difference)
        elif letter in _REPEAT:
            more = _number(_REPEAT[letter] + token[1:], line_number) - 1
            if len(y) + more > most_points:
                raise _damaged(line_number, "a repeat count gives more points than NPOINTS announces")
            with np.errstate(all="ignore"):
                y.frombytes((y[-1] + (difference or 0.0) * np.arange(1, int(more) + 1)).tobytes())
        else:
            difference = None
            y.append(_number(_SQUEEZED.get(letter, letter) + token[1:], line_number))
    if len(y) > most_points:
        raise _damaged(line_number, "there are more points than NPOINTS announces")
    return difference is not None


_START = re.compile(r"^[ \t]*## *(?:TITLE|JCAMP)", re.I | re.M)
_TABLES = ("xydata", "xypoints", "peaktable")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_AXES: dict[str, AxisKind] = {
    r"1/cm|cm\W*[-−⁻]\W*[1¹]|wavenumber": "wavenumber",
    r"^(cm|centimet\w+|(data ?)?points?|seconds)$": "path",
    r"^$|arbitrary": "unknown",
}


@dataclass
class _Block:
    fields: dict[str, list[NumberedLine]] = field(default_factory=dict)

    @property
    def notes(self) -> dict[str, str]:
        return {
            key: lines[0][1] if key in _TABLES else "\n".join(text for _, text in lines).strip()
            for key, lines in self.fields.items()
        }


def is_jcamp(text: str) -> bool:
    return bool(_START.search(text, 0, 4096))


def read_jcamp(lines: list[str], name: str) -> FileContents:
    blocks = _blocks_with_tables(lines)
    if not blocks:
        raise UnreadableError("this JCAMP-DX file has no XYDATA or XYPOINTS table. Export the spectrum as one.")
    # Repeat counts let a few bytes stand for millions of points, so the limit is on what all headers announce.
    announced = sum(int(number_within(block.notes.get("npoints"), 0, math.inf) or 0) for block in blocks)
    check_limit(announced, MAX_POINTS, "points")
    measurements = tuple(_measurement(block, source_name(name, i, len(blocks))) for i, block in enumerate(blocks))
    miscounted = any(leading_number(m.notes.get("npoints", len(m.y))) != len(m.y) for m in measurements)
    warnings = ("NPOINTS is wrong; the table's own x values confirm the axis.",) if miscounted else ()
    return FileContents("jcamp", measurements, warnings=warnings)


def _blocks_with_tables(lines: list[str]) -> list[_Block]:
    """`##TITLE` opens a block and `##END` closes it. A link block holds others."""
    blocks: list[_Block] = []
    opened: list[_Block] = []
    value: list[NumberedLine] = []
    for number, line in enumerate(lines, 1):
        text = line.partition("$$")[0].strip()
        if not text.startswith("##"):
            if text:
                value.append((number, text))
            continue
        label, _, rest = text[2:].partition("=")
        key, value = plain_key(label), [(number, rest.strip())]
        if key == "end":
            del opened[-1:]
        elif key:
            if not opened or (key == "title" and "title" in opened[-1].fields):
                check_limit(len(blocks) + 1, MAX_SUBFILES, "blocks")
                opened.append(_Block())
                blocks.append(opened[-1])
            if len(opened[-1].fields) < MAX_NOTES or key in _TABLES:
                opened[-1].fields[key] = value
    if opened:
        raise TruncatedError("it stops before its ##END= line. It was cut short; copy it again.")
    return [block for block in blocks if block.fields.keys() & _TABLES]


def _measurement(block: _Block, source: str) -> Measurement:
    notes = block.notes
    table = next(key for key in _TABLES if key in block.fields)
    lines = block.fields[table][1:]
    if any(_DECIMAL_COMMA.fullmatch(notes.get(key, "")) for key in ("firstx", "lastx", "deltax", "yfactor", "firsty")):
        lines = [(number, re.sub(r"(?<=\d),(?=\d)", ".", text)) for number, text in lines]
    with np.errstate(all="ignore"):
        if "++" in notes[table]:
            y, ends, x = *_even_table(lines, notes), None
        else:
            x, y = _pairs(lines, notes)
            ends = float(x[0]), float(x[-1])
        y = y * _field(notes, "yfactor", 1.0)
    axis, declared = _declared(notes)
    kind = "other" if table == "peaktable" else decide_kind(y, *ends, axis, declared)
    acquisition = Acquisition(
        resolution_wavenumber=number_within(notes.get("resolution"), 1e-4, 1000),
        apodization=_apodization(notes),
    )
    if kind == "interferogram" and notes.get("xunits", "").lower().startswith("c") and axis == "path":
        folding = (len(y) - 1) / (2 * abs(ends[1] - ends[0]) or math.inf)
        acquisition = replace(acquisition, folding_wavenumber=number_within(folding, 100, 2e5))
    elif kind == "interferogram":
        acquisition = replace(acquisition, folding_wavenumber=folding_of_axis(*ends, len(y), axis))
    listed_x = None if x is None else uneven(x)
    return Measurement(source, kind, y, *ends, listed_x, acquisition, _time(notes), notes=notes)


def _field(notes: dict[str, str], key: str, default: float | None = None) -> float:
    number = leading_number(notes[key]) if notes.get(key) else default
    if number is None:
        raise UnreadableError(f"##{key.upper()} is missing or is no number, and the table needs it. Export it again.")
    return number


def _even_table(lines: list[NumberedLine], notes: dict[str, str]) -> tuple[Floats, tuple[float, float]]:
    announced, first_x, last_x = (_field(notes, key) for key in ("npoints", "firstx", "lastx"))
    y, starts = ordinates(lines, most_points=int(announced) + 16)
    if not len(y) or not math.isfinite(last_x - first_x):
        raise UnreadableError("its table is empty, or has no usable axis. Export it again.")
    if len(y) != announced:
        # A lost line would stretch the axis, so a wrong count passes only where every line's own x confirms it.
        step = (last_x - first_x) / max(len(y) - 1, 1)
        index, x = np.array(starts).T
        confirmed = np.abs(x * _field(notes, "xfactor", 1.0) - (first_x + index * step)) <= 0.25 * abs(step)
        if len(starts) < 3 or not confirmed.all():
            raise UnreadableError(
                f"its table holds {len(y):,} points, and NPOINTS says {announced:,.0f}. Export it again."
            )
    return y, (first_x, last_x)


def _pairs(lines: list[NumberedLine], notes: dict[str, str]) -> tuple[Floats, Floats]:
    numbers = np.fromiter(plain_numbers(lines), np.float64)
    x, y = numbers[0::2] * _field(notes, "xfactor", 1.0), numbers[1::2]
    check_limit(len(y), MAX_POINTS, "points")
    if not len(y) or len(x) != len(y) or not np.isfinite(x).all() or len(y) < _field(notes, "npoints", 0):
        raise UnreadableError("its table does not hold the whole pairs of x and y that it announces. Export it again.")
    return x, y


def _declared(notes: dict[str, str]) -> tuple[AxisKind, Kind | None]:
    x_units, y_units, data_type = (notes.get(key, "")[:200].lower() for key in ("xunits", "yunits", "datatype"))
    axis: AxisKind = next((axis for pattern, axis in _AXES.items() if re.search(pattern, x_units)), "other")
    if "interferogram" in data_type:
        return axis, "interferogram"
    foreign = re.search(r"raman|nmr|mass|reflect|kubelka|base e", f"{data_type} {y_units}")
    return axis, "other" if foreign else kind_named(y_units)


def _apodization(notes: dict[str, str]) -> Apodization | None:
    words = " ; ".join(notes.get(key, "") for key in ("dataprocessing", "instrumentparameters", "spectrometersettings"))
    named = re.search(r"apod\w*[ =:]+(\w[\w -]*)|(\w[\w -]{0,30}) apod", words[:2000], re.I)
    return window_named(named[1] or named[2]) if named else None


def _time(notes: dict[str, str]) -> datetime | None:
    """The standard's date is YY/MM/DD. Another order counts only where it alone gives a date."""
    stamp = notes.get("longdate") or notes.get("date", "")
    readings = time_readings(stamp if ":" in stamp else f"{stamp} {notes.get('time', '')}")
    return readings.get("ymd") or (next(iter(readings.values())) if len(set(readings.values())) == 1 else None)
