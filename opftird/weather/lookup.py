"""The air at the time of a scan."""

import bisect
import contextlib
import itertools
import math
import statistics
import threading
import time
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Protocol
from zoneinfo import ZoneInfo

from opftird.errors import UnreadableError
from opftird.record import Air, format_time
from opftird.weather.logger_file import Section
from opftird.weather.rows import TableContext
from opftird.weather.settings import FileWeatherSettings, SerialWeatherSettings, TimeMarks
from opftird.weather.tables import LoggerTables, RowSpan
from opftird.weather.units import OWN_UNITS

LEAD_S = 10.0
"""How far after a scan a row may lie and still be preferred to an earlier one. More would delay the alarms."""

LONGEST_MEAN_S = 3600.0
"""A mean over more than this, and over more than `max_age_s`, is not taken to cover a scan."""

_NO_VALUES = [math.nan] * len(OWN_UNITS)
_WINDOW_S = 7200
_STALL_S = 5.0
_OFFLINE_STALL_S = 30.0
_LONGEST_CALL_S = 20.0
_RECHECK_S = 5.0
_RECHECK_OPEN_S = 0.05


class WeatherSource(Protocol):
    def air_at(self, time_utc: datetime) -> Air:
        """The measured air, with the site's defaults for what is lacking. Never raises, and never hangs."""

    def ready(self, time_utc: datetime) -> bool:
        """False while a long table is being indexed, or a row is due that would change a new scan's answer."""

    @property
    def fault(self) -> str | None:
        """Why the last answer was not wholly measured, or what is wrong with the table or the station."""

    def close(self) -> None: ...


class Station(Protocol):
    @property
    def fault(self) -> str | None: ...

    def close(self) -> None: ...


def open_weather(
    settings: FileWeatherSettings | SerialWeatherSettings | None, zone: tzinfo, default: Air, spool: Path, live: bool
) -> WeatherSource:
    """Only a `live` caller follows a table as it grows, and listens to a serial station.

    A station's readings go into a table under `spool`, so that reprocessing finds what the daemon found.
    """
    if settings is None:
        return NoWeather(default)
    station = None
    if isinstance(settings, SerialWeatherSettings):
        if live:
            from opftird.weather.serial import StationLogger

            station = StationLogger(settings, spool / "weather")
        timing = settings.model_dump(include={"max_age_s", "wait_s"})
        settings = FileWeatherSettings(path=spool / "weather" / "*.csv", **timing)
    return LoggedWeather(table_context(settings, zone, default), live, station)


def table_context(settings: FileWeatherSettings, zone: tzinfo, default: Air) -> TableContext:
    return TableContext(settings, ZoneInfo(settings.timezone) if settings.timezone else zone, default)


def _air(values: list[float], default: Air, doubts: tuple[str, ...] = ()) -> Air:
    temperature, pressure, humidity, wind_speed, wind_from = (None if math.isnan(value) else value for value in values)
    # Weather alone never raises the pressure this far. A logger that reduces it to sea level does.
    reduced = pressure is not None and default.pressure_hpa < 960 and pressure > 1.06 * default.pressure_hpa
    return Air(
        default.temperature_c if temperature is None else temperature,
        default.pressure_hpa if pressure is None else pressure,
        temperature is not None,
        pressure is not None,
        humidity,
        wind_speed,
        wind_from,
        doubts=("pressure_unlike_site", *doubts) if reduced else doubts,
        pressure_stated=default.pressure_stated,
    )


class NoWeather:
    fault = None

    def __init__(self, default: Air) -> None:
        self._air = _air(_NO_VALUES, default)

    def air_at(self, time_utc: datetime) -> Air:
        return self._air

    def ready(self, time_utc: datetime) -> bool:
        return True

    def close(self) -> None:
        """Nothing is open."""


