"""A site that is calibrated in winter and then left alone, and measured gas, as the real command runs them."""

import csv
import functools
from dataclasses import replace
from statistics import median

import pytest

from opftird.calibration.store import load_calibration, read_summaries
from opftird.scans import open_site_weather, preparation_for, read_scans
from opftird.site.loader import load_site
from opftird.spectra.prepare import prepare
from tests.running import assert_scores, opftird, rows

TRUTH = "seasons/truth.csv"
GASES = ("NH3", "CH4", "N2O", "CO")
POOL = (
    "normal spring humid fog ice sunny_sensor two_temperatures flicker hum solvent_mixture dirty_window new_fringes "
    "misaligned other_gain"
)


def truth_of(path):
    with path.open(newline="") as file:
        return {row["file"].split("/")[1]: row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def year(data, tmp_path_factory):
    @functools.cache
    def output_of(method):
        output = tmp_path_factory.mktemp(method)
        site = ["-c", data / "seasons/site.yaml", f"--set=output.directory={output}", "--set=qa.enabled=false"]
        site += [f"--set=gases.{gas}.method={method}" for gas in GASES]
        opftird("calibrate", *site, f"--set=source.path={data / 'seasons/winter'}")
        opftird("run", "--once", *site)
        return output

    return output_of


@pytest.fixture(scope="module")
def cases(data, year):
    """The rows of the site with `method: pls`, by case."""
    truth, found = truth_of(data / TRUTH), {}
    for row in rows(year("pls"), "accepted"):
        found.setdefault(truth[row["source"]]["case"], []).append(row)
    return found


def test_a_year_of_weather_and_wear_is_measured_within_the_limits_and_honestly(data, year):
    assert_scores(data, year("null"), TRUTH, "year", "NH3=1.3", "CH4=12", "N2O=2", "CO=3.3", "--pool", *POOL.split())


@pytest.mark.parametrize("method", ["pls", "fit"])
def test_no_value_of_either_method_is_wrong_without_a_flag(data, year, method):
    assert_scores(data, year(method), TRUTH, "year")


@pytest.mark.parametrize(
    ("flag", "causes", "column", "least"),
    [
        ("hum", {"hum"}, "hum_percent", 1),
        ("new_fringes", {"new_fringes"}, "fringe_percent", 0.05),
        ("line_shape_changed", {"misaligned"}, "line_width_percent", 100.5),
        # A flickering beam throws light into the opaque band too.
        ("stray_light_changed", {"dirty_window", "other_gain", "flicker"}, "stray_light_scale", 0.45),
    ],
)
def test_each_kind_of_wear_is_named_and_measured_where_it_is(cases, flag, causes, column, least):
    flagged = {case: [flag in row["flags"].split() for row in own] for case, own in cases.items()}
    assert {case for case, own in flagged.items() if any(own)} <= causes
    for case in causes - {"flicker"}:
        assert all(flagged[case])
        assert all(float(row[column]) > least for row in cases[case])


def test_a_thermometer_that_is_overruled_leaves_the_true_air_in_the_record(data, cases):
    truth = truth_of(data / TRUTH)
    overruled = [row for row in cases["sunny_sensor"] if "weather_contradicted" in row["flags"]]
    assert overruled
    for row in overruled:
        assert float(row["temperature_c"]) == pytest.approx(float(truth[row["source"]]["temperature_c"]), abs=1)


@pytest.fixture(scope="module")
def winter(data, year):
    """Measure some scans of the winter by PLS, at another gain or in other air. Each comes with its truth."""
    site, truth = load_site(data / "seasons/site.yaml"), truth_of(data / TRUTH)
    calibration = load_calibration(year("pls"), read_summaries(year("pls"))[-1])
    preparation, weather = preparation_for(site), open_site_weather(site)
    scans = [(scan, weather.air_at(scan.time_utc)) for scan in list(read_scans(site, data / "seasons/winter"))[::3]]

    def measure(gain=1, **air):
        for scan, station in scans:
            spectrum = prepare(preparation, replace(scan, y=gain * scan.y))
            yield calibration.measure(spectrum, replace(station, **air)), truth[scan.source]

    return measure


def test_a_tripled_gain_changes_no_value(winter):
    found = list(winter(gain=3))
    assert median(one.diagnostics["stray_light_scale"] for one, _ in found) == pytest.approx(3, rel=0.05)
    for findings, true in found:
        ammonia = findings.gases["NH3"]
        assert (ammonia.ppm, ammonia.method) == (pytest.approx(float(true["NH3_ppm"]), rel=0.005, abs=0.003), "pls")
        assert not ammonia.doubted


def test_a_stated_pressure_that_the_lines_contradict_is_kept_and_flags_the_values(winter):
    for findings, _ in winter(pressure_hpa=960, pressure_measured=False):
        assert findings.air.pressure_hpa == 960
        assert all("weather_contradicted" in value.flags for value in findings.gases.values())


def test_without_any_weather_the_record_has_the_air_that_the_values_are_for(winter):
    unknown = {"temperature_measured": False, "pressure_measured": False, "pressure_stated": False}
    for findings, true in winter(temperature_c=15, pressure_hpa=1013.25, **unknown):
        assert findings.air.temperature_c == pytest.approx(float(true["temperature_c"]), abs=4)
        assert findings.air.pressure_hpa == pytest.approx(float(true["pressure_hpa"]), abs=20)
        assert {"fitted_temperature", "fitted_pressure"} <= set(findings.flags)


def test_measured_gas_is_read_within_4_percent_at_a_site_with_no_barometer(data, tmp_path):
    opftird("run", "--once", "-c", data / "real/cell/site.yaml", f"--set=output.directory={tmp_path}")
    truth, accepted = truth_of(data / "real/cell/truth.csv"), rows(tmp_path, "accepted")
    assert len(accepted) == 8
    for row in accepted:
        for column in ("NH3_ppm", "CH4_ppm"):
            assert float(row[column]) == pytest.approx(float(truth[row["source"]][column]), rel=0.04)
        assert (row["pressure_hpa"], row["NH3_flags"], row["CH4_flags"]) == ("1013", "", "")
