from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from opftird.measurement import Measurement
from opftird.record import format_time
from opftird.sources.timing import Timing, with_times

BOISE = ZoneInfo("America/Boise")


def timed(name, *headers, modified="2026-12-01T12:00:00Z", choice="auto"):
    scans = [
        Measurement(name, "interferogram", np.zeros(4), 0, 3, header_time=header and datetime.fromisoformat(header))
        for header in headers
    ]
    mtime_ns = int(datetime.fromisoformat(modified).timestamp()) * 10**9
    found = with_times(scans, name, mtime_ns, Timing(BOISE, choice))
    return [(format_time(scan.time_utc), scan.time_from, *scan.flags) for scan in found]


@pytest.mark.parametrize(
    ("name", "header", "expected"),
    [
        ("op20260610_110005.spc", "2026-06-10T11:00", ("2026-06-10T17:00:05Z", "name")),
        ("op20260610_110005.spc", None, ("2026-06-10T17:00:05Z", "name")),
        ("op20260610_110005.spc", "2026-06-12T08:30", ("2026-06-12T14:30:00Z", "header")),
        ("op20260610_110005.0", "2026-06-10T11:00:09+02:00", ("2026-06-10T09:00:05Z", "name")),
        ("op0412.spc", "2026-01-10T11:00", ("2026-01-10T18:00:00Z", "header")),
        ("op0412.spc", None, ("2026-12-01T12:00:00Z", "modified")),
    ],
)
def test_the_name_counts_where_the_header_agrees_then_the_header_then_the_file_system(name, header, expected):
    assert timed(name, header) == [expected]


def test_the_choice_can_be_set_and_a_fallback_from_it_is_flagged():
    assert timed("op20260610_110005.spc", "2026-06-12T08:30", choice="name") == [("2026-06-10T17:00:05Z", "name")]
    assert timed("op1.spc", "2026-06-12T08:30", choice="name") == [
        ("2026-12-01T12:00:00Z", "modified", "uncertain_time")
    ]


@pytest.mark.parametrize("hour", ["07", "08"])
def test_the_modification_time_decides_in_the_double_hour(hour):
    found = timed("op20261101_013005.spc", "2026-11-01T01:30", modified=f"2026-11-01T{hour}:31:10Z")
    assert found == [(f"2026-11-01T{hour}:30:05Z", "name")]


def test_a_double_hour_that_nothing_decides_is_flagged():
    assert timed("op20261101_013005.spc", "2026-11-01T01:30") == [("2026-11-01T07:30:05Z", "name", "uncertain_time")]


def test_scans_with_times_of_their_own_keep_them():
    found = timed("run20260610_110005", "2026-06-10T11:00:05", "2026-06-10T11:00:07")
    assert found == [("2026-06-10T17:00:05Z", "header"), ("2026-06-10T17:00:07Z", "header")]
