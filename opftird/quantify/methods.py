"""The table of methods: each builds one gas's quantifier, and reports how well it did."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from opftird.errors import CalibrationError, UnusableError
from opftird.quantify.detection import detection_limit_of
from opftird.quantify.linear.examples import TrainingData, interferent_shapes, make_examples
from opftird.quantify.linear.model import Validation
from opftird.quantify.linear.train import rms, train
from opftird.quantify.quantifier import NUMERICAL_FAILURES, Anchor, ByFit, ByRegression, Quantifier
from opftird.quantify.survey import ScanSurvey

Regions = tuple[tuple[float, float], ...]

_WORTH_WIDENING = 0.95
"""A smaller gain is within the error of the validation."""


@dataclass(frozen=True)
class TargetGas:
    """One gas to build a quantifier for."""

    name: str
    """As the settings and the records spell it."""
    gas: str
    """As the library spells it."""
    candidates: tuple[Regions, ...]
    """The regions to try, the usual ones first."""
    max_ppm: float
    survey: ScanSurvey
    training: TrainingData | None
    """`None` where there are too few scans to learn from."""


@dataclass(frozen=True)
class BuiltQuantifier:
    quantifier: Quantifier
    report: Mapping[str, Any] = field(default_factory=dict)
    """For the summary: plain values, under keys that stay."""
    validation: Validation | None = None


def _fit(target: TargetGas) -> BuiltQuantifier:
    survey, anchor = target.survey, None
    report: dict[str, Any] = {"method": "fit"}
    values = [fit.findings.gases[target.name] for fit in survey.fits]
    if sds := [value.sd_ppm for value in values if value.sd_ppm is not None]:
        report["stated_sd_ppm"] = float(np.median(sds))
        report["detection_limit_ppm"] = detection_limit_of(report["stated_sd_ppm"])
    if target.training and target.gas in survey.known_ppm:
        prior, read_ppm = survey.prior(target.gas, target.max_ppm), survey.usual_ppm(target.gas)
        anchor = Anchor(read_ppm, prior.known_ppm, prior.library_per_true, prior.relative_sd)
        report["library_per_true"] = prior.library_per_true
        report["scans_error_ppm"] = rms(survey.fitted_ppm(target.gas) - read_ppm) / prior.library_per_true
    return BuiltQuantifier(ByFit(target.name, anchor), report)


def _regression(method: str, target: TargetGas) -> BuiltQuantifier:
    by_fit = _fit(target)
    if target.training is None:
        return replace(
            by_fit, report={**by_fit.report, "why": f"It stands in for {method} until there are more scans."}
        )
    assert isinstance(by_fit.quantifier, ByFit)
    examples, prior = (
        make_examples(target.training, target.gas, target.candidates[0]),
        target.survey.prior(target.gas, target.max_ppm),
    )
    model, validation = train(target.training, examples, method, prior, interferent_shapes(target.training, examples))
    errors = validation.read_ppm - validation.true_ppm
    if not np.isfinite(errors).all():
        raise UnusableError("its validation gave values that are not finite")
    report = {
        "method": method,
        "library_per_true": prior.library_per_true,
        "regions": model.regions.tolist(),
        "points": len(model.index),
        "factors": validation.factors,
        "max_ppm": target.max_ppm,
        "temperatures_c": [float(model.low[2]), float(model.high[2])],
        "scans_error_ppm": rms(errors[: validation.scans]),
        "examples_error_ppm": rms(errors),
        "noise_ppm": validation.noise_ppm,
        "detection_limit_ppm": detection_limit_of(math.sqrt(validation.noise_ppm**2 + model.errors.model_variance[0])),
    }
    return BuiltQuantifier(ByRegression(model, by_fit.quantifier), report, validation)


def _best(target: TargetGas) -> BuiltQuantifier:
    """PLS with the fit behind it, a weighted mean of the two, or the fit alone: whichever validation prefers."""
    by_fit = _fit(target)
    if target.training is None:
        return _explained(by_fit, "There are too few scans to validate PLS.")
    try:
        by_pls = _regression("pls", target)
    except (CalibrationError, *NUMERICAL_FAILURES) as error:
        return _explained(by_fit, f"PLS could not be built: {error}")
    for regions in target.candidates[1:]:
        with suppress(CalibrationError, *NUMERICAL_FAILURES):
            other = _regression("pls", replace(target, candidates=(regions,)))
            if other.report["examples_error_ppm"] < _WORTH_WIDENING * by_pls.report["examples_error_ppm"]:
                by_pls = other
    share, evidence = _weigh(target, by_pls, by_fit)
    if share == 1:
        return _explained(by_fit, evidence)
    assert isinstance(by_pls.quantifier, ByRegression)
    report = {**by_pls.report, "method": "pls+fit" if share else "pls", "fit_share": share}
    both = BuiltQuantifier(replace(by_pls.quantifier, fit_share=share), report, by_pls.validation)
    use = f"Each value is {1 - share:.0%} PLS and {share:.0%} fit." if share else "The fit takes over where PLS doubts."
    return _explained(both, f"{evidence} {use}")


def _weigh(target: TargetGas, by_pls: BuiltQuantifier, by_fit: BuiltQuantifier) -> tuple[float, str]:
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


def _explained(built: BuiltQuantifier, why: str) -> BuiltQuantifier:
    return replace(built, report={**built.report, "why": why})


METHODS: Mapping[str | None, Callable[[TargetGas], BuiltQuantifier]] = {
    "pls": partial(_regression, "pls"),
    "cls": partial(_regression, "cls"),
    "fit": _fit,
    None: _best,
}
