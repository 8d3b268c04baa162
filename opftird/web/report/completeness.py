"""How much of the period has accepted records, and where the rest went."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats
from opftird.web.axes import DAY_S, HOUR_S, Axis
from opftird.web.charts import GAP_INTERVALS, Chart
from opftird.web.markup import Content, minute, number, table, tag
from opftird.web.panels import card, rejections_card
from opftird.web.report.evidence import Evidence

PERCENT = Axis(0, 100, {0: "0", 50: "50", 100: "100"})
LONGEST_GAPS = 5


@dataclass(frozen=True, eq=False)
class Parts:
    """The period in hours, days, months or years."""

    name: str
    edges_s: Floats
    covered_s: Floats

    @property
    def percent(self) -> Floats:
        return 100 * self.covered_s / np.diff(self.edges_s)


def parts_of(evidence: Evidence, unit: str) -> Parts:
    """`unit` is numpy's: h, D, M or Y. A burst of quick scans cannot make up for another part's gap."""
    series, start_s = evidence.series, evidence.period.start.timestamp()
    # What has not happened yet is not missing.
    end_s = min(evidence.period.end.timestamp(), max(evidence.now.timestamp(), start_s + 1, *series.time_s[-1:] + 1))
    first, last = np.array([start_s, end_s - 0.001]).astype("datetime64[s]").astype(f"datetime64[{unit}]")
    edges_s = np.r_[start_s, np.arange(first + 1, last + 1).astype("datetime64[s]").astype(float), end_s]
    counts = np.histogram(series.time_s[series.accepted & ~series.maintenance], edges_s)[0]
    name = {"h": "hour", "D": "day", "M": "month", "Y": "year"}[unit]
    return Parts(name, edges_s, np.minimum(counts * evidence.interval_s, np.diff(edges_s)))


def completeness_percent(evidence: Evidence) -> float:
    days = parts_of(evidence, "D")
    return float(100 * days.covered_s.sum() / np.ptp(days.edges_s))


def completeness(evidence: Evidence, times: Axis) -> Iterator[Content]:
    days = evidence.period.seconds / DAY_S
    drawn = parts_of(evidence, "h" if days <= 7 else "D" if days <= 500 else "M")
    chart = Chart(times, PERCENT)
    bars = chart.draw(f"Completeness by {drawn.name}", chart.bars(drawn.edges_s, drawn.percent))
    yield tag("p.note", f"Accepted records outside service visits, against one scan every {evidence.interval_s:g} s.")
    yield tag(
        "div.cards.pairs", card("Completeness", bars, unit=f"%, by {drawn.name}"), rejections_card(evidence.series)
    )
    listed = parts_of(evidence, "D" if days <= 32 else "M" if days <= 1000 else "Y")
    yield table(
        [listed.name.capitalize(), "Accepted", "In service visits", "Rejected", "Completeness"], _rows(evidence, listed)
    )
    yield table(["Longest times without any record", "Until", "Hours"], _gaps(evidence, listed.edges_s[-1]))
    flags = evidence.tally.flags.most_common()
    yield table(["Flag of accepted records", "Records"], flags)


def _rows(evidence: Evidence, parts: Parts) -> Iterator[list[str | float]]:
    series, length = evidence.series, {"day": 10, "month": 7, "year": 4}[parts.name]
    kinds = (series.accepted & ~series.maintenance, series.accepted & series.maintenance, ~series.accepted)
    counts = np.array([np.histogram(series.time_s[kind], parts.edges_s)[0] for kind in kinds]).T
    for start_s, row, percent in zip(parts.edges_s[:-1], counts.tolist(), parts.percent, strict=True):
        yield [minute(start_s)[:length], *row, f"{percent:.1f}%"]


def _gaps(evidence: Evidence, end_s: float) -> Iterator[list[str]]:
    time_s = np.r_[evidence.period.start.timestamp(), evidence.series.time_s, end_s]
    pauses_s = np.diff(time_s)
    for place in np.sort(np.argsort(pauses_s)[-LONGEST_GAPS:]):
        if pauses_s[place] > GAP_INTERVALS * evidence.interval_s:
            yield [minute(time_s[place]), minute(time_s[place + 1]), number(pauses_s[place] / HOUR_S, 3)]
