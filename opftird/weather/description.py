"""What `check` says of a logger's table, so that a person can see a wrong guess."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

from opftird.errors import Check
from opftird.record import format_time
from opftird.weather.columns import NEEDED
from opftird.weather.logger_file import Section
from opftird.weather.settings import Quantity
from opftird.weather.units import OWN_UNITS

_MARKS = {
    "instant": "Its values count as readings at that moment. If they are means, set weather.time_marks.",
    "start": "Its values count as means over the interval that starts then.",
    "end": "Its values count as means over the interval that ends then.",
}
_SHOWN = {"C": "°C", "F": "°F", "deg": "degrees"}


def describe_table(section: Section, said: str | None) -> Iterator[Check]:
    """The section's newest row, column by column. A fault that was `said` is not repeated."""
    place = max(reversed(range(len(section.rows))), key=section.times_s.__getitem__)
    row = section.rows[place]
    titles = " and ".join(repr(row.layout.headings[one].title) for one in row.layout.clocks[0].places)
    when = format_time(datetime.fromtimestamp(section.times_s[place], UTC))
    yield "ok", f"the newest row has {row.stamp!r} in {titles}, read as {when}. {_MARKS[section.marks]}"
    for quantity in OWN_UNITS:
        name = quantity.replace("_", " ")
        if fault := section.found.faults.get(quantity):
            if fault not in (said or ""):
                yield (
                    "warning",
                    f"{name}: {'the default stands in' if quantity in NEEDED else 'left empty'}, as {fault}",
                )
        elif quantity in row.layout.columns:
            yield "ok", f"{name}: {_reading(section, place, quantity)}."
        else:
            yield "ok", f"{name}: no column. If there is one, name it in weather.columns.{quantity}."
    if section.found.celsius_assumed:
        yield (
            "warning",
            "the temperature has no unit, so records are flagged assumed_celsius. Set weather.units.temperature.",
        )


def _reading(section: Section, place: int, quantity: Quantity) -> str:
    row, value = section.rows[place], section.found.values[quantity][place]
    column, unit, own = row.layout.columns[quantity], section.found.units[quantity], OWN_UNITS[quantity]
    cell = "".join(row.cells[column.place : column.place + 1])[:20]
    understood = "missing" if math.isnan(value) else f"{round(value, 2):g} {_SHOWN.get(own, own)}"
    return f"column {column.title!r} in {_SHOWN.get(unit, unit)} has {cell!r}, read as {understood}"
