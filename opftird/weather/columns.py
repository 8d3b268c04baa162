"""Which column of a weather table holds what, and from its unit to °C, hPa and m/s."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from opftird.formats.table import DELIMITERS, column_key, split_cells
from opftird.record import Air
from opftird.weather.settings import Quantity, WeatherColumns

OWN_UNITS: dict[Quantity, str] = {
    "temperature": "C",
    "pressure": "hPa",
    "humidity": "%",
    "wind_speed": "m/s",
    "wind_direction": "deg",
}
SCALES: dict[Quantity, dict[str, float]] = {
    "temperature": {"C": 1, "F": 5 / 9, "K": 1},
    "pressure": {
        "hPa": 1,
        "mbar": 1,
        "kPa": 10,
        "Pa": 0.01,
        "bar": 1000,
        "atm": 1013.25,
        "mmHg": 1.333224,
        "Torr": 1.333224,
        "inHg": 33.86389,
        "psi": 68.94757,
    },
    "humidity": {"%": 1, "fraction": 100},
    "wind_speed": {"m/s": 1, "km/h": 1 / 3.6, "mph": 0.44704, "knots": 1852 / 3600},
    "wind_direction": {"deg": 1},
}
ZEROS = {"F": 32.0, "K": 273.15}
PLAUSIBLE: dict[Quantity, tuple[float, float]] = {
    "temperature": (-70, 60),
    "pressure": (500, 1100),
    "humidity": (0, 105),
    "wind_speed": (0, 75),
    "wind_direction": (0, 360),
}


def convert(quantity: Quantity, value: float, unit: str | None = None) -> float:
    """The value in opftird's own unit, or NaN if it is implausible, as are loggers' marks such as -9999."""
    unit = unit or OWN_UNITS[quantity]
    converted = (value - ZEROS.get(unit, 0.0)) * SCALES[quantity][unit]
    low, high = PLAUSIBLE[quantity]
    return round(converted, 4) if low <= converted <= high else math.nan


def unit_from_values(quantity: Quantity, values: Sequence[float], site: Air) -> str | None:
    """The unit of a column that names none, or `None` where its values leave it in doubt."""
    if quantity not in ("temperature", "pressure"):
        return OWN_UNITS[quantity]
    fits = {
        unit: [value for value in values if not math.isnan(convert(quantity, value, unit))]
        for unit in (("C", "K", "F") if quantity == "temperature" else ("hPa", "kPa", "Pa", "inHg", "bar"))
    }
    unit = max(fits, key=lambda unit: len(fits[unit]) * (unit != "F"))
    if unit == "C" and len(fits["F"]) > len(fits["C"]) + min(2, len(fits["C"])):
        return None
    if not fits[unit]:
        return unit
    usual = statistics.median(fits[unit])
    # 760 is sea level in mmHg, and a mountain in hPa. 50 is a mild day in °F, and a record in °C.
    in_mmhg = unit == "hPa" and usual < 800 and abs(usual / site.pressure_hpa - 1) > 0.1
    in_fahrenheit = unit == "C" and usual > max(site.temperature_c + 15, 42)
    return None if in_mmhg or in_fahrenheit else unit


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
        f"(?:air|amb|ambient|atm|atmos|atmospheric|bar|baro|barometric){_PRESS}|bp|bpress|airp|pair|pamb|patm|luftdruck",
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
_TIME_SUFFIX = "(?:utc|gmt|z|local|lt|lst|start|end|iso|[ymdhs]{4,})?"
_SUFFIXES: dict[str, str] = {
    quantity: f"{_STATISTIC}(?P<unit>{'|'.join(units.values())})?{_STATISTIC}" for quantity, units in _UNITS.items()
}
_TITLES = {
    role: [re.compile(f"(?:avg|mean)?(?:{names}){_SUFFIXES.get(role, _TIME_SUFFIX)}") for names in ranks]
    for role, ranks in _NAMES.items()
}
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_UTC = re.compile(r"(utc|gmt)(?! ?[-+] ?0*[1-9])", re.I)
_OTHER_SENSOR = re.compile(
    "panel|ptemp|logger|batt|box|encl|inner|inside|indoor|internal|cell|detector|heat|chill|feel|dew|frost|wet|^t[dsw]"
    "|soil|ground|surf|water|sky|sonic|vap|vp|^es?(kpa|hpa|avg|$)|sea|slp|qnh|qff|altim|diff|delta|rain|precip"
    "|max|min|std|sd$|gust|in$|^[uvw][xyz]?(avg)?$"
)
NEEDED: tuple[Quantity, ...] = ("temperature", "pressure")
"""They enter the concentrations, so any doubt about them is a fault."""


@dataclass(frozen=True)
class QuantityColumn:
    place: int
    title: str
    unit: str | None = None
    """A key of `units.SCALES`, or else the table's own words for a unit that is not known."""


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    titles: tuple[str, ...]
    time_places: tuple[int, ...]
    in_utc: bool
    columns: Mapping[Quantity, QuantityColumn]
    faults: tuple[str, ...]

    @property
    def width(self) -> int:
        return len(self.titles)


