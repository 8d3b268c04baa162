"""All that a report is made from, gathered in one pass over the records."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from opftird.calibration.history import BackgroundHistory, read_history
from opftird.calibration.inputs import calibrations_for_length
from opftird.calibration.store import Summary, read_summaries, stored_name
from opftird.errors import OpftirdError
from opftird.measurement import Floats
from opftird.progress import Progress, silent
from opftird.qa.humidity import sensor_water_ppm
from opftird.record import AlarmEvent, Record
from opftird.records.averages import usual_interval_s
from opftird.records.columns import Row
from opftird.records.reading import Period, read_events, read_records, read_rows
from opftird.site.settings import SiteSettings
from opftird.species import same_gas
from opftird.web.series import RecordSeries, series_of


@dataclass
class RecordSpan:
    """The records that have something in common, such as their calibration."""

    first: datetime
    last: datetime
    count: int = 0


class Stretch(NamedTuple):
    """An unbroken run of records whose gases have one calibration and one path length."""

    calibration: str
    path_length_m: float | None
    since: datetime


@dataclass
class RecordCounts:
    """What is counted on the side, while the records go by."""

    flags: Counter[str] = field(default_factory=Counter)
    calibrations: dict[str, RecordSpan] = field(default_factory=dict)
    unexpected: dict[str, RecordSpan] = field(default_factory=dict)
    stretches: list[Stretch] = field(default_factory=list)
    sensor_water_ppm: "array[float]" = field(default_factory=lambda: array("d"))
    fit_water_ppm: "array[float]" = field(default_factory=lambda: array("d"))

    def add(self, record: Record) -> None:
        water_ppm = sensor_water_ppm(record.air) if record.air else None
        self.sensor_water_ppm.append(math.nan if water_ppm is None else water_ppm)
        self.fit_water_ppm.append(record.diagnostics.get("fit_water_ppm", math.nan))
        if not record.accepted:
            return
        if record.flags:
            self.flags.update(record.flags)
        _extend(self.calibrations, record.calibration.split(), record.time_utc)
        if record.gases:
            stretch = Stretch(stored_name(record.calibration), record.path_length_m, record.time_utc)
            if not self.stretches or self.stretches[-1][:2] != stretch[:2]:
                self.stretches.append(stretch)
        if record.ambient:
            _extend(self.unexpected, record.unexpected_ppm, record.time_utc)


def _extend(spans: dict[str, RecordSpan], names: Iterable[str], time: datetime) -> None:
    for name in names:
        span = spans.setdefault(name, RecordSpan(time, time))
        span.last, span.count = time, span.count + 1


@dataclass(frozen=True)
class AlarmEpisode:
    raised: AlarmEvent
    cleared: datetime | None
    """`None` if it still stood at the period's end."""


@dataclass(frozen=True, eq=False)
class ReportData:
    site: SiteSettings
    period: Period
    now: datetime
    series: RecordSeries
    counts: RecordCounts
    interval_s: float
    water_ppm: Floats
    water_from: str
    """Empty if the water is not known."""
    qa_rows: list[Row]
    alarms: list[AlarmEpisode]
    calibrations: dict[str, Summary]
    history: BackgroundHistory
    faults: list[str]
    """Why a part could not be read."""


def gather(site: SiteSettings, period: Period, now: datetime, progress: Progress = silent) -> ReportData:
    directory, counts, faults = site.output.directory, RecordCounts(), []

    def records() -> Iterator[Record]:
        for count, record in enumerate(read_records(directory, period.start, period.end)):
            if not count % 2000:
                period.report_progress(progress, record.time_utc)
            counts.add(record)
            yield record

    series = series_of(records(), site.gases, site.vapors)
    try:
        history, summaries = read_history(directory), read_summaries(directory)
    except OpftirdError as error:
        history, summaries, faults = BackgroundHistory(), [], [str(error)]
    interval_s, today_m = site.scan_interval_s, site.site.path_length_m
    vouched = calibrations_for_length(summaries, today_m)
    counts.stretches = [
        one._replace(path_length_m=today_m) if one.calibration in vouched else one for one in counts.stretches
    ]
    return ReportData(
        site,
        period,
        now,
        series,
        counts,
        interval_s or usual_interval_s(np.rint(1000 * series.time_s).astype(int).tolist()),
        *_water(series, counts),
        list(read_rows(directory, "qa", period)),
        _episodes(read_events(directory, end=period.end), period.start),
        {summary["identity"]: summary for summary in summaries},
        history,
        faults,
    )


def _water(series: RecordSeries, counts: RecordCounts) -> tuple[Floats, str]:
    """The source that knows most of the ambient records. Of equals, the path's own water is the one that interferes."""
    sources = {f"the gas {name}": gas.ppm for name, gas in series.gases.items() if same_gas(name, "H2O")}
    for name, values in {"the fit": counts.fit_water_ppm, "the humidity sensor": counts.sensor_water_ppm}.items():
        sources[name] = np.where(series.accepted & ~series.maintenance, values, np.nan)
    best = max(sources, key=lambda name: np.isfinite(sources[name]).sum())
    return sources[best], best if np.isfinite(sources[best]).any() else ""


def _episodes(events: Iterable[AlarmEvent], start: datetime) -> list[AlarmEpisode]:
    """Those that were raised before the period and reach into it count too."""
    standing: dict[str, AlarmEvent] = {}
    episodes = []
    for event in events:
        if event.event == "raised":
            standing.setdefault(event.alarm, event)
        elif (raised := standing.pop(event.alarm, None)) and event.time_utc >= start:
            episodes.append(AlarmEpisode(raised, event.time_utc))
    episodes += [AlarmEpisode(raised, None) for raised in standing.values()]
    return sorted(episodes, key=lambda episode: episode.raised.time_utc)
