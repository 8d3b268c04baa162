"""Reading a measurement from text of one column (y) or two (x and y), and writing a spectrum as such text."""

import math
import re
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from opftird.durable import replace_file
from opftird.errors import UnreadableError
from opftird.formats.contents import FileContents
from opftird.formats.shape import AxisKind, decide_kind, folding_of_axis, kind_named, uneven
from opftird.formats.table import DELIMITERS, MAX_TITLE_LINES, is_comment, parse_number, split_cells
from opftird.measurement import Acquisition, Floats, Measurement, Spectrum

_MIN_POINTS = 8
_AGILENT_HEADER_LINES = 6
"""The first of them is the count of the values below."""
_WHOLE_LINE = "\n"
_MISSING = ("", "na", "n/a", "#n/a", "null")
_WAVENUMBER = r"wave ?num|wellenzahl|1/cm|cm\W{0,2}[-−⁻]\W?[1¹]"
_AXES: dict[str, AxisKind] = {
    _WAVENUMBER: "wavenumber",
    r"wave ?length|\bnm\b|nanomet|micromet|[µμ]m\b": "other",
}


def read_text(lines: list[str], name: str) -> FileContents:
    delimiter, columns, start = _layout(lines)
    values = _values(lines, start, delimiter, columns)
    if len(values) < _MIN_POINTS:
        raise UnreadableError(f"it holds only {len(values)} rows of numbers, too few for a measurement.")
    if columns == 1 and values[0, 0] == len(values) - _AGILENT_HEADER_LINES:
        raise UnreadableError("it is an Agilent .asp file. Export it as GRAMS SPC, or as two columns of text.")
    title = [line.strip() for line in lines[:start] if line.strip(" \t,;|")]
    if (
        title
        and delimiter != " "
        and [bool(re.search(_WAVENUMBER, cell.lower())) for cell in _cells(title[-1], delimiter)] == [False, True]
    ):
        values = values[:, ::-1]
    y = values[:, -1].copy()
    x = values[:, 0].copy() if columns == 2 else np.arange(len(y), dtype=np.float64)
    if not _is_ordered(x):
        raise UnreadableError("its first column neither rises nor falls throughout. Save one spectrum, sorted by x.")
    words = " ".join(title).lower()
    axis: AxisKind = next((axis for pattern, axis in _AXES.items() if re.search(pattern, words)), "unknown")
    declared = next(filter(None, map(kind_named, reversed(title))), None)
    ends = float(x[0]), float(x[-1])
    kind = decide_kind(y, *ends, axis if columns == 2 else "path", declared)
    guessed = declared is None and kind not in ("interferogram", "other")
    folding = folding_of_axis(*ends, len(y), axis) if kind == "interferogram" else None
    measurement = Measurement(
        *(name, kind, y, *ends, uneven(x)),
        acquisition=Acquisition(folding_wavenumber=folding),
        flags=("guessed_kind",) if guessed else (),
        notes={"comment": "\n".join(title)} if title else {},
    )
    warnings = (f"Its kind is guessed from its shape. Set source.kind, or add a line such as `wavenumber,{kind}`.",)
    return FileContents("text", (measurement,), unfinished=bool(lines[-1]), warnings=warnings if guessed else ())


def _is_ordered(x: Floats) -> bool:
    return bool(np.isfinite(x).all() and ((x[1:] > x[:-1]).all() or (x[1:] < x[:-1]).all()))


def _cells(line: str, delimiter: str) -> list[str]:
    """Without the empty columns that a spreadsheet leaves at either side."""
    return split_cells(line.strip(" \t" + delimiter), delimiter) if line.strip(' \t,;|"') else []


def _row(line: str, delimiter: str) -> list[float] | None:
    cells = _cells(line, delimiter)
    if len(cells) == 2 and cells[1].lower() in _MISSING:
        cells[1] = "nan"
    numbers = [number for number in map(parse_number, cells) if number is not None]
    return numbers if len(numbers) == len(cells) else None


def _remarked_row(line: str, delimiter: str) -> list[float] | None:
    """The x and y of a line that has words before or after them."""
    cells = _cells(line, delimiter)
    if len(cells) < 3:
        return None
    if parse_number(cells[0]) is None and not cells[0][:1].isdigit():
        cells = cells[1:]
    if parse_number(next(filter(None, cells[2:]), "")) is not None:
        return None
    x, y = parse_number(cells[0]), math.nan if cells[1].lower() in _MISSING else parse_number(cells[1])
    return None if x is None or y is None else [x, y]


def _any_row(line: str, delimiter: str) -> list[float] | None:
    row = _row(line, delimiter)
    return _remarked_row(line, delimiter) if row is None else row


