"""Keeping wind and birds out of the spectrum.

They lie far below the detector's band. They reach it only through the step that is left where a scan is cut off
while they are away from zero, and that step puts a ripple of up to a percent on the whole spectrum.
"""

from functools import lru_cache

import numpy as np

from opftird.measurement import Floats
from opftird.spectra.apodization import smooth_step

_END_CM = 0.008
_HIGHEST_DEGREE = 12
"""Over `_END_CM`, this follows a vibration up to about 300 cm⁻¹, and cannot follow the light."""


def fade_drift(end: Floats, step_cm: float) -> None:
    """Bring the slow part of a signal gently to zero at its first point, in place."""
    count = round(_END_CM / step_cm)
    if not 2 * _HIGHEST_DEGREE <= count <= len(end) // 4:
        return
    basis, fade = _polynomials(count)
    terms = basis @ end[:count]
    left = end[:count] - terms @ basis
    limit = 4 * float(left @ left / count) ** 0.5
    # Terms that do not stand out would only carry a little of the light's own signal away.
    used = 1 + max((degree for degree, term in enumerate(terms.tolist()) if abs(term) > limit), default=0)
    end[:count] -= terms[:used] @ basis[:used] * fade


@lru_cache(maxsize=8)
def _polynomials(count: int) -> tuple[Floats, Floats]:
    orthonormal, _ = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _HIGHEST_DEGREE))
    return orthonormal.T.copy(), smooth_step(np.linspace(1, 0, count))
