"""The report as one document: what needs a look first, then the evidence."""

from collections.abc import Sequence
from importlib.metadata import version

from opftird.web.axes import time_axis
from opftird.web.markup import Markup, document, minute, tag
from opftird.web.report.air import concentrations, correlations
from opftird.web.report.completeness import completeness, completeness_percent
from opftird.web.report.evidence import Evidence
from opftird.web.report.findings import Finding
from opftird.web.report.history import alarms, in_use
from opftird.web.report.quality import control_charts, detection_limits


def report_html(evidence: Evidence, findings: Sequence[Finding]) -> bytes:
    series, period, name = evidence.series, evidence.period, evidence.site.site.name
    times = time_axis(period.start.timestamp(), period.end.timestamp())
    scans, gases = bool(len(series.time_s)), bool(series.gases) and bool(series.accepted.any())
    parts = {
        "Review": [tag("ul.troubles", map(_finding, findings))],
        "Time series": concentrations(evidence, times) if scans and (series.gases or series.vapors) else None,
        "Completeness and rejections": completeness(evidence, times) if scans else None,
        "Gases against the water and each other": correlations(evidence) if gases else None,
        "Control charts": control_charts(evidence, times) if scans else None,
        "Detection limits": detection_limits(evidence, times) if gases else None,
        "Alarms": alarms(evidence),
        "Calibrations and backgrounds": in_use(evidence) if scans else None,
    }
    written = f"Written {minute(evidence.now)} by opftird {version('opftird')}. All times are UTC."
    body = tag(
        "main.report",
        tag("header", tag("h1", f"{name}: open-path FT-IR report"), tag("p.note", written)),
        _facts(evidence),
        (tag("section.part", tag("h2", title), content) for title, content in parts.items() if content),
    )
    return document(f"{name}: report {period}", body)


def _finding(finding: Finding) -> Markup:
    """The word is for paper, where the color may be lost."""
    headline = tag("b", "Warning: ", finding.headline) if finding.level == "warning" else finding.headline
    return tag(f"li.{finding.level}", headline, " ", finding.detail)


def _facts(evidence: Evidence) -> Markup:
    accepted, path_m = evidence.series.accepted, evidence.site.site.path_length_m
    facts = {
        "From": minute(evidence.period.start),
        "To": minute(evidence.period.end),
        "Records": f"{accepted.sum():,} accepted, {(~accepted).sum():,} rejected",
        "Completeness": f"{completeness_percent(evidence):.1f}%",
        "Optical path": f"{path_m:g} m" if path_m else "not stated",
    }
    return tag("dl.card.facts", (tag("div", tag("dt", name), tag("dd", text)) for name, text in facts.items()))
