"""A small simulated site, which calibrates in a few seconds. It proves plumbing, never accuracy."""

from datetime import UTC, datetime, timedelta

from opftird.formats.spc import write_spc
from opftird.record import format_time
from opftird.simulator.directory import scan_file
from opftird.simulator.instrument import Spectrometer, simulate_scan
from opftird.simulator.library import write_library

SPECTROMETER = Spectrometer(points=16_384)
START = datetime(2026, 6, 1, tzinfo=UTC)
SETTINGS = """\
site: {path_length_m: 200}
source: {type: directory, path: scans, settle_s: 0}
weather: {type: file, path: weather.csv}
calibration: {pristine: pristine}
gases:
  NH3: {method: pls, max_ppm: 1.0, alarm_ppm: 0.5}
"""


def temperature_c(hour):
    return 10.0 + 2 * (hour % 6)


def scan_at(hour, fault=None, spectrometer=SPECTROMETER, **ppm):
    ppm = {"H2O": 6_000 + 6_000 * (hour * 0.618 % 1), **ppm}
    return simulate_scan(spectrometer, ppm, fault=fault, seed=hour, temperature_c=temperature_c(hour))


def add_scan(folder, hour, fault=None, **ppm):
    name, content = scan_file(scan_at(hour, fault, **ppm), START + timedelta(hours=hour))
    (folder / name).write_bytes(content)
    return folder / name


def write_weather(folder, hours, warmer_c=0.0):
    rows = [f"{format_time(START + timedelta(hours=h))},{temperature_c(h) + warmer_c},1013.25\n" for h in hours]
    (folder / "weather.csv").write_text("".join(["time_utc,temperature_c,pressure_hpa\n", *rows]))


def write_small_site(folder, settings=SETTINGS):
    """Twelve pristine scans, of which the third is spoilt, and an empty source folder."""
    write_library(folder / "library")
    for name in ("pristine", "scans"):
        (folder / name).mkdir()
    for hour in range(12):
        add_scan(folder / "pristine", hour, "noise" if hour == 2 else None)
    (folder / "short.spc").write_bytes(write_spc(simulate_scan(Spectrometer(points=SPECTROMETER.points, path_m=4))))
    write_weather(folder, range(60))
    (folder / "site.yaml").write_text(settings)
    return folder / "site.yaml"
