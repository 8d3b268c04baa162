import gzip
import os
import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opftird.record import Air
from opftird.weather import lookup
from opftird.weather.lookup import open_weather
from opftird.weather.settings import FileWeatherSettings
from tests.formats.samples import TOA5
from tests.running import wait_for

at = datetime.fromisoformat
SCAN = at("2026-06-10 17:00:05Z")
DEFAULTS = ("default_temperature", "default_pressure")
HEADER = "time,temperature_c,pressure_hpa\n"


def weather_at(path, live=False, **settings):
    settings = FileWeatherSettings(path=path, **settings)
    return open_weather(settings, ZoneInfo("America/Boise"), Air(15, 880), path.parent, live)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "met.dat"


@pytest.fixture
def table(path):
    def write(text, **settings):
        path.write_text(text)
        return weather_at(path, **settings)

    return write


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def minutes(start, count):
    """Rows in UTC whose temperature tells their minute."""
    return "".join(f"{start + timedelta(minutes=n)},{n % 5000 / 100:.2f},884.5\n" for n in range(count))


def test_a_toa5_table_gives_the_air_and_not_the_loggers_own_temperature(table):
    weather = table(TOA5)
    assert weather.air_at(SCAN) == Air(21.5, 884.6, True, True, 40.5, 1.5, 245)
    assert weather.fault is None


def test_without_settings_the_defaults_are_flagged(tmp_path):
    air = open_weather(None, UTC, Air(15, 880), tmp_path, live=False).air_at(SCAN)
    assert (air.temperature_c, air.pressure_hpa, air.flags) == (15, 880, DEFAULTS)


@pytest.mark.parametrize(
    ("clock", "temperature_c"), [("16:29", 15), ("16:31", 21.5), ("17:09:49", 21.5), ("17:09:50", 22.5), ("17:41", 15)]
)
def test_a_scan_takes_the_last_row_or_one_just_after_it_but_none_across_a_gap(table, clock, temperature_c):
    weather = table(TOA5, time_marks="instant")
    air = weather.air_at(at(f"2026-06-10 {clock}Z"))
    assert (air.temperature_c, air.flags) == (temperature_c, DEFAULTS * (temperature_c == 15))
    assert ("no row lies within 1800 s" in (weather.fault or "")) == (temperature_c == 15)


@pytest.mark.parametrize("mark", ['"NAN"', "INF", "-9999", "-7999", "6999", "-99.9", "", "---", "95"])
def test_a_missing_or_implausible_value_falls_back_alone(table, mark):
    air = table(TOA5.replace("21.5", mark)).air_at(SCAN)
    assert (air.temperature_c, air.pressure_hpa, air.flags) == (15, 884.6, ("default_temperature",))


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("TIMESTAMP,AirTF_Avg,BP_mmHg_Avg", "68,660.05"),
        ("Time,Temp (°F),Barometer [inHg]", "68,25.986"),
        ("datetime,TA,PA", "293.15,88"),
        ("date,t_air,p_air", "20,88000"),
        ("Timestamp,AIRTC_AVG,bp_kpa", "20,88"),
        ("Date/Time,Air Temperature (deg C),Station Pressure (psi)", "20,12.763"),
        ("Zeit,Lufttemperatur,Luftdruck", "20,880"),
        ("time,temp,pressure\n,K,kPa", "293.15,88"),
        ("time,AirTC_Max,AirTC_Avg,Soil_Temp,BP", "25,20,9,880"),
        ("time,temp,AirTC,BP,P", "9,20,880,0.2"),
        ("TIMESTAMP,PTemp,HMP155,DewPt,Vapor,CS106\nTS,Deg C,Deg F,Deg F,kPa,Pa", "30,68,40,1.2,88000"),
        ("time,P,Mast,Sensor3,Rain\n,mm,degC,bar,in", "0,20,0.88,0"),
        ("time,Mast [K],Sensor 3 (kPa)", "293.15,88"),
    ],
)
def test_usual_names_and_units_are_known(table, header, values):
    air = table(f"{header}\n2026-06-10 11:00:00,{values}\n").air_at(SCAN)
    assert (air.temperature_c, air.pressure_hpa, air.flags) == (pytest.approx(20), pytest.approx(880, abs=0.05), ())


def test_wind_is_converted_and_may_come_from_a_compass_point(table):
    air = table("time,temp,bp,Wind Speed (km/h),Wind Dir,RH %\n2026-06-10 11:00,20,880,36,WSW,40%\n").air_at(SCAN)
    assert (air.wind_speed_m_s, air.wind_from_deg, air.humidity_percent) == (10, 247.5, 40)


