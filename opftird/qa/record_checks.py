"""The control charts that records alone can give (TO-16 8.10, 9.6 and 9.11).

Each takes a median or a percentile, so that one plume or one spoilt scan raises no alarm on the instrument.
"""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from statistics import median

import numpy as np

from opftird.qa.control import QaRow, judged
from opftird.qa.humidity import sensor_water_ppm
from opftird.qa.scan import LONGEST_PAUSE_S
from opftird.qa.settings import QaSettings
from opftird.qa.statistics import DETECTION_SCANS, detection_limit_ppm
from opftird.record import Record

_FEWEST_RECORDS = 5
_LOW_PERCENTILE = 10


def check_records(now: datetime, records: Sequence[Record], limits: QaSettings) -> list[QaRow]:
    accepted = [record for record in records if record.accepted]
    gases = list(dict.fromkeys(gas for record in accepted for gas in record.gases))
    share = QaRow(now, "completeness", "", 100 * len(accepted) / len(records), "%")
    rows = [judged(share, "")]
    rows += [_detection_limit(now, records, gas, limits) for gas in gases]
    rows += _n2o(now, _values(accepted, "N2O"), limits) if "N2O" in gases else []
    rows += [_ch4(now, _values(accepted, "CH4"), limits)] if "CH4" in gases else []
    return rows + _water(now, accepted, limits)


def back_to_back(records: Sequence[Record]) -> list[tuple[Record, Record]]:
    return [(one, other) for one, other in pairwise(records) if one.accepted and other.accepted and _close(one, other)]


def _close(one: Record, other: Record) -> bool:
    return (other.time_utc - one.time_utc).total_seconds() <= LONGEST_PAUSE_S


def _ppm(record: Record, gas: str) -> float | None:
    return record.gases[gas].ppm if gas in record.gases else None


def _values(records: Sequence[Record], gas: str) -> list[float]:
    return [ppm for record in records if (ppm := _ppm(record, gas)) is not None]


def _n2o(now: datetime, values: Sequence[float], limits: QaSettings) -> list[QaRow]:
    if len(values) < _FEWEST_RECORDS:
        return [QaRow(now, "n2o", "median", detail="Too few records.")]
    ambient, most = limits.ambient_n2o_ppm, limits.max_n2o_deviation_percent
    low, high = (ambient * (1 - most / 100), ambient * (1 + most / 100)) if most else (None, None)
    advice = "All gases are suspect: check site.path_length_m, the stray light and the background."
    # A source on the site only adds, and only in some winds. A wrong scale lifts the cleanest air too.
    cleanest = float(np.percentile(values, _LOW_PERCENTILE))
    return [
        judged(QaRow(now, "n2o", "median", median(values), "ppm"), advice, low=low),
        judged(QaRow(now, "n2o", "cleanest", cleanest, "ppm"), advice, high=high),
    ]


def _ch4(now: datetime, values: Sequence[float], limits: QaSettings) -> QaRow:
    if len(values) < _FEWEST_RECORDS:
        return QaRow(now, "ch4", "cleanest", detail="Too few records.")
    row = QaRow(now, "ch4", "cleanest", float(np.percentile(values, _LOW_PERCENTILE)), "ppm")
    return judged(row, "No air holds so little: check site.path_length_m and the background.", limits.min_ch4_ppm)


def _detection_limit(now: datetime, records: Sequence[Record], gas: str, limits: QaSettings) -> QaRow:
    """The lower quartile over runs of 16 scans, since the air is seldom as steady as TO-16 wants."""
    found, run, last = [], list[float](), None
    for record in records:
        if (ppm := _ppm(record, gas)) is None:
            continue
        run = [*run, ppm] if last and _close(last, record) else [ppm]
        last = record
        if len(run) == DETECTION_SCANS:
            found.append(detection_limit_ppm(run))
            run = []
    if not found:
        return QaRow(now, "detection_limit", gas, detail=f"No {DETECTION_SCANS} accepted scans lie close together.")
    row = QaRow(now, "detection_limit", gas, float(np.percentile(found, 25)), "ppm")
    return judged(row, "Check the noise and the return intensity.", high=limits.detection_limit_for(gas))


def _water(now: datetime, records: Sequence[Record], limits: QaSettings) -> list[QaRow]:
    pairs = [
        (sensor, _ppm(record, "H2O")) for record in records if record.air and (sensor := sensor_water_ppm(record.air))
    ]
    values = [sensor for sensor, _ in pairs] or _values(records, "H2O")
    levels = {"lowest": min(values), "highest": max(values)} if values else {}
    rows = [judged(QaRow(now, "water", subject, ppm, "ppm"), "") for subject, ppm in levels.items()]
    shares = [100 * spectral / sensor for sensor, spectral in pairs if spectral is not None]
    if len(shares) >= _FEWEST_RECORDS:
        most = limits.max_water_deviation_percent
        low, high = (100 - most, 100 + most) if most else (None, None)
        row = QaRow(now, "water", "of sensor", median(shares), "%")
        rows.append(judged(row, "Check the humidity sensor, and site.path_length_m.", low, high))
    return rows
