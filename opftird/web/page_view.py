"""The layout of `index.html`: the state and the alarms first, then the air, then the instrument."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from opftird.outputs.status import IN_USE, Doubt, Status, alarm_level, latest_gas, latest_vapor, record_doubts
from opftird.web.markup import Content, Markup, asset, document, join, minute, number, tag, words
from opftird.web.panels import legend

STATES = {
    "starting": "Starting",
    "calibrating": "Calibrating",
    "catching_up": "Catching up",
    "uncalibrated": "Not calibrated",
    "waiting_for_disk": "Waiting for the disk",
    "stopped": "Stopped",
}
REMARKS = {Doubt.OLD: "old value", Doubt.MAINTENANCE: "service visit"}


@dataclass(frozen=True)
class Drawings:
    caption: str = "There are no records yet."
    gases: Mapping[str, Markup] = field(default_factory=dict)
    vapors: Mapping[str, Markup] = field(default_factory=dict)
    cards: Sequence[Markup] = ()


def page_html(status: Status, drawings: Drawings) -> bytes:
    now = datetime.fromisoformat(status["updated_utc"])
    old = Doubt.OLD in record_doubts(status, now)
    headline, level = _headline(status, old), status["level"]
    if level == "ok" and (old or status["state"] in STATES):
        level = "warning"  # Green must mean that the air is being measured now.
    air = [_gas_card(status, gas, now, drawings.gases.get(gas)) for gas in status["gases"]]
    air += [_vapor_card(status, vapor, now, drawings.vapors.get(vapor)) for vapor in status["vapors"]]
    body = tag(
        "main",
        tag("header", tag("h1", status["site"]), tag("p.note", "Written ", _when(status["updated_utc"]))),
        _stale_banner(status),
        tag(f"section.banner.live.{level}", tag("h2", headline), tag("p", _last_scan(status))),
        tag("ul.troubles", _troubles(status)),
        tag("div.cards.air", air),
        tag("div.caption", tag("p.note", drawings.caption), legend() if drawings.cards else None),
        tag("div.cards.pairs", drawings.cards),
        tag("dl.card.facts", (tag("div", tag("dt", name), tag("dd", text)) for name, text in _facts(status))),
        data_written=status["updated_utc"],
    )
    return document(f"{headline} · {status['site']}", body, asset("page.js"))


def _when(time_utc: str) -> Markup:
    """The script adds how long ago that is."""
    return tag("time", f"{minute(time_utc)} UTC", datetime=time_utc)


def _stale_banner(status: Status) -> Markup:
    """A dead daemon cannot say so. The browser therefore shows this when the page's own time has grown old."""
    cause = "It was stopped." if status["state"] == "stopped" else "The daemon, its computer or the link may be down."
    text = ("Nothing below is current. The last news is from ", _when(status["updated_utc"]), f". {cause}")
    blind = "Without JavaScript this page cannot tell whether it is stale. Check the time at which it was written."
    return join(
        tag(
            "section.banner.critical",
            tag("h2", "This page is stale"),
            tag("p", text),
            id="stale",
            role="alert",
            hidden="hidden",
        ),
        tag("noscript", tag("p.banner.warning", blind)),
    )


def _headline(status: Status, old: bool) -> str:
    alarms = [words(alarm["alarm"]) for alarm in status["alarms"]]
    parts = [
        STATES.get(status["state"]),
        f"Alarm: {alarms[0]}" if len(alarms) == 1 else f"{len(alarms)} alarms" if alarms else None,
        status["maintenance"] and "Service visit",
        "No recent values" if old and status["state"] == "running" else None,
    ]
    return " · ".join(filter(None, parts)) or (
        "Running, needs attention" if status["warnings"] else "Running, no alarms"
    )


def _last_scan(status: Status) -> Content:
    if not (last := status["last_record"]):
        return "No scan has come yet."
    outcome = "accepted." if last["accepted"] else f"rejected: {last['detail']}"
    waiting = f" {status['backlog']:,} more are waiting." if status["state"] == "catching_up" else None
    return "Last scan ", _when(last["time_utc"]), f", {outcome}", waiting


def _troubles(status: Status) -> Iterator[Markup]:
    for alarm in status["alarms"]:
        since = tag("span.note", " since ", _when(alarm["since_utc"]))
        yield tag(f"li.{alarm['severity']}", tag("b", words(alarm["alarm"])), since, tag("p", alarm["detail"]))
    for warning in status["warnings"]:
        yield tag("li.warning", warning)
    if visit := status["maintenance"]:
        kind = "A QA cell is in the beam" if visit["qa_cell"] else "Service visit"
        yield tag("li.warning", tag("b", kind), f" until {minute(visit['end_utc'])} UTC. ", visit["note"])


def _gas_card(status: Status, gas: str, now: datetime, chart: Content) -> Markup:
    value, doubts = latest_gas(status, gas, now)
    ppm, sd_ppm, watched = value["ppm"], value["sd_ppm"], status["gases"][gas]["alarm_on"]
    reading = tag("strong", number(ppm))
    if ppm is not None and sd_ppm:
        decimals = max(1 - math.floor(math.log10(sd_ppm)), 0)
        reading = join(tag("strong", f"{ppm:.{decimals}f}"), f" ± {sd_ppm:.{decimals}f} ppm")
    note = None if watched == "record" else tag("p.note", f"The levels apply to the {watched} average.")
    return _air_card(status, gas, reading, doubts, value["flags"], (chart, note))


def _vapor_card(status: Status, vapor: str, now: datetime, chart: Content) -> Markup:
    verdict, doubts = latest_vapor(status, vapor, now)
    reading = tag("strong", {True: "present", False: "absent", None: "–"}[verdict["present"]])
    return _air_card(status, vapor, (reading, f" score {number(verdict['score'], 3)}"), doubts, [], chart)


def _air_card(
    status: Status, name: str, reading: Content, doubts: Doubt, flags: Sequence[str], chart: Content
) -> Markup:
    remarks = [*(text for doubt, text in REMARKS.items() if doubt in doubts), *map(words, flags)]
    chips = [tag("span.chip" if text == "below detection" else "span.chip.warning", text) for text in remarks]
    level = ("ok", "warning", "critical")[alarm_level(status, name)]
    top = tag("div.top", tag("h3", name, chips), tag("p.reading.void" if doubts & Doubt.OLD else "p.reading", reading))
    return tag(f"section.card.{level}", top, chart)


def _facts(status: Status) -> Iterator[tuple[str, Content]]:
    if last := status["last_accepted"]:
        yield "Last accepted scan", (_when(last["time_utc"]), tag("p.note", last["source"]))
        if last["temperature_c"] is not None:
            yield "Air", f"{last['temperature_c']:.1f} °C, {last['pressure_hpa']:.0f} hPa"
        if last["flags"]:
            yield "Flags", ", ".join(map(words, last["flags"]))
        if unexpected := last["unexpected_ppm"]:
            yield "Unlisted gases", ", ".join(f"{gas} {number(ppm, 3)} ppm" for gas, ppm in unexpected.items())
    yield "All records", f"{status['counts']['accepted']:,} accepted, {status['counts']['rejected']:,} rejected"
    for name in IN_USE:
        if part := status[name]:
            yield name.capitalize(), (f"{part['age_days']:.1f} days old", tag("p.note", part["name"]))
    if status["disk_free_mb"] is not None:
        yield "Disk", f"{status['disk_free_mb'] / 1000:.1f} GB free"
