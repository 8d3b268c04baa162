"""How a spectrum was sampled. A calibration holds only for spectra like its own."""

import math
from dataclasses import dataclass

from opftird.measurement import Spectrum


@dataclass(frozen=True)
class Sampling:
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