@pytest.mark.parametrize(
    ("text", "setting", "mend"),
    [
        ("time,temp,bp\n2026-06-10 11:00,68,880\n", "units.temperature", {"units": {"temperature": "F"}}),
        ("time,temp,bp_inHg\n2026-06-10 11:00,20,25.986\n", "units.temperature", {"units": {"temperature": "C"}}),
        ("time,temp,bp\n2026-06-10 11:00,20,660.05\n", "units.pressure", {"units": {"pressure": "mmHg"}}),
        ("time,temp,bp\n,C,mV\n2026-06-10 11:00,20,880\n", "units.pressure", {"units": {"pressure": "hPa"}}),
        ("time,temp,bp_hPa\n2026-06-10 11:00,20,88\n", "units.pressure", {"units": {"pressure": "kPa"}}),
        ("time,T1,T2,bp\n2026-06-10 11:00,9,20,880\n", "columns.temperature", {"columns": {"temperature": "t2"}}),
        ("time,temp,ch7\n2026-06-10 11:00,20,880\n", "columns.pressure", {"columns": {"pressure": "CH7"}}),
        ("when,temp,bp\n2026-06-10 11:00,20,880\n", "columns", {"columns": {"time": "when"}}),
        ("time,temp,bp\n06/10/2026 11:00,20,880\n", "date_order", {"date_order": "mdy"}),
        ("time,temp,bp\n10/06/26 11:00,20,880\n", "date_order", {"date_order": "dmy"}),
        ("time,temp,bp\n2026-06-10 10:00,20,880\n", "timezone", {"timezone": "Etc/GMT+7"}),
    ],
)
def test_a_doubt_is_flagged_and_names_the_setting_that_decides(table, text, setting, mend):
    weather = table(text)
    assert weather.air_at(SCAN).flags
    assert f"weather.{setting}" in weather.fault
    air = table(text, **mend).air_at(SCAN)
    assert (air.temperature_c, air.pressure_hpa, air.flags) == (pytest.approx(20), pytest.approx(880, abs=0.05), ())


@pytest.mark.parametrize(
    "dates", [("06/10/2026", "06/13/2026"), ("10/06/2026", "11/06/2026"), ("06/10/26", "06/11/26"), ("10.06.2026",) * 2]
)
def test_the_table_itself_can_settle_the_order_of_its_dates(table, dates):
    weather = table(f"Date,Time,Temp,BP\n{dates[0]},11:00,20,880\n{dates[1]},11:59 PM,21,880\n")
    assert weather.air_at(SCAN).temperature_c == 20


def test_a_pressure_reduced_to_sea_level_is_doubted(table):
    weather = table(TOA5.replace("884.6", "1015.2"))
    assert weather.air_at(SCAN).flags == ("pressure_unlike_site",)
    assert "sea level" in weather.fault


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Time, temperature and pressure at the dairy\n\n", "2026 weather\n"]),
    st.sampled_from([str.upper, str.lower]),
    st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%d-%b-%Y %I:%M %p", "%Y-%m-%dT%H:%M-06:00"]),
)
def test_a_table_is_the_same_however_it_was_saved(tmp_path_factory, encoding, style, ending, title, case, spelling):
    separator, decimal = style
    rows = [["Time", "Temp(°C)", "Pressure"]] + [
        [f"{at('2026-06-10 04:00') + timedelta(minutes=n):{spelling}}", f"{n // 10}{decimal}{n % 10}", f"884{decimal}5"]
        for n in range(500)
    ]
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(case(title + ending.join(map(separator.join, rows))).encode(encoding))
    weather = weather_at(path)
    assert [weather.air_at(SCAN + timedelta(minutes=n)) for n in (0, 79)] == [Air(42, 884.5), Air(49.9, 884.5)]


