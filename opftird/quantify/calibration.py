"""A site's calibration: one quantifier for each gas, and all that they share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.quantify.bias import Correction
from opftird.quantify.crosstalk import Crosstalk, with_crosstalk
from opftird.quantify.fit.model import FitModel
from opftird.quantify.linear.preprocessing import Preprocessing
from opftird.quantify.quantifier import ByRegression, Observation, Quantifier, insist_on_finite, with_flag
from opftird.quantify.watch.look import look
from opftird.quantify.watch.model import Watch
from opftird.record import Air, Findings, GasValue


@dataclass(frozen=True)
class Sampling:
    """How a spectrum was sampled. A calibration holds only for spectra like its own."""

    kind: str
    first_wavenumber: float
    last_wavenumber: float
    points: int
    apodization: str | None
    max_opd_cm: float | None

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Sampling":
        shape = spectrum.line_shape
        ends = float(spectrum.first_wavenumber), float(spectrum.last_wavenumber)
        return cls(spectrum.kind, *ends, len(spectrum.values), shape.apodization, shape.max_opd_cm)

    def matches(self, other: "Sampling") -> bool:
        """The centerburst may wander by a few points, and a laser's stated wavenumber by a few ppm."""
        reach = 1e-5 * self.last_wavenumber
        return (
            (self.kind, self.points, self.apodization) == (other.kind, other.points, other.apodization)
            and abs(self.first_wavenumber - other.first_wavenumber) <= reach
            and abs(self.last_wavenumber - other.last_wavenumber) <= reach
            and math.isclose(self.max_opd_cm or 0, other.max_opd_cm or 0, rel_tol=0.005)
        )


@dataclass(frozen=True, eq=False)
class Calibration:
    """With no gases, all is left at its default."""

    quantifiers: Mapping[str, Quantifier] = field(default_factory=dict)
    fit: FitModel | None = None
    steps: Preprocessing = field(default_factory=Preprocessing)
    sampling: Sampling | None = None
    """That of the scans it learnt from, if there were any."""
    provisional: bool = False
    """The site had too few scans to learn from, so the fit stands in for every method."""
    name: str = ""
    """A digest of all that it was made from."""
    made_utc: datetime | None = None
    correction: Correction = field(default_factory=Correction)
    watch: Watch | None = None
    """Without one, as in the first release, only the windows of the listed gases are searched."""
    crosstalk: Crosstalk | None = None

    @property
    def identity(self) -> str:
        return self.name + self.correction.suffix

    def measure(self, spectrum: Spectrum, air: Air) -> Findings:
        """Every gas's value. A gas that fails gets the flag `no_value` and a fault, and the others go on."""
        if self.fit is None:
            return Findings()
        familiar = self.sampling is None or self.sampling.matches(Sampling.of(spectrum))
        observation = Observation(spectrum, air, self.steps, self.fit, familiar)
        if sighting := look(self.watch, spectrum, air) if self.watch and familiar else None:
            observation.watched, observation.residual_interferents_ppm = True, dict(sighting.unexpected_ppm)
        gases, faults = self._measure_each(observation)
        if observation.interferents_ppm or (observation.lines and not air.temperature_measured):
            # The first gases have yet to profit from the search, or from the temperature that the later ones gave.
            gases, faults = self._measure_each(observation)
        if not familiar:
            gases = {gas: with_flag(value, "outside_calibration") for gas, value in gases.items()}
        fitted = observation.fit.findings if observation.fit else Findings()
        states = {"other_sampling": not familiar, "provisional_calibration": self.provisional}
        flags = (*observation.flags, *fitted.flags, *(flag for flag, applies in states.items() if applies))
        diagnostics = {**fitted.diagnostics, **observation.diagnostics}
        unexpected_ppm = {**fitted.unexpected_ppm, **observation.residual_interferents_ppm}
        findings = Findings(gases, unexpected_ppm, tuple(dict.fromkeys(flags)), diagnostics, faults)
        return self.correction.apply(sighting.apply(findings, self.fit, self._regions) if sighting else findings, air)

    @cached_property
    def _regions(self) -> dict[str, list[tuple[float, float]]]:
        quantifiers = self.quantifiers.items()
        return {gas: one.model.regions.tolist() for gas, one in quantifiers if isinstance(one, ByRegression)}

    def _measure_each(self, observation: Observation) -> tuple[dict[str, GasValue], dict[str, str]]:
        gases, faults = {}, {}
        for gas, quantifier in self.quantifiers.items():
            try:
                gases[gas] = insist_on_finite(quantifier.measure(observation))
            except MemoryError:
                raise
            except Exception as error:
                gases[gas] = GasValue(None, None, ("no_value",))
                faults[gas] = str(error) if isinstance(error, UnusableError) else f"{type(error).__name__}: {error}"
        return with_crosstalk(self.crosstalk or {}, gases), faults
