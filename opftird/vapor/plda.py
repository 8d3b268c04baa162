"""Piecewise linear discriminant analysis (PLDA) of FIRM-filtered segments: the report's section 4.2.2.

The search for the filter and segment with which it errs least is section 4.2.3.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from opftird.errors import CalibrationError
from opftird.measurement import Floats
from opftird.progress import Progress
from opftird.vapor.alignment import AlignedScans
from opftird.vapor.bands import VaporBand
from opftird.vapor.firm import FilterDesign, Firm, fit_firm
from opftird.vapor.patterns import Indices, Mask, block_folds, contrast_axes, principal_axes, spanning_subset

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


SUBSET_SCANS = 3000
"""Of each class, for the discriminants."""
FILTER_SCANS = 400
"""Of each class, for the filter's regressions."""
FOLDS = 3
_MIN_SEGMENT_POINTS = 16
_MAX_SEGMENT_POINTS = 300

_MOVES: tuple[Callable[[FilterDesign, float], FilterDesign], ...] = (
    lambda d, step: replace(d, first_point=round(d.first_point * 1.6**step)),
    lambda d, step: replace(d, position_wavenumber=d.position_wavenumber + round(0.7 * step * d.width_wavenumber)),
    lambda d, step: replace(d, width_wavenumber=round(d.width_wavenumber * 1.6**step, 1)),
    lambda d, step: replace(d, points=round(d.points * 1.5**step)),
)
_STEPS = (1.0, 1.0, 1.0, 0.5)


@dataclass(frozen=True, eq=False)
class PldaFit:
    classifier: Plda
    design: FilterDesign
    firm: Firm
    held_out_scores: Floats
    """Each scan's score by discriminants that were fitted without it."""
    subset_scans: int


def train_plda(scans: AlignedScans, present: Mask, band: VaporBand, search: bool, progress: Progress) -> PldaFit:
    """Walk from the band's own design, one parameter at a time, to the fewest errors in cross-validation."""
    subset, for_filter = _subset(scans, present, SUBSET_SCANS), _subset(scans, present, FILTER_SCANS)
    filter_scans = replace(scans, rows=scans.rows[for_filter])
    folds = block_folds(present, FOLDS)

    def filtered(firm: Firm, design: FilterDesign) -> Floats:
        return scans.stretch(firm.before, design.end_point) @ firm.coefficients.T

    @cache
    def attempt(design: FilterDesign) -> tuple[Firm, Floats]:
        firm = fit_firm(filter_scans, design)
        return firm, _held_out_scores(filtered(firm, design), present, subset, folds)

    def errors(design: FilterDesign) -> int:
        return int(np.sum((attempt(design)[1] > 0) != present))

    best = _starting_design(scans, band)
    turns = [(move, step) for step in _STEPS for move in _MOVES] if search else []
    for done, (move, step) in enumerate(turns):
        progress("Searching filters and segments", done, len(turns))
        if errors(best):
            best = min([best, *(d for d in (move(best, -step), move(best, step)) if _fits(scans, d))], key=errors)
    progress("Searching filters and segments", 1, 1)
    firm, scores = attempt(best)
    if not firm.coefficients.any():
        raise CalibrationError(
            f"The scans hold nothing at {band.position_wavenumber:g} cm⁻¹ for a filter to pass. Give another --band."
        )
    weights, offsets = fit_discriminants(filtered(firm, best), present, subset)
    return PldaFit(Plda(firm.before, firm.coefficients, weights, offsets), best, firm, scores, int(subset.sum()))


def _subset(scans: AlignedScans, present: Mask, size: int) -> Mask:
    chosen = np.zeros(len(present), dtype=bool)
    for members in (np.flatnonzero(present), np.flatnonzero(~present)):
        chosen[members[spanning_subset(scans.stretch(0, min(scans.after, 400))[members], size)]] = True
    return chosen


def _held_out_scores(segments: Floats, present: Mask, subset: Mask, folds: Indices) -> Floats:
    scores = np.full(len(present), -1.0)
    for fold in range(FOLDS if segments.any() else 0):
        kept = folds != fold
        weights, offsets = fit_discriminants(segments[kept], present[kept], subset[kept])
        scores[~kept] = np.max(segments[~kept] @ weights.T + offsets, axis=1)
    return scores


def _starting_design(scans: AlignedScans, band: VaporBand) -> FilterDesign:
    points = min(max(scans.own_points(75), _MIN_SEGMENT_POINTS), _MAX_SEGMENT_POINTS, scans.after // 2)
    first_point = min(scans.own_points(band.first_report_point), scans.after - points)
    return FilterDesign(band.position_wavenumber, band.width_wavenumber, first_point, points)


def _fits(scans: AlignedScans, design: FilterDesign) -> bool:
    in_scan = _MIN_SEGMENT_POINTS <= design.points <= _MAX_SEGMENT_POINTS and design.end_point <= scans.after
    return in_scan and 0 < design.position_wavenumber < scans.folding_wavenumber
