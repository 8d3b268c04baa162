"""Which column of a weather table holds which quantity, and in what unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from opftird.formats.table import column_key
from opftird.weather.settings import Quantity
from opftird.weather.units import FOREIGN_UNIT, SPELLINGS, plain, unit_named

NEEDED: tuple[Quantity, ...] = ("temperature", "pressure")
"""They enter the concentrations, so any doubt about them is a fault."""

_TEMP = "(?:temperature?|temp)"
_PRESS = "(?:pressure|press|pres)"
# For each quantity, the names that leave no doubt come before those that could mean another sensor.
_NAMES: dict[Quantity, tuple[str, ...]] = {
    "temperature": (
        f"(?:air|amb|ambient|out|outside|outdoor|drybulb|luft){_TEMP}|{_TEMP}(?:air|out|outside)|airt|tair|tamb|ta",
        f"{_TEMP}|t|tmp|at|t10[79]",
    ),
    "pressure": (
        f"(?:station|stn|abs|absolute|surface){_PRESS}|qfe",
        f"(?:air|amb|ambient|atm|atmos|atmospheric|bar|baro|barometric){_PRESS}|bp|bpress|airp|pair|pamb|patm|luftdruck",
        f"{_PRESS}|pa|druck|bar|baro|barometer",
        "p",
    ),
    "humidity": ("(?:air|out|outside|outdoor)?(?:rel|relative)?(?:rh|hum|humidity)(?:out)?|(?:rel)?(?:luft)?feuchte",),
    "wind_speed": ("ws|wspd|wi?nd(?:speed|spd|velocity)|windgeschwindigkeit", "speed", "wind"),
    "wind_direction": ("wd|wdir|wi?nd(?:dir|direction|from)|windrichtung", "direction|dir"),
}
_STATISTIC = r"(?:avg|average|mean|arith|scalar|vec|vector|compass|true|smp|inst|[sd]1?wvt|wvt|\d{1,3}m?){0,4}"
_TITLES = {
    quantity: [
        re.compile(
            f"(?:avg|average|mean|hourly)?(?:{names}){_STATISTIC}(?P<unit>{'|'.join(SPELLINGS[quantity].values())})?"
            + _STATISTIC
        )
        for names in ranks
    ]
    for quantity, ranks in _NAMES.items()
}
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_OTHER_SENSOR = re.compile(
    "panel|ptemp|logger|batt|box|encl|inner|inside|indoor|internal|cell|detector|heat|chill|feel|dew|frost|wet|^t[dsw]|virt"
    "|soil|(?<!above)ground|surf|water|sky|sonic|vap|vp|^es?(kpa|hpa|avg|$)|sea|slp|msl|qnh|qff|altim|diff|delta|rain|precip"
    r"|max|(?<!\d)min|^hi(gh)?($|[^g])|^low?|peak|std|sd$|gust|(?<!\dm)in$|^[uvw][xyz]?(avg)?$"
)
# No list of other sensors is ever whole. So a column counts by its unit only if its name holds one of the first
# phrases, or is made of the words below.
_OF_THE_AIR = re.compile("airt(emp|[cf])|drybulb|lufttemp|(atmospheric|barometric|station)press|windspeed")
_WORDS = (
    "air ambient amb out outside outdoor ext dry bulb mast tower met wx weather station site sensor probe channel ch "
    "avg average mean smp inst hourly deg m ft hmp cs ptb sht bme bmp wxt hygrovue rtd vaisala setra rotronic iss set "
)
_OWN_WORDS: dict[Quantity, str] = {
    "temperature": "temperature temperatur temp tmp t luft aussen celsius fahrenheit kelvin c f k",
    "pressure": "pressure press pres p bp barometric barometer barom baro atmospheric atm abs hpa kpa pa mbar mb bar "
    "mmhg inhg psi torr",
    "wind_speed": "wind wnd ws speed spd velocity vel horizontal cup anemometer ms mps s kmh kph km h mph knots kt",
}
_HARMLESS = {
    quantity: re.compile("|".join([*sorted((_WORDS + own).split(), key=len, reverse=True), r"\d"]))
    for quantity, own in _OWN_WORDS.items()
}


@dataclass(frozen=True)
class Heading:
    """What the rows of a header say about one column."""

    title: str
    own: str
    """The title without the words that another row of the header adds."""
    unit: str = ""
    statistic: str = ""
    """A TOA5 file's word for the processing, such as `Avg`."""

    @property
    def key(self) -> str:
        return title_key(self.title)

    @property
    def is_mean(self) -> bool:
        return bool(re.search("avg|mean|average", column_key(f"{self.title} {self.statistic}")))


@dataclass(frozen=True)
class QuantityColumn:
    place: int
    title: str
    unit: str | None = None
    """A key of `units.SCALES`, or else the table's own words for a unit that is not known."""


