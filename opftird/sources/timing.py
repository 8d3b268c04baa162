"""Deciding when a measurement in a file was taken."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo

from opftird.formats.dates import time_in_name, utc_readings
from opftird.formats.shape import with_kind
from opftird.measurement import Kind, Measurement
from opftird.sources.directory.settings import TimeChoice

# A GRAMS header has no seconds, and may mark the other end of a co-addition than the name does.
AGREEMENT = timedelta(minutes=5)
# In daylight saving's double hour, a modification time this close to one reading of the clock rules out the other.
DECISIVE = timedelta(minutes=25)


@dataclass(frozen=True)
class Timing:
    zone: tzinfo = UTC
    choice: TimeChoice = "auto"
    kind: Kind | None = None
    """`source.kind`. It travels with the times, since every file of a site gets both as it is read."""


def with_times(measurements: Sequence[Measurement], name: str, mtime_ns: int, timing: Timing) -> list[Measurement]:
    """The measurements of one file, each with its time, where that came from, and the site's kind."""
    named = time_in_name(name, near=measurements[0].header_time) if measurements else None
    if timing.choice == "auto" and len({measurement.header_time for measurement in measurements}) > 1:
        named = None  # The name would give many scans the time of the first.
    timed = []
    for measurement in measurements:
        if measurement.time_utc is None:
            time, origin, flags = choose_time(named, measurement.header_time, mtime_ns, timing)
            measurement = replace(measurement, time_utc=time, time_from=origin, flags=(*measurement.flags, *flags))
        timed.append(with_kind(measurement, timing.kind))
    return timed


def choose_time(
    named: datetime | None, header: datetime | None, mtime_ns: int, timing: Timing
) -> tuple[datetime, str, tuple[str, ...]]:
    """The time in UTC, its origin, and the flags that doubt it."""
    modified = modified_utc(mtime_ns)
    if timing.choice == "auto" and named and header:
        named = _confirmed(named, header, timing.zone)
    offered = {"name": named, "header": header, "modified": modified}
    wanted = ("name", "header") if timing.choice == "auto" else (timing.choice,)
    for origin in wanted:
        if time := offered[origin]:
            time, certain = _to_utc(time, timing.zone, modified)
            return time, origin, () if certain else ("uncertain_time",)
    return modified, "modified", () if timing.choice == "auto" else ("uncertain_time",)


def modified_utc(mtime_ns: int) -> datetime:
    """To the second, and within the years that a time can have."""
    return datetime.fromtimestamp(0, UTC) + timedelta(seconds=min(max(mtime_ns // 10**9, 0), 2**35))


def _confirmed(named: datetime, header: datetime, zone: tzinfo) -> datetime | None:
    """The name's time if the header agrees with it. A header that states its offset from UTC lends it to the name."""
    named = named.replace(tzinfo=named.tzinfo or header.tzinfo)
    in_zone = named.astimezone(zone).replace(tzinfo=None) if named.tzinfo and not header.tzinfo else named
    return named if abs(in_zone - header) <= AGREEMENT else None


def _to_utc(time: datetime, zone: tzinfo, modified: datetime) -> tuple[datetime, bool]:
    """Also whether the result is certain, which a time in the double hour may not be."""
    readings = utc_readings(time, zone)
    nearest = min(readings, key=lambda reading: abs(reading - modified))
    if len(readings) == 1 or abs(nearest - modified) <= DECISIVE:
        return nearest, True
    return readings[0], False
