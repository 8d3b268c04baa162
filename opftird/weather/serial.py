"""Listening to a weather station, and logging it in daily tables, where a restart and reprocessing find it.

Its lines are NMEA 0183 sentences (MDA, MWV, XDR), or values between delimiters.
"""

import cmath
import contextlib
import functools
import math
import operator
import os
import re
import statistics
import threading
import time
from collections import deque
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from opftird.record import format_time
from opftird.sources.live import OutageError, OutageLog, Stopped
from opftird.sources.serial.line import SerialLine
from opftird.weather.settings import Quantity, SerialWeatherSettings
from opftird.weather.units import convert

_SENTENCE = re.compile(r"\$(\w{2,4}(MDA|MWV|XDR),([^$*]*))(?:\*([0-9A-Fa-f]{2}))?$")
_SPEED_UNITS = {"M": "m/s", "K": "km/h", "N": "knots", "S": "mph"}
_TRANSDUCERS: dict[str, tuple[Quantity, dict[str, str]]] = {
    "C": ("temperature", {"C": "C", "F": "F", "K": "K"}),
    "P": ("pressure", {"B": "bar", "P": "Pa", "H": "hPa", "M": "mmHg", "I": "inHg"}),
    "H": ("humidity", {"P": "%"}),
    "A": ("wind_direction", {"D": "deg"}),
    "S": ("wind_speed", _SPEED_UNITS),
}
# Stations also send wind chill, dew point, and the temperatures of water, a heater or their own inside.
_OF_THE_AIR = re.compile(
    r"0*|(env_?)?(out(side)?_?)?(air_?)?(t|ta|temp(erature)?|h|rh|hum(idity)?|p|press?(ure)?)?(_?air)?"
    r"|baro(meter)?|(env_)?atmos(_p)?|stnp",
    re.IGNORECASE,
)


class StationReading(NamedTuple):
    quantity: Quantity
    value: float
    preferred: bool = False
    """It overrules other readings: pressure at the station, which may be sent beside that at sea level, and the
    wind's direction from true north, which may be sent beside that from the sensor's mark."""


def parse_line(line: str, settings: SerialWeatherSettings) -> list[StationReading]:
    """The plausible readings in a line, in °C, hPa and m/s."""
    readings = _nmea(line.strip()) if settings.format == "nmea" else _delimited(line, settings)
    return [reading for reading in readings if math.isfinite(reading.value)]


def _delimited(line: str, settings: SerialWeatherSettings) -> Iterator[StationReading]:
    cells = line.split(None if settings.delimiter == " " else settings.delimiter)
    if len(cells) == len(settings.fields) + 1 and not cells[-1].strip():
        cells.pop()
    # With a value more or less, the others may stand in the wrong places.
    if len(cells) == len(settings.fields):
        for field, cell in zip(settings.fields, cells, strict=True):
            if field != "skip":
                yield _reading(field, cell.strip().strip('"').replace(",", "."), getattr(settings.units, field, None))


def _nmea(line: str) -> Iterator[StationReading]:
    if not (match := _SENTENCE.search(line)):
        return
    body, kind, cells, checksum = match.groups()
    if checksum and int(checksum, 16) != functools.reduce(operator.xor, map(ord, body)):
        return
    fields = cells.split(",")
    yield from {"MDA": _composite, "MWV": _wind, "XDR": _transducers}[kind](fields + [""] * 20)


def _composite(fields: list[str]) -> Iterator[StationReading]:
    # Inches of mercury are often sent with more figures than bars.
    inches_finer = len(fields[0].partition(".")[2]) + 1.5 > len(fields[2].partition(".")[2])
    in_inches = fields[0] and (inches_finer or not fields[2])
    yield _reading("pressure", fields[0], "inHg") if in_inches else _reading("pressure", fields[2], "bar")
    if fields[5] == "C":
        yield _reading("temperature", fields[4])
    yield _reading("humidity", fields[8])
    yield _reading("wind_direction", fields[12])._replace(preferred=True)
    yield _reading("wind_speed", fields[18]) if fields[18] else _reading("wind_speed", fields[16], "knots")


def _wind(fields: list[str]) -> Iterator[StationReading]:
    if fields[4] == "A" and fields[3] in _SPEED_UNITS:
        yield _reading("wind_direction", fields[0])
        yield _reading("wind_speed", fields[2], _SPEED_UNITS[fields[3]])


def _transducers(fields: list[str]) -> Iterator[StationReading]:
    groups = list(zip(*[iter(fields)] * 4, strict=False))
    for kind, value, unit, name in groups:
        if kind in ("A", "S"):
            wanted = name == _mean_wind_name([group[3] for group in groups if group[0] == kind])
        else:
            wanted = kind in _TRANSDUCERS and bool(_OF_THE_AIR.fullmatch(name))
        if wanted:
            quantity, units = _TRANSDUCERS[kind]
            if unit in units:
                yield _reading(quantity, value, units[unit])._replace(preferred=name.upper() == "STNP")


def _mean_wind_name(names: list[str]) -> str:
    """Vaisala's WXT numbers the least, mean and greatest wind from its own address, which is 0 as delivered."""
    return names[1] if len(names) == 3 and all(map(str.isdigit, names)) else "1"


def _reading(quantity: Quantity, text: str, unit: str | None = None) -> StationReading:
    try:
        return StationReading(quantity, convert(quantity, float(text), unit))
    except ValueError:
        return StationReading(quantity, math.nan)


