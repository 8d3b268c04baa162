"""Invented weather, in the forms that loggers and agencies write, for a site in Boise at 15 °C and 880 hPa."""

import csv
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest
import yaml

from opftird.record import Air
from opftird.service.checkup import check_site
from opftird.site.loader import load_site
from opftird.weather.lookup import open_weather
from opftird.weather.settings import FileWeatherSettings
from tests.weather.test_lookup import DEFAULTS, SCAN, at, weather_at

NOW = "2026-06-10 11:00"


@pytest.fixture
def air(tmp_path):
    def read(text, time=SCAN, **settings):
        (tmp_path / "met.dat").write_text(text)
        return weather_at(tmp_path / "met.dat", **settings).air_at(time)

    return read


def test_each_shared_logger_gives_the_expected_values_or_an_allowed_doubt(data):
    with (data / "loggers/expected.csv").open() as file:
        cases = list(csv.DictReader(file))
    assert len(cases) >= 10
    for case in cases:
        settings = FileWeatherSettings(path=data / "loggers" / case["file"], **yaml.safe_load(case["settings"]))
        weather = open_weather(settings, ZoneInfo(case["timezone"]), Air(15, 1013), data, live=False)
        found = weather.air_at(at(case["time_utc"]))
        values = {
            "temperature_c": found.temperature_c if found.temperature_measured else None,
            "pressure_hpa": found.pressure_hpa if found.pressure_measured else None,
            "wind_speed_m_s": found.wind_speed_m_s,
            "wind_from_deg": found.wind_from_deg,
        }
        for key, value in values.items():
            if value is not None or key not in case["may_be_doubted"]:
                assert value == (pytest.approx(float(case[key]), abs=0.05) if case[key] else None), (case, key)


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        *[
            (title, "m/s")
            for title in ("u_star", "ustar", "sigma_w", "Ux_Avg", "SoS", "WS_ms_Max", "Wind Speed (gust)")
        ],
        *[(title, "C") for title in ("Ts_mean", "Leaf_T", "IRT_Avg", "Temp (soil)", "Hi Temp", "Shelter", "T_cpu")],
        *[(title, "kPa") for title in ("e_hmp", "VPD", "Tank_P", "Pressure (sea level)", "pressure_msl", "Suction")],
    ],
)
def test_a_unit_alone_never_makes_another_sensor_the_weather(air, title, unit):
    value = {"m/s": 0.3, "C": 22, "kPa": 88}[unit]
    assert air(f"time,RH,{title}\n,%,{unit}\n{NOW},40,{value}\n") == Air(15, 880, False, False, 40)


@pytest.mark.parametrize(
    ("header", "values", "expected"),
    [
        ("wind_speed,wind_dir", "14.5,240", (None, 240)),
        ("Wind Speed (ft/s),Wind Dir (rad)", "14.5,3.141593", (None, 180)),
        ("Wind Spd (km/h),Wind Dir (10s deg)", "36,24", (10, 240)),
        ('"Wind Speed, mph (LGR S/N: 1)","Wind Direction, ø (LGR S/N: 1)"', "10,240", (4.4704, 240)),
        ("Wind,Speed (kts),Dir\n,,,,,W/m2", "SW,0,240", (0, None)),
        ("wind_speed,wind_dir\n,,,[m+1s-1],[deg_from_north]", "3,240", (3, 240)),
    ],
)
def test_the_wind_needs_a_unit(air, header, values, expected):
    found = air(f"time,temp_c,bp_hPa,{header}\n{NOW},20,880,{values}\n")
    assert (found.wind_speed_m_s, found.wind_from_deg, found.flags) == (*expected, ())


