"""Finding the sines that echoes in an instrument's optics lay over its spectra."""

import math
from collections.abc import Sequence

import numpy as np

from opftird.quantify.fit.solve import Solution

_MOST_AT_ONCE = 2
_STANDS_OUT = 10.0
"""The power at one path difference of a single scan's noise passes 10 times its mean once in 20,000."""
_OVERSAMPLING = 4
_NEIGHBOURS = 15
_FEWEST_CYCLES = 5


def new_fringes_cm(solutions: Sequence[Solution], index: int) -> list[float]:
    """The path differences at which the residuals of one window have a sharp peak.

    Only the period is learnt. Size and phase are fitted in every scan, so a fringe can widen an uncertainty, but cannot
    hide a gas.
    """
    first = solutions[0].parts[index].linearized.observed
    stride_cm = 1 / (_OVERSAMPLING * (first.wavenumbers[-1] - first.wavenumbers[0]))
    # The end of the scan has ripple terms already.
    last_cm = first.optics.max_opd_cm - 2 * _OVERSAMPLING * stride_cm
    opd_cm = np.arange(_FEWEST_CYCLES * _OVERSAMPLING * stride_cm, last_cm, stride_cm)
    sines = np.exp(2j * math.pi * np.outer(opd_cm, first.wavenumbers))
    residuals = [solution.white_residual(solution.parts[index]) for solution in solutions]
    power = np.mean([np.abs(sines @ one) ** 2 for one in residuals if len(one) == len(first.values)], axis=0)
    found: list[float] = []
    reach = _NEIGHBOURS * _OVERSAMPLING
    for peak in np.argsort(-power)[: 4 * _OVERSAMPLING]:
        around = np.median(power[max(peak - reach, 0) : peak + reach]) / math.log(2)
        apart = all(abs(opd_cm[peak] - cm) > _OVERSAMPLING * stride_cm for cm in (*found, *first.window.fringes_cm))
        if apart and power[peak] > _STANDS_OUT * max(around, len(first.values)):
            found.append(float(opd_cm[peak]))
    return found[:_MOST_AT_ONCE]
