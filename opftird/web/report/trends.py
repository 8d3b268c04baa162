"""The statistics of TO-16's review (8.10). The method leaves the judging to the eye, so the thresholds are ours."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats

RUN = 20
"""The fewest values that are judged. A fault must last about this long, so that no single scan is taken for one."""
STRONG = 0.5
SIGNIFICANT_SDS = 3
FEWEST_INDEPENDENT = 10
NEGATIVE_SHARE = 0.75


@dataclass(frozen=True)
class Correlation:
    r: float
    significant: bool


def rank_correlation(one: Floats, other: Floats) -> Correlation | None:
    """Spearman's, which a few plumes cannot sway. `None` if there are too few pairs, or one series is constant."""
    both = np.isfinite(one + other)
    if both.sum() < RUN or not np.ptp(one[both]) or not np.ptp(other[both]):
        return None
    a, b = _standard_ranks(one[both]), _standard_ranks(other[both])
    r = float(np.mean(a * b))
    # Two series that drift slowly hold few independent values, and often agree by chance.
    memory = max(float(np.mean(a[1:] * a[:-1]) * np.mean(b[1:] * b[:-1])), 0)
    independent = max(len(a) * (1 - memory) / (1 + memory), FEWEST_INDEPENDENT)
    return Correlation(r, abs(r) > math.tanh(SIGNIFICANT_SDS / math.sqrt(independent - 3)))


def _standard_ranks(values: Floats) -> Floats:
    _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[place]
    standard: Floats = (ranks - ranks.mean()) / ranks.std()
    return standard


def follows_water(ppm: Floats, sd_ppm: Floats, water_ppm: Floats) -> bool:
    """Water dilutes every gas by a percent or two, which is no fault. So the link must hold in dry air too."""
    links = [rank_correlation(values, water_ppm) for values in (ppm, ppm / (1 - water_ppm / 1e6))]
    strong = [link.r for link in links if link and link.significant and abs(link.r) >= STRONG]
    return (
        len(strong) == 2
        and strong[0] * strong[1] > 0
        and abs(wet_less_dry_ppm(ppm, water_ppm)) > float(np.nanmedian(sd_ppm))
    )


def wet_less_dry_ppm(ppm: Floats, water_ppm: Floats) -> float:
    """The median in the wettest quarter of the records, less that in the driest."""
    both = np.isfinite(ppm + water_ppm)
    ppm, water_ppm = ppm[both], water_ppm[both]
    dry, wet = np.percentile(water_ppm, [25, 75])
    return float(np.median(ppm[water_ppm >= wet]) - np.median(ppm[water_ppm <= dry]))


def mostly_negative(ppm: Floats) -> bool:
    """An absent gas should scatter evenly about zero."""
    values = ppm[np.isfinite(ppm)]
    if len(values) < RUN:
        return False
    return bool(np.mean(values < 0) > max(NEGATIVE_SHARE, 0.5 + SIGNIFICANT_SDS * 0.5 / math.sqrt(len(values))))


def lasting(values: Floats, outside: NDArray[np.bool_], share: float = 0.75) -> NDArray[np.intp]:
    """The places of the values that are outside, within any `RUN` successive values of which this share is."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < RUN:
        return known[:0]
    runs = np.convolve(outside[known], np.ones(RUN), "valid") >= share * RUN
    return known[(np.convolve(runs, np.ones(RUN)) > 0) & outside[known]]