def nearest_row(times_s: tuple[float, ...], scan_s: float, max_age_s: float) -> int | None:
    """The row for a scan: the nearest up to `LEAD_S` after it, or failing that the next one."""
    after = bisect.bisect_left(times_s, scan_s)
    back_s = scan_s - times_s[after - 1] if after else math.inf
    ahead_s = times_s[after] - scan_s if after < len(times_s) else math.inf
    if back_s <= max_age_s and (back_s <= ahead_s or ahead_s > LEAD_S):
        return after - 1
    return after if ahead_s <= max_age_s else None


def covering_row(times_s: tuple[float, ...], scan_s: float, marks: TimeMarks, longest_s: float) -> int | None:
    """In a table of means, the row whose interval holds the scan. One within `LEAD_S` of the scan is as good."""
    if (row := nearest_row(times_s, scan_s, LEAD_S)) is not None:
        return row
    row = bisect.bisect_left(times_s, scan_s) - (marks == "start")
    if not 0 <= row < len(times_s):
        return None
    # The row at the edge of a gap is a mean over no more time than its neighbours.
    near = times_s[max(row - 2, 0) : row + 2] if marks == "end" else times_s[max(row - 1, 0) : row + 3]
    steps_s = [later - earlier for earlier, later in itertools.pairwise(near)]
    return row if steps_s and abs(times_s[row] - scan_s) < statistics.median_low(steps_s) <= longest_s else None


