"""Which column of a weather table holds what, and in which unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from opftird.formats.table import DELIMITERS, column_key, split_cells
from opftird.sources.weather.settings import Quantity, WeatherColumns

_TEMP = "(?:temperature?|temp)"
_PRESS = "(?:pressure|press|pres)"
# For each role, the names that leave no doubt come before those that could mean another sensor.
_NAMES = {
    "time": (
        "timestamp|datetime|dateandtime|zeitstempel|datumzeit|datumuhrzeit",
        "(?:local|utc|obs|unix)?time|timeofday|ts|tmstamp|zeit|uhrzeit|epoch|utc",
    ),
    "date": ("(?:local|utc)?date|datum",),
    "temperature": (
        f"(?:air|amb|ambient|out|outside|outdoor|drybulb|luft){_TEMP}|{_TEMP}(?:air|out|outside)|airt|tair|tamb|ta",
        f"{_TEMP}|t|tmp|at|t10[79]",
    ),
    "pressure": (
        f"(?:station|stn|abs|absolute){_PRESS}|qfe",
        f"(?:air|amb|ambient|atm|atmos|atmospheric|bar|baro|barometric){_PRESS}|bp|pair|patm|luftdruck",
        f"{_PRESS}|p|pa|druck|bar|baro|barometer",
    ),
    "humidity": ("(?:air|out|outside|outdoor)?(?:rel|relative)?(?:rh|hum|humidity)(?:out)?|(?:rel)?(?:luft)?feuchte",),
    "wind_speed": ("ws|wspd|windspeed|windspd|windvelocity|windgeschwindigkeit", "wind|speed"),
    "wind_direction": ("wd|wdir|winddir|winddirection|windfrom|windrichtung", "direction|dir"),
}
_DEGREES = "(?:deg|degree|degrees|grad)?"
_UNITS: dict[Quantity, dict[str, str]] = {
    "temperature": {
        "C": f"{_DEGREES}(?:c|celsius)",
        "F": f"{_DEGREES}(?:f|fahrenheit)",
        "K": f"{_DEGREES}(?:k|kelvin)",
    },
    "pressure": {
        "hPa": "hpa|hectopascals?|mbar|mb|millibars?",
        "kPa": "kpa|kilopascals?",
        "Pa": "pa|pascals?",
        "bar": "bar",
        "atm": "atm",
        "mmHg": "mm(?:of)?hg|torr",
        "inHg": "in(?:ch|ches)?(?:of)?hg|in",
        "psi": "psia?",
    },
    "humidity": {"%": "percent|pct|rh", "fraction": "fraction|frac"},
    "wind_speed": {
        "m/s": "ms1?|mps|msec|met(?:er|re)s?(?:per)?sec(?:ond)?",
        "km/h": "kmhr?|kph|kmph|kilomet(?:er|re)s?(?:per)?hour",
        "mph": "mph|miles?(?:per)?hour",
        "knots": "knots?|kn|kts?",
    },
    "wind_direction": {"deg": "deg|degrees?|grad"},
}
_STATISTIC = r"(?:avg|average|mean|smp|inst|[sd]1?wvt|wvt|\d{1,3}m?){0,4}"
_TIME_SUFFIX = "(?:utc|gmt|z|local|lt|lst|end|iso|[ymdhs]{4,})?"
_SUFFIXES: dict[str, str] = {
    quantity: f"{_STATISTIC}(?P<unit>{'|'.join(units.values())})?{_STATISTIC}" for quantity, units in _UNITS.items()
}
_TITLES = {
    role: [re.compile(f"(?:avg|mean)?(?:{names}){_SUFFIXES.get(role, _TIME_SUFFIX)}") for names in ranks]
    for role, ranks in _NAMES.items()
}
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
NEEDED: tuple[Quantity, ...] = ("temperature", "pressure")
"""They enter the concentrations, so any doubt about them is a fault."""


@dataclass(frozen=True)
class Column:
    place: int
    title: str
    unit: str | None = None
    """A key of `units.SCALES`, or else the table's own words for a unit that is not known."""


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    time_places: tuple[int, ...]
    in_utc: bool
    columns: Mapping[Quantity, Column]
    faults: tuple[str, ...]


