"""What the values themselves say: their kind, their spacing, and whether their writer has finished."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import HELIUM_NEON_WAVENUMBER, Floats, Kind, Measurement

AxisKind = Literal["wavenumber", "path", "unknown", "other"]
"""What a header says that x is. `path` is path difference, or the points' numbers."""

_MIN_POINTS = 64
_CLEAR_SKEW = 0.3


def kind_named(words: str) -> Kind | None:
    """The kind that a label or a column's title names."""
    names: dict[Kind, tuple[str, ...]] = {
        "interferogram": ("interferogram", "igram", "ifg"),
        "single_beam": ("singlebeam", "singlechannel"),
        "absorbance": ("absorb", "extinktion", "base10"),
        "transmittance": ("transmi", "%t"),
    }
    squeezed = "".join(c for c in words.lower() if c.isalnum() or c == "%")
    return next((kind for kind, stems in names.items() if any(stem in squeezed for stem in stems)), None)


def decide_kind(y: Floats, first_x: float, last_x: float, axis: AxisKind, declared: Kind | None) -> Kind:
    """The header's kind, unless it is silent or the axis and the values both speak against it."""
    if axis == "other" or declared == "other":
        return "interferogram" if declared == "interferogram" else "other"
    # GRAMS gives an interferogram the axis of its spectrum, from 0 to the folding limit.
    from_zero = min(first_x, last_x) <= 1
    if declared == "interferogram":
        mislabelled = axis == "wavenumber" and not from_zero and _is_broad(y) and not has_centerburst(y)
        return _kind_of_spectrum(y) if mislabelled else "interferogram"
    if (from_zero or axis == "path") and has_centerburst(y):
        return "interferogram"
    if declared and axis != "path":
        return declared
    if (from_zero or axis == "path") and len(y) >= _MIN_POINTS and not _is_broad(y):
        # A blocked beam leaves noise alone, and screening must get to say so.
        return "interferogram"
    numbered = from_zero and abs(last_x - first_x) == len(y) - 1
    return "other" if axis == "path" or (axis == "unknown" and numbered) else _kind_of_spectrum(y)


def with_kind(measurement: Measurement, kind: Kind | None) -> Measurement:
    """As the kind that the user states. An interferogram stays one, and what has no wavenumbers is no spectrum."""
    if kind is None or measurement.kind == "interferogram" or (measurement.kind == "other" and kind != "interferogram"):
        return measurement
    return replace(measurement, kind=kind, flags=tuple(flag for flag in measurement.flags if flag != "guessed_kind"))


def _blocks(y: Floats, size: int) -> NDArray[np.float64]:
    """Rows of `size` values scaled to at most 1, so that no power of them overflows."""
    with np.errstate(invalid="ignore"):
        finite = np.nan_to_num(y[: len(y) // size * size].astype(np.float64), posinf=0, neginf=0)
    return (finite / (float(np.abs(finite).max()) or 1.0)).reshape(-1, size)


def has_centerburst(y: Floats) -> bool:
    """Most of the power lies in one short stretch that swings both ways."""
    if len(y) < _MIN_POINTS:
        return False
    blocks = _blocks(y, max(len(y) // 64, 32))
    # A level that drifts is taken out, but not one that the burst itself would set.
    levels = np.median(blocks, axis=1)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(levels, 3, "reflect"), 7)
    swing = (blocks - np.median(around, axis=1, keepdims=True)).ravel()
    peak = int(np.abs(swing).argmax())
    reach = max(len(y) // 100, 16)
    burst = swing[max(peak - reach, 0) : peak + reach]
    both_ways = min(burst.max(), -burst.min()) > 0.1 * abs(swing[peak])
    balanced = abs(burst.sum()) < 0.5 * np.abs(burst).sum()
    return bool(both_ways and balanced and burst @ burst > 0.5 * (swing @ swing) and not _is_broad(y, share=0.97))


def _is_broad(y: Floats, share: float = 0.3) -> bool:
    """Much of the variance lies in features far wider than a fringe, as in any spectrum."""
    blocks = _blocks(y, max(len(y) // 64, min(len(y), 16)))
    return bool(blocks.mean(axis=1).var() > share * blocks.var())


def _kind_of_spectrum(y: Floats) -> Kind:
    """Absorbance rests near 0 and its lines point up. Transmittance hangs from 1 or 100. All else is a single beam."""
    finite = y[np.isfinite(y)]
    if len(finite) < 8:
        return "other"
    low, middle, upper, high = np.percentile(finite, [2, 50, 75, 98], method="nearest").tolist()
    if high <= 10 and middle - low < high - middle and low < 0.5 * high and _lines_point_up(finite):
        return "absorbance"
    if any(0.8 * full < upper and high < 1.1 * full and middle > 0.7 * full for full in (1, 100)):
        return "transmittance"
    return "single_beam"


def _lines_point_up(y: Floats) -> bool:
    """One strong band outweighs all else, and may itself have a notch. So each stretch also counts on its own."""
    stretches = np.array_split(y, min(max(len(y) // 100, 1), 32))
    usual = float(np.mean([_curvature_skew(stretch) for stretch in stretches]))
    return (usual if abs(usual) > _CLEAR_SKEW else _curvature_skew(y)) < -_CLEAR_SKEW


def _curvature_skew(y: Floats) -> float:
    """A line is sharper at its tip than at its foot, so upward lines skew the curvature below zero."""
    values = _blocks(y, len(y))[0]
    skews = []
    for lag in (1, 2, 4, 8, 16):
        if len(values) > 4 * lag:
            curvature = values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]
            skews.append(float(np.mean(curvature**3)) / (float(np.mean(curvature**2)) ** 1.5 or 1.0))
    return sum(skews) / len(skews)


def folding_of_axis(first_x: float, last_x: float, points: int, axis: AxisKind) -> float | None:
    """The folding limit in an exported interferogram's axis: its end, or else its step in cm.

    An axis without a unit counts only if it fits a whole number of a helium-neon laser's zero crossings.
    """
    low, high = sorted((first_x, last_x))
    step = (high - low) / max(points - 1, 1)
    if step in (0, 1):
        return None
    if axis == "wavenumber":
        return high if low == 0 and 100 < high < 2e5 else None
    for folding in (high if low == 0 else 0, 0.5 / step):
        if any(abs(folding * crossings / HELIUM_NEON_WAVENUMBER - 1) < 0.002 for crossings in (1, 2, 3, 4, 6, 8)):
            return folding
    return None


def uneven(x: Floats) -> Floats | None:
    """The listed x, or `None` where they are evenly spaced but for rounding."""
    with np.errstate(all="ignore"):
        step = abs(x[-1] - x[0]) / max(len(x) - 1, 1)
        return None if np.abs(x - np.linspace(x[0], x[-1], len(x))).max() <= 0.02 * step else x


def unwritten_points(y: NDArray[Any]) -> int:
    """The length of a closing run of zeros that chance cannot explain, as in a file sized before it was filled."""
    if y[-1] != 0:
        return 0
    run = int((y[::-1] != 0).argmax()) or len(y)
    if run == len(y):
        return run
    before = y[-run - 256 : -run]
    chance_of_zero = (np.count_nonzero(before == 0) + 1) / (len(before) + 2)
    return run if run * math.log10(chance_of_zero) < -9 else 0
