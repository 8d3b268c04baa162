"""The report as one document: what needs a look first, then the evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from itertools import combinations, groupby

import numpy as np

from opftird.calibration.history import BackgroundEntry
from opftird.calibration.store import Summary
from opftird.measurement import Floats
from opftird.records.columns import Row
from opftird.species import listed_as
from opftird.web.charts import COLUMNS, CROWDED, DAY_S, GAP_INTERVALS, HOUR_S, Axis, Chart, time_axis, value_axis
from opftird.web.markup import Content, Markup, document, minute, number, table, tag, words
from opftird.web.panels import card, gas_chart, legend, rejections_card, screening_cards, vapor_chart
from opftird.web.report.data import AlarmEpisode, ReportData
from opftird.web.report.review import ReviewFinding, air_standards, rank_correlation
from opftird.web.series import GasSeries

MOST_PAIRS = 24
PERCENT = Axis(0, 100, {0: "0", 50: "50", 100: "100"})
LONGEST_GAPS = 5
DETECTION_SDS = 3
MOST_ALARMS = 50


def report_html(data: ReportData, findings: Sequence[ReviewFinding]) -> bytes:
    series, period, name = data.series, data.period, data.site.site.name
    times = time_axis(period.start.timestamp(), period.end.timestamp())
    scans, gases = bool(len(series.time_s)), bool(series.gases) and bool(series.accepted.any())
    parts = {
        "Review": [tag("ul.troubles", map(_finding, findings))],
        "Time series": _concentrations(data, times) if scans and (series.gases or series.vapors) else None,
        "Completeness and rejections": _capture_and_rejections(data, times) if scans else None,
        "Gases against the water and each other": _correlations(data) if gases else None,
        "Control charts": _control_charts(data, times) if scans else None,
        "Detection limits": _detection_limits(data, times) if gases else None,
        "Alarms": _alarms(data),
        "Calibrations and backgrounds": _in_use(data) if scans else None,
    }
    written = f"Written {minute(data.now)} by opftird {version('opftird')}. All times are UTC."
    body = tag(
        "main.report",
        tag("header", tag("h1", f"{name}: open-path FT-IR report"), tag("p.note", written)),
        _facts(data),
        (tag("section.part", tag("h2", title), content) for title, content in parts.items() if content),
    )
    return document(f"{name}: report {period}", body)


def _finding(finding: ReviewFinding) -> Markup:
    """The word is for paper, where the color may be lost."""
    headline = tag("b", "Warning: ", finding.headline) if finding.level == "warning" else finding.headline
    return tag(f"li.{finding.level}", headline, " ", finding.detail)


def _facts(data: ReportData) -> Markup:
    accepted = data.series.accepted
    lengths = [one.path_length_m for one in data.counts.stretches] or [data.site.site.path_length_m]
    facts = {
        "From": minute(data.period.start),
        "To": minute(data.period.end),
        "Records": f"{accepted.sum():,} accepted, {(~accepted).sum():,} rejected",
        "Completeness": f"{_capture_percent(data):.1f}%",
        "Optical path": ", then ".join(f"{length:g} m" if length else "not stated" for length, _ in groupby(lengths)),
    }
    return tag("dl.card.facts", (tag("div", tag("dt", name), tag("dd", text)) for name, text in facts.items()))


def _concentrations(data: ReportData, times: Axis) -> Iterator[Content]:
    series, standards = data.series, air_standards(data.site.qa)
    yield tag(
        "p.note",
        "Path averages in ppm, of every accepted record outside service visits. Negative and doubted values count too.",
    )
    header = ["Gas", "Values", "Mean", "Median", "95th percentile", "Lowest", "Highest", "Below detection", "Doubted"]
    yield table(header, ([name, *_statistics(gas)] for name, gas in series.gases.items()))
    cards = []
    for name, gas in series.gases.items():
        listed = data.site.gases.get(name)
        levels = {"alarm": listed.alarm_ppm, "warning": listed.warning_ppm} if listed else {}
        levels |= standards.get(listed_as(name, standards) or name, {})
        cards.append(card(name, gas_chart(name, gas, series, times, levels), unit="ppm"))
    cards += [
        card(name, vapor_chart(name, vapor, series, times), unit="score") for name, vapor in series.vapors.items()
    ]
    if data.water_from and not listed_as("H2O", series.gases):
        chart = Chart(times, value_axis(data.water_ppm))
        drawn = chart.draw("Water vapor", chart.series(series.time_s, data.water_ppm))
        cards.append(card("Water vapor", drawn, unit=f"ppm, from {data.water_from}"))
    if len(series.time_s) > CROWDED * COLUMNS:
        yield tag("p.note", "Pale blue spans the lowest and the highest value, and dark blue is the mean.")
    yield legend(), tag("div.cards.wide", cards)


def _statistics(gas: GasSeries) -> list[str | float | None]:
    ppm = gas.ppm[np.isfinite(gas.ppm)]
    if not len(ppm):
        return [0, *[None] * 7]
    shares = [f"{marked.sum() / len(ppm):.1%}" for marked in (gas.below_detection, gas.doubted)]
    return [len(ppm), float(ppm.mean()), *np.percentile(ppm, [50, 95, 0, 100]).tolist(), *shares]


def _correlations(data: ReportData) -> Iterator[Content]:
    water = listed_as("H2O", data.series.gases)
    gases = {name: gas.ppm for name, gas in data.series.gases.items() if name != water and np.isfinite(gas.ppm).any()}
    yield tag(
        "p.note",
        "A gas should not follow the water, and gases from one source should follow each other (TO-16 8.10.4). "
        "Both axes are in ppm, and r is Spearman's rank correlation.",
    )
    if data.water_from:
        yield tag("div.cards.small", (_scatter(name, ppm, "water", data.water_ppm) for name, ppm in gases.items()))
    pairs = list(combinations(gases, 2))
    if len(pairs) > MOST_PAIRS:
        yield tag("p.note", f"Of {len(pairs)} pairs of gases, these {MOST_PAIRS} are the most closely linked.")
        pairs.sort(key=lambda pair: -abs(_r(gases[pair[0]], gases[pair[1]]) or 0))
    yield tag("div.cards.small", (_scatter(one, gases[one], other, gases[other]) for one, other in pairs[:MOST_PAIRS]))


def _r(one: Floats, other: Floats) -> float | None:
    link = rank_correlation(one, other)
    return round(link.r, 2) if link else None


def _scatter(name: str, ppm: Floats, against: str, other_ppm: Floats) -> Markup:
    chart, title = Chart(value_axis(other_ppm), value_axis(ppm)), f"{name} against {against}"
    return card(title, chart.draw(title, chart.dots(other_ppm, ppm)), unit=f"r = {number(_r(ppm, other_ppm))}")


@dataclass(frozen=True, eq=False)
class DataCapture:
    """The time that accepted records cover in each hour, day, month or year. The report calls it completeness."""

    name: str
    edges_s: Floats
    covered_s: Floats

    @property
    def percent(self) -> Floats:
        return 100 * self.covered_s / np.diff(self.edges_s)


def _data_capture(data: ReportData, unit: str) -> DataCapture:
    """`unit` is numpy's: h, D, M or Y. A burst of quick scans cannot make up for another part's gap."""
    series, start_s = data.series, data.period.start.timestamp()
    # What has not happened yet is not missing.
    end_s = min(data.period.end.timestamp(), max(data.now.timestamp(), start_s + 1, *series.time_s[-1:] + 1))
    first, last = np.array([start_s, end_s - 0.001]).astype("datetime64[s]").astype(f"datetime64[{unit}]")
    edges_s = np.r_[start_s, np.arange(first + 1, last + 1).astype("datetime64[s]").astype(float), end_s]
    counts = np.histogram(series.time_s[series.accepted & ~series.maintenance], edges_s)[0]
    name = {"h": "hour", "D": "day", "M": "month", "Y": "year"}[unit]
    return DataCapture(name, edges_s, np.minimum(counts * data.interval_s, np.diff(edges_s)))


def _capture_percent(data: ReportData) -> float:
    days = _data_capture(data, "D")
    return float(100 * days.covered_s.sum() / np.ptp(days.edges_s))


def _capture_and_rejections(data: ReportData, times: Axis) -> Iterator[Content]:
    days = data.period.seconds / DAY_S
    drawn = _data_capture(data, "h" if days <= 7 else "D" if days <= 500 else "M")
    chart = Chart(times, PERCENT)
    bars = chart.draw(f"Completeness by {drawn.name}", chart.bars(drawn.edges_s, drawn.percent))
    yield tag("p.note", f"Accepted records outside service visits, against one scan every {data.interval_s:g} s.")
    yield tag("div.cards.pairs", card("Completeness", bars, unit=f"%, by {drawn.name}"), rejections_card(data.series))
    listed = _data_capture(data, "D" if days <= 32 else "M" if days <= 1000 else "Y")
    yield table(
        [listed.name.capitalize(), "Accepted", "In service visits", "Rejected", "Completeness"],
        _capture_rows(data, listed),
    )
    yield table(["Longest times without any record", "Until", "Hours"], _gaps(data, listed.edges_s[-1]))
    flags = data.counts.flags.most_common()
    yield table(["Flag of accepted records", "Records"], flags)


def _capture_rows(data: ReportData, capture: DataCapture) -> Iterator[list[str | float]]:
    series, length = data.series, {"day": 10, "month": 7, "year": 4}[capture.name]
    kinds = (series.accepted & ~series.maintenance, series.accepted & series.maintenance, ~series.accepted)
    counts = np.array([np.histogram(series.time_s[kind], capture.edges_s)[0] for kind in kinds]).T
    for start_s, row, percent in zip(capture.edges_s[:-1], counts.tolist(), capture.percent, strict=True):
        yield [minute(start_s)[:length], *row, f"{percent:.1f}%"]


def _gaps(data: ReportData, end_s: float) -> Iterator[list[str]]:
    time_s = np.r_[data.period.start.timestamp(), data.series.time_s, end_s]
    pauses_s = np.diff(time_s)
    for place in np.sort(np.argsort(pauses_s)[-LONGEST_GAPS:]):
        if pauses_s[place] > GAP_INTERVALS * data.interval_s:
            yield [minute(time_s[place]), minute(time_s[place + 1]), number(pauses_s[place] / HOUR_S, 3)]


def _control_charts(data: ReportData, times: Axis) -> Iterator[Content]:
    screening = data.site.screening
    limits = {name: limit if screening.enabled else None for name, limit in screening}
    yield tag("div.cards.pairs", screening_cards(data.series, times, limits))
    charts = _rows_by_chart(data.qa_rows)
    header = ["Automatic check", "Made", "Breaches", "Last value", "Unit", "Usual", "Lowest allowed", "Highest allowed"]
    yield table(header, (_chart_summary(name, rows) for name, rows in charts.items()))
    drawn = [_control_chart(name, rows, times) for name, rows in charts.items() if len(rows) > 1]
    key = "Dashed lines are limits, a gray line is the usual value, and a red dot is a breach."
    yield (
        tag("p.note", key if drawn else "A check is charted once it has been made twice."),
        tag("div.cards.small", drawn),
    )


def _rows_by_chart(rows: Sequence[Row]) -> dict[str, list[Row]]:
    charts: dict[str, list[Row]] = {}
    for row in rows:
        if row["value"]:
            check = row["check"].upper() if row["check"] in ("n2o", "ch4") else words(row["check"])
            charts.setdefault(f"{check} {row['subject']}".strip(), []).append(row)
    return charts


def _column(rows: Sequence[Row], name: str) -> Floats:
    return np.array([float(row[name] or "nan") for row in rows])


def _chart_summary(name: str, rows: Sequence[Row]) -> list[str | float]:
    value, *rest = (_column(rows, column)[-1] for column in ("value", "usual", "low_limit", "high_limit"))
    return [name, len(rows), sum(row["status"] == "breach" for row in rows), value, rows[-1]["unit"], *rest]


def _control_chart(name: str, rows: Sequence[Row], times: Axis) -> Markup:
    time_s = np.array([datetime.fromisoformat(row["time_utc"]).timestamp() for row in rows])
    value, usual, low, high = (_column(rows, column) for column in ("value", "usual", "low_limit", "high_limit"))
    chart, breach = Chart(times, value_axis(value, low, high)), np.array([row["status"] == "breach" for row in rows])
    lines = [chart.line(time_s, low, "limit"), chart.line(time_s, high, "limit"), chart.line(time_s, usual, "usual")]
    marks = [chart.line(time_s, value, "line.thin"), chart.dots(time_s[breach], value[breach], "rejected")]
    dots = chart.dots(time_s, value) if len(rows) <= 40 else None
    return card(name, chart.draw(f"The control chart of {name}", lines, dots, marks), unit=rows[-1]["unit"])


def _detection_limits(data: ReportData, times: Axis) -> Iterator[Content]:
    gases = {name: gas for name, gas in data.series.gases.items() if np.isfinite(gas.ppm + gas.sd_ppm).any()}
    yield tag(
        "p.note",
        "In ppm. The first is three times the median standard deviation in the lowest quarter of the gas's values. "
        "The second is the median of the automatic checks: from successive scans (TO-16 9.6), or from the stated "
        "uncertainty where the air was never steady.",
    )
    rows, cards = [], []
    for name, gas in gases.items():
        stated = DETECTION_SDS * float(np.nanmedian(gas.sd_ppm[gas.ppm <= np.nanpercentile(gas.ppm, 25)]))
        checks = _column(_rows_by_chart(data.qa_rows).get(f"detection limit {name}", []), "value")
        measured = number(float(np.median(checks)) if len(checks) else None, 2)
        rows.append((name, number(stated, 2), measured, len(checks), data.site.qa.detection_limit_for(name)))
        chart = Chart(times, value_axis(gas.sd_ppm, 0))
        drawn = chart.draw(f"The uncertainty of {name}", chart.series(data.series.time_s, gas.sd_ppm))
        cards.append(card(name, drawn, unit="standard deviation, ppm"))
    yield table(["Gas", "From the stated uncertainty", "From the automatic checks", "Checks", "Highest allowed"], rows)
    yield tag("p.note", "A jump that neither the gas nor the water explains may mean an unknown gas (TO-16 8.10.4).")
    yield tag("div.cards.small", cards)


def _alarms(data: ReportData) -> Iterator[Content]:
    episodes = data.alarms
    if not episodes:
        yield tag("p", "No alarm stood in this period.")
        return
    hours: dict[str, list[float]] = {}
    for episode in episodes:
        hours.setdefault(episode.raised.alarm, []).append(_hours(data, episode))
    totals = ((alarm, len(each), number(sum(each), 3), number(max(each), 3)) for alarm, each in hours.items())
    yield table(["Alarm", "Times", "Hours in all", "Longest, hours"], totals)
    if len(episodes) > MOST_ALARMS:
        yield tag("p.note", f"The {MOST_ALARMS} longest follow. The export of the table alarms has all.")
    longest = set(sorted(episodes, key=lambda episode: _hours(data, episode))[-MOST_ALARMS:])
    rows = (
        [one.raised.alarm, _time(one.raised.time_utc), _time(one.cleared, "still standing"), one.raised.detail]
        for one in episodes
        if one in longest
    )
    yield table(["Alarm", "Raised", "Cleared", "Cause"], rows)


def _hours(data: ReportData, episode: AlarmEpisode) -> float:
    """Within the period."""
    end = episode.cleared or min(data.period.end, data.now)
    return max((end - max(episode.raised.time_utc, data.period.start)).total_seconds(), 0) / 3600


def _time(time: datetime | str | None, otherwise: str = "–") -> str:
    return tag("time", minute(time)) if time else otherwise


def _in_use(data: ReportData) -> Iterator[Content]:
    used = data.counts.calibrations
    summaries = {identity: data.calibrations.get(identity.partition("+")[0], {}) for identity in used}
    calibrations = (
        (identity, _time(about.get("made_utc")), _models(about), _time(one.first), _time(one.last), one.count)
        for (identity, one), about in zip(used.items(), summaries.values(), strict=True)
    )
    header = ["Calibration", "Made", "Models", "First record", "Last record", "Records"]
    yield table(header, calibrations) or tag("p", "No record of this period has a calibration.")
    scales = (
        (identity, gas, "not stated" if one["scale_percent"] is None else number(one["scale_percent"], 2))
        for identity, about in summaries.items()
        for gas, one in about.get("gases", {}).items()
        if "scale_percent" in one
    )
    yield table(["Calibration", "Gas", "The library's doubt of scale, % (not in the standard deviations)"], scales)
    made = [datetime.fromisoformat(about["made_utc"]) for about in summaries.values() if about]
    backgrounds = (
        (one.name, words(one.kind), _time(one.taken_utc), _time(one.first_used_utc), _inspection(one))
        for one in _backgrounds(data.history.backgrounds, made)
    )
    header = ["Background", "Kind", "Taken", "First used", "Inspection"]
    yield table(header, backgrounds) or tag("p", "No background file is on record for this period.")
    corrected = {identity.partition("+")[0] for identity in used if "+" in identity}
    corrections = (
        (one.calibration, _time(one.made_utc), one.scans, gas, number(bias.ppm, 3))
        for one in data.history.corrections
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
