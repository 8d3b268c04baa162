"""The detection limit, precision and accuracy of a series of concentrations (TO-16 9.6 to 9.8)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opftird.errors import UnusableError
from opftird.quantify.detection import detection_limit_of

DETECTION_SCANS = 16
PRECISION_SCANS = 15
ACCURACY_FILLS = 5


@dataclass(frozen=True)
class Precision:
    mean_ppm: float
    sd_ppm: float
    relative_sd_percent: float | None
    """`None` where the mean cannot be told from zero."""
    scans: int


def detection_limit_ppm(series_ppm: Sequence[float]) -> float:
    """Three standard deviations of what each scan holds against the one before it.

    TO-16 analyzes the absorbance of each scan with the one before as its background. Absorbances add, so that is the
    difference of their concentrations, and this form serves the methods that are not linear too.
    """
    return detection_limit_of(float(np.diff(series_ppm).std(ddof=1)))


def precision(series_ppm: Sequence[float]) -> Precision:
    mean, sd = float(np.mean(series_ppm)), float(np.std(series_ppm, ddof=1))
    return Precision(mean, sd, 100 * sd / mean if mean > 3 * sd else None, len(series_ppm))


def cell_readings_ppm(series_ppm: Sequence[float]) -> dict[int, float]:
    """By its place in the series, each scan of a filled cell less the mean of the flushed ones before and after it."""
    values = np.array(series_ppm)
    filled = values > (values.min() + values.max()) / 2
    flushed = np.flatnonzero(~filled)
    if not filled.any() or values[filled].min() - values[flushed].max() < 0.5 * np.ptp(values):
        raise UnusableError(
            "The scans do not fall into those with the cell filled and those with it flushed. Check that the gas "
            "flowed, that the air was steady, and that the cell holds several times the detection limit."
        )
    readings = {}
    for index in np.flatnonzero(filled):
        around = [*flushed[flushed < index][-1:], *flushed[flushed > index][:1]]
        readings[int(index)] = float(values[index] - values[around].mean())
    return readings
