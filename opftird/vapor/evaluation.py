"""How a detector's verdicts compare with the labels, and the threshold that keeps a false-alarm rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opftird.errors import UnusableError
from opftird.measurement import Floats, Measurement
from opftird.progress import Progress, silent
from opftird.vapor.alignment import check_layout
from opftird.vapor.model import VaporModel, judge
from opftird.vapor.patterns import Mask


@dataclass(frozen=True, eq=False)
class Trial:
    """Scores against labels. A scan that could not be judged has the score NaN, and is never counted as correct."""

    scores: Floats
    present: Mask
    refusals: tuple[str, ...] = ()

    @property
    def confusion(self) -> dict[str, int]:
        alarm, quiet = self.scores > 0, self.scores <= 0
        cells = {
            "detections": alarm & self.present,
            "missed_alarms": quiet & self.present,
            "false_alarms": alarm & ~self.present,
            "correct_silences": quiet & ~self.present,
            "refused": ~alarm & ~quiet,
        }
        return {name: int(cell.sum()) for name, cell in cells.items()}

    @property
    def correct_percent(self) -> float | None:
        return _percent(np.where(self.present, self.scores > 0, self.scores <= 0))

    @property
    def false_alarm_percent(self) -> float | None:
        """Of the scans without the vapor, if there are any."""
        return _percent(self.scores[~self.present] > 0)

    @property
    def missed_alarm_percent(self) -> float | None:
        """Of the scans with the vapor, if there are any. A refused one raised no alarm, so it counts."""
        return _percent(~(self.scores[self.present] > 0))


def _percent(happened: Mask) -> float | None:
    return 100 * int(happened.sum()) / len(happened) if len(happened) else None


def try_model(model: VaporModel, scans: Sequence[Measurement], present: Mask, progress: Progress = silent) -> Trial:
    """Judge each scan as the daemon does. Scans of another length or sampling are an error, not a result."""
    scores = np.full(len(scans), np.nan)
    refusals = []
    for index, scan in enumerate(scans):
        check_layout(scan, model.instrument.points, model.instrument.folding_wavenumber)
        try:
            scores[index] = judge(model, scan).score
        except UnusableError as error:
            refusals.append(str(error))
        if index % 500 == 0:
            progress("Judging scans", index, len(scans))
    if refusals and len(refusals) == len(scans):
        raise UnusableError(refusals[0])
    return Trial(scores, present, tuple(refusals))


CONFIDENCE = 0.99
_FREE_SHARE = 0.8


@dataclass(frozen=True)
class Threshold:
    value: float
    assured_percent: float
    """The false-alarm rate that the scans vouch for. It is above the one asked for if they are too few."""


def threshold_for(scores: Floats, false_alarm_percent: float) -> Threshold:
    """The lowest threshold at which a fresh set, half as large, keeps the rate with 99 % confidence.

    The plain quantile would break the rate on every other fresh set. If the threshold leaves k of n scores above it,
    the count above it among m fresh ones is beta-binomial (m, k + 1, n − k), whatever the scores' distribution.
    """
    held_out, fresh = len(scores), len(scores) // 2
    allowed = int(fresh * false_alarm_percent / 100 + 1e-9)
    above = 0
    while above + 1 < held_out and _likely_most(fresh, above + 1, held_out) <= allowed:
        above += 1
    assured_percent = 100 * _likely_most(fresh, above, held_out) / fresh
    return Threshold(float(np.sort(scores)[-1 - above]), assured_percent)


def raised_for_free(threshold: float, vapor_scores: Floats) -> float:
    """Most of the way up to the weakest held-out detection. None is lost, and the false alarms below it go."""
    detections = vapor_scores[vapor_scores > threshold]
    return threshold + _FREE_SHARE * (float(detections.min()) - threshold) if len(detections) else threshold


def scans_needed(false_alarm_percent: float) -> int:
    """How many held-out scans can vouch for a rate, with the threshold above them all."""
    # The fresh scores are a third of all, so the top j are all fresh with a chance of 3^-j.
    likely_most = math.ceil(math.log(1 - CONFIDENCE, 1 / 3)) - 1
    return 2 * math.ceil(100 * likely_most / false_alarm_percent)


def _likely_most(fresh: int, above: int, held_out: int) -> int:
    """The count of fresh false alarms that is not exceeded, at the confidence."""
    from scipy.special import betaln

    counts = np.arange(fresh + 1)
    log_choices = -np.log(fresh + 1) - betaln(counts + 1, fresh - counts + 1)
    log_weights = betaln(counts + above + 1, fresh - counts + held_out - above) - betaln(above + 1, held_out - above)
    return int(np.searchsorted(np.cumsum(np.exp(log_choices + log_weights)), CONFIDENCE))
