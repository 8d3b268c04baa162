"""The search for the FIRM filter and segment with which PLDA errs least: the report's section 4.2.3."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from opftird.errors import CalibrationError
from opftird.measurement import Floats
from opftird.progress import Progress
from opftird.vapor.alignment import AlignedScans
from opftird.vapor.bands import Band
from opftird.vapor.firm import FilterDesign, Firm, fit_firm
from opftird.vapor.patterns import Indices, Mask, block_folds, spanning_subset
from opftird.vapor.plda import Plda, fit_discriminants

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


def train_plda(scans: AlignedScans, present: Mask, band: Band, search: bool, progress: Progress) -> PldaFit:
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


def _starting_design(scans: AlignedScans, band: Band) -> FilterDesign:
    points = min(max(scans.own_points(75), _MIN_SEGMENT_POINTS), _MAX_SEGMENT_POINTS, scans.after // 2)
    first_point = min(scans.own_points(band.first_report_point), scans.after - points)
    return FilterDesign(band.position_wavenumber, band.width_wavenumber, first_point, points)


def _fits(scans: AlignedScans, design: FilterDesign) -> bool:
    in_scan = _MIN_SEGMENT_POINTS <= design.points <= _MAX_SEGMENT_POINTS and design.end_point <= scans.after
    return in_scan and 0 < design.position_wavenumber < scans.folding_wavenumber