def layout_of(line: str, chosen: WeatherColumns) -> TableLayout | None:
    """The layout that a header describes, or `None` for any other line."""
    splits = ((split_cells(line.lstrip("# "), delimiter), delimiter) for delimiter in DELIMITERS)
    layouts = [
        _layout(titles, [""] * len(titles), delimiter, chosen) for titles, delimiter in splits if len(titles) > 1
    ]
    # Any sentence with the word "time" would otherwise be a header.
    headers = [layout for layout in layouts if layout and (layout.columns or layout.delimiter != " ")]
    return max(headers, key=lambda layout: (len(layout.columns), layout.delimiter != " "), default=None)


def with_units_row(layout: TableLayout, line: str, chosen: WeatherColumns) -> TableLayout | None:
    """The layout with the units that this line under the header names, or `None` if it names none."""
    units = (split_cells(line.lstrip("#"), layout.delimiter) + [""] * layout.width)[: layout.width]
    if not any(_unit(quantity, words) for words in units for quantity in NEEDED):
        return None
    return _layout(layout.titles, units, layout.delimiter, chosen)


def _layout(titles: Sequence[str], units: Sequence[str], delimiter: str, chosen: WeatherColumns) -> TableLayout | None:
    dates, times = _named("date", titles, chosen.date), _named("time", titles, chosen.time)
    time_places = tuple(dict.fromkeys(dates[:1] + times[:1]))
    if len(time_places) == 2 and not chosen.date and _TITLES["time"][0].fullmatch(_key(titles[time_places[1]])):
        time_places = time_places[1:]
    if not time_places:
        return None
    columns, faults = {}, []
    for quantity in _UNITS:
        wanted = getattr(chosen, quantity)
        found = _named(quantity, titles, wanted) if wanted else _recognized(quantity, titles, units)
        if len(found) == 1 or (found and quantity not in NEEDED):
            columns[quantity] = _column(quantity, found[0], titles[found[0]], units[found[0]])
        elif found:
            names = " and ".join(repr(titles[place]) for place in found)
            faults.append(f"{names} could each be the {quantity}. Name one in weather.columns.{quantity}.")
        elif wanted or quantity in NEEDED:
            listed = ", ".join(map(repr, titles[:30]))
            missing = f"is named {wanted!r}" if wanted else f"has a usual name or unit for the {quantity}"
            faults.append(f"no column {missing}. Set weather.columns.{quantity} to one of {listed}.")
    in_utc = any(_UTC.search(f"{titles[place]} {units[place]}") for place in time_places)
    return TableLayout(delimiter, tuple(titles), time_places, in_utc, columns, tuple(faults))


def _recognized(quantity: Quantity, titles: Sequence[str], units: Sequence[str]) -> list[int]:
    """The columns with a usual name and no unit that speaks against it, or else those with a fitting unit."""
    named = _named(quantity, titles, None)
    if quantity in ("humidity", "wind_direction"):
        return named
    if confirmed := [place for place in named if _unit(quantity, units[place]) or not column_key(units[place])]:
        return confirmed
    by_unit = [
        place
        for place, (title, words) in enumerate(zip(titles, units, strict=True))
        if (_unit(quantity, words) or _unit_in_title(quantity, title))
        and column_key(words) != "in"
        and not _OTHER_SENSOR.search(_key(title))
    ]
    return by_unit or named


def _column(quantity: Quantity, place: int, title: str, words: str) -> QuantityColumn:
    unknown = words if quantity in NEEDED and column_key(words) else None
    return QuantityColumn(place, title, _unit(quantity, words) or _unit_in_title(quantity, title) or unknown)


def _key(title: str) -> str:
    return column_key(_BRACKETED.sub("", title[:100]).replace("º", ""))


def _named(role: str, titles: Sequence[str], wanted: str | None) -> list[int]:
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
