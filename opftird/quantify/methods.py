"""The table of methods: each builds one gas's quantifier, and reports how well it did."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from opftird.errors import CalibrationError
from opftird.quantify.detection import detection_limit_of
from opftird.quantify.linear.examples import Scene, make_examples
from opftird.quantify.linear.strangers import stranger_shapes
from opftird.quantify.linear.train import rms, train
from opftird.quantify.linear.validation import Validation
from opftird.quantify.quantifier import Anchor, ByFit, ByRegression, Quantifier
from opftird.quantify.ranges import Regions
from opftird.quantify.survey import Survey

_WORTH_WIDENING = 0.95


@dataclass(frozen=True)
class Task:
    """One gas to build a quantifier for."""

    name: str
    """As the settings and the records spell it."""
    gas: str
    """As the library spells it."""
    candidates: tuple[Regions, ...]
    """The regions to try, the usual ones first."""
    max_ppm: float
    survey: Survey
    scene: Scene | None
    """`None` where there are too few scans to learn from."""


@dataclass(frozen=True)
class Built:
    quantifier: Quantifier
    report: Mapping[str, Any] = field(default_factory=dict)
    """For the summary: plain values, under keys that stay."""
    validation: Validation | None = None


def _fit(task: Task) -> Built:
    survey, anchor = task.survey, None
    report: dict[str, Any] = {"method": "fit"}
    values = [fit.findings.gases[task.name] for fit in survey.fits]
    if sds := [value.sd_ppm for value in values if value.sd_ppm is not None]:
        report["stated_sd_ppm"] = float(np.median(sds))
    if task.scene and task.gas in survey.known_ppm:
        truth, read_ppm = survey.truth(task.gas, task.max_ppm), survey.usual_ppm(task.gas)
        anchor = Anchor(read_ppm, truth.known_ppm, truth.library_per_true, truth.relative_sd)
        report["library_per_true"] = truth.library_per_true
        report["scans_error_ppm"] = rms(survey.fitted_ppm(task.gas) - read_ppm) / truth.library_per_true
    return Built(ByFit(task.name, anchor), report)


def _regression(method: str, task: Task) -> Built:
    by_fit = _fit(task)
    if task.scene is None:
        return replace(
            by_fit, report={**by_fit.report, "why": f"It stands in for {method} until there are more scans."}
        )
    assert isinstance(by_fit.quantifier, ByFit)
    examples, truth = make_examples(task.scene, task.gas, task.candidates[0]), task.survey.truth(task.gas, task.max_ppm)
    model, validation = train(task.scene, examples, method, truth, stranger_shapes(task.scene, examples))
    errors = validation.read_ppm - validation.true_ppm
    report = {
        "method": method,
        "library_per_true": truth.library_per_true,
        "regions": model.regions.tolist(),
        "points": len(model.index),
        "factors": validation.factors,
        "max_ppm": task.max_ppm,
        "temperatures_c": [float(model.low[2]), float(model.high[2])],
        "scans_error_ppm": rms(errors[: validation.scans]),
        "examples_error_ppm": rms(errors),
        "noise_ppm": validation.noise_ppm,
        "detection_limit_ppm": detection_limit_of(math.sqrt(validation.noise_ppm**2 + model.errors.model_variance[0])),
    }
    return Built(ByRegression(model, by_fit.quantifier), report, validation)


def _best(task: Task) -> Built:
    """PLS with the fit behind it, a weighted mean of the two, or the fit alone: whichever validation prefers."""
    by_fit = _fit(task)
    if task.scene is None:
        return _explained(by_fit, "There are too few scans to validate PLS.")
    try:
        by_pls = _regression("pls", task)
    except CalibrationError as error:
        return _explained(by_fit, f"PLS could not be built: {error}")
    for regions in task.candidates[1:]:
        with suppress(CalibrationError):
            other = _regression("pls", replace(task, candidates=(regions,)))
            if other.report["examples_error_ppm"] < _WORTH_WIDENING * by_pls.report["examples_error_ppm"]:
                by_pls = other
    share, evidence = _weigh(task, by_pls, by_fit)
    if share == 1:
        return _explained(by_fit, evidence)
    assert isinstance(by_pls.quantifier, ByRegression)
    report = {**by_pls.report, "method": "pls+fit" if share else "pls", "fit_share": share}
    both = Built(replace(by_pls.quantifier, fit_share=share), report, by_pls.validation)
    use = f"Each value is {1 - share:.0%} PLS and {share:.0%} fit." if share else "The fit takes over where PLS doubts."
    return _explained(both, f"{evidence} {use}")


def _weigh(task: Task, by_pls: Built, by_fit: Built) -> tuple[float, str]:
    """The fit's share in each value, and the evidence for it."""
    pls_ppm = by_pls.report["scans_error_ppm"]
    if "scans_error_ppm" in by_fit.report:
        fit_ppm = by_fit.report["scans_error_ppm"]
        evidence = f"On the pristine scans PLS was off by {1e3 * pls_ppm:.3g} ppb, and the fit by {1e3 * fit_ppm:.3g}."
    else:
        fit_ppm = by_fit.report.get("stated_sd_ppm", math.inf)
        evidence = f"PLS was within {1e3 * pls_ppm:.3g} ppb of the fit, whose own sd is {1e3 * fit_ppm:.3g}."
    if pls_ppm <= fit_ppm:
        return 0.0, evidence
    return (1.0 if pls_ppm > 2 * fit_ppm else round(pls_ppm**2 / (pls_ppm**2 + fit_ppm**2), 2)), evidence


def _explained(built: Built, why: str) -> Built:
    return replace(built, report={**built.report, "why": why})


METHODS: Mapping[str | None, Callable[[Task], Built]] = {
    "pls": partial(_regression, "pls"),
    "cls": partial(_regression, "cls"),
    "fit": _fit,
    None: _best,
}
