from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from opftird.formats.dates import time_in_name, time_readings, utc_readings

at = datetime.fromisoformat


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("op20260610_110005.spc", "2026-06-10 11:00:05"),
        ("vent2021_08_11_0152_55_678_sbm.spc", "2021-08-11 01:52:55.678"),
        ("20260610110005.spc", "2026-06-10 11:00:05"),
        ("20260610110005123.spc", "2026-06-10 11:00:05.123"),
        ("site2_20260610_1100.SPC", "2026-06-10 11:00"),
        ("2026-06-10T11:00:05.25Z.scan", "2026-06-10 11:00:05.25Z"),
        ("20260610T110005-0600.spc", "2026-06-10 17:00:05Z"),
        ("20260610_110005-0100.spc", "2026-06-10 11:00:05"),
        ("20260610_110005_0042.spc", "2026-06-10 11:00:05"),
        ("20260610_110005_zenith.spc", "2026-06-10 11:00:05"),
        ("fence 2026-06-10 11-00-05.spc", "2026-06-10 11:00:05"),
        ("2026.06.10_11h00m05s.spc", "2026-06-10 11:00:05"),
        ("2026-06-10 01.00.05 PM.spc", "2026-06-10 13:00:05"),
        ("a_10Jun2026_110005.spc", "2026-06-10 11:00:05"),
        ("25-06-2026_11-00-05.spc", "2026-06-25 11:00:05"),
        ("20260610_110005.001", "2026-06-10 11:00:05"),
        ("2026/06/10/110005.spc", "2026-06-10 11:00:05"),
        ("2026-06-10/op20260611_000005.spc", "2026-06-11 00:00:05"),
    ],
)
def test_the_time_in_a_name(name, expected):
    assert time_in_name(name) == at(expected)


@pytest.mark.parametrize(
    "name",
    ["op0412.spc", "so20170608.ifg.000", "20261310_110005.spc", "03-04-2026_110005.spc", "op260610_110005", "file.0"],
)
def test_a_name_without_one_clear_time_has_none(name):
    assert time_in_name(name) is None


@pytest.mark.parametrize("name", ["op260610_110005.spc", "10062026_110005.spc", "06-10-2026 11.00.05.spc"])
def test_the_headers_time_settles_an_ambiguous_name(name):
    assert time_in_name(name, near=at("2026-06-10 11:00")) == at("2026-06-10 11:00:05")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-06-25 13:00:05", "2026-06-25 13:00:05"),
        ("2026-06-24 24:00:00", "2026-06-25 00:00"),
        ("2026/6/25 13:00", "2026-06-25 13:00"),
        ("25.06.2026 13:00:05,5", "2026-06-25 13:00:05.5"),
        ("6/25/2026 1:00:05 PM", "2026-06-25 13:00:05"),
        ("6/25/2026 12:10 a.m.", "2026-06-25 00:10"),
        ("25-Jun-26 13:00", "2026-06-25 13:00"),
        ("Thursday, June 25, 2026 13:00", "2026-06-25 13:00"),
        ("Thu, 25 Jun 2026 13:00:00 GMT", "2026-06-25 13:00Z"),
        ("2026-06-25 13:00:00 -06:00", "2026-06-25 19:00Z"),
        ("20260625 13:00", "2026-06-25 13:00"),
        ("202606251300", "2026-06-25 13:00"),
        ("46198.5", "2026-06-25 12:00"),
        ("1782388800", "2026-06-25 12:00Z"),
    ],
)
def test_a_time_in_a_table(text, expected):
    assert set(time_readings(text).values()) == {at(expected)}


def test_an_ambiguous_date_gives_each_reading():
    assert time_readings("03/04/2026 10:00") == {"dmy": at("2026-04-03 10:00"), "mdy": at("2026-03-04 10:00")}


def test_the_double_hour_has_two_readings_in_order():
    local, zone = at("2026-11-01 01:30"), ZoneInfo("America/Boise")
    assert utc_readings(local, zone) == tuple(datetime(2026, 11, 1, hour, 30, tzinfo=UTC) for hour in (7, 8))
