"""The sweeps of the mirror in an interferogram, each with its centerburst, and how far from it they are used."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opftird.errors import UnusableError
from opftird.measurement import Floats, Measurement

FEWEST_POINTS = 128
_BLOCK = 32


@dataclass(frozen=True, eq=False)
class Sweep:
    volts: Floats
    """Single precision, with a mean of zero, and turned so that the longer side comes last."""
    centerburst: int
    reversed: bool = False

    @property
    def short_side(self) -> int:
        return self.centerburst

    @property
    def long_side(self) -> int:
        return len(self.volts) - 1 - self.centerburst


def find_emptiness(y: Floats) -> tuple[str, str] | None:
    """The name and the detail of what makes the values no measurement at all."""
    if len(y) < 2:
        return "blank", f"it has {len(y)} points, and needs at least 2"
    low, high = float(y.min()), float(y.max())
    # Far beyond any converter, and squares of it would overflow single precision.
    if not (low > -1e15 and high < 1e15):
        count = len(y) - np.count_nonzero(np.abs(y) < 1e15)
        return "not_finite", f"{count} of {len(y)} values are not finite or beyond 1e15, and none may be"
    return ("blank", f"all {len(y)} values are {low:g}, and they must vary") if low == high else None


def split_sweeps(measurement: Measurement, volts_per_unit: float = 1.0) -> tuple[Sweep, ...]:
    """One sweep, or two where a forward and a backward one lie end to end. The values must be finite."""
    y = measurement.y
    if len(y) < FEWEST_POINTS * (1 + measurement.acquisition.two_sweeps):
        raise UnusableError(f"it has {len(y)} points, and a sweep needs at least {FEWEST_POINTS}")
    volts = _centered(y, volts_per_unit)
    activity = _activity(volts)
    if not (measurement.acquisition.two_sweeps or _has_two_centerbursts(activity)):
        return (_sweep(volts, activity),)
    half = len(y) // 2
    halves = _centered(y[:half], volts_per_unit), _centered(y[-half:], volts_per_unit)
    return tuple(_sweep(volts, _activity(volts)) for volts in halves)


def _centered(y: Floats, volts_per_unit: float) -> Floats:
    volts: Floats = np.subtract(y, y.sum() / len(y), out=np.empty(len(y), np.float32))
    if volts_per_unit != 1:
        volts *= np.float32(volts_per_unit)
    return volts


def _activity(volts: Floats) -> Floats:
    """How much the signal swings in each block. Differences mute a bird, and the root mutes a lone spike."""
    swings = volts[1:] - volts[:-1]
    np.sqrt(np.abs(swings, out=swings), out=swings)
    whole = len(swings) // _BLOCK * _BLOCK
    return swings[:whole].reshape(-1, _BLOCK) @ np.ones(_BLOCK, np.float32)


def _has_two_centerbursts(activity: Floats) -> bool:
    count, half = len(activity), len(activity) // 2
    first, second = int(activity[:half].argmax()), half + int(activity[half:].argmax())
    if second - first < max(count // 32, 8):
        return False
    mirrored_or_repeated = min(abs(first + second - count), abs(second - first - half)) <= 2
    weaker, stronger = sorted((activity[first], activity[second]))
    between = activity[first : second + 1].mean()
    return bool(mirrored_or_repeated and weaker > 0.7 * stronger and weaker > 3 * between)


def _sweep(volts: Floats, activity: Floats) -> Sweep:
    block = int(activity.argmax())
    start = max(block - 1, 0) * _BLOCK
    near = volts[start : (block + 2) * _BLOCK]
    peak = start + int(np.abs(near - near.sum() / len(near)).argmax())
    if 2 * peak > len(volts) - 1:
        return Sweep(volts[::-1].copy(), len(volts) - 1 - peak, reversed=True)
    return Sweep(volts, peak)


def steady_reach(sweeps: Sequence[Sweep]) -> int:
    """Half of a double-sided sweep; the long side of any other, rounded down to a 64th or so of its length.

    The centerburst wanders by some points, and the long side's length with it. The models need one line shape and one
    grid, so the reach must not follow.
    """
    points = len(sweeps[0].volts)
    step = _step(points)
    # The margin keeps the places where the rounding flips away from the round numbers that makers put a centerburst at.
    usable = min(sweep.long_side for sweep in sweeps) - round(0.37 * step)
    return max(points // 2, usable // step * step)


def choose_reach(
    sweeps: Sequence[Sweep], set_points: float | None, filed_points: float | None, usual: int | None
) -> int:
    """The settings' reach, else the file's, else the one that is `usual` at the site, else the scan's own."""
    longest = min(sweep.long_side for sweep in sweeps)
    # The window is nearly shut there, so a few missing points at the far end change nothing.
    attainable = longest * 1.002 + 2
    if set_points is not None:
        if not 32 <= set_points <= attainable:
            raise UnusableError(
                f"instrument.max_opd_cm asks for {set_points:.0f} points after the centerburst, and the scan allows "
                f"32 to {longest}. Correct or remove that setting."
            )
        return round(set_points)
    if filed_points is not None and 32 <= filed_points <= attainable:
        return round(filed_points)
    own = steady_reach(sweeps)
    if usual is not None and usual <= longest and abs(usual - own) <= _step(len(sweeps[0].volts)):
        return usual
    return own


def _step(points: int) -> int:
    return max((1 << (points - 1).bit_length()) // 64, 16)
