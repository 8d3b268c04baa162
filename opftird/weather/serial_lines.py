"""What a weather station's lines say: NMEA 0183 sentences (MDA, MWV, XDR), or values between delimiters."""

import functools
import math
import operator
import re
from collections.abc import Iterator
from typing import NamedTuple

from opftird.weather.settings import Quantity, SerialWeatherSettings
from opftird.weather.units import convert

_SENTENCE = re.compile(r"\$(\w{2,4}(MDA|MWV|XDR),([^$*]*))(?:\*([0-9A-Fa-f]{2}))?$")
_SPEED_UNITS = {"M": "m/s", "K": "km/h", "N": "knots", "S": "mph"}
_TRANSDUCERS: dict[str, tuple[Quantity, dict[str, str]]] = {
    "C": ("temperature", {"C": "C", "F": "F", "K": "K"}),
    "P": ("pressure", {"B": "bar", "P": "Pa", "H": "hPa", "M": "mmHg", "I": "inHg"}),
    "H": ("humidity", {"P": "%"}),
}
# Stations also send wind chill, dew point, and the temperatures of water, a heater or their own inside.
_OF_THE_AIR = re.compile(
    r"0*|(env_?)?(out(side)?_?)?(air_?)?(t|ta|temp(erature)?|h|rh|hum(idity)?|p|press?(ure)?)?(_?air)?"
    r"|baro(meter)?|(env_)?atmos(_p)?|stnp",
    re.IGNORECASE,
)


class Reading(NamedTuple):
    quantity: Quantity
    value: float
    preferred: bool = False
    """It overrules other readings: pressure at the station, which may be sent beside that at sea level, and the
    wind's direction from true north, which may be sent beside that from the sensor's mark."""


def parse_line(line: str, settings: SerialWeatherSettings) -> list[Reading]:
    """The plausible readings in a line, in °C, hPa and m/s."""
    readings = _nmea(line.strip()) if settings.format == "nmea" else _delimited(line, settings)
    return [reading for reading in readings if math.isfinite(reading.value)]


def _delimited(line: str, settings: SerialWeatherSettings) -> Iterator[Reading]:
    cells = line.split(None if settings.delimiter == " " else settings.delimiter)
    if len(cells) == len(settings.fields) + 1 and not cells[-1].strip():
        cells.pop()
    # With a value more or less, the others may stand in the wrong places.
    if len(cells) == len(settings.fields):
        for field, cell in zip(settings.fields, cells, strict=True):
            if field != "skip":
                yield _reading(field, cell.strip().strip('"').replace(",", "."), getattr(settings.units, field, None))


def _nmea(line: str) -> Iterator[Reading]:
    if not (match := _SENTENCE.search(line)):
        return
    body, kind, cells, checksum = match.groups()
    if checksum and int(checksum, 16) != functools.reduce(operator.xor, map(ord, body)):
        return
    fields = cells.split(",")
    yield from {"MDA": _composite, "MWV": _wind, "XDR": _transducers}[kind](fields + [""] * 20)


def _composite(fields: list[str]) -> Iterator[Reading]:
    # Inches of mercury are often sent with more figures than bars.
    inches_finer = len(fields[0].partition(".")[2]) + 1.5 > len(fields[2].partition(".")[2])
    in_inches = fields[0] and (inches_finer or not fields[2])
    yield _reading("pressure", fields[0], "inHg") if in_inches else _reading("pressure", fields[2], "bar")
    if fields[5] == "C":
        yield _reading("temperature", fields[4])
    yield _reading("humidity", fields[8])
    yield _reading("wind_direction", fields[12])._replace(preferred=True)
    yield _reading("wind_speed", fields[18]) if fields[18] else _reading("wind_speed", fields[16], "knots")


def _wind(fields: list[str]) -> Iterator[Reading]:
    if fields[4] == "A" and fields[3] in _SPEED_UNITS:
        yield _reading("wind_direction", fields[0])
        yield _reading("wind_speed", fields[2], _SPEED_UNITS[fields[3]])


def _transducers(fields: list[str]) -> Iterator[Reading]:
    for kind, value, unit, name in zip(*[iter(fields)] * 4, strict=False):
        if kind in _TRANSDUCERS and _OF_THE_AIR.fullmatch(name):
            quantity, units = _TRANSDUCERS[kind]
            if unit in units:
                yield _reading(quantity, value, units[unit])._replace(preferred=name.upper() == "STNP")


def _reading(quantity: Quantity, text: str, unit: str | None = None) -> Reading:
    try:
        return Reading(quantity, convert(quantity, float(text), unit))
    except ValueError:
        return Reading(quantity, math.nan)
