"""TO-16's review of a period (8.10.4), in words."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from opftird.site.qa_settings import QaSettings
from opftird.web.markup import minute, number, words
from opftird.web.report.evidence import Evidence
from opftird.web.report.trends import RUN, follows_water, lasting, mostly_negative, wet_less_dry_ppm
from opftird.web.series import Gas

DOUBTFUL_FLAGS = ("suspect_background", "bias_lapsed", "provisional_calibration")


@dataclass(frozen=True)
class Finding:
    level: Literal["warning", "ok"]
    headline: str
    detail: str = ""


def review(evidence: Evidence) -> list[Finding]:
    """The warnings first. A test that could not be made is a warning, and never passes in silence."""
    findings = [Finding("warning", "A part of the site's history cannot be read.", fault) for fault in evidence.faults]
    if not evidence.series.accepted.any():
        kind = "accepted records" if len(evidence.series.time_s) else "records"
        return [*findings, Finding("warning", f"There are no {kind} in this period.")]
    gases = {name: gas for name, gas in evidence.series.gases.items() if np.isfinite(gas.ppm).sum() >= RUN}
    if few := [name for name in evidence.series.gases if name not in gases]:
        findings.append(Finding("warning", f"Not reviewed: {', '.join(few)}.", f"That takes {RUN} ambient values."))
    findings += [*_water(evidence, gases), *_negatives(evidence, gases), *_standards(evidence, gases)]
    findings += [*_doubts(evidence, gases), *_controls(evidence)]
    return sorted(findings, key=lambda finding: finding.level == "ok")


def air_standards(limits: QaSettings) -> dict[str, dict[str, float]]:
    """The `lowest` and `highest` that real air holds of N2O and CH4, as far as the site has those limits on."""
    standards = {"CH4": {"lowest": limits.min_ch4_ppm}} if limits.min_ch4_ppm else {}
    if percent := limits.max_n2o_deviation_percent:
        room = limits.ambient_n2o_ppm * percent / 100
        standards["N2O"] = {"lowest": limits.ambient_n2o_ppm - room, "highest": limits.ambient_n2o_ppm + room}
    return standards


def _when(evidence: Evidence, places: NDArray[np.intp]) -> str:
    first, last = evidence.series.time_s[places[[0, -1]]]
    return f"{len(places):,} records between {minute(first)} and {minute(last)}"


def _water(evidence: Evidence, gases: dict[str, Gas]) -> Iterator[Finding]:
    water_ppm, passed = evidence.water_ppm, []
    others = {name: gas for name, gas in gases.items() if name != "H2O"}
    if unknown := [name for name, gas in others.items() if np.isfinite(gas.ppm + water_ppm).sum() < RUN]:
        mend = "Too few records know the water. Give the weather a humidity, or add H2O to the gases."
        yield Finding("warning", f"Not compared with the water: {', '.join(unknown)}.", mend)
    for name, gas in others.items():
        if follows_water(gas.ppm, gas.sd_ppm, water_ppm):
            step = wet_less_dry_ppm(gas.ppm, water_ppm)
            yield Finding(
                "warning",
                f"{name} follows the water.",
                f"It reads {number(abs(step), 3)} ppm {'higher' if step > 0 else 'lower'} in the wettest quarter "
                "of the records than in the driest. Unless its source follows the weather, water is read as this gas: "
                "check its regions, and that the calibration and any water references span this humidity.",
            )
        elif name not in unknown:
            passed.append(name)
    if passed:
        yield Finding("ok", f"No strong link with the water: {', '.join(passed)}.")


def _negatives(evidence: Evidence, gases: dict[str, Gas]) -> Iterator[Finding]:
    passed = []
    for name, gas in gases.items():
        if len(places := lasting(gas.ppm, gas.ppm < -2 * gas.sd_ppm)):
            found = f"It lies over two standard deviations below zero in {_when(evidence, places)}."
        elif mostly_negative(gas.ppm):
            found = f"{(gas.ppm < 0).sum() / np.isfinite(gas.ppm).sum():.0%} of its values lie below zero."
        else:
            passed.append(name)
            continue
        mend = "The background, the pristine scans or a water reference probably holds some of it."
        yield Finding("warning", f"{name} stays negative.", f"{found} {mend}")
    if passed:
        yield Finding("ok", f"No lasting negative values: {', '.join(passed)}.")


def _standards(evidence: Evidence, gases: dict[str, Gas]) -> Iterator[Finding]:
    mend = "Every gas is then suspect: check site.path_length_m, the stray light and the background."
    for name, limits in air_standards(evidence.site.qa).items():
        if name not in gases:
            continue
        ppm, lowest, highest = gases[name].ppm, limits["lowest"], limits.get("highest", np.inf)
        # A plume comes and goes with the wind, while a wrong scale lifts every value.
        low, high = lasting(ppm, ppm < lowest), lasting(ppm, ppm > highest, share=1)
        if len(low):
            yield Finding("warning", f"{name} falls under {number(lowest)} ppm.", f"In {_when(evidence, low)}. {mend}")
        if len(high):
            found = f"In {_when(evidence, high)}. If no source explains it, the scale is wrong. {mend}"
            yield Finding("warning", f"{name} stays over {number(highest)} ppm.", found)
        if not len(low) and not len(high):
            span = f"{number(lowest)} to {number(highest)} ppm" if highest < np.inf else f"{number(lowest)} ppm or more"
            share = ((ppm < lowest) | (ppm > highest)).sum() / np.isfinite(ppm).sum()
            found = f"Its median is {number(np.nanmedian(ppm))}, and {share:.1%} of its values lie outside."
            yield Finding("ok", f"{name} shows no lasting departure from real air ({span}).", found)


def _doubts(evidence: Evidence, gases: dict[str, Gas]) -> Iterator[Finding]:
    """TO-16 looks for a jump in the error, as the sign of a gas that the analysis does not know."""
    for name, gas in gases.items():
        if len(places := lasting(gas.ppm, gas.doubted)):
            found = f"In {_when(evidence, places)}. The column {name}_flags of the records says why."
            yield Finding("warning", f"{name} is doubted for long stretches.", found)
    for name, stretch in evidence.tally.unexpected.items():
        found = f"In {stretch.count:,} records between {minute(stretch.first)} and {minute(stretch.last)}."
        yield Finding("warning", f"{name} was found, and is not among the site's gases.", found)
    for flag in DOUBTFUL_FLAGS:
        if count := evidence.tally.flags[flag]:
            yield Finding("warning", f"{count:,} records are flagged {flag}.")


def _controls(evidence: Evidence) -> Iterator[Finding]:
    breaches = [row for row in evidence.qa_rows if row["status"] == "breach"]
    for check, count in Counter(row["check"] for row in breaches).items():
        last = next(row for row in reversed(breaches) if row["check"] == check)
        found = f"Breaches: {count}. The last, at {minute(last['time_utc'])}: {last['detail']}"
        yield Finding("warning", f"The control of {words(check)} was out of its limits.", found)
    if not evidence.qa_rows:
        yield Finding("warning", "No automatic quality control falls in this period.")
    elif not breaches:
        yield Finding("ok", "No automatic control was out of its limits.")
