"""Which columns of a weather table hold the time, and what the header says of its zone."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from opftird.weather.columns import Heading, places_named, title_key
from opftird.weather.settings import TimeMarks, WeatherColumns

# CST, PST, BST and IST each name several zones, so they count only at a site whose own zone uses them.
_HOURS_EAST = {
    **dict.fromkeys(("UTC", "GMT"), 0),
    **dict.fromkeys(("CET", "MEZ"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    "EEST": 3,
    "JST": 9,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "EDT": -4,
    "EST": -5,
    "CDT": -5,
    "MDT": -6,
    "MST": -7,
    "PDT": -7,
    "AKDT": -8,
    "AKST": -9,
    "HST": -10,
}
_LOCAL_STANDARD = r"LST|(?:local[ _])?standard(?:[ _]time)?"
_OFFSET = r"(?P<sign>[-+−–]|plus|minus)[ _]?(?P<h>\d\d?)(?:(?::|(?=\d\d))(?P<m>\d\d)|[.,](?P<part>\d\d?))?(?![\d:])h?"
_ZONE = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US|Etc)(?:/[\w+-]+){1,2}"
    rf"|(?:(?:UTC|GMT)[ _]?|(?<=[(\[])|^){_OFFSET}|UTC|GMT"
    rf"|(?<![a-z])(?:{'|'.join(_HOURS_EAST)}|[CPBIAN][SD]T|{_LOCAL_STANDARD})(?![a-z])",
    re.I,
)
_PREFIX = (
    "(?:local|formatted|unix|obs|observation|read|reading|sample|record|measurement|period|interval|start|end){0,2}"
)
_SUFFIX = "(?:z|local|lt|start|begin|beginning|end|ending|iso|[ymdhs]{4,}){0,2}"
_WHOLE = re.compile(f"{_PREFIX}(?:timestamps?|datetime|dateandtime|zeitstempel|datumzeit|datumuhrzeit){_SUFFIX}")
_TIME = re.compile(f"{_PREFIX}(?:time|timeofday|ts|tmstamp|zeit|uhrzeit|epoch){_SUFFIX}")
_DATE = re.compile(f"{_PREFIX}(?:date|datum){_SUFFIX}")


@dataclass(frozen=True)
class Clock:
    """One way to take a row's time from its cells."""

    places: tuple[int, ...]
    zone: str | None
    """The header's words for it."""
    marks: TimeMarks | None


def find_clocks(headings: Sequence[Heading], chosen: WeatherColumns) -> tuple[Clock, ...]:
    """Each candidate, in the order in which the names suggest them. The rows decide between them."""
    keys = [title_key(_ZONE.sub("", one.title[:100])) or "time" * (one.key == "utc") for one in headings]
    wholes, times, dates = (
        [place for place, key in enumerate(keys) if pattern.fullmatch(key)][:4] for pattern in (_WHOLE, _TIME, _DATE)
    )
    if chosen.date:
        dates, wholes, times = places_named(headings, chosen.date)[:1], [], wholes + times
    if chosen.time:
        wholes, times = [], places_named(headings, chosen.time)[:1]
    zones = {
        place: zone_words(headings[place].title) or zone_words(headings[place].unit) for place in wholes + times + dates
    }
    candidates: list[tuple[int, ...]] = [(place,) for place in wholes]
    for time in times + wholes:
        date = min(dates, key=lambda date: zones[date] != zones[time], default=time)
        candidates += [(date, time), (time,)]
    if not (chosen.time and times):
        candidates += [(date,) for date in dates]
    return tuple(
        Clock(places, zones[places[-1]] or zones[places[0]], _marks(headings[places[-1]].title))
        for places in dict.fromkeys(tuple(dict.fromkeys(candidate)) for candidate in candidates)
    )


def _marks(title: str) -> TimeMarks | None:
    if re.search("start|begin", title, re.I):
        return "start"
    return "end" if re.search("end(?!ar)", title, re.I) else None


def zone_words(text: str) -> str | None:
    match = _ZONE.search(text[:200])
    return match and match[0]


@functools.lru_cache(maxsize=64)
def zone_of(words: str, site_zone: tzinfo) -> tzinfo | None:
    """The zone that `zone_words` found, or `None` if they could mean several."""
    if "/" in words:
        try:
            return ZoneInfo(words)
        except (KeyError, ValueError, OSError):
            return None
    if offset := re.search(_OFFSET, words, re.I):
        hours = float(f"{offset['h']}.{offset['part'] or 0}") + int(offset["m"] or 0) / 60
        return (
            timezone(timedelta(hours=hours if offset["sign"].lower() in "+plus" else -hours)) if hours <= 14 else None
        )
    seasons = [datetime.now(UTC).replace(month=month, day=1).astimezone(site_zone) for month in (1, 7)]
    if re.fullmatch(_LOCAL_STANDARD, words, re.I):
        return timezone(min(season.utcoffset() or timedelta() for season in seasons))
    own = {season.tzname(): season.utcoffset() or timedelta() for season in seasons}
    if (name := words.upper()) in own:
        return timezone(own[name])
    return timezone(timedelta(hours=_HOURS_EAST[name])) if name in _HOURS_EAST else None