def title_key(title: str) -> str:
    return plain(_BRACKETED.sub("", title[:100]))


def find_column(
    quantity: Quantity, headings: Sequence[Heading], wanted: str | None
) -> tuple[QuantityColumn | None, str | None]:
    """The quantity's column, or else what speaks against one, if that is worth saying."""
    found = places_named(headings, wanted) if wanted else _recognized(quantity, headings)
    titles = [headings[place].title for place in found]
    if len(found) == 1 or (found and quantity not in NEEDED and titles.count(titles[0]) == 1):
        return QuantityColumn(found[0], titles[0], stated_unit(quantity, headings[found[0]])), None
    if found:
        names = " and ".join(map(repr, titles))
        return None, f"{names} could each be the {quantity}. Name one in weather.columns.{quantity}."
    if wanted or quantity in NEEDED:
        listed = ", ".join(repr(heading.title) for heading in headings[:30])
        missing = f"is named {wanted!r}" if wanted else f"has a usual name for the {quantity}"
        return None, f"no column {missing}. Set weather.columns.{quantity} to one of {listed}."
    return None, None


def places_named(headings: Sequence[Heading], wanted: str) -> list[int]:
    spellings = [(column_key(one.title), one.key, column_key(one.own)) for one in headings]
    matches = ([place for place, keys in enumerate(spellings) if keys[way] == column_key(wanted)] for way in range(3))
    return next(filter(None, matches), [])


def joined_title(title: str, words: str, above: bool) -> str:
    """One title from a header of two rows. Words that change no meaning, such as a serial number, are left out."""
    both, key = (f"{words} {title}" if above else f"{title} {words}").strip(), title_key(words)
    if not _is_usual(title) or _is_usual(both) or _OTHER_SENSOR.search(key):
        return both
    names_the_air = re.search("air|amb|out|wind|bar|station", title, re.I)
    return title if names_the_air or re.search(r"\d", key) or not _HARMLESS["temperature"].sub("", key) else both


def _is_usual(title: str) -> bool:
    return any(pattern.fullmatch(title_key(title)) for patterns in _TITLES.values() for pattern in patterns)


def _recognized(quantity: Quantity, headings: Sequence[Heading]) -> list[int]:
    """The columns with a usual name and no unit against it, or else with a fitting unit and a harmless name."""
    named = _usually_named(quantity, headings)
    if quantity not in _HARMLESS:
        return named
    units = {place: headings[place].unit for place in named}
    if confirmed := [place for place, words in units.items() if unit_named(quantity, words) or not plain(words)]:
        return confirmed
    by_unit = [
        place
        for place, heading in enumerate(headings)
        if stated_unit(quantity, heading) in SPELLINGS[quantity]
        and plain(heading.unit) != "in"
        and not _OTHER_SENSOR.search(heading.key)
        and (_OF_THE_AIR.search(heading.key) or not _HARMLESS[quantity].sub("", heading.key))
        and not _is_qualified(quantity, heading)
    ]
    return by_unit or named


def _usually_named(quantity: Quantity, headings: Sequence[Heading]) -> list[int]:
    keys = [heading.key for heading in headings]
    for pattern in _TITLES[quantity]:
        found = [place for place, key in enumerate(keys) if pattern.fullmatch(key)]
        if found := [place for place in found if not _is_qualified(quantity, headings[place])]:
            return [place for place in found if headings[place].is_mean] or found
    return []


def _is_qualified(quantity: Quantity, heading: Heading) -> bool:
    """Whether brackets or the processing make it something else, as in `Temperature (soil)`."""
    remarks = [words for words in _BRACKETED.findall(heading.title) if not unit_named(quantity, words)]
    return any(_OTHER_SENSOR.search(plain(words)) for words in (*remarks, heading.statistic))


def stated_unit(quantity: Quantity, heading: Heading) -> str | None:
    """The unit in the row of units or in the title, or the table's own words for one that is not known."""
    bracketed = _BRACKETED.findall(heading.title)
    usual = next(filter(None, (pattern.fullmatch(heading.key) for pattern in _TITLES[quantity])), None)
    ending = [usual["unit"] or ""] if usual else re.split(r"[_\s,]+", _BRACKETED.sub("", heading.title))[:0:-1]
    if known := next(
        filter(None, (unit_named(quantity, words) for words in (heading.unit, *bracketed, *ending))), None
    ):
        return known
    if quantity in _HARMLESS and plain(heading.unit):
        return heading.unit
    if foreign := next((words for words in (heading.unit, *bracketed) if FOREIGN_UNIT.search(words)), None):
        return foreign
    return next(filter(None, (unit_named(quantity, word) for word in re.split("[ ,;]", " ".join(bracketed)))), None)
