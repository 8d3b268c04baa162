"""The units of the weather: their spellings, what the values say of them, and from them to °C, hPa and m/s."""

import math
import re
import statistics
from collections.abc import Sequence

from opftird.formats.table import column_key
from opftird.record import Air
from opftird.weather.settings import Quantity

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
    "wind_direction": {"deg": 1, "tens of deg": 10, "rad": 180 / math.pi},
}
ZEROS = {"F": 32.0, "K": 273.15}
PLAUSIBLE: dict[Quantity, tuple[float, float]] = {
    "temperature": (-70, 60),
    "pressure": (500, 1100),
    "humidity": (0, 105),
    "wind_speed": (0, 75),
    "wind_direction": (0, 360),
}
US_UNITS = frozenset({"F", "inHg", "psi", "mph"})
METRIC_UNITS = frozenset({"C", "hPa", "mbar", "kPa", "Pa", "bar", "atm", "mmHg", "Torr", "m/s", "km/h"})

_DEGREES = "(?:deg|degree|degrees|grad|o)?"
SPELLINGS: dict[Quantity, dict[str, str]] = {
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
        "m/s": "m1?s1?|mps|msec|met(?:er|re)s?(?:per)?sec(?:ond)?",
        "km/h": "kmhr?1?|kph|kmph|kilomet(?:er|re)s?(?:per)?hour",
        "mph": "mph|miles?(?:per)?hour",
        "knots": "knots?|kn|kts?",
    },
    "wind_direction": {"deg": "deg|degrees?|grad", "tens of deg": "(?:10s|tensof)deg(?:rees)?", "rad": "rad|radians?"},
}
_PATTERNS = {one: {unit: re.compile(words) for unit, words in units.items()} for one, units in SPELLINGS.items()}
FOREIGN_UNIT = re.compile(
    r"\b0[.,]1\b|1/10|tenth|[x*] ?10\b|\w ?/ ?(m[23²³^]|kg|mol|s\b)|\b(ppm|mv|bft|beaufort)\b", re.I
)
"""Words that are a unit, and none that a wanted column could be converted from."""

# Degree signs that count as letters, and the first half of one that was saved in two encodings.
_SIGNS = str.maketrans({"º": "", "ø": "", "Ø": "", "Â": "", "℃": "C", "℉": "F", "¹": "1"})


def plain(words: str) -> str:
    return column_key(words.translate(_SIGNS))


def unit_named(quantity: Quantity, words: str) -> str | None:
    if "%" in words and quantity == "humidity":
        return "%"
    key = plain(words)
    return next((unit for unit, pattern in _PATTERNS[quantity].items() if pattern.fullmatch(key)), None)


def convert(quantity: Quantity, value: float, unit: str | None = None) -> float:
    """The value in opftird's own unit, or NaN if it is implausible, as are loggers' marks such as -9999."""
    unit = unit or OWN_UNITS[quantity]
    converted = (value - ZEROS.get(unit, 0.0)) * SCALES[quantity][unit]
    low, high = PLAUSIBLE[quantity]
    return round(converted, 4) if low <= converted <= high else math.nan


def _plausible(quantity: Quantity, values: Sequence[float], unit: str) -> list[float]:
    return [value for value in values if not math.isnan(convert(quantity, value, unit))]


def unit_from_values(quantity: Quantity, values: Sequence[float], site: Air) -> str | None:
    """The unit of a column that names none, or `None` where its values leave it in doubt."""
    if quantity == "wind_speed":
        return None
    if quantity == "humidity":
        return "fraction" if 0 < max(_plausible(quantity, values, "%"), default=0) <= 1.05 else "%"
    if quantity == "wind_direction":
        return "deg"
    units = ("C", "K", "F") if quantity == "temperature" else ("hPa", "kPa", "Pa", "inHg", "bar")
    fits = {unit: _plausible(quantity, values, unit) for unit in units}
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


def celsius_is_nearer(values: Sequence[float], site: Air) -> bool:
    """Whether the values lie nearer to the site's usual temperature as °C than as °F."""
    usual = statistics.median(_plausible("temperature", values, "C") or [site.temperature_c])
    return abs(usual - site.temperature_c) <= abs((usual - 32) / 1.8 - site.temperature_c)
