"""What a method must offer, and the three ways in which a gas gets its value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.quantify.fit.measure import ScanFit, fit_scan
from opftird.quantify.fit.model import FitModel
from opftird.quantify.linear.model import LinearModel, Reading, read_gas
from opftird.quantify.linear.steps import Steps
from opftird.record import Air, GasValue

_LOST_SHIFT_PPM = 30.0


@dataclass
class Observation:
    """One spectrum, and what the gases learn about it together. The fit is costly, so it runs once at most."""

    spectrum: Spectrum
    air: Air
    steps: Steps
    fit_model: FitModel
    familiar: bool = True
    """It was sampled as the calibration's scans were."""
    flags: list[str] = field(default_factory=list)
    diagnostics: dict[str, float] = field(default_factory=dict)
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
    def unexpected_ppm(self) -> Mapping[str, float]:
        return self.fit.findings.unexpected_ppm if self.fit else {}


class Quantifier(Protocol):
    """A frozen dataclass of numbers and arrays, listed in `quantify.storage`, and built in `quantify.methods`."""

    def measure(self, observation: Observation) -> GasValue:
        """One gas's value. Raises `UnusableError` where there can be none."""


@dataclass(frozen=True)
class ByFit:
    gas: str
    library_per_true: float = 1.0
    """What the fit read in pristine air, over what that air is known to hold."""

    def measure(self, observation: Observation) -> GasValue:
        value = observation.fitted(self.gas)
        if value.ppm is None or value.sd_ppm is None:
            return value
        return replace(value, ppm=value.ppm / self.library_per_true, sd_ppm=value.sd_ppm / self.library_per_true)


@dataclass(frozen=True)
class ByRegression:
    """PLS or CLS. The fit is asked only about what the regression has never met."""

    model: LinearModel
    by_fit: ByFit
    yields_to_fit: bool = False
    """Where the regression is in doubt and the fit is not, report the fit's value."""

    def measure(self, observation: Observation) -> GasValue:
        if not observation.familiar:
            return self.by_fit.measure(observation)
        reading = self._read(observation)
        observation.flags += reading.flags
        observation.diagnostics[f"{self.by_fit.gas}_misfit"] = reading.misfit
        value, top_ppm = reading.value, self.model.high[0]
        over = (value.ppm or 0) > top_ppm
        if not value.doubted or not (self.yields_to_fit or over or "poor_fit" in value.flags):
            return value
        try:
            fitted = self.by_fit.measure(observation)
        except UnusableError:
            return value
        if self.yields_to_fit and not fitted.doubted:
            return fitted
        # Far over its range a regression may read anything, and a release must still raise its alarm.
        if (fitted.ppm or 0) > top_ppm and (not fitted.doubted or (fitted.ppm or 0) > (value.ppm or 0)):
            return with_flag(fitted, "outside_calibration")
        return value

    def _read(self, observation: Observation) -> Reading:
        arguments = self.model, observation.steps, observation.spectrum, observation.air
        reading = read_gas(*arguments, observation.unexpected_ppm)
        if reading.suspect and (fit := observation.run_fit()):
            shift_ppm = fit.optics.shift_ppm - self.model.shift_ppm
            if abs(shift_ppm - reading.shift_ppm) > _LOST_SHIFT_PPM:
                again = read_gas(*arguments, observation.unexpected_ppm, shift_ppm)
                return min(reading, again, key=lambda one: one.misfit)
        return reading


@dataclass(frozen=True)
class Unavailable:
    """A gas whose model could not be built. The other gases go on without it."""

    cause: str

    def measure(self, observation: Observation) -> GasValue:
        raise UnusableError(self.cause)


def with_flag(value: GasValue, flag: str) -> GasValue:
    return value if flag in value.flags else replace(value, flags=(*value.flags, flag))
