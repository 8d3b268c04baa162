"""From the lines of a weather table to rows of UTC time and values."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo

from opftird.formats.dates import DateOrder, time_readings
from opftird.formats.table import parse_number, split_cells
from opftird.record import Air
from opftird.weather.columns import (
    NEEDED,
    OWN_UNITS,
    SCALES,
    TableLayout,
    convert,
    layout_of,
    unit_from_values,
    with_units_row,
)
from opftird.weather.settings import FileWeatherSettings, Quantity, WeatherColumns

QUANTITIES = tuple(OWN_UNITS)
_COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_BEARINGS = {point: 22.5 * place for place, point in enumerate(_COMPASS.split())}
_DIGITS_FIRST = re.compile(r"\W*\d")


@dataclass(frozen=True)
class TableContext:
    settings: FileWeatherSettings
    zone: tzinfo
    site: Air


@dataclass
class Cursor:
    """What the lines so far mean for the next one. A logger may write a new header, with other columns, at any line."""

    layout: TableLayout | None = None
    under_header: bool = False
    line_number: int = 0
    previous_s: float = 0.0
    newest_first: bool = False
    faults: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class TableRow:
    layout: TableLayout
    cells: list[str]
    stamp: str
    readings: dict[DateOrder, datetime]


class AmbiguousDateError(Exception):
    """Holds the line's number and its date."""


def data_rows(lines: Iterable[str], cursor: Cursor, context: TableContext) -> Iterator[TableRow]:
    """The lines that have a time. Headers and units on the way move the cursor."""
    previous = None
    for line in lines:
        cursor.line_number += 1
        if line == previous or not line.strip(" \t,;|"):
            continue
        previous = line
        row = _row(line, cursor.layout) if cursor.layout else None
        if row is None:
            _read_other_line(line, cursor, context.settings.columns)
            continue
        cursor.under_header = False
        if any(row.cells[row.layout.width :]):
            cursor.faults.append(
                f"line {cursor.line_number} has more cells than the header, and is left out. "
                "With decimal commas, separate the columns by semicolons."
            )
        else:
            yield row


def _read_other_line(line: str, cursor: Cursor, chosen: WeatherColumns) -> None:
    if cursor.layout and _DIGITS_FIRST.match(line):
        cursor.faults.append(
            f"line {cursor.line_number} has no readable date and time, and is left out: {line[:40]!r}. "
            "Write them as 2026-06-10 11:00:05, or set weather.columns.time and .date."
        )
    elif cursor.layout and cursor.under_header and (layout := with_units_row(cursor.layout, line, chosen)):
        cursor.layout = layout
    # A remark among the rows, such as "time, reset", names no quantity and is no new header.
    elif (layout := layout_of(line, chosen)) and (layout.columns or not cursor.layout or layout.width > 2):
        cursor.layout, cursor.under_header = layout, True


def _row(line: str, layout: TableLayout) -> TableRow | None:
    cells, last = split_cells(line, layout.delimiter), layout.time_places[-1]
    if len(cells) <= max(layout.time_places) or line.startswith("#"):
        return None
    if layout.delimiter == " " and 0 < (extra := len(cells) - layout.width) <= 2:
        cells[last : last + extra + 1] = [" ".join(cells[last : last + extra + 1])]
    if len(cells) < layout.width and layout.delimiter == " ":
        # Blanks cannot show which cell is missing.
        return None
    stamp = " ".join([cells[place] for place in layout.time_places])
    readings = time_readings(stamp) or (time_readings(cells[last]) if len(layout.time_places) > 1 else {})
    return TableRow(layout, cells, stamp, readings) if readings else None


def seconds_of(row: TableRow, cursor: Cursor, context: TableContext, order: DateOrder | None) -> float | None:
    """The row's Unix time, or `None` if its date does not fit the table's order."""
    readings = row.readings
    if order in readings:
        local = readings[order]
    elif len(set(readings.values())) > 1:
        raise AmbiguousDateError(cursor.line_number, row.stamp)
    else:
        local = next(iter(readings.values()))
        if order and "ymd" not in readings and not any(map(str.isalpha, row.stamp[:8])):
            cursor.faults.append(f"line {cursor.line_number}: {row.stamp!r} does not fit weather.date_order {order}.")
            return None
    zone = local.tzinfo or (UTC if row.layout.in_utc and not context.settings.timezone else context.zone)
    seconds, repeated = local.replace(tzinfo=zone).timestamp(), local.replace(tzinfo=zone, fold=1).timestamp()
    if repeated > seconds:
        # In daylight saving's double hour, a row follows closely on the one before it.
        sooner, later = (repeated, seconds) if cursor.newest_first else (seconds, repeated)
        passed = cursor.previous_s == sooner or abs(later - cursor.previous_s) <= abs(sooner - cursor.previous_s)
        seconds = later if passed else sooner
    else:
        cursor.newest_first = seconds < cursor.previous_s
    cursor.previous_s = seconds
    return seconds


def find_date_order(rows: Iterable[TableRow]) -> DateOrder | None:
    """The one order in which every date exists, or in which one day follows another."""
    possible: set[DateOrder] = {"dmy", "mdy", "ymd"}
    previous: dict[DateOrder, datetime] = {}
    for row in rows:
        if row.readings.keys() == {"ymd"} and row.stamp[:4].isdigit():
            continue
        possible &= row.readings.keys()
        if re.match(r"\d+\.\d+\.", row.stamp):
            possible.discard("mdy")
        next_day = [
            o for o in possible & previous.keys() if row.readings[o].date() - previous[o].date() == timedelta(1)
        ]
        if len(possible) <= 1 or len(next_day) == 1:
            return next(iter(next_day or possible), None)
        previous = row.readings
    return None


def values_of(rows: Sequence[TableRow], quantity: Quantity, context: TableContext, faults: list[str]) -> list[float]:
    """One quantity of rows with one layout, in opftird's unit. NaN stands for all that is missing or in doubt."""
    layout = rows[0].layout
    column = layout.columns.get(quantity)
    if column is None:
        return [math.nan] * len(rows)
    # A short row was torn, so its last cell may have lost digits.
    cells = [
        row.cells[column.place] if len(row.cells) > min(column.place + 1, layout.width - 1) else "" for row in rows
    ]
    numbers = [_number(cell, quantity) for cell in cells]
    unit = getattr(context.settings.units, quantity, None) or column.unit
    if unit is None and not (quantity == "temperature" and _has_us_units(layout)):
        unit = unit_from_values(quantity, numbers, context.site)
    if unit not in SCALES[quantity]:
        example = next((cell for cell, number in zip(cells, numbers, strict=True) if number > -999), cells[0])
        doubt = f"the unknown unit {unit!r}" if unit else f"no unit, and {example!r} could be in more than one"
        faults.append(f"the column {column.title!r} has {doubt}. Set weather.units.{quantity}.")
        return [math.nan] * len(rows)
    values = [convert(quantity, number, unit) for number in numbers]
    if quantity in NEEDED and all(map(math.isnan, values)):
        faults.append(
            f"the column {column.title!r} holds {cells[-1][:20]!r}, which is no {quantity} in {unit}. "
            f"Check the sensor, or set weather.units.{quantity}."
        )
    return values


def _number(cell: str, quantity: Quantity) -> float:
    number = parse_number(cell.rstrip("% ") if quantity == "humidity" else cell)
    if number is None:
        return _BEARINGS.get(cell.upper(), math.nan) if quantity == "wind_direction" else math.nan
    return number


def _has_us_units(layout: TableLayout) -> bool:
    return any(column.unit in ("inHg", "mph", "psi") for column in layout.columns.values())