@pytest.mark.parametrize(
    ("header", "values", "temperature_c", "flag"),
    [
        ("temp,bp", "20.5,25.99", 15, "default_temperature"),
        ("temp,bp,Rain (in)", "20.5,880,0", 15, "default_temperature"),
        ("temp,bp,Dew Point (°F)", "20.5,880,12", 15, "default_temperature"),
        ("temp,bp", "36.6,---", 15, "default_temperature"),
        ("temp (0.1 C),bp", "35,880", 15, "default_temperature"),
        ("temp,bp", "36.6,880", 36.6, "assumed_celsius"),
        ("temp,rh", "20.5,40", 20.5, "assumed_celsius"),
        ("TA,PA,SW_IN", "20.5,88,400", 20.5, None),
        ("TA_F,PA_F", "20.5,88", 20.5, None),
        ('"Temp (°F, 10 min)",bp', "68,880", 20, None),
        ("Temp (Â°F),bp", "68,880", 20, None),
    ],
)
def test_a_temperature_that_may_be_in_fahrenheit_never_passes_without_a_flag(air, header, values, temperature_c, flag):
    found = air(f"time,{header}\n{NOW},{values}\n")
    assert (found.temperature_c, set(found.flags) - {"default_pressure"}) == (temperature_c, {flag} - {None})


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ('"Date Time, GMT-07:00"', "06/10/2026 10:00:00 AM"),
        ("Date Time - GMT +05:30", "2026-06-10 22:30"),
        ("Read time (UTC+2)", "2026-06-10 19:00"),
        ("time_utc−3", "2026-06-10 14:00"),
        ("timestamp_utc_plus_1", "2026-06-10 18:00"),
        ("Time (+0100)", "2026-06-10 18:00"),
        ("Time [UTC+5.5]", "2026-06-10 22:30"),
        ("Date-Time (MST)", "2026-06-10 10:00"),
        ("Date/Time (LST)", "2026-06-10 10:00"),
        ("Zeit (MESZ)", "10.06.2026 19:00"),
        ("Time (Europe/Helsinki)", "2026-06-10 20:00"),
        ("Time zone: GMT-5\ntime", "2026-06-10 12:00"),
        ("utc_offset_seconds,timezone\n7200,Europe/Berlin\n\ntime", "2026-06-10T19:00"),
        ("time", "2026-06-10 13:00 EDT"),
        ("Date,Time (UTC+2)", "2026-06-10,19:00"),
        ("Date,Time", "6/10/2026,11:00a"),
        ("Time,DateUTC", "2026-06-10 11:00,2026-06-10 17:00"),
        ("UTC", "2026-06-10 17:00"),
    ],
)
def test_the_tables_own_time_zone_counts(air, header, stamp):
    order = {"date_order": "mdy"} if "/2026" in stamp else {}
    assert air(f"{header},temp_c,bp_hPa\n{stamp},20,880\n", max_age_s=60, **order) == Air(20, 880)


def test_a_zone_with_several_meanings_needs_the_setting(air):
    text = f"Time (CST),temp_c,bp_hPa\n{NOW},20,880\n"
    assert air(text).flags == DEFAULTS
    assert air(text, timezone="Etc/GMT+6") == Air(20, 880)


@pytest.mark.parametrize("header", ["date_time,time", "timestamp,datetime", "time,obs_time", "Date,Time"])
def test_a_constant_column_never_wins_over_the_real_time(air, header):
    rows = "".join(f"{NOW},2026-06-10 11:0{n},2{n},880\n" for n in range(4))
    text = f"{header},temp_c,bp_hPa\n{rows}"
    assert [air(text, SCAN + timedelta(minutes=n)).temperature_c for n in (0, 2)] == [20, 22]


def test_a_table_whose_only_time_stands_still_is_not_used(air):
    assert air("time,offset,temp_c,bp\n" + "".join(f"{NOW},{n},2{n},880\n" for n in range(4))).flags == DEFAULTS


@pytest.mark.parametrize(
    "header",
    [
        "\t\tHi\tTemp\tIn\t\nDate\tTime\tTemp\tOut\tTemp\tBar",
        "Date\tTime\tTemp\tTemp\tTemp\tBar\n\t\tHi\tOut\tIn\t",
        "\t\tSoil\tAir\tLogger\tStation\nDate\tTime\tTemperature\tTemperature\tTemperature\tPressure\n\t\tC\tC\tC\thPa",
        "\t\tgroup\tsensors\t\t\nDate\tTime\tx\tair_temperature\ty\tair_pressure",
        "Date\tTime\tAirTC\tAirTC\tPTemp\tBP\nTS\tTS\t\t\t\t\n\t\tMax\tSmp\tSmp\tSmp",
        "Date\tTime\tx\tTemp\ty\tBar\n\t\tSN1\tSN2\tSN3\tSN4",
        "\t\tLeaf\tMast\tx\t\nDate\tTime\tTemperature\tTemperature\ty\tBar",
        "Dairy\t\t\t\t\t\nDate\tTime\tx\tTemp\ty\tBar",
    ],
)
def test_a_header_may_have_several_rows(air, header):
    assert air(f"{header}\n2026-06-10\t11:00\t25\t20\t29\t880\n") == Air(20, 880)


