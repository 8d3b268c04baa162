"""The fit as the real command runs it, judged by the independent scorer."""

import csv
import json
import re
import shutil
import statistics

import pytest
from matplotlib.image import imread

from tests.quantify.campaign_scans import assert_scatter_is_the_noise, back_to_back
from tests.running import assert_scores, opftird, rows

TRUTH = "campaign/truth.csv"
QUICK = ("--set=qa.enabled=false",)


@pytest.fixture(scope="module")
def output(data, tmp_path_factory):
    """The site is calibrated on `field`, and then meets `hard`."""
    output = tmp_path_factory.mktemp("fit")
    for folder in ("field", "hard"):
        places = (f"--set=output.directory={output}", f"--set=source.path={data / 'campaign' / folder}")
        opftird("run", "--once", "-c", data / "campaign/fit.yaml", *places, *QUICK)
    return output


def test_the_field_is_measured_within_the_limits_and_honestly(data, output):
    assert_scores(data, output, TRUTH, "field", "NH3=1.5", "CH4=15", "N2O=2.3", "CO=3")


def test_cold_air_a_shifted_laser_and_an_unlisted_gas_stay_within_twice_the_limits(data, output):
    assert_scores(data, output, TRUTH, "hard", "NH3=3", "CH4=30", "N2O=4.6", "CO=6")


def test_the_unlisted_gas_is_named_where_it_is_and_nowhere_else_and_raises_an_alarm(data, output):
    with (data / TRUTH).open(newline="") as file:
        held = {row["file"].split("/")[1]: float(row["MTBE_ppm"]) for row in csv.DictReader(file)}
    named = {row["source"]: row["unexpected"].split("=") for row in rows(output, "accepted") if row["unexpected"]}
    assert {source: (gas, float(ppm)) for source, (gas, ppm) in named.items()} == {
        source: ("MTBE", pytest.approx(ppm, rel=0.05)) for source, ppm in held.items() if ppm
    }
    assert any("MTBE" in row["alarm"] + row["detail"] for row in rows(output, "alarms") if row["event"] == "raised")


def test_the_scatter_in_constant_air_is_the_stated_noise(data, output):
    assert_scatter_is_the_noise(back_to_back(data, output))


def test_a_path_entered_one_way_is_told_by_calibrate_and_the_daily_check_with_neither_standard_listed(data, tmp_path):
    (tmp_path / "scans").mkdir()
    for path in sorted((data / "campaign/back_to_back").iterdir())[:3]:
        shutil.copy(path, tmp_path / "scans")
    site = {
        "site": {"path_length_m": 100, "elevation_m": 1170},
        "source": {"type": "directory", "path": "scans", "settle_s": 0},
        "spectrum": {"stray_light": str(data / "campaign/background/stray_light.spc")},
        "library": str(data / "library"),
        "gases": {"NH3": {"method": "fit"}},
    }
    (tmp_path / "site.yaml").write_text(json.dumps(site))
    said = opftird("calibrate", "-c", tmp_path / "site.yaml").stdout
    assert float(re.search(r"(\d+) m would fit, not 100", said)[1]) == pytest.approx(200, rel=0.05)
    opftird("run", "--once", "-c", tmp_path / "site.yaml")
    (alarm,) = (row for row in rows(tmp_path / "output", "alarms") if row["alarm"] == "qa_standards")
    assert "site.path_length_m" in alarm["detail"]


def test_a_real_instruments_methane_and_nitrous_oxide_have_the_ratio_of_clean_air(data, tmp_path):
    opftird("run", "--once", "-c", data / "real/midac/fit.yaml", f"--set=output.directory={tmp_path}", *QUICK)
    accepted = rows(tmp_path, "accepted")
    assert len(accepted) == 66
    assert statistics.median(float(r["CH4_ppm"]) / float(r["N2O_ppm"]) for r in accepted) == pytest.approx(5.9, rel=0.1)
    assert not any(row["unexpected"] for row in accepted)


def test_inspect_draws_a_column_for_each_window_even_before_calibration(data, tmp_path):
    site = ("-c", data / "campaign/fit.yaml", f"--set=output.directory={tmp_path}")
    opftird("inspect", data / "campaign/hard/op20261219_030005.spc", *site, "--plot", tmp_path / "fit.png")
    height, width, _ = imread(tmp_path / "fit.png").shape
    assert width / height == pytest.approx(3 * 5.5 / 9, rel=0.01)
