"""What reading a scan and looking up its weather cost, beside one transform: `python -m benchmarks.reading`."""

import tempfile
import time
import tracemalloc
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import scipy.fft

from opftird.formats.read import read_bytes
from opftird.record import Air
from opftird.weather.lookup import open_weather
from opftird.weather.settings import FileWeatherSettings

SCAN = Path(__file__).resolve().parents[2] / "shared/data/campaign/field/op20260610_110005.spc"
START = datetime(2026, 1, 1, tzinfo=UTC)
MINUTES_A_YEAR = 525_600


def seconds_each(work, count):
    started = time.process_time()
    for number in range(count):
        work(number)
    return (time.process_time() - started) / count


def write_year(path):
    with path.open("w") as file:
        file.write('"TIMESTAMP","RECORD","AirTC_Avg","RH","BP_mbar_Avg","WS_ms_Avg","WindDir"\n')
        for n in range(MINUTES_A_YEAR):
            file.write(f'"{START + timedelta(minutes=n):%F %T}",{n},{n % 3000 / 100},40.5,884.6,1.5,245\n')


def main():
    points, content = np.random.default_rng(0).normal(size=262_144), SCAN.read_bytes()
    costs = {
        "one transform": seconds_each(lambda _: scipy.fft.rfft(points), 200),
        "reading a campaign SPC file's bytes": seconds_each(lambda _: read_bytes(content, SCAN.name), 5000),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "met.dat")
        write_year(path)
        weather = open_weather(FileWeatherSettings(path=path), ZoneInfo("Etc/GMT+7"), Air(15, 880), path.parent, False)
        costs["first look at a year of one-minute rows"] = seconds_each(lambda _: weather.air_at(START), 1)
        costs["weather for each scan of a backlog"] = seconds_each(
            lambda n: weather.air_at(START + timedelta(seconds=70 * n)), 50_000
        )
        tracemalloc.start()
        for hour in range(0, 1200, 2):
            weather.air_at(START + timedelta(days=100, hours=hour))
        cached_mb = tracemalloc.get_traced_memory()[0] / 1e6
    for name, seconds in costs.items():
        print(f"{name:42}{seconds * 1e6:12.0f} µs{seconds / costs['one transform']:12.3f} transforms")
    print(f"rows in memory after 50 more days: {cached_mb:.1f} MB")


if __name__ == "__main__":
    main()
