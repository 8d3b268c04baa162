import contextlib
import functools
import operator
from datetime import UTC, datetime

import pytest

from opftird.record import Air
from opftird.weather.lookup import open_weather
from opftird.weather.serial import StationLogger, parse_line
from opftird.weather.settings import SerialWeatherSettings
from tests.running import wait_for
from tests.sources.wired import answering

DEFAULT = Air(15, 900, False, False)


def station(port="x", **more):
    return SerialWeatherSettings(type="serial", port=str(port), **more)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def read(line, **settings):
    return {reading.quantity: reading.value for reading in parse_line(line, station(**settings))}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("$WIMWV,39,R,1.3,M,A*06", {"wind_direction": 39, "wind_speed": 1.3}),
        ("$WIMWV,045,R,011.63,N,A*09", {"wind_direction": 45, "wind_speed": 5.983}),
        ("$IIMWV,179.0,R,36,K,A", {"wind_direction": 179, "wind_speed": 10}),
        ("$WIMWV,39,R,7.3,M,A*06", {}),
        (sentence("WIMWV,39,R,1.3,M,V"), {}),
        (
            sentence("WIMDA,26.0120,I,0.8809,B,-3.5,C,9.0,C,41.0,,-14.0,C,271.5,T,258.0,M,5.8,N,3.0,M"),
            {"pressure": 880.87, "temperature": -3.5, "humidity": 41, "wind_direction": 271.5, "wind_speed": 3},
        ),
        (sentence("WIMDA,26.0,I,0.8809,B,,,,,,,,,,,,,,,,"), {"pressure": 880.9}),
        (
            sentence("WIXDR,C,+023.0,C,TEMP,P,1.0199,B,PRESS,H,039.6,P,RH"),
            {"temperature": 23, "pressure": 1019.9, "humidity": 39.6},
        ),
        (sentence("WIXDR,C,50.0,F,0,C,31.0,C,1,C,44.0,C,2,P,881.2,H,0"), {"temperature": 10, "pressure": 881.2}),
        (sentence("YXXDR,C,-9.0,C,WCHR,C,8.0,C,ENV_WATER_T,C,2.0,C,DewPoint,P,88000,P,STNP"), {"pressure": 880}),
        (
            sentence("WIXDR,A,302,D,0,A,320,D,1,A,330,D,2,S,0.1,M,0,S,0.4,M,1,S,0.9,M,2"),
            {"wind_direction": 320, "wind_speed": 0.4},
        ),
        (
            sentence("WIXDR,A,034,D,1,S,36,K,1,C,17.3,C,0"),
            {"wind_direction": 34, "wind_speed": 10, "temperature": 17.3},
        ),
        (sentence("WIXDR,S,1,M,1,S,2,M,2,S,3,M,3"), {"wind_speed": 2}),
        (sentence("WIXDR,A,302,D,0,A,330,D,2,S,0.9,M,2,S,0.4,#,1,A,2.9,D,PITCH"), {}),
        (sentence("WIXDR,C,-999,C,TempAir"), {}),
        (sentence("GPGGA,170005,,,,,0"), {}),
    ],
)
def test_nmea_sentences_give_the_air_and_nothing_else(line, expected):
    assert read(line) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("line", "delimiter", "expected"),
    [
        ("7,50.0,88.1", ",", {"temperature": 10, "pressure": 881}),
        ("7; 50,0; 88,1;", ";", {"temperature": 10, "pressure": 881}),
        ("  7   50.0  88.1", " ", {"temperature": 10, "pressure": 881}),
        ('7,"NAN",88.1', ",", {"pressure": 881}),
        ("7,50,0,88,1", ",", {}),
        ("50.0,88.1", ",", {}),
    ],
)
def test_delimited_lines_count_only_with_every_value_in_its_place(line, delimiter, expected):
    layout = {"fields": ["skip", "temperature", "pressure"], "units": {"temperature": "F", "pressure": "kPa"}}
    assert read(line, format="delimited", delimiter=delimiter, **layout) == expected


class Station:
    polls, broken = 0, False

    def __init__(self, *bodies):
        self.lines = [sentence(body).encode() for body in bodies]

    def receive(self, received):
        return self.lines


def test_readings_outlast_an_outage_and_are_found_again_without_the_station(tmp_path):
    link, at_sea_level = tmp_path / "tty", "WIMDA,,,1.0132,B,4.5,C,,,,,,,,,,,,,,"
    lines = Station(at_sea_level, "YXXDR,P,0.881,B,STNP", "WIMWV,350,R,2,M,A", "WIMWV,10,R,2,M,A")
    with contextlib.closing(open_weather(station(link), UTC, DEFAULT, tmp_path, True)) as weather:
        assert weather.air_at(datetime.now(UTC)).flags
        wait_for(lambda: "no such port" in (weather.fault or ""))
        with answering(lines, link):
            wait_for(lambda: not weather.air_at(datetime.now(UTC)).flags)
    with contextlib.closing(open_weather(station(link), UTC, DEFAULT, tmp_path, False)) as later:
        air = later.air_at(datetime.now(UTC))
    assert (air.temperature_c, air.pressure_hpa, air.wind_speed_m_s) == (4.5, 881, 2)
    assert min(air.wind_from_deg, 360 - air.wind_from_deg) < 3


def test_a_row_torn_by_a_power_cut_is_dropped(tmp_path):
    table = tmp_path / f"{datetime.now(UTC):%Y-%m-%d}.csv"
    table.write_bytes(b"time_utc,temperature_c\n2026-06-10T17:00:05Z,1\0\0")
    with (
        answering(Station("WIXDR,C,12.5,C,0"), tmp_path / "tty"),
        contextlib.closing(StationLogger(station(tmp_path / "tty"), tmp_path)),
    ):
        wait_for(lambda: b"12.50" in table.read_bytes())
    assert [line[20:] for line in table.read_text().splitlines()[1:2]] == [",12.50,,,,"]


def test_lines_that_make_no_sense_are_shown(tmp_path):
    settings = station(tmp_path / "tty", format="delimited", fields=["temperature"])
    with (
        answering(Station("WIXDR,C,12.5,C,0"), tmp_path / "tty"),
        contextlib.closing(StationLogger(settings, tmp_path)) as logger,
    ):
        assert "$WIXDR" in wait_for(lambda: logger.fault)
