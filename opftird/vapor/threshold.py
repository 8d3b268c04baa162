"""The alarm threshold for a false-alarm rate, from the scores of held-out scans."""

import math
from dataclasses import dataclass

import numpy as np

from opftird.measurement import Floats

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
