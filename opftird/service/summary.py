"""The daily summary, which shows that the site is alive."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from opftird.record import format_time
from opftird.records.averages import Window, is_ambient, terms_of
from opftird.records.cells import printable
from opftird.records.reading import read_events, read_records


def daily_summary(directory: Path, status: Mapping[str, Any], now: datetime) -> tuple[str, str]:
    """A title and a body, on the 24 hours up to now."""
    start = now - timedelta(days=1)
    raised = Counter(event.alarm for event in read_events(directory, start, now) if event.event == "raised")
    lines = [
        f"From {format_time(start)} to {format_time(now)}:",
        *_record_lines(directory, start, now),
        f"Alarms raised: {_listed(raised) or 'none'}.",
        *(f"Active: {alarm['alarm']} since {alarm['since_utc']}: {alarm['detail']}" for alarm in status["alarms"]),
        *(f"Warning: {warning}" for warning in status["warnings"]),
    ]
    if status["disk_free_mb"] is not None:
        lines.append(f"The disk has {status['disk_free_mb'] / 1000:.1f} GB free.")
    return f"daily summary, {status['level']}", "\n".join(map(printable, lines))


def _record_lines(directory: Path, start: datetime, end: datetime) -> Iterator[str]:
    day, accepted, rejected = Window(), 0, 0
    reasons: Counter[str] = Counter()
    highest: dict[str, float] = {}
    for record in read_records(directory, start, end):
        accepted, rejected = accepted + record.accepted, rejected + (not record.accepted)
        reasons.update({reason.name for reason in record.reasons})
        if is_ambient(record):
            day.add(record, terms_of(record, None))
            for gas, value in record.gases.items():
                if value.ppm is not None:
                    highest[gas] = max(highest.get(gas, value.ppm), value.ppm)
    yield f"{accepted} records accepted, {rejected} rejected{f' ({_listed(reasons)})' if reasons else ''}."
    for gas, ppm in highest.items():
        flags = f" (some flagged {' '.join(day.flags_of(gas))})" if day.flags_of(gas) else ""
        mean, sd = day.mean(f"{gas} ppm") or 0, day.mean(f"{gas} sd ppm") or 0
        yield f"{gas}: mean {mean:.4g} ± {sd:.2g} ppm, highest {ppm:.4g}{flags}."
    for vapor in day.vapors:
        yield f"{vapor}: present in {day.mean(f'{vapor} present') or 0:.1%} of the scans."


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.most_common())
