import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import spearmanr

from opftird.calibration.history import BackgroundEntry, change_history
from opftird.cli.main import main
from opftird.record import AlarmEvent, format_time
from opftird.web.report.review import follows_water, rank_correlation
from tests.outputs.planted import START, plant, record_at, rejected_at

MINUTES = np.arange(240)
HUMIDITY = 50 + 30 * np.sin(MINUTES / 15)
NOISE = np.random.default_rng(5).normal(0, 0.002, (3, len(MINUTES)))
CLEAN = {"NH3": NOISE[0], "CH4": 2 + NOISE[1], "N2O": 0.338 + NOISE[2]}
SPELL = (MINUTES >= 100) & (MINUTES < 130)


def checked(minute, value=0.001, status="ok"):
    time = format_time(START + timedelta(minutes=minute))
    cells = [time, "noise", "988", str(value), "absorbance", "0.001", "", "0.003", status, "noise 988 is high."]
    columns = ["time_utc", "check", "subject", "value", "unit", "usual", "low_limit", "high_limit", "status", "detail"]
    return [dict(zip(columns, cells, strict=True))]


def air(**added):
    amounts = {gas: ppm + added.get(gas, 0) for gas, ppm in CLEAN.items()}
    return [record_at(int(m), humidity=HUMIDITY[m], **{gas: ppm[m] for gas, ppm in amounts.items()}) for m in MINUTES]


def report(config, *arguments):
    """The warnings that it printed, and its text with a bar between elements."""
    done = CliRunner().invoke(main, ["report", "-c", str(config), "-o", str(config.parent), *arguments])
    assert done.exit_code == 0, (done.output, done.exception)
    (path,) = config.parent.glob("dairy-*-report.html")
    assert str(path) in done.output
    return re.findall("warning: (.*)", done.output), re.sub("(<[^>]*>)+", "|", path.read_text())


@pytest.mark.parametrize(
    ("added", "warnings"),
    [
        ({}, []),
        ({"NH3": 0.4 * (MINUTES % 7 == 0), "CH4": 3.0 * SPELL, "N2O": 0.06 * (MINUTES % 3 == 0)}, []),
        ({"NH3": 2e-4 * HUMIDITY}, ["NH3 follows the water."]),
        ({"CH4": -1e-3 * HUMIDITY}, ["CH4 follows the water."]),
        ({"NH3": -0.0025}, ["NH3 stays negative."]),
        ({"NH3": -0.02 * SPELL}, ["NH3 stays negative."]),
        ({"CH4": -0.4 * SPELL}, ["CH4 falls under 1.7 ppm."]),
        ({"N2O": 0.05}, ["N2O stays over 0.3718 ppm."]),
    ],
)
def test_the_review_finds_each_planted_fault_and_no_other(tmp_path, added, warnings):
    assert report(plant(tmp_path, air(**added), qa=[checked(200)]))[0] == warnings


def test_the_review_knows_its_gases_by_any_name(tmp_path):
    ppm = {"methane": 1.5 + NOISE[1], "nitrous_oxide": 0.4 + NOISE[2], "water": 230 * HUMIDITY}
    records = [record_at(int(m), humidity=None, **{gas: own[m] for gas, own in ppm.items()}) for m in MINUTES]
    warnings, _ = report(plant(tmp_path, records, qa=[checked(200)], gases=list(ppm)))
    assert warnings == ["methane falls under 1.7 ppm.", "nitrous_oxide stays over 0.3718 ppm."]


def test_the_correlation_is_spearmans_with_ties_and_gaps():
    one, other = np.round(NOISE[0], 3), NOISE[0] + NOISE[1]
    one[::9] = np.nan
    assert rank_correlation(one, other).r == pytest.approx(spearmanr(one, other, nan_policy="omit").statistic)


def test_dilution_by_water_is_no_fault():
    water_ppm = 300 * HUMIDITY
    assert not follows_water((2 + NOISE[0] / 10) * (1 - water_ppm / 1e6), np.full(240, 0.0002), water_ppm)


def test_what_could_not_be_reviewed_is_a_warning(tmp_path):
    records = [record_at(minute, humidity=None, NH3=0.1) for minute in range(30)]
    assert report(plant(tmp_path, records, gases=["NH3", "CO"]))[0] == [
        "Not reviewed: CO.",
        "Not compared with the water: NH3.",
        "No automatic quality control falls in this period.",
    ]


def test_the_counts_are_those_of_the_period_and_leave_out_a_cell(tmp_path):
    ambient = [record_at(minute, NH3=0.001 * (minute - 58)) for minute in range(50, 88)]
    cell = [record_at(minute, flags=("maintenance", "qa_cell"), NH3=50) for minute in range(88, 94)]
    rejected = [rejected_at(94, "noise", "spike"), rejected_at(95, "spike")]
    times = {"raised": START, "cleared": START + timedelta(minutes=87, seconds=55)}
    events = [AlarmEvent(time, "NH3_high", event, "a plume") for event, time in times.items()]
    config = plant(tmp_path, ambient + cell + rejected, events, [checked(60), checked(80, 0.009, "breach")])
    warnings, text = report(config, "--start=2026-06-11T00:00", "--end=2026-06-11T01:00")
    assert warnings == ["The control of noise was out of its limits."]
    for cells in (
        "NH3|30|0.0145|0.0145|0.02755|0|0.029|",
        "2026-06-11|30|6|2|50.0%",
        "spike|2|noise|1",
        "2026-06-11 00:37|2026-06-11 01:00|0.382",
        "noise 988|2|1|0.009|absorbance|0.001|–|0.003",
        "NH3|0.006|",
        "NH3_high|1|0.5|0.5",
        "2026-06-11 00:00|2026-06-11 00:35|36",
    ):
        assert cells in text


def test_only_the_background_behind_the_periods_calibration_is_listed(tmp_path):
    config = plant(tmp_path, air())
    for day, name in enumerate(["older.spc", "used.spc", "newer.spc"]):
        entry = BackgroundEntry(name, name, "short_path", None, START + timedelta(2 * day - 3))
        change_history(tmp_path / "output", lambda history, entry=entry: history.with_background(entry))
    (tmp_path / "output/calibration").mkdir()
    (tmp_path / "output/calibration/abc123.json").write_text(
        '{"version": 1, "number": 1, "identity": "abc123", "made_utc": "2026-06-10T00:00:00Z", "inputs": {},'
        ' "gases": {"NH3": {"method": "pls"}}, "scans": []}'
    )
    text = report(config)[1]
    assert "abc123|2026-06-10 00:00|NH3 by pls" in text
    assert re.findall(r"\w+\.spc", text) == ["used.spc"]


@pytest.mark.parametrize(
    ("records", "period", "warning"),
    [
        ([], [], "There are no records in this period."),
        (air(), ["--start=2030-01"], "There are no records in this period."),
        (air(), ["--end=2020-01"], "There are no records in this period."),
        ([rejected_at(0, "noise")], [], "There are no accepted records in this period."),
        ([record_at(0, NH3=0.1)], [], "Not reviewed: NH3."),
        ([replace(record_at(0, NH3=None), nli=None, centerburst_v=None, air=None)], [], "Not reviewed: NH3."),
        ([record_at(-29_000_000, NH3=0.1), record_at(0, NH3=0.1)], [], "Not reviewed: NH3."),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_period_with_little_or_nothing_gets_a_report_that_says_so(tmp_path, records, period, warning):
    warnings, text = report(plant(tmp_path, records), *period)
    assert warnings[0] == warning
    assert "nan" not in re.findall(r"\w+", text)
