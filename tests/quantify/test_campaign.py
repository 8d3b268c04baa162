"""PLS and CLS as the real command runs them, judged by the independent scorer."""

import csv
import functools

import pytest

from opftird.calibration.store import read_summaries
from tests.quantify.campaign_scans import assert_scatter_is_the_noise, back_to_back
from tests.running import assert_scores, opftird, rows

TRUTH = "campaign/truth.csv"
GASES = ("NH3", "CH4", "N2O")
SITES = {
    "pls": ("pls.yaml",),
    "self": ("self.yaml",),
    "chosen": ("pls.yaml", *(f"gases.{gas}.method=null" for gas in GASES)),
    "cls": ("pls.yaml", *(f"gases.{gas}.method=cls" for gas in GASES)),
}


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    """The output of one of the sites, which has worked through `field` and then through `hard`."""

    @functools.cache
    def output_of(site):
        output, (config, *changes) = tmp_path_factory.mktemp(site), SITES[site]
        for folder in ("field", "hard"):
            settings = [*changes, f"output.directory={output}", f"source.path={data / 'campaign' / folder}"]
            settings += ["qa.enabled=false"]
            opftird("run", "--once", "-c", data / "campaign" / config, *(f"--set={one}" for one in settings))
        return output

    return output_of


@pytest.mark.parametrize(
    ("site", "limits"),
    [
        ("pls", "NH3=2 CH4=20 N2O=1.6"),
        ("self", "NH3=2 CH4=20 N2O=2"),
        ("chosen", "NH3=1.2 CH4=10 N2O=1.3"),
        ("cls", ""),
    ],
)
def test_the_field_is_measured_within_the_limits_and_honestly(data, run, site, limits):
    assert_scores(data, run(site), TRUTH, "field", *limits.split())


@pytest.mark.parametrize("site", SITES)
def test_no_value_of_the_hard_scans_is_wrong_without_a_flag(data, run, site):
    assert_scores(data, run(site), TRUTH, "hard")


def test_cold_air_a_shifted_laser_and_an_unlisted_gas_leave_the_chosen_methods_right(data, run):
    assert_scores(data, run("chosen"), TRUTH, "hard", "NH3=3", "CH4=30", "N2O=4.6")


@pytest.mark.parametrize("site", ["pls", "self"])
def test_the_unlisted_gas_is_named_where_it_is_and_nowhere_else(data, run, site):
    with (data / TRUTH).open(newline="") as file:
        held = {row["file"].split("/")[1]: float(row["MTBE_ppm"]) for row in csv.DictReader(file)}
    named = {row["source"]: row["unexpected"].split("=") for row in rows(run(site), "accepted") if row["unexpected"]}
    assert {source: (gas, float(ppm)) for source, (gas, ppm) in named.items()} == {
        source: ("MTBE", pytest.approx(ppm, rel=0.1)) for source, ppm in held.items() if ppm
    }


@pytest.mark.parametrize("site", SITES)
def test_no_unknown_band_is_reported(run, site):
    assert not any(row["unknown_bands"] for row in rows(run(site), "accepted"))


def test_the_scatter_in_constant_air_is_the_stated_noise(data, run):
    assert_scatter_is_the_noise(back_to_back(data, run("pls")))


@pytest.mark.parametrize("error_hpa", [-25, 25])
def test_a_barometer_that_goes_wrong_is_caught_and_overruled(data, run, error_hpa):
    caught = [one for one in back_to_back(data, run("pls"), error_hpa) if "weather_contradicted" in one.flags]
    assert len(caught) >= 14
    assert [one.gases["N2O"].ppm for one in caught] == pytest.approx([0.336] * len(caught), rel=0.02)


def test_the_library_states_each_gas_s_doubt_of_scale(run):
    """N2O's lines all have HITRAN's code 6, and those of NH3 here have none."""
    (summary,) = read_summaries(run("pls"))
    assert [summary["gases"][gas]["scale_percent"] for gas in ("N2O", "NH3")] == [5, None]


def test_the_ammonia_alarm_is_raised_and_cleared(run):
    assert [row["event"] for row in rows(run("pls"), "alarms") if "NH3" in row["alarm"]][:2] == ["raised", "cleared"]


def test_a_site_that_commissions_itself_records_its_scans_and_keeps_them_when_the_folder_changes(data, run):
    (summary,) = read_summaries(run("self"))
    with (data / TRUTH).open(newline="") as file:
        sound = {row["file"] for row in csv.DictReader(file) if row["verdict"] == "accept"}
    assert len(summary["scans"]) >= 50
    assert {f"field/{scan['source']}" for scan in summary["scans"]} <= sound


def test_the_choice_of_method_is_explained(run):
    (summary,) = read_summaries(run("chosen"))
    assert all("PLS" in summary["gases"][gas]["why"] for gas in GASES)


def test_ammonia_is_measured_in_real_single_beams_with_no_background_and_no_weather(data, tmp_path):
    config = data / "real/midac/pls.yaml"
    opftird("run", "--once", "-c", config, "--set", f"output.directory={tmp_path}")
    assert_scores(data, tmp_path, "real/midac/truth.csv", "spiked", "NH3=1.0")
