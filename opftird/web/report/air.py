"""The report's parts about the air: the time series, and each gas against the water and the others."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from opftird.measurement import Floats
from opftird.web.axes import Axis, value_axis
from opftird.web.charts import COLUMNS, CROWDED, Chart
from opftird.web.markup import Content, Markup, number, table, tag
from opftird.web.panels import card, gas_chart, legend, vapor_chart
from opftird.web.report.evidence import Evidence
from opftird.web.report.findings import air_standards
from opftird.web.report.trends import rank_correlation
from opftird.web.series import Gas

MOST_PAIRS = 24


def concentrations(evidence: Evidence, times: Axis) -> Iterator[Content]:
    series, standards = evidence.series, air_standards(evidence.site.qa)
    yield tag(
        "p.note",
        "Path averages in ppm, of every accepted record outside service visits. Negative and doubted values count too.",
    )
    header = ["Gas", "Values", "Mean", "Median", "95th percentile", "Lowest", "Highest", "Below detection", "Doubted"]
    yield table(header, ([name, *_statistics(gas)] for name, gas in series.gases.items()))
    cards = []
    for name, gas in series.gases.items():
        listed = evidence.site.gases.get(name)
        levels = {"alarm": listed.alarm_ppm, "warning": listed.warning_ppm} if listed else {}
        cards.append(card(name, gas_chart(name, gas, series, times, levels | standards.get(name, {})), unit="ppm"))
    cards += [
        card(name, vapor_chart(name, vapor, series, times), unit="score") for name, vapor in series.vapors.items()
    ]
    if evidence.water_from and "H2O" not in series.gases:
        chart = Chart(times, value_axis(evidence.water_ppm))
        drawn = chart.draw("Water vapor", chart.series(series.time_s, evidence.water_ppm))
        cards.append(card("Water vapor", drawn, unit=f"ppm, from {evidence.water_from}"))
    if len(series.time_s) > CROWDED * COLUMNS:
        yield tag("p.note", "Pale blue spans the lowest and the highest value, and dark blue is the mean.")
    yield legend(), tag("div.cards.wide", cards)


def _statistics(gas: Gas) -> list[str | float | None]:
    ppm = gas.ppm[np.isfinite(gas.ppm)]
    if not len(ppm):
        return [0, *[None] * 7]
    shares = [f"{marked.sum() / len(ppm):.1%}" for marked in (gas.below_detection, gas.doubted)]
    return [len(ppm), float(ppm.mean()), *np.percentile(ppm, [50, 95, 0, 100]).tolist(), *shares]


def correlations(evidence: Evidence) -> Iterator[Content]:
    gases = {
        name: gas.ppm for name, gas in evidence.series.gases.items() if name != "H2O" and np.isfinite(gas.ppm).any()
    }
    yield tag(
        "p.note",
        "A gas should not follow the water, and gases from one source should follow each other (TO-16 8.10.4). "
        "Both axes are in ppm, and r is Spearman's rank correlation.",
    )
    if evidence.water_from:
        yield tag("div.cards.small", (_scatter(name, ppm, "water", evidence.water_ppm) for name, ppm in gases.items()))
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
