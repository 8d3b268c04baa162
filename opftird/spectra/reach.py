"""How far from the centerburst a scan is used.

The centerburst wanders by some points, and the long side's length with it. The models need one line shape and one grid,
so the reach must not follow.
"""

from collections.abc import Sequence

from opftird.errors import UnusableError
from opftird.spectra.sweeps import Sweep


def steady_reach(sweeps: Sequence[Sweep]) -> int:
    """Half of a double-sided sweep; the long side of any other, rounded down to a 64th or so of its length."""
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
