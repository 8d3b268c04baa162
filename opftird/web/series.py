"""Records as columns of numbers, in which a year takes some tens of megabytes."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.record import Record


@dataclass(frozen=True, eq=False)
class GasSeries:
    """One value for each record, which is NaN where it was rejected, has none, or belongs to a service visit."""

    ppm: Floats
    sd_ppm: Floats
    doubted: NDArray[np.bool_]
    below_detection: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class VaporSeries:
    score: Floats
    present: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class RecordSeries:
    time_s: Floats
    accepted: NDArray[np.bool_]
    maintenance: NDArray[np.bool_]
    centerburst_v: Floats
    nli: Floats
    signal_percent: Floats
    gases: dict[str, GasSeries]
    vapors: dict[str, VaporSeries]
    reasons: Counter[str]


def series_of(records: Iterable[Record], gases: Iterable[str] = (), vapors: Iterable[str] = ()) -> RecordSeries:
    """From records in time order. The gases and vapors that are named come first, whether they have values or not."""
    scans, reasons = array("d"), Counter[str]()
    of_gas, of_vapor = ({name: array("d") for name in names} for names in (gases, vapors))
    for index, record in enumerate(records):
        visit = "maintenance" in record.flags
        signal, nli = _or_nan(record.centerburst_v), _or_nan(record.nli)
        percent = _or_nan(record.diagnostics.get("signal_percent"))
        scans.extend((record.time_utc.timestamp(), record.accepted, visit, signal, nli, percent))
        if record.reasons:
            reasons.update({reason.name for reason in record.reasons})
        elif not visit:
            for gas, value in record.gases.items():
                marks = (value.doubted, "below_detection" in value.flags)
                of_gas.setdefault(gas, array("d")).extend((index, _or_nan(value.ppm), _or_nan(value.sd_ppm), *marks))
            for vapor, verdict in record.vapors.items():
                of_vapor.setdefault(vapor, array("d")).extend((index, verdict.score, verdict.present))
    time_s, accepted, maintenance, centerburst_v, nlis, percents = np.asarray(scans).reshape(-1, 6).T
    found, seen = {}, {}
    for gas, rows in of_gas.items():
        ppm, sd_ppm, doubted, below = _spread(rows, 4, len(time_s))
        found[gas] = GasSeries(ppm, sd_ppm, (doubted == 1) & np.isfinite(ppm), below == 1)
    for vapor, rows in of_vapor.items():
        score, present = _spread(rows, 2, len(time_s))
        seen[vapor] = VaporSeries(score, present == 1)
    return RecordSeries(time_s, accepted == 1, maintenance == 1, centerburst_v, nlis, percents, found, seen, reasons)


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _spread(rows: "array[float]", width: int, length: int) -> Floats:
    """Rows that begin with the index of their record, as columns with a place for every record."""
    held, columns = np.asarray(rows).reshape(-1, width + 1), np.full((width, length), np.nan)
    columns[:, held[:, 0].astype(int)] = held[:, 1:].T
    return columns
