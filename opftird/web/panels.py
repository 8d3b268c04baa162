"""The charts that the page and the report both show."""

from collections.abc import Mapping

import numpy as np

from opftird.measurement import Floats
from opftird.web.charts import Axis, Chart, value_axis
from opftird.web.markup import Content, Markup, number, tag, words
from opftird.web.series import GasSeries, RecordSeries, VaporSeries

ChartLevels = Mapping[str, float | None]

NEAR_RANGES = 3
"""A level that lies this many times the values' range above them is named at the top, and does not flatten them."""


def card(title: str, *contents: Content, unit: str = "") -> Markup:
    return tag("section.card", tag("h3", title, " ", tag("small", unit)), contents)


def legend() -> Markup:
    keys = {"band": "± 2 standard deviations", "doubted": "doubted", "rejected": "rejected", "shade": "service visit"}
    return tag("p.legend", (tag("span", tag(f"i.{kind}"), text) for kind, text in keys.items()))


def gas_chart(name: str, gas: GasSeries, series: RecordSeries, times: Axis, levels: ChartLevels) -> Markup:
    if np.isnan(gas.ppm).all():
        return tag("p.note", "No values in this period.")
    low, high, time_s = gas.ppm - 2 * gas.sd_ppm, gas.ppm + 2 * gas.sd_ppm, series.time_s
    bottom, top = np.nanmin(np.fmin(low, gas.ppm)), np.nanmax(np.fmax(high, gas.ppm))
    near = [level for level in levels.values() if level is not None and level <= top + NEAR_RANGES * (top - bottom)]
    chart = Chart(times, value_axis(bottom, top, near))
    return chart.draw(
        f"{name} from {number(np.nanmin(gas.ppm))} to {number(np.nanmax(gas.ppm))} ppm",
        chart.shade(time_s, series.maintenance),
        chart.band(time_s, low, high),
        chart.series(time_s, gas.ppm),
        chart.dots(time_s[gas.doubted], gas.ppm[gas.doubted], "doubted"),
        levels=levels,
    )


def vapor_chart(name: str, vapor: VaporSeries, series: RecordSeries, times: Axis) -> Markup:
    chart, time_s = Chart(times, value_axis(vapor.score)), series.time_s
    shown = chart.dots(time_s[vapor.present], vapor.score[vapor.present], "present")
    scans = f"Present in {vapor.present.sum():,} of {np.isfinite(vapor.score).sum():,} scans, which are marked."
    drawn = chart.draw(
        f"The score of {name}", chart.shade(time_s, series.maintenance), chart.series(time_s, vapor.score), shown
    )
    return tag("div", drawn, tag("p.note", scans))


def screening_cards(series: RecordSeries, times: Axis, limits: ChartLevels) -> list[Markup]:
    """`limits` has the names of the settings."""
    volts = {"highest": limits["max_centerburst_v"], "lowest": limits["min_centerburst_v"]}
    signals = [
        (series.centerburst_v, volts, "centerburst, V"),
        (series.signal_percent, {"lowest": limits.get("min_signal_percent")}, "spectrum, % of the reference"),
    ]
    shown = [signal for signal in signals if np.isfinite(signal[0]).any()] or signals[:1]
    return [
        *(card("Signal", _scan_chart(values, series, times, levels), unit=unit) for values, levels, unit in shown),
        card("Noise level index", _scan_chart(series.nli, series, times, {"highest": limits["max_nli"]})),
    ]


def _scan_chart(values: Floats, series: RecordSeries, times: Axis, levels: ChartLevels) -> Markup:
    if np.isnan(values).all():
        return tag("p.note", "No scan was screened for this.")
    time_s, accepted = series.time_s, series.accepted
    # One spoilt scan must not flatten the rest, so it is drawn on the upper edge.
    held = np.r_[values[accepted], [level for level in levels.values() if level is not None]]
    ceiling = 1.5 * np.nanmax(held) if np.isfinite(held).any() else np.inf
    chart = Chart(times, value_axis(held, np.minimum(values, ceiling)))
    return chart.draw(
        f"From {number(np.nanmin(values))} to {number(np.nanmax(values))}",
        chart.shade(time_s, series.maintenance),
        chart.series(time_s[accepted], values[accepted]),
        chart.dots(time_s[~accepted], values[~accepted], "rejected"),
        levels=levels,
    )


def rejections_card(series: RecordSeries) -> Markup:
    rejected, scans = int((~series.accepted).sum()), len(series.accepted)
    total = f"{rejected:,} of {scans:,} scans ({rejected / max(scans, 1):.1%}). A scan may have several reasons."
    bars = [
        (tag("span", words(name)), tag("i", style=f"width:{count / rejected:.1%}"), tag("b", number(count)))
        for name, count in sorted(series.reasons.items(), key=lambda reason: (-reason[1], reason[0]))
    ]
    return card("Rejections", tag("p.note", total if rejected else "None."), tag("div.reasons", bars))
