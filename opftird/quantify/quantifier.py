"""What a method must offer, and the three ways in which a gas gets its value."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.quantify.detection import with_detection_flag
from opftird.quantify.fit.measure import ScanFit, fit_scan
from opftird.quantify.fit.model import FitModel
from opftird.quantify.linear.model import LinearModel, LinesTemperature, Reading, read_gas
from opftird.quantify.linear.preprocessing import Preprocessing
from opftird.record import Air, GasValue

NUMERICAL_FAILURES = (UnusableError, ValueError, ArithmeticError, RuntimeError)
"""`LinAlgError` is a `ValueError`, as is scipy's refusal of a NaN. Its `nnls` gives up with a `RuntimeError`."""

_LOST_SHIFT_PPM = 30.0
_CORRELATION = 0.6
"""Between the errors of PLS and of the fit, which read the same noise with the same library."""
_MOST_SHRINKING = 0.65
_ANCHOR_CAUTION = 1.1
"""The anchor was measured too, in other weather. So the fit's own variance is taken this many times."""


@dataclass
class Observation:
    """One spectrum, and what the gases learn about it together. The fit is costly, so it runs once at most."""

    spectrum: Spectrum
    air: Air
    steps: Preprocessing
    fit_model: FitModel
    familiar: bool = True
    """It was sampled as the calibration's scans were."""
    flags: list[str] = field(default_factory=list)
    diagnostics: dict[str, float] = field(default_factory=dict)
    lines: LinesTemperature | None = None
    """The best temperature that any gas's regions have given."""
    residual_interferents_ppm: dict[str, float] = field(default_factory=dict)
    """Gases that the watch or a regression's residual shows: a broad band can pass for the fit's continuum."""
    watched: bool = False
    """The watch has looked at the whole spectrum, so no regression need guess at a gas from its own regions."""
    fit: ScanFit | None = None
    """`None` until a gas has asked for it."""

    @cached_property
    def _failure(self) -> UnusableError | None:
        try:
            self.fit = fit_scan(self.fit_model, self.spectrum, self.air)
        except UnusableError as error:
            return error
        return None

    def run_fit(self) -> ScanFit | None:
        return None if self._failure else self.fit

    def fitted(self, gas: str) -> GasValue:
        fit = self.run_fit()
        if fit is None:
            raise UnusableError(str(self._failure))
        if gas in fit.findings.faults:
            raise UnusableError(fit.findings.faults[gas])
        return fit.findings.gases[gas]

    @property
    def interferents_ppm(self) -> Mapping[str, float]:
        """The gases that the search has added, with those that are too faint to be named."""
        found = self.fit.ppm if self.fit else {}
        added = {gas: ppm for gas, ppm in found.items() if gas not in self.fit_model.usual_ppm and ppm > 0}
        return added | self.residual_interferents_ppm


class Quantifier(Protocol):
    """A frozen dataclass of numbers and arrays, listed in `quantify.storage`, and built in `quantify.methods`."""

    def measure(self, observation: Observation) -> GasValue:
        """One gas's value. Raises `UnusableError` where there can be none."""


@dataclass(frozen=True)
class Anchor:
    """What the fit read in pristine air, and what that air is known to hold."""

    read_ppm: float
    known_ppm: float
    library_per_true: float
    relative_sd: float
    """Of the distance from `known_ppm`."""


@dataclass(frozen=True)
class ByFit:
    gas: str
    anchor: Anchor | None = None

    def measure(self, observation: Observation) -> GasValue:
        value, anchor, model = observation.fitted(self.gas), self.anchor, observation.fit_model
        if value.ppm is None or value.sd_ppm is None or anchor is None:
            return value
        excess_ppm = (value.ppm - anchor.read_ppm) / anchor.library_per_true
        # The anchor replaces the error that all of the fit's values share.
        floor_ppm, share = model.bias_sd.get(model.listed[self.gas], (0.0, 0.0))
        own = max(value.sd_ppm**2 - floor_ppm**2 - (share * value.ppm) ** 2, 0.0) / anchor.library_per_true**2
        sd_ppm = math.sqrt(_ANCHOR_CAUTION * own + (anchor.relative_sd * excess_ppm) ** 2)
        return with_detection_flag(replace(value, ppm=anchor.known_ppm + excess_ppm, sd_ppm=sd_ppm))


