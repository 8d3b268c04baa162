"""The averages, computed plainly from the accepted rows, with nothing of the product."""

import cmath
import math
import statistics
from collections import defaultdict
from datetime import datetime

import pytest

from tests.running import rows


def assert_averages_match_the_records(output, gases):
    for period, seconds in (("5min", 300), ("1h", 3600)):
        windows = defaultdict(list)
        for row in rows(output, "accepted"):
            if "maintenance" not in row["flags"].split():
                windows[_seconds(row["time_utc"]) // seconds * seconds].append(row)
        written = rows(output, f"averages/{period}")
        assert [_seconds(row["start_utc"]) for row in written] == sorted(windows)
        for row in written:
            members = windows[_seconds(row["start_utc"])]
            assert _seconds(row["end_utc"]) - _seconds(row["start_utc"]) == seconds
            assert int(row["count"]) == len(members)
            assert 0 <= float(row["completeness"]) <= 1
            for gas in gases:
                _assert_gas(row, members, gas)
            _assert_wind(row, members)


def _seconds(text):
    return datetime.fromisoformat(text).timestamp()


def _assert_gas(row, members, gas):
    values = [float(member[f"{gas}_ppm"]) for member in members if member[f"{gas}_ppm"]]
    assert int(row[f"{gas}_count"]) == len(values)
    if values:
        assert float(row[f"{gas}_ppm"]) == pytest.approx(statistics.fmean(values), rel=1e-7, abs=1e-12)
    else:
        assert row[f"{gas}_ppm"] == ""
    doubts = {flag for member in members for flag in member[f"{gas}_flags"].split()} - {"below_detection"}
    assert doubts <= set(row[f"{gas}_flags"].split())


def _assert_wind(row, members):
    def vector(cells):
        return cmath.rect(float(cells["wind_speed_m_s"]), math.radians(float(cells["wind_from_deg"] or 0)))

    if winds := [vector(member) for member in members if member["wind_speed_m_s"]]:
        assert vector(row) == pytest.approx(sum(winds) / len(winds), abs=1e-3)
