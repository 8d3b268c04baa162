"""Piecewise linear discriminant analysis (PLDA) of FIRM-filtered segments: the report's section 4.2.2."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opftird.measurement import Floats
from opftird.vapor.patterns import Mask, contrast_axes, principal_axes

MAX_DISCRIMINANTS = 6
SIMPLEX_DIMENSIONS = 4
"""A simplex finds its way only in a few dimensions, so it gets those in which the vapor stands out most."""
_BACKGROUNDS_PER_COMPONENT = 10


@dataclass(frozen=True, eq=False)
class Plda:
    """The vapor is present where any of the discriminants (equation 2) is positive."""

    before: int
    coefficients: Floats
    """The FIRM filter: (segment points, raw points)."""
    weights: Floats
    """(discriminants, segment points)"""
    offsets: Floats

    @property
    def after(self) -> int:
        return int(self.coefficients.shape[1]) - self.before

    @cached_property
    def _raw_weights(self) -> Floats:
        return self.weights @ self.coefficients

    def score(self, stretch: Floats) -> float:
        return float(max((self._raw_weights.dot(stretch) + self.offsets).tolist()))


def fit_discriminants(segments: Floats, present: Mask, subset: Mask) -> tuple[Floats, Floats]:
    """Weights and offsets of planes that each cut off vapor scans that the earlier ones left, and no background.

    The planes' directions come from the subset. Their offsets clear every background, in the subset or not.
    """
    mean = segments[subset & ~present].mean(axis=0)
    deviations = segments - mean
    backgrounds, vapors = deviations[subset & ~present], deviations[subset & present]
    axes = principal_axes(deviations[subset], max(2, len(backgrounds) // _BACKGROUNDS_PER_COMPONENT))
    axes = axes @ contrast_axes(backgrounds @ axes, vapors @ axes, SIMPLEX_DIMENSIONS, shrinkage=0.1)
    patterns = deviations @ axes
    left = present.copy()
    directions: list[Floats] = []
    offsets: list[float] = []
    while len(directions) < MAX_DISCRIMINANTS and np.any(left & subset):
        direction = _best_direction(patterns[subset & ~present], patterns[subset & left])
        heights = patterns @ direction
        edge = heights[~present].max()
        caught = left & (heights > edge + 1e-6)
        # A plane for a stray scan or two learns their noise, and costs more false alarms than it finds vapors.
        if directions and caught.sum() < max(2, 0.005 * present.sum()):
            break
        gap = heights[caught].min() - edge if caught.any() else 1.0
        directions.append(direction)
        offsets.append(-edge - gap / 2)
        left &= ~caught
    weights = np.array(directions) @ axes.T
    return weights, np.array(offsets) - weights @ mean


def _best_direction(backgrounds: Floats, vapors: Floats) -> Floats:
    """Start from the best of a few plain directions, and let a Nelder-Mead simplex turn it."""
    from scipy.optimize import minimize

    def missed(direction: Floats) -> float:
        # A smooth count of the vapor scans short of the outermost background: a plain count has no slope to follow.
        margins = (vapors @ direction - (backgrounds @ direction).max()) / np.sqrt(direction @ direction)
        return -float(np.sum(margins / (1 + np.abs(margins))))

    plain = [*principal_axes(vapors, 3).T, vapors.mean(axis=0) / np.linalg.norm(vapors.mean(axis=0))]
    direction: Floats = min([*plain, *(-axis for axis in plain)], key=missed)
    for size in (0.3, 0.1):
        simplex = np.vstack([direction, direction + size * np.eye(len(direction))])
        found = minimize(missed, direction, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 80})
        direction = found.x / np.linalg.norm(found.x)
    return direction
