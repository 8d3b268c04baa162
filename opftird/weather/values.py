"""From the cells of a weather table's rows to values in opftird's units, and what was in doubt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from opftird.formats.table import parse_number
from opftird.weather.columns import NEEDED
from opftird.weather.rows import TableContext, TableRow
from opftird.weather.settings import Quantity, WeatherUnits
from opftird.weather.units import (
    METRIC_UNITS,
    OWN_UNITS,
    SCALES,
    US_UNITS,
    celsius_is_nearer,
    convert,
    unit_from_values,
)

_COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_BEARINGS = {point: 22.5 * place for place, point in enumerate(_COMPASS.split())}


@dataclass
class TableValues:
    """Of rows with one layout."""

    values: dict[Quantity, list[float]] = field(default_factory=dict)
    """NaN stands for all that is missing or in doubt."""
    units: dict[Quantity, str] = field(default_factory=dict)
    faults: dict[Quantity, str] = field(default_factory=dict)
    celsius_assumed: bool = False


def values_of(rows: Sequence[TableRow], context: TableContext) -> TableValues:
    layout = rows[0].layout
    found = TableValues({quantity: [math.nan] * len(rows) for quantity in OWN_UNITS}, faults=dict(layout.faults))
    beside = set(layout.stated_units)
    # The temperature comes last, as the other units tell whether it may be in °F.
    for quantity, column in reversed(list(layout.columns.items())):
        # A short row was torn, so its last cell may have lost digits.
        least = min(column.place + 1, layout.width - 1)
        cells = [row.cells[column.place] if len(row.cells) > least else "" for row in rows]
        numbers = [_number(cell, quantity) for cell in cells]
        unit = getattr(context.settings.units, quantity, None) or column.unit
        if unit is None:
            unit = unit_from_values(quantity, numbers, context.site)
            if unit == "C":
                unit, found.celsius_assumed = _unstated_celsius(numbers, beside, context)
        if unit not in SCALES[quantity]:
            example = next((cell for cell, number in zip(cells, numbers, strict=True) if number > -999), cells[0])
            doubt = f"the unknown unit {unit!r}" if unit else f"no unit, and {example!r} could be in more than one"
            mend = "Set weather.units" if quantity in WeatherUnits.model_fields else "Name another in weather.columns"
            found.faults[quantity] = f"the column {column.title!r} has {doubt}. {mend}.{quantity}."
            continue
        found.values[quantity], found.units[quantity] = [convert(quantity, one, unit) for one in numbers], unit
        if not all(map(math.isnan, found.values[quantity])):
            beside |= {unit} if quantity == "pressure" else set()
        elif quantity in NEEDED:
            found.faults[quantity] = (
                f"the column {column.title!r} holds {cells[-1][:20]!r}, which is no {quantity} in {unit}. "
                f"Check the sensor, or set weather.units.{quantity}."
            )
    return found


def _unstated_celsius(numbers: Sequence[float], beside: set[str], context: TableContext) -> tuple[str | None, bool]:
    """The unit of temperatures that could be °C or °F, and whether it needs a flag.

    Two things can speak for °C: the table's other units, and the site's usual temperature.
    """
    signs = bool(beside & METRIC_UNITS) + celsius_is_nearer(numbers, context.site)
    return (None, False) if beside & US_UNITS or not signs else ("C", signs == 1)


def _number(cell: str, quantity: Quantity) -> float:
    number = parse_number(cell.rstrip("% ") if quantity == "humidity" else cell)
    if number is None:
        return _BEARINGS.get(cell.upper(), math.nan) if quantity == "wind_direction" else math.nan
    return number
