"""The windows that taper an interferogram, and so decide the shape of a line."""

from functools import lru_cache

import numpy as np

from opftird.measurement import Apodization, Floats

_COSINE_TERMS = {
    "boxcar": (1.0,),
    "happ_genzel": (0.54, 0.46),
    "blackman_harris_3": (0.42323, 0.49755, 0.07922),
    "blackman_harris_4": (0.35875, 0.48829, 0.14128, 0.01168),
}
_NORTON_BEER_TERMS = {
    "norton_beer_weak": (0.384093, -0.087577, 0.703484),
    "norton_beer_medium": (0.152442, -0.136176, 0.983734),
    "norton_beer_strong": (0.045335, 0.0, 0.554883, 0.0, 0.399782),
}


def window(name: Apodization, fraction_of_max_opd: Floats) -> Floats:
    """The weight at each path difference x/L, of either sign: 1 at the centerburst, and 0 beyond the maximum."""
    x = np.abs(np.asarray(fraction_of_max_opd, dtype=float))
    if name == "triangular":
        weights = 1 - x
    elif name in _NORTON_BEER_TERMS:
        weights = np.polynomial.polynomial.polyval(1 - x**2, _NORTON_BEER_TERMS[name])
    else:
        weights = np.sum([term * np.cos(k * np.pi * x) for k, term in enumerate(_COSINE_TERMS[name])], axis=0)
    return np.where(x <= 1, weights, 0.0)


@lru_cache(maxsize=32)
def burst_window(side: int) -> Floats:
    """For the 2·side + 1 points around a centerburst. It leaks so little that wind stays out of the light's band."""
    return window("blackman_harris_4", np.linspace(-1, 1, 2 * side + 1))


def smooth_step(fraction: Floats) -> Floats:
    """Rises from 0 to 1 as the fraction does, so gently at both ends that it spreads no signal across a spectrum."""
    t = np.clip(fraction, 0, 1)
    step: Floats = t - np.sin(2 * np.pi * t) / (2 * np.pi)
    return step
