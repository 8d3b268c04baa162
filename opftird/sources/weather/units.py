"""From a station's units to °C, hPa and m/s, and what no sound sensor at a site reads."""

import math

from opftird.sources.weather.settings import Quantity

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
