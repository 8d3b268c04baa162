"""The report's parts about what happened, and what was in use: alarms, calibrations and backgrounds."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from opftird.calibration.history import BackgroundEntry
from opftird.calibration.store import Summary
from opftird.web.markup import Content, minute, number, table, tag, words
from opftird.web.report.evidence import Episode, Evidence

MOST_ALARMS = 50


def alarms(evidence: Evidence) -> Iterator[Content]:
    episodes = evidence.alarms
    if not episodes:
        yield tag("p", "No alarm stood in this period.")
        return
    hours: dict[str, list[float]] = {}
    for episode in episodes:
        hours.setdefault(episode.raised.alarm, []).append(_hours(evidence, episode))
    totals = ((alarm, len(each), number(sum(each), 3), number(max(each), 3)) for alarm, each in hours.items())
    yield table(["Alarm", "Times", "Hours in all", "Longest, hours"], totals)
    if len(episodes) > MOST_ALARMS:
        yield tag("p.note", f"The {MOST_ALARMS} longest follow. The export of the table alarms has all.")
    longest = set(sorted(episodes, key=lambda episode: _hours(evidence, episode))[-MOST_ALARMS:])
    rows = (
        [one.raised.alarm, _time(one.raised.time_utc), _time(one.cleared, "still standing"), one.raised.detail]
        for one in episodes
        if one in longest
    )
    yield table(["Alarm", "Raised", "Cleared", "Cause"], rows)


def _hours(evidence: Evidence, episode: Episode) -> float:
    """Within the period."""
    end = episode.cleared or min(evidence.period.end, evidence.now)
    return max((end - max(episode.raised.time_utc, evidence.period.start)).total_seconds(), 0) / 3600


def _time(time: datetime | str | None, otherwise: str = "–") -> str:
    return tag("time", minute(time)) if time else otherwise


def in_use(evidence: Evidence) -> Iterator[Content]:
    used = evidence.tally.calibrations
    summaries = {identity: evidence.calibrations.get(identity.partition("+")[0], {}) for identity in used}
    calibrations = (
        (identity, _time(about.get("made_utc")), _models(about), _time(one.first), _time(one.last), one.count)
        for (identity, one), about in zip(used.items(), summaries.values(), strict=True)
    )
    header = ["Calibration", "Made", "Models", "First record", "Last record", "Records"]
    yield table(header, calibrations) or tag("p", "No record of this period has a calibration.")
    made = [datetime.fromisoformat(about["made_utc"]) for about in summaries.values() if about]
    backgrounds = (
        (one.name, words(one.kind), _time(one.taken_utc), _time(one.first_used_utc), _inspection(one))
        for one in _backgrounds(evidence.history.backgrounds, made)
    )
    header = ["Background", "Kind", "Taken", "First used", "Inspection"]
    yield table(header, backgrounds) or tag("p", "No background file is on record for this period.")
    corrected = {identity.partition("+")[0] for identity in used if "+" in identity}
    corrections = (
        (one.calibration, _time(one.made_utc), one.scans, gas, number(bias.ppm, 3))
        for one in evidence.history.corrections
        for gas, bias in one.gases.items()
        if one.calibration in corrected
    )
    yield table(["Bias correction (marked +) of", "Measured", "Scans", "Gas", "Bias, ppm"], corrections)


def _models(summary: Summary) -> str:
    if not summary:
        return "a vapor detector, or no longer stored"
    methods = ", ".join(f"{gas} by {about['method']}" for gas, about in summary["gases"].items())
    return f"{methods}; from {len(summary['scans'])} scans{'; provisional' if summary.get('provisional') else ''}"


def _backgrounds(entries: Sequence[BackgroundEntry], made: Sequence[datetime]) -> Sequence[BackgroundEntry]:
    """Those in service while the period's calibrations were made: a new background brings a new calibration."""
    if not made:
        return ()
    before = sum(entry.first_used_utc.replace(microsecond=0) <= min(made) for entry in entries)
    return [
        entry for entry in entries[max(before - 1, 0) :] if entry.first_used_utc.replace(microsecond=0) <= max(made)
    ]


def _inspection(entry: BackgroundEntry) -> str:
    remarks = [f"{finding.status}: {finding.detail}" for finding in entry.findings if finding.status != "ok"]
    return " ".join(remarks) or ("passed" if entry.findings else "none")