class LoggedWeather:
    """Answers from a few hours of rows in memory. Files are read on a thread that may hang without harm."""

    def __init__(self, context: TableContext, live: bool, station: Station | None) -> None:
        self._settings, self._default, self._live, self._station = context.settings, context.site, live, station
        self._tables = LoggerTables(context, live)
        self._reach_s = max(context.settings.max_age_s, LONGEST_MEAN_S)
        self._margin_s = context.settings.max_age_s
        self._window = RowSpan()
        self._reader: threading.Thread | None = None
        self._read_at = -math.inf
        self._lock = threading.Lock()
        self._waiting: tuple[float, float] = (math.nan, 0.0)
        self._last: tuple[float, Air | None] | None = None

    def air_at(self, time_utc: datetime) -> Air:
        scan_s = time_utc.timestamp()
        window = self._window_at(scan_s, _LONGEST_CALL_S if self._live else math.inf)
        air = self._air_in(window, scan_s)
        self._last = scan_s, air
        return air or _air(_NO_VALUES, self._default)

    def _air_in(self, window: RowSpan, scan_s: float) -> Air | None:
        marks = window.marks_at(scan_s)
        row = None if marks == "instant" else covering_row(window.times_s, scan_s, marks, self._reach_s)
        uncovered = row is None and marks != "instant"
        row = nearest_row(window.times_s, scan_s, self._settings.max_age_s) if row is None else row
        if row is None or window.values is None:
            return None
        *values, celsius_assumed, _ = window.values[row].tolist()
        doubts = {"assumed_celsius": celsius_assumed and not math.isnan(values[0]), "weather_mean_missing": uncovered}
        return _air(values, self._default, tuple(flag for flag, holds in doubts.items() if holds))

    def ready(self, time_utc: datetime) -> bool:
        scan_s = time_utc.timestamp()
        if self._waiting[0] != scan_s:
            self._waiting = scan_s, time.monotonic()
        # The monotonic clock ends the wait for a scan whose time lies in the future.
        waited_s = max(time.time() - scan_s, time.monotonic() - self._waiting[1])
        overdue = waited_s >= self._settings.wait_s
        if not self._live or (overdue and self._covers(self._window, scan_s)):
            return True
        window = self._window_at(scan_s, 0.5)
        times_s = window.times_s
        if self._is_reading():
            return self._has_stalled()
        if overdue:
            return True
        of_means = window.marks_at(scan_s) == "end"
        oldest_s = self._reach_s if of_means else self._settings.max_age_s
        if len(times_s) < 2 or not 0 < (age_s := scan_s - times_s[-1]) <= oldest_s:
            return True
        interval_s = statistics.median(later - earlier for earlier, later in itertools.pairwise(times_s[-6:]))
        ahead_s = interval_s - age_s
        if of_means and age_s > LEAD_S:
            return not -interval_s < ahead_s <= self._settings.wait_s
        return ahead_s >= age_s or ahead_s > LEAD_S

    @property
    def fault(self) -> str | None:
        if self._station and self._station.fault:
            return self._station.fault
        if self._reader is None:
            self._window_at(time.time(), _LONGEST_CALL_S)
        if self._is_reading() and self._has_stalled():
            return f"{self._settings.path}: reading it hangs. Check the share."
        return self._window.fault or self._lack()

    def close(self) -> None:
        if self._station:
            self._station.close()

    def newest_section(self) -> Section | None:
        """For `check`, after a first answer. A table that hangs or has just changed gives none."""
        with contextlib.suppress(OSError, EOFError, UnreadableError):
            return None if self._is_reading() else self._tables.newest_section()
        return None

    def _lack(self) -> str | None:
        if self._last is None:
            return None
        (scan_s, air), path = self._last, self._settings.path
        when = format_time(datetime.fromtimestamp(int(scan_s), UTC))
        if air is None:
            return (
                f"{path}: no row lies within {self._settings.max_age_s:g} s of {when}. "
                "Check the logger and its clock, weather.timezone and weather.max_age_s."
            )
        if not (air.temperature_measured and air.pressure_measured):
            lacking = "pressure" if air.temperature_measured else "temperature"
            return f"{path}: the row for {when} has no plausible {lacking}. Check the sensor."
        if "pressure_unlike_site" in air.doubts:
            return (
                f"{path}: {air.pressure_hpa:g} hPa is far above site.pressure_hpa. If the logger reduces it to sea "
                "level, every concentration is too low: log the pressure at the site."
            )
        return None

    def _window_at(self, scan_s: float, patience_s: float) -> RowSpan:
        with self._lock:
            deadline = time.monotonic() + patience_s
            if self._is_outdated(scan_s) and self._await_reader(deadline):
                self._tables.tick()
                self._reader = threading.Thread(target=self._read, args=(scan_s,), name="weather", daemon=True)
                self._reader.start()
                self._await_reader(deadline)
            window = self._window
        return window if self._covers(window, scan_s) else RowSpan()

    def _covers(self, window: RowSpan, scan_s: float) -> bool:
        return window.from_s + self._margin_s <= scan_s <= window.to_s - self._margin_s

    def _is_outdated(self, scan_s: float) -> bool:
        window = self._window
        if not self._covers(window, scan_s):
            return True
        still_open = not window.times_s or window.times_s[-1] < scan_s
        return self._live and time.monotonic() - self._read_at > (_RECHECK_OPEN_S if still_open else _RECHECK_S)

    def _read(self, scan_s: float) -> None:
        window, margin_s = self._rows_around(scan_s, self._margin_s), self._margin_s
        if window.has_means and margin_s < 2 * self._reach_s:
            # The length of a row's interval shows only from the rows on either side.
            window, margin_s = self._rows_around(scan_s, 2 * self._reach_s), 2 * self._reach_s
        self._window, self._margin_s = window, margin_s
        self._read_at = time.monotonic()

    def _rows_around(self, scan_s: float, margin_s: float) -> RowSpan:
        # Ten more minutes keep a backlog that is slightly out of order within one window.
        from_s, to_s = scan_s - margin_s - 600, scan_s + margin_s + _WINDOW_S
        try:
            return self._tables.window(from_s, to_s)
        except Exception as error:
            # No table, however odd, may cost a record.
            return RowSpan(from_s, to_s, fault=f"{self._settings.path}: it cannot be read ({error!r}).")

    def _is_reading(self) -> bool:
        return self._reader is not None and self._reader.is_alive()

    def _has_stalled(self) -> bool:
        return time.monotonic() - self._tables.active_at > (_STALL_S if self._live else _OFFLINE_STALL_S)

    def _await_reader(self, deadline: float) -> bool:
        """Wait while the reader makes progress, and tell whether it has ended."""
        while self._reader and self._is_reading() and not self._has_stalled() and time.monotonic() < deadline:
            self._reader.join(0.1)
        return not self._is_reading()
