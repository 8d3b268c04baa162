"""The first few terms of a long transform, from a short one.

A Kaiser low-pass thins the values out, and its own response is divided out afterwards. What folds into the terms is
below the rounding of single precision.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from opftird.atmosphere.line_shape import Complexes, to_path_differences
from opftird.measurement import Floats

_POINTS_PER_TERM = 4
_BLOCKS = 8
"""The length of the low-pass, in points of the thinned values."""


def first_terms(rows: Floats, count: int) -> Complexes:
    """The same as `to_path_differences`, for (rows, points) in single precision."""
    points = rows.shape[1]
    stride = _stride(points, count)
    if stride < _BLOCKS // 2:
        return to_path_differences(rows, count)
    taps, correction = _low_pass(points, stride, count)
    shares = taps @ rows.reshape(len(rows), -1, stride).mT
    # The transform takes four rows at a time, and does that faster than it does two or three.
    thinned = np.zeros((-(-len(rows) // 4) * 4, points // stride + _BLOCKS), np.float32)
    for block in range(_BLOCKS):
        thinned[: len(rows), block : block - _BLOCKS] += shares[:, block]
    thinned[:, :_BLOCKS] += thinned[:, -_BLOCKS:]
    terms: Complexes = fft.rfft(thinned[:, :-_BLOCKS])[: len(rows), :count] * correction
    return terms


@lru_cache(maxsize=64)
def _stride(points: int, count: int) -> int:
    widest = points // (_POINTS_PER_TERM * max(count, _BLOCKS))
    return next((stride for stride in range(widest, 1, -1) if points % stride == 0), 1)


@lru_cache(maxsize=64)
def _low_pass(points: int, stride: int, count: int) -> tuple[Floats, Complexes]:
    """The taps, as (blocks of delay, stride), and the factors that undo them."""
    taps = np.kaiser(_BLOCKS * stride, 0.97 * np.pi * _BLOCKS * (1 - 1 / _POINTS_PER_TERM)).astype(np.float32)
    delays = np.arange(len(taps)) - (stride - 1)
    response = np.exp(-2j * np.pi * np.outer(np.arange(count), delays) / points) @ taps
    return taps.reshape(_BLOCKS, stride)[:, ::-1].copy(), (stride / points / response).astype(np.complex64)
