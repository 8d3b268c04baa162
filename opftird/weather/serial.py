"""Listening to a weather station, and logging it in daily tables, where a restart and reprocessing find it."""

import cmath
import contextlib
import math
import os
import re
import statistics
import threading
import time
from collections import deque
from datetime import UTC, datetime
from pathlib import Path

from opftird.record import format_time
from opftird.sources.live import Outage, OutageError, Stopped
from opftird.sources.serial.line import Line
from opftird.weather.serial_lines import Reading, parse_line
from opftird.weather.settings import Quantity, SerialWeatherSettings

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


def start_logger(settings: SerialWeatherSettings, folder: Path) -> "StationLogger":
    return StationLogger(settings, folder)


class StationLogger:
    def __init__(self, settings: SerialWeatherSettings, folder: Path) -> None:
        self._settings, self._folder = settings, folder
        self._port, self._disk = Outage("weather_port_failed"), Outage("weather_log_failed")
        self._fresh: list[Reading] = []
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
                with contextlib.suppress(Stopped), contextlib.closing(Line(self._settings, self._stop)) as line:
                    self._listen(line)
            except OutageError as error:
                self._port.report(str(error))
            self._write_row()
            self._stop.wait(REOPEN_AFTER_S)

    def _listen(self, line: Line) -> None:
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

    def _take(self, readings: list[Reading]) -> None:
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
