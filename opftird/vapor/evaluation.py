"""How a detector's verdicts compare with the labels."""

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