@dataclass(frozen=True)
class ByRegression:
    """PLS or CLS. The fit is asked only about what the regression has never met."""

    model: LinearModel
    by_fit: ByFit
    fit_share: float | None = None
    """If set, the fit's weight in each value. Where only one of the two fails or is in doubt, the other is reported."""

    def measure(self, observation: Observation) -> GasValue:
        if not observation.familiar:
            return self.by_fit.measure(observation)
        backed = self.fit_share is not None
        try:
            reading = self._read(observation)
            if backed:
                insist_on_finite(reading.value)
        except NUMERICAL_FAILURES:
            if not backed:
                raise
            return self.by_fit.measure(observation)
        observation.flags += reading.flags
        if not (observation.watched or observation.interferents_ppm):
            observation.residual_interferents_ppm |= reading.sole_interferent_ppm
        observation.diagnostics[f"{self.by_fit.gas}_misfit"] = reading.misfit
        observation.lines = min(filter(None, (observation.lines, reading.lines)), default=None)
        value, top_ppm = reading.value, self.model.high[0]
        if not self.fit_share and not (value.doubted and (backed or reading.suspect or (value.ppm or 0) > top_ppm)):
            return value
        try:
            fitted = self.by_fit.measure(observation)
        except UnusableError:
            return value
        if backed and not fitted.doubted:
            return fitted if value.doubted else _blend(value, fitted, self.fit_share or 0.0)
        # Far over its range a regression may read anything, and a release must still raise its alarm.
        if value.doubted and (fitted.ppm or 0) > (max(top_ppm, value.ppm or 0) if fitted.doubted else top_ppm):
            return with_flag(fitted, "outside_calibration")
        return value

    def _read(self, observation: Observation) -> Reading:
        def read(shift_ppm: float) -> Reading:
            seen = observation
            return read_gas(
                self.model, seen.steps, seen.spectrum, seen.air, seen.interferents_ppm, seen.lines, shift_ppm
            )

        reading = read(0.0)
        if reading.suspect and (fit := observation.run_fit()) and (usual := observation.fit_model.optics):
            shift_ppm = fit.optics.shift_ppm - usual.shift_ppm
            if abs(shift_ppm - reading.shift_ppm) > _LOST_SHIFT_PPM:
                return min(reading, read(shift_ppm), key=lambda one: one.misfit)
        return reading


def _blend(one: GasValue, other: GasValue, share: float) -> GasValue:
    """The standard deviation rests on that of `one`, the regression, which is the one that was validated."""
    if not share:
        return one
    ppm = (1 - share) * (one.ppm or 0.0) + share * (other.ppm or 0.0)
    # The share is the inverse of the variances that validation showed, which gives the variance of the mean.
    shrinking = (1 - share) * (1 + 2 * _CORRELATION * math.sqrt(share * (1 - share)))
    sd_ppm = (one.sd_ppm or 0.0) * math.sqrt(min(max(shrinking, _MOST_SHRINKING), 1.0))
    return with_detection_flag(GasValue(ppm, sd_ppm, method=f"{one.method}+{other.method}"))


@dataclass(frozen=True)
class Unavailable:
    """A gas whose model could not be built. The other gases go on without it."""

    cause: str

    def measure(self, observation: Observation) -> GasValue:
        raise UnusableError(self.cause)


def insist_on_finite(value: GasValue) -> GasValue:
    if value.ppm is None or value.sd_ppm is None or not math.isfinite(value.ppm + value.sd_ppm):
        raise UnusableError("its model gave no finite value for this spectrum")
    return value


def with_flag(value: GasValue, flag: str) -> GasValue:
    return value if flag in value.flags else replace(value, flags=(*value.flags, flag))
