"""The numbers in a JCAMP-DX table: plain, packed, squeezed, as differences, and with repeat counts."""

import math
import re
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from opftird.errors import UnreadableError
from opftird.measurement import Floats

Line = tuple[int, str]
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


def plain_numbers(lines: Sequence[Line]) -> Iterator[float]:
    for line_number, text in lines:
        for token in _PLAIN.findall(text):
            yield _number(token, line_number)


def ordinates(lines: Sequence[Line], most_points: int) -> tuple[Floats, list[tuple[int, float]]]:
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