@pytest.mark.parametrize("summary", ["11:00,SOD,17,881", "11:00,x,,", "11:00,x,17,", "11:00,x,-9999,M", "11:00:04,x,,"])
def test_a_summary_row_never_hides_a_reading(air, summary):
    assert air(f"time,type,temp_c,bp_hPa\n{NOW},FM-15,20,880\n2026-06-10 {summary}\n") == Air(20, 880)


def test_titles_of_several_words_are_not_split_at_their_blanks(air):
    assert air(f"Timestamps, Air Temperature, Pressure Sensor (kPa), Speed Fan\n{NOW},20,88,3\n") == Air(20, 880)


def hourly(header, hours=(8, 9, 10, 13, 14)):
    return f"{header}\n" + "".join(f"2026-06-10 {hour:02}:00,{hour},880\n" for hour in hours)


@pytest.mark.parametrize(
    ("header", "settings", "temperature_c"),
    [
        ("time,AirTC_Avg,BP", {}, 10),
        ("time,AirTC,BP\nTS,,\n,Avg,Smp", {}, 10),
        ("time,Mean Temp (C),BP", {}, 10),
        ("TIMESTAMP_END,TA,BP", {}, 10),
        ("time,AirTC,BP", {"time_marks": "end"}, 10),
        ("TIMESTAMP_START,AirTC_Avg,BP", {}, 9),
        ("time,AirTC_Avg,BP", {"time_marks": "start"}, 9),
    ],
)
@pytest.mark.parametrize("minute", ["01", "55"])
def test_a_scan_gets_the_mean_that_covers_it(air, header, settings, temperature_c, minute):
    assert air(hourly(header), at(f"2026-06-10 09:{minute}-06:00"), **settings) == Air(temperature_c, 880)


@pytest.mark.parametrize(
    ("clock", "temperature_c", "flags"),
    [
        ("10:25", 10, ("weather_mean_missing",)),
        ("11:30", 15, DEFAULTS),
        ("12:10", 13, ()),
        ("14:25", 14, ("weather_mean_missing",)),
    ],
)
def test_a_mean_that_is_lost_or_has_not_come_is_flagged(air, clock, temperature_c, flags):
    found = air(hourly("time,AirTC_Avg,BP"), at(f"2026-06-10 {clock}-06:00"))
    assert (found.temperature_c, found.flags) == (temperature_c, flags)


def test_check_shows_each_column_its_unit_and_the_newest_row(tmp_path):
    (tmp_path / "scans").mkdir()
    (tmp_path / "site.yaml").write_text("source: {path: scans}\nweather: {path: met.csv}\noutput: {directory: out}\n")
    (tmp_path / "met.csv").write_text(
        "Time (UTC+2),AirTF_Avg,Bar,Wind Speed\n2026-06-10 11:00,50,29.9,3\n2026-06-10 10:00,40,29.8,4\n"
    )
    lines = [
        f"{grade} {text}"
        for topic, (grade, text) in check_site(load_site(tmp_path / "site.yaml"))
        if topic == "weather"
    ]
    assert "'2026-06-10 11:00' in 'Time (UTC+2)', read as 2026-06-10T09:00:00Z" in lines[1]
    assert lines[2:4] == [
        "ok temperature: column 'AirTF_Avg' in °F has '50', read as 10 °C.",
        "ok pressure: column 'Bar' in inHg has '29.9', read as 1012.53 hPa.",
    ]
    assert lines[5].startswith("warning wind speed: left empty")
    assert lines[5].endswith("Set weather.units.wind_speed.")


def test_check_names_the_unit_that_a_station_of_plain_values_is_taken_to_send(tmp_path):
    station = "{type: serial, port: x, format: delimited, fields: [temperature, wind_speed], units: {temperature: F}}"
    (tmp_path / "site.yaml").write_text(f"source: {{path: .}}\nweather: {station}\noutput: {{directory: out}}\n")
    checks = [check for topic, check in check_site(load_site(tmp_path / "site.yaml")) if topic == "weather"]
    assert checks[1:] == [("warning", "the wind_speed is taken to be in m/s. Set weather.units.wind_speed.")]