@pytest.mark.parametrize("step_minutes", [1, 10, 30, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_both_passes_through_the_double_hour_keep_their_own_rows(table, step_minutes, direction):
    times = [at("2026-11-01 05:00Z") + timedelta(minutes=n) for n in range(0, 360, step_minutes)]
    rows = [f"{t.astimezone(ZoneInfo('America/Boise')):%F %T},{n / 10},880\n" for n, t in enumerate(times)]
    weather = table(HEADER + "".join(rows[::direction]))
    assert [weather.air_at(t).temperature_c for t in times] == [n / 10 for n in range(len(times))]


def test_a_new_header_within_the_file_changes_the_columns(table):
    weather = table(TOA5 + "time,bp_kPa,temp_F\n2026-06-10 12:00,88,50\n")
    assert [weather.air_at(SCAN + timedelta(hours=h)).temperature_c for h in (0, 1)] == [21.5, 10]


@pytest.mark.parametrize("torn", ["2026-06-10 11:00,2\n", "2026-06-10 11:00,2\0\0\0", "2026-06-10 11:00,2"])
def test_a_row_torn_by_a_power_cut_gives_no_value(table, torn):
    weather = table(f"{HEADER}{torn}2026-06-10 12:00,25.5,880\n")
    assert weather.air_at(SCAN).flags == DEFAULTS


def test_a_growing_table_is_followed_and_a_half_written_row_waits(path):
    path.write_text("time,pressure_hpa,temperature_c\n2026-06-10 10:50,880,20.5\n2026-06-10 11:00,880,2")
    weather = weather_at(path, live=True)
    assert weather.air_at(SCAN).temperature_c == 20.5
    append(path, "1.5\n")
    wait_for(lambda: weather.air_at(SCAN).temperature_c == 21.5)


def test_a_table_read_as_it_grew_gives_the_same_as_one_read_whole(path):
    text = HEADER + minutes(SCAN, 2000)
    path.touch()
    live = weather_at(path, live=True)
    for start in range(0, len(text), 7001):
        append(path, text[start : start + 7001])
        live.air_at(SCAN + timedelta(days=start + 9))
    whole = weather_at(path)
    for n in range(0, 2000, 7):
        scan = SCAN + timedelta(minutes=n)
        assert live.air_at(scan) == whole.air_at(scan) == Air(n / 100, 884.5)


@pytest.mark.parametrize("name", ["met.dat.1", "met.dat.1.backup", "met_2026-06-10.dat", "met.dat-20260610.gz"])
def test_rows_of_a_rotated_table_are_still_found(path, name):
    path.write_text(TOA5)
    live = weather_at(path, live=True)
    assert live.air_at(SCAN).temperature_c == 21.5
    path.with_name(name).write_bytes(gzip.compress(TOA5.encode()) if name.endswith("gz") else TOA5.encode())
    path.write_text(HEADER + "2026-06-11 11:00,5,880\n")
    for weather in (live, weather_at(path)):
        assert [weather.air_at(SCAN + timedelta(days=d)).temperature_c for d in (1, 0)] == [5, 21.5]


def test_another_stations_table_is_not_taken_for_a_rotated_copy(table, path):
    path.with_name("met_2.dat").write_text(TOA5)
    assert table(HEADER).air_at(SCAN).flags == DEFAULTS


def test_daily_files_are_found_by_a_pattern_and_share_their_date_order(tmp_path):
    (tmp_path / "a.csv").write_text(HEADER + "06/10/2026 11:00,20,880\n")
    (tmp_path / "b.csv").write_text(HEADER + "06/13/2026 11:00,23,880\n")
    weather = weather_at(tmp_path / "*.csv")
    assert [weather.air_at(SCAN + timedelta(days=d)).temperature_c for d in (0, 3)] == [20, 23]


def test_a_missing_table_is_a_fault_until_it_appears(path):
    weather = weather_at(path, live=True)
    assert weather.air_at(SCAN).flags == DEFAULTS
    assert "No such file" in weather.fault
    path.write_text(TOA5)
    wait_for(lambda: weather.air_at(SCAN).temperature_c == 21.5)
    assert weather.fault is None


def test_a_table_that_hangs_gives_flagged_defaults_and_recovers(path, monkeypatch):
    monkeypatch.setattr(lookup, "_STALL_S", 0.2)
    os.mkfifo(path)
    weather = weather_at(path, live=True)
    assert weather.air_at(SCAN).flags == DEFAULTS
    assert "hangs" in weather.fault
    assert weather.ready(datetime.now(UTC))
    pipe = path.rename(path.with_name("pipe"))
    path.write_text(TOA5)
    os.close(os.open(pipe, os.O_RDWR))
    wait_for(lambda: weather.air_at(SCAN).temperature_c == 21.5)


def test_a_new_scan_waits_for_the_row_that_is_due_so_that_reprocessing_agrees(path):
    scan = datetime.now(UTC).replace(microsecond=0)
    path.write_text(HEADER + minutes(scan - timedelta(seconds=178), 3))
    weather = weather_at(path, live=True)
    assert not weather.ready(scan)
    assert weather_at(path, live=True, wait_s=0).ready(scan)
    append(path, f"{scan + timedelta(seconds=2)},30,880\n")
    wait_for(lambda: weather.ready(scan))
    assert weather.air_at(scan) == weather_at(path).air_at(scan) == Air(30, 880)


def test_a_new_scan_waits_for_its_mean_only_if_that_is_nearly_due(path):
    scan = datetime.now(UTC).replace(microsecond=0)
    path.write_text("time,AirTC_Avg,BP_mbar_Avg\n" + minutes(scan - timedelta(seconds=165), 3))
    assert weather_at(path, live=True, wait_s=12).ready(scan)
    weather = weather_at(path, live=True, wait_s=300)
    assert not weather.ready(scan)
    append(path, f"{scan + timedelta(seconds=15)},30,880\n")
    wait_for(lambda: weather.ready(scan))
    assert weather.air_at(scan) == weather_at(path).air_at(scan) == Air(30, 880)


def test_a_dead_logger_holds_no_scan_back(table):
    now = datetime.now(UTC)
    assert table(HEADER + minutes(now - timedelta(hours=1), 5), live=True).ready(now)


def test_memory_holds_far_less_than_the_table(path):
    path.write_text(HEADER + minutes(SCAN, 12000))
    tracemalloc.start()
    try:
        weather = weather_at(path)
        assert weather.air_at(SCAN + timedelta(minutes=7000)).temperature_c == 20
        assert tracemalloc.get_traced_memory()[0] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()
