"""From the lines of a weather table to rows with their times."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta, tzinfo

from opftird.formats.dates import DateOrder, time_readings
from opftird.formats.table import split_cells
from opftird.record import Air
from opftird.weather.clocks import Clock, zone_of, zone_words
from opftird.weather.header import TableLayout, layout_of, with_row_below
from opftird.weather.settings import FileWeatherSettings, WeatherColumns

_DIGITS_FIRST = re.compile(r"\W*\d")
_ABOUT_ZONE = re.compile(r"time[ _]?zone|zeitzone|times? (?:are |is )?in\b", re.I)
_SUMMARIES = frozenset({"SOD", "SOM", "SUMMARY", "DAILY", "MONTHLY"})
"""NOAA marks its summaries of a day and of a month with the first two."""
_TRIAL_LINES = 40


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
    above: str = ""
    """The line before, if it was neither a row nor a header."""
    zone: str | None = None
    """What a line of text has said about the time zone."""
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


def data_rows(lines: Sequence[str], cursor: Cursor, context: TableContext) -> Iterator[TableRow]:
    """The lines that have a time, without summaries. Headers and units on the way move the cursor."""
    previous, tried = None, None
    for index, line in enumerate(lines):
        cursor.line_number += 1
        if line == previous or not line.strip(" \t,;|-=_"):
            continue
        previous = line
        if cursor.layout and cursor.layout is not tried:
            tried = cursor.layout = _with_best_clock(cursor.layout, lines[index : index + _TRIAL_LINES])
        row = _row(line, cursor.layout, cursor.layout.clocks[0]) if cursor.layout else None
        if row is None:
            _read_other_line(line, cursor, context.settings.columns)
            continue
        cursor.under_header, cursor.above = False, ""
        if any(row.cells[row.layout.width :]):
            cursor.faults.append(
                f"line {cursor.line_number} has more cells than the header, and is left out. "
                "With decimal commas, separate the columns by semicolons."
            )
        elif _SUMMARIES.isdisjoint(map(str.upper, row.cells)) and _has_values(row):
            yield row


def _has_values(row: TableRow) -> bool:
    """A row that is blank in every wanted column holds something else, such as a day's totals or an event."""
    columns = row.layout.columns.values()
    return not columns or len(row.cells) < row.layout.width or any(row.cells[column.place] for column in columns)


def _with_best_clock(layout: TableLayout, lines: Sequence[str]) -> TableLayout:
    """A column of times yields to one that changes twice as often: it may hold the day's start, or the download's."""
    if len(layout.clocks) == 1:
        return layout
    counts = [len({row.stamp for line in lines if (row := _row(line, layout, clock))}) for clock in layout.clocks]
    best = next((clock for clock, count in zip(layout.clocks, counts, strict=True) if 2 * count > max(counts)), None)
    return replace(layout, clocks=tuple(sorted(layout.clocks, key=lambda clock: clock != best)))


def _read_other_line(line: str, cursor: Cursor, chosen: WeatherColumns) -> None:
    above, cursor.above, old = cursor.above, "", cursor.layout
    if old and _DIGITS_FIRST.match(line):
        cursor.faults.append(
            f"line {cursor.line_number} has no readable date and time, and is left out: {line[:40]!r}. "
            "Write them as 2026-06-10 11:00:05, or set weather.columns.time and .date."
        )
    elif old and cursor.under_header and not above and (layout := with_row_below(old, line, chosen)):
        cursor.layout = layout
    # Neither a remark among the rows, such as "time, reset", nor TOA5's "TS","RN" is a new header.
    elif (layout := layout_of(line, above, chosen)) and (
        layout.columns or not old or (layout.width > 2 and not (cursor.under_header and old.columns))
    ):
        cursor.layout, cursor.under_header = layout, True
        return
    elif not (old and cursor.under_header and layout):
        cursor.above = line
    if about := _ABOUT_ZONE.search(text := f"{above[-100:]} {line}"):
        cursor.zone = zone_words(text[about.end() :]) or cursor.zone


def _row(line: str, layout: TableLayout, clock: Clock) -> TableRow | None:
    cells, last = split_cells(line, layout.delimiter), clock.places[-1]
    if len(cells) <= max(clock.places) or line.startswith("#"):
        return None
    if layout.delimiter == " " and 0 < (extra := len(cells) - layout.width) <= 2:
        cells[last : last + extra + 1] = [" ".join(cells[last : last + extra + 1])]
    if len(cells) < layout.width and layout.delimiter == " ":
        # Blanks cannot show which cell is missing.
        return None
    stamp = " ".join([cells[place] for place in clock.places])
    readings = time_readings(stamp)
    return TableRow(layout, cells, stamp, readings) if readings else None


def zone_for(row: TableRow, cursor: Cursor, context: TableContext) -> tzinfo | None:
    """The zone of a time without an offset, or `None` where the table names one that could be several."""
    words = row.stamp[-1].isalpha() and zone_words(row.stamp[-5:])
    if words and (zone := zone_of(words, context.zone)):
        return zone
    words = words or row.layout.clocks[0].zone or cursor.zone
    if context.settings.timezone or not words:
        return context.zone
    if (zone := zone_of(words, context.zone)) is None:
        cursor.faults.append(f"its times are in {words!r}, which names no single time zone. Set weather.timezone.")
    return zone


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
    if (zone := local.tzinfo or zone_for(row, cursor, context)) is None:
        return None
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


def find_date_order(rows: Iterable[TableRow], usual: DateOrder | None, written: date) -> DateOrder | None:
    """The one order in which every date exists, or in which one day follows another, or else the `usual` one."""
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
    if usual or len(possible) > 2 or "ymd" not in possible:
        return usual
    # Few write the year first with two digits. The wrong reading lies years away, so no scan would get its rows.
    return "ymd" if abs(previous["ymd"].date() - written) <= timedelta(2) else (possible - {"ymd"}).pop()
