"""The noise of a single beam, from where no light arrives."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from opftird.measurement import Floats, Spectrum

_BLOCK_WAVENUMBER = 50.0
_WIND_WAVENUMBER = 300.0


def dark_noise(values: Floats, first_wavenumber: float, step_wavenumber: float) -> float | None:
    """The standard deviation of one value: below the detector's cut-off, or else in the quietest dark stretch."""
    width = max(round(_BLOCK_WAVENUMBER / step_wavenumber), 16)
    start = max(round((_WIND_WAVENUMBER - first_wavenumber) / step_wavenumber), 0)
    count = (len(values) - start) // width
    if count < 4:
        return None
    blocks = values[start : start + count * width].reshape(count, width)
    level = np.abs(blocks @ np.ones(width, values.dtype))
    dark = np.flatnonzero(level < 0.03 * level.max())
    below_cutoff = dark[dark < np.argmax(level > 0.2 * level.max())]
    if len(below_cutoff):
        return float(np.sort(_scatter(blocks[below_cutoff]))[(len(below_cutoff) - 1) // 2]) or None
    return (float(_scatter(blocks[dark]).min()) or None) if len(dark) else None


def _scatter(blocks: Floats) -> Floats:
    """About a straight line through each block."""
    line = _line(blocks.shape[1])
    left = blocks - blocks @ line.T @ line
    scatter: Floats = np.sqrt(np.einsum("ij,ij->i", left, left) / blocks.shape[1])
    return scatter


@lru_cache(maxsize=8)
def _line(points: int) -> Floats:
    """A level and a slope, as orthonormal rows."""
    rows = np.array([np.ones(points), np.linspace(-1, 1, points)])
    line: Floats = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return line


def quieten(beam: Spectrum) -> Spectrum:
    """Smooth a single beam wherever its detail is no more than its noise, and keep the lines that stand out.

    The noise of a scan that is subtracted from every other would otherwise be the same bias in every record.
    """
    side = max(round(8 / beam.step_wavenumber), 48)
    if beam.noise is None or side > len(beam.values) // 4:
        return beam
    kernel = np.hanning(2 * side + 1) / side

    def blur(values: Floats) -> Floats:
        return np.convolve(np.pad(values, side, mode="reflect"), kernel, mode="valid")

    smooth = blur(beam.values)
    smooth += blur(beam.values - smooth)
    detail = beam.values - smooth
    kept = np.clip(1 - 2 * beam.noise**2 / (blur(detail**2) + 1e-300), 0, 1)
    return replace(beam, values=(smooth + kept * detail).astype(beam.values.dtype))