def layout_of(line: str, chosen: WeatherColumns) -> Layout | None:
    """The layout that a header describes, or `None` for any other line."""
    layouts = [_layout(split_cells(line.lstrip("# "), delimiter), delimiter, chosen) for delimiter in DELIMITERS]
    return max(filter(None, layouts), key=lambda layout: (layout.delimiter != " ", len(layout.columns)), default=None)


def _layout(titles: Sequence[str], delimiter: str, chosen: WeatherColumns) -> Layout | None:
    places = {role: _candidates(role, titles, getattr(chosen, role)) for role in _NAMES}
    time_places = tuple(dict.fromkeys(places["date"][:1] + places["time"][:1]))
    if len(time_places) == 2 and not chosen.date and _TITLES["time"][0].fullmatch(_key(titles[time_places[1]])):
        time_places = time_places[1:]
    named = any(places[quantity] or _candidates(quantity, titles, None) for quantity in _UNITS)
    if not time_places or not named:
        return None
    columns, faults = {}, []
    for quantity in _UNITS:
        found, wanted = places[quantity], getattr(chosen, quantity)
        if len(found) == 1 or (found and quantity not in NEEDED):
            columns[quantity] = Column(found[0], titles[found[0]], _unit_in_title(quantity, titles[found[0]]))
        elif found:
            names = " and ".join(repr(titles[place]) for place in found)
            faults.append(f"{names} could each be the {quantity}. Name one in weather.columns.{quantity}.")
        elif wanted or quantity in NEEDED:
            listed = ", ".join(map(repr, titles[:30]))
            missing = f"is named {wanted!r}" if wanted else f"has a usual name for the {quantity}"
            faults.append(f"no column {missing}. Set weather.columns.{quantity} to one of {listed}.")
    in_utc = any(re.search(r"(utc|gmt)(?! ?[-+] ?0*[1-9])", titles[place], re.I) for place in time_places)
    return Layout(delimiter, len(titles), time_places, in_utc, columns, tuple(faults))


def _key(title: str) -> str:
    return column_key(_BRACKETED.sub("", title[:100]).replace("º", ""))


def _candidates(role: str, titles: Sequence[str], wanted: str | None) -> list[int]:
    if wanted:
        exact = [place for place, title in enumerate(titles) if column_key(title) == column_key(wanted)]
        return exact or [place for place, title in enumerate(titles) if _key(title) == column_key(wanted)]
    keys = [_key(title) for title in titles]
    for pattern in _TITLES[role]:
        if found := [place for place, key in enumerate(keys) if pattern.fullmatch(key)]:
            return [place for place in found if re.search("avg|mean", keys[place])] or found
    return []


def _unit(quantity: Quantity, words: str) -> str | None:
    key = column_key(words.replace("º", "").replace("℃", "C").replace("℉", "F").replace("¹", "1"))
    if "%" in words and quantity == "humidity":
        return "%"
    return next((unit for unit, pattern in _UNITS[quantity].items() if re.fullmatch(pattern, key)), None)


def _unit_in_title(quantity: Quantity, title: str) -> str | None:
    usual = next(filter(None, (pattern.fullmatch(_key(title)) for pattern in _TITLES[quantity])), None)
    words = [usual["unit"] or ""] if usual else re.split(r"[_\s,]+", title)[:0:-1]
    return next(filter(None, (_unit(quantity, word) for word in _BRACKETED.findall(title) + words)), None)


def with_units_row(layout: Layout, line: str) -> Layout:
    """The layout with the units that this line under the header names, if it names any."""
    cells = split_cells(line, layout.delimiter) + [""] * layout.width
    if not any(_unit(quantity, cells[column.place]) for quantity, column in layout.columns.items()):
        return layout
    columns = {}
    for quantity, column in layout.columns.items():
        words = cells[column.place]
        unknown = words if quantity in NEEDED and column_key(words) else None
        columns[quantity] = replace(column, unit=_unit(quantity, words) or column.unit or unknown)
    return replace(layout, columns=columns, in_utc=layout.in_utc or column_key(cells[layout.time_places[-1]]) == "utc")
