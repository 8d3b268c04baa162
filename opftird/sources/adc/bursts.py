"""Finding centerbursts, and the rhythm in which the mirror brings them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from opftird.measurement import Floats

OVER_WINGS = 10
"""A centerburst is at least this many times the usual strength of the wings."""
HALF_WIDTH_POINTS = 48


class Rhythm(NamedTuple):
    first: float
    """The position of a centerburst."""
    gaps: Floats
    """The distances between those that follow it. Every second one is alike."""


def strength(volts: Floats) -> Floats:
    """How much the signal swings at each point. A median, so that neither a spike nor a step passes for a burst."""
    swings = np.pad(np.abs(np.diff(volts)), (4, 3))
    return np.partition(sliding_window_view(swings, 7), 3, axis=1)[:, 3]


def strong_positions(strengths: Floats) -> list[int]:
    """The peaks that come near the highest, in order."""
    threshold = max(0.25 * float(strengths.max()), OVER_WINGS * float(np.median(strengths)))
    over = np.flatnonzero(strengths > threshold)
    groups = np.split(over, np.flatnonzero(np.diff(over) > 2 * HALF_WIDTH_POINTS) + 1)
    return [int(group[strengths[group].argmax()]) for group in groups if len(group)]


def center(volts: Floats, near: float, step: int) -> float:
    """The centroid of a burst's power. Unlike its peak, that does not jump from lobe to lobe.

    `volts` holds `step` values for each point of the scan.
    """
    half_width = HALF_WIDTH_POINTS * step
    positions = np.arange(max(round(near) - 2 * half_width, step), min(round(near) + 2 * half_width, len(volts) - step))
    power = (volts[positions + step] - volts[positions - step]).astype(np.float64) ** 2
    for _ in range(4):
        weights = power * np.clip(1 - ((positions - near) / half_width) ** 2, 0, None) ** 2
        near = float(weights @ positions / weights.sum()) if weights.any() else near
    return near


def find_rhythm(bursts: list[float], count: int) -> Rhythm | None:
    """The first run of `count` centerbursts that a mirror going to and fro could have made."""
    for start in range(len(bursts) - count + 1):
        gaps = np.diff(bursts[start : start + count])
        if np.abs(gaps[2:] - gaps[:-2]).max() < 0.2 * gaps.min():
            return Rhythm(bursts[start], gaps)
    return None
