"""From a station's units to °C, hPa and m/s, and what no sound sensor at a site reads."""

import math
import statistics
from collections.abc import Sequence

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