COLUMNS: dict[Quantity, str] = {
    "temperature": "temperature_c",
    "pressure": "pressure_hpa",
    "humidity": "humidity_percent",
    "wind_speed": "wind_speed_m_s",
    "wind_direction": "wind_from_deg",
}
ROW_EVERY_S = 10.0
GATHER_S = 1.0
"""A row waits this long after its first reading, as a station sends its sentences one after another."""
CARRY_S = 120.0
"""How long a quantity that is sent less often than the others keeps its value."""
REOPEN_AFTER_S = 1.0
MAX_LINE_BYTES = 1000


class StationLogger:
    def __init__(self, settings: SerialWeatherSettings, folder: Path) -> None:
        self._settings, self._folder = settings, folder
        self._port, self._disk = OutageLog("weather_port_failed"), OutageLog("weather_log_failed")
        self._fresh: list[StationReading] = []
        self._latest: dict[Quantity, tuple[float, float, bool]] = {}
        self._row_due_s = 0.0
        # A day's worth waits for a full disk.
        self._unwritten: deque[str] = deque(maxlen=8640)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="weather", daemon=True)
        self._thread.start()

    @property
    def fault(self) -> str | None:
        return self._port.cause or self._disk.cause

    def close(self) -> None:
        self._stop.set()
        self._thread.join(timeout=2)

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                with contextlib.suppress(Stopped), contextlib.closing(SerialLine(self._settings, self._stop)) as line:
                    self._listen(line)
            except OutageError as error:
                self._port.report(str(error))
            except Exception as error:  # Gases are still measured without the weather, so the daemon must not end.
                self._port.report(f"the weather station failed with {error!r}, which is a fault in opftird")
                self._fresh = []
            self._write_row()
            self._stop.wait(REOPEN_AFTER_S)

    def _listen(self, line: SerialLine) -> None:
        opened_s = understood_s = time.monotonic()
        unfinished, midway, puzzling = b"", True, 0
        while time.monotonic() - understood_s < self._settings.max_age_s:
            received = line.read(4096)
            *texts, unfinished = re.split(rb"[\r\n]", unfinished + received)
            unfinished = unfinished[:MAX_LINE_BYTES]
            if midway and (texts or (not unfinished and time.monotonic() - opened_s > line.quiet_s)):
                # The port may have opened in the middle of a line, which turns 12.5 into 2.5.
                midway, texts = False, texts[1:]
            for text in filter(None, texts):
                if readings := parse_line(text.decode("latin-1"), self._settings):
                    self._take(readings)
                    understood_s, puzzling = time.monotonic(), 0
                elif (puzzling := puzzling + 1) == (50 if self._settings.format == "nmea" else 3):
                    mend = "check weather.baud, format, fields and units"
                    self._port.report(str(line.outage(f"no readings in lines such as {text[:60]!r}; {mend}")))
            if time.monotonic() >= self._row_due_s:
                self._write_row()
        raise line.outage(f"no readings for {self._settings.max_age_s:g} s; check the station and weather.baud")

    def _take(self, readings: list[StationReading]) -> None:
        if not self._fresh:
            self._row_due_s = max(self._row_due_s, time.monotonic() + GATHER_S)
        self._fresh += readings
        self._port.end()

    def _write_row(self) -> None:
        if not self._fresh:
            return
        now_s, fresh, self._fresh = time.monotonic(), self._fresh, []
        self._row_due_s = now_s + ROW_EVERY_S
        self._latest = {quantity: old for quantity, old in self._latest.items() if now_s - old[0] < CARRY_S}
        for preferred in (True, False):
            for quantity in COLUMNS:
                values = [one.value for one in fresh if (one.quantity, one.preferred) == (quantity, preferred)]
                if values and (preferred or not self._latest.get(quantity, (0, 0, False))[2]):
                    self._latest[quantity] = now_s, _mean(quantity, values), preferred
        cells = [f"{self._latest[quantity][1]:.2f}" if quantity in self._latest else "" for quantity in COLUMNS]
        self._unwritten.append(",".join([format_time(datetime.now(UTC).replace(microsecond=0)), *cells]))
        try:
            while self._unwritten:
                _append(self._folder, self._unwritten[0])
                self._unwritten.popleft()
            self._disk.end()
        except OSError as error:
            self._disk.report(f"{self._folder}: {error.strerror}; the readings wait in memory until it can be written")


def _mean(quantity: Quantity, values: list[float]) -> float:
    if quantity == "wind_direction":
        return round(math.degrees(cmath.phase(sum(cmath.rect(1, math.radians(value)) for value in values))), 2) % 360
    # Lines without a checksum may lose a digit.
    return statistics.fmean(values) if quantity == "wind_speed" else statistics.median(values)


def _append(folder: Path, row: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{row[:10]}.csv").open("a+b") as file:
        # A power cut or a full disk may have torn the last row, and half a number must not pass for a whole one.
        start = file.seek(max(file.seek(0, os.SEEK_END) - 65536, 0))
        tail = file.read()
        whole = start + tail.rfind(b"\n") + 1
        if whole < start + len(tail):
            file.truncate(whole)
        header = "" if whole else ",".join(["time_utc", *COLUMNS.values()]) + "\n"
        file.write(f"{header}{row}\n".encode())
        file.flush()
        os.fsync(file.fileno())
