"""Long transforms in single precision, as four short ones.

scipy transforms four rows in the time of one. So every fourth point makes a row, and one step of Cooley and Tukey's
method joins the rows' spectra.
"""

from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from opftird.measurement import Floats

Complexes = NDArray[np.complexfloating]


def long_rfft(values: Floats) -> Complexes:
    """The same as `scipy.fft.rfft`, of one row."""
    if len(values) % 8:
        return scipy.fft.rfft(values)
    quarters, eighth = _to_quarters(values), len(values) // 8
    spectrum = np.empty(4 * eighth + 1, quarters.dtype)
    spectrum[: eighth + 1], spectrum[2 * eighth : 3 * eighth + 1] = quarters[:2]
    np.conjugate(quarters[3, -2:0:-1], out=spectrum[eighth + 1 : 2 * eighth])
    np.conjugate(quarters[2, -2::-1], out=spectrum[3 * eighth + 1 :])
    return spectrum


def in_quarters(gains: Complexes) -> Complexes:
    """A filter's gains at the points of `long_rfft`, in the order that `filtered` takes."""
    circle = np.concatenate([gains, gains[-2:0:-1].conj()])
    return circle.reshape(4, -1)[:, : len(gains) // 4 + 1].copy()


def filtered(values: Floats, gains_in_quarters: Complexes) -> Floats:
    """The values whose spectrum is that of these times the gains. There must be a multiple of 8 of them."""
    rows = _to_quarters(values)
    rows *= gains_in_quarters
    _butterflies(rows, 1)
    rows *= _twiddles(len(values), 1)
    result: Floats = scipy.fft.irfft(rows.T, axis=0).ravel()
    return result


def _to_quarters(values: Floats) -> Complexes:
    """The first half of each quarter of the whole spectrum. The other halves mirror these."""
    rows: Complexes = scipy.fft.rfft(values.reshape(-1, 4).T)
    rows *= _twiddles(len(values), -1)
    _butterflies(rows, -1)
    return rows


def _butterflies(rows: Complexes, sign: int) -> None:
    """The transform of four points down each column, in place. A sign of -1 is forward."""
    sums, differences = rows[:2] + rows[2:], rows[:2] - rows[2:]
    differences[1] *= sign * 1j
    for row, (even, odd) in enumerate((sums, differences)):
        np.add(even, odd, out=rows[row])
        np.subtract(even, odd, out=rows[row + 2])


@lru_cache(maxsize=8)
def _twiddles(size: int, sign: int) -> Complexes:
    """Those of the way back also divide by four."""
    turns = np.outer(np.arange(4), np.arange(size // 8 + 1)) / size
    return np.asarray(np.exp(sign * 2j * np.pi * turns) / (4 if sign > 0 else 1), np.complex64)
