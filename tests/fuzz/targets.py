"""What the fuzzer and the property tests demand for any bytes at all: a sound result or a clear refusal."""

import functools
import math
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from opftird.errors import UnreadableError
from opftird.formats.read import read_bytes
from opftird.formats.table import parse_table, split_lines
from opftird.formats.text_encoding import decode
from opftird.record import Air
from opftird.weather.rows import TableContext
from opftird.weather.settings import FileWeatherSettings
from opftird.weather.tables import LoggerTables


def read_measurements(content):
    try:
        measurements = read_bytes(content, "sample").measurements
    except UnreadableError as refusal:
        message = str(refusal)
    else:
        assert measurements
        for measurement in measurements[:10]:
            assert len(measurement.y) == len(measurement.x) > 0
            assert measurement.y.dtype.kind == "f"
            assert math.isfinite(measurement.first_x)
            assert math.isfinite(measurement.last_x)
        return
    assert message.startswith("sample: ")


def read_table(content):
    try:
        table = parse_table(split_lines(decode(content)), "sample", ["scan", "SF6"])
        assert len(table.numbers("SF6")) == len(table.rows)
    except UnreadableError:
        pass


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


def read_weather(content):
    """Below the lookup's last guard, so that an error shows here and not only as a fault."""
    path = Path(_folder().name, "weather.dat")
    tables = LoggerTables(
        TableContext(FileWeatherSettings(path=path), ZoneInfo("America/Boise"), Air(15, 880)), live=True
    )
    for part in (content[: len(content) // 2], content):
        path.write_bytes(part)
        window = tables.window(0, datetime(2200, 1, 1, tzinfo=UTC).timestamp())
        assert list(window.times_s) == sorted(set(window.times_s))
        assert not (abs(window.values[:, 0]) > 70).any()
        assert not (abs(window.values[:, 1] - 800) > 300).any()


TARGETS = {
    **dict.fromkeys(("spc", "jcamp", "text", "midcol", "scan", "opus", "omnic"), read_measurements),
    "table": read_table,
    "weather": read_weather,
}