def _in_step(xs: Sequence[float]) -> bool:
    """Whether three x follow each other, as those of a row with a remark do, and not those of `Range 400 4000`."""
    return len(xs) == 3 and xs[1] != xs[0] and 0.2 < (xs[2] - xs[1]) / (xs[1] - xs[0]) < 5


def _layout(lines: list[str]) -> tuple[str, int, int]:
    """The delimiter, the count of columns and the first line of values."""
    filled = [line for line in lines if line.strip(" \t,;|") and not is_comment(line)]
    sample = filled[len(filled) // 2 :][:50] + filled[len(filled) // 2 :: len(filled) // 50 + 1][1:]
    layouts = []
    for delimiter in (*DELIMITERS, _WHOLE_LINE):
        rows = [row for line in sample if (row := _any_row(line, delimiter))]
        columns = max(map(len, rows), default=0)
        if len(rows) > 0.6 * len(sample) and (columns > 1 or delimiter == _WHOLE_LINE):
            layouts.append((delimiter, columns, _is_ordered(np.array([row[0] for row in rows[: len(rows) // 3 + 2]]))))
    if not layouts:
        raise UnreadableError(
            "it is text, but neither JCAMP-DX nor one or two columns of numbers. If it is no measurement, keep it "
            "out of the source's folder or pattern."
        )
    # `12,5` is a pair only where the 12s run in order; otherwise it is one value with a decimal comma.
    one_column = layouts[-1][0] == _WHOLE_LINE
    delimiter, columns, _ = next((layout for layout in layouts if layout[2]), layouts[-1 if one_column else 0])
    if columns > 2:
        raise UnreadableError(f"it has {columns} columns of numbers. Save one column (y) or two (x and y).")
    for start, line in enumerate(lines[:MAX_TITLE_LINES]):
        row = _row(line, delimiter) or []
        if columns == 2 and not row and not is_comment(line) and _remarked_row(line, delimiter):
            first = [_any_row(one, delimiter) for one in lines[start : start + 9] if _cells(one, delimiter)][:3]
            if _in_step([one[0] for one in first if one]):
                return delimiter, columns, start
        if len(row) == columns or (columns == 2 and _is_damaged_row(split_cells(line, delimiter))):
            return delimiter, columns, start
    raise UnreadableError(f"its first {MAX_TITLE_LINES} lines hold no values. Shorten the text above them.")


def _is_damaged_row(cells: list[str]) -> bool:
    """A first row with one bad cell must not pass for a title, while `Resolution,4` must."""
    remarked = len(cells) == 3 and cells[2][:1].isalpha()
    if (len(cells) != 2 and not remarked) or is_comment(cells[0]):
        return False
    x, y = cells[:2]
    if parse_number(x) is not None:
        return y.lower() in _MISSING
    return parse_number(y) is not None and (x.lower() in _MISSING or bool(re.search(r"^#|\d[.,]\d", x)))


def _values(lines: list[str], start: int, delimiter: str, columns: int) -> Floats:
    """Words may follow the values, but not interrupt them: a skipped line would shift all that comes after."""
    values, stray = array("d"), None
    for index in range(start, len(lines)):
        line = lines[index]
        row = [] if is_comment(line) else _row(line, delimiter)
        if row is None and columns == 2 and (remarked := _remarked_row(line, delimiter)):
            row = remarked if len(values) < 4 or _in_step([values[-4], values[-2], remarked[0]]) else None
        if row is not None and len(row) == 1 and columns == 2 and line.rstrip(" ").endswith(delimiter):
            row.append(math.nan)
        if row and len(row) == columns and stray is None and (columns == 1 or math.isfinite(row[0])):
            values.extend(row)
        elif row or (row is None and stray is None and line.lstrip(' \t"-+.')[:1].isdigit()):
            at = index if stray is None else stray
            raise UnreadableError(
                f"line {at + 1}: {lines[at][:40]!r} is not {('one number', 'two numbers')[columns - 1]}. "
                "Mend or remove the line."
            )
        elif row is None and stray is None:
            stray = index
    return np.frombuffer(values).reshape(-1, columns)


def write_spectrum_csv(path: Path, spectrum: Spectrum, column: str = "value") -> None:
    """A value that is not finite leaves its cell empty."""
    points = zip(spectrum.wavenumbers.tolist(), spectrum.values.tolist(), strict=True)
    rows = (f"{x:.6f},{y:.9g}\n" if math.isfinite(y) else f"{x:.6f},\n" for x, y in points)
    content = (f"wavenumber,{column}\n" + "".join(rows)).encode()
    if path.is_symlink() or (path.exists() and not path.is_file()):
        # A link or a pipe is written through, not replaced.
        path.write_bytes(content)
    else:
        replace_file(path, content, sync=False)
