"""The procedures on the simulated campaign, whose forward model shares nothing with the product."""

import csv

import numpy as np
import pytest

from opftird.calibration.backgrounds import load_water_references
from opftird.qa.scans import load_scans
from opftird.site.loader import load_site
from opftird.spectra.prepare import absorbance
from opftird.spectra.water import subtract_water
from tests.qa.bench import FINE, lorentz_depth, qa, run, with_gas

AMMONIA_ONLY = ["--set", "gases={NH3: {method: pls, max_ppm: 1}}", "--set", "calibration.max_scans=12"]


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    return tmp_path_factory.mktemp("output")


@pytest.fixture(scope="module")
def campaign_qa(data, output):
    def call(procedure, *arguments):
        return qa(procedure, data / "campaign/pls.yaml", "--set", f"output.directory={output}", *arguments)

    return call


@pytest.fixture(scope="module")
def series(data):
    return sorted((data / "campaign/back_to_back").iterdir())


@pytest.fixture(scope="module")
def with_cell(data, series, tmp_path_factory):
    """Copies of the series with so many ppm·m of NH3 in the beam of each."""
    depth = lorentz_depth(data / "library/NH3.par", FINE, 1, 886, 18)

    def copies(columns_ppm_m):
        folder = tmp_path_factory.mktemp("cell")
        return [
            with_gas(path, folder / path.name, ppm_m * depth)
            for path, ppm_m in zip(series, columns_ppm_m, strict=False)
        ]

    return copies


def truth(data, column, paths):
    with (data / "campaign/truth.csv").open() as file:
        values = {row["file"].partition("/")[2]: row[column] for row in csv.DictReader(file)}
    return [float(values[path.name]) for path in paths]


def test_the_noise_between_the_first_two_scans(campaign_qa, series):
    noises = [region["rms_absorbance"] for region in campaign_qa("noise", *series[:2])["regions"]]
    assert noises == pytest.approx([3.7e-4, 5.3e-4, 3.6e-3], rel=0.25)


def test_the_width_of_the_line_at_1149(campaign_qa, series):
    widths = {line["wavenumber"]: line["fwhm_wavenumber"] for line in campaign_qa("resolution", series[0])["lines"]}
    assert widths[1149.46] == pytest.approx(0.85, rel=0.1)


def test_the_detection_limit_of_ammonia(campaign_qa, series):
    result = campaign_qa("detection-limit", *AMMONIA_ONLY, *series)
    assert 0.001 < result["gases"]["NH3"]["detection_limit_ppm"] < 0.006
    assert result["warnings"] == []


def test_the_detection_limit_is_three_deviations_of_planted_steps(campaign_qa, with_cell):
    columns = np.random.default_rng(0).uniform(0, 12, 8)
    result = campaign_qa("detection-limit", *AMMONIA_ONLY, *with_cell(columns))
    assert result["gases"]["NH3"]["detection_limit_ppm_m"] == pytest.approx(3 * np.diff(columns).std(ddof=1), rel=0.1)
    assert "TO-16 asks for 16 scans" in result["warnings"][0]


def test_precision_is_the_planted_scatter_of_a_cell(campaign_qa, with_cell):
    columns = 30 * (1 + 0.06 * np.random.default_rng(1).standard_normal(15))
    result = campaign_qa("precision", *AMMONIA_ONLY, *with_cell(columns))["gases"]["NH3"]
    assert result["relative_sd_percent"] == pytest.approx(100 * columns.std(ddof=1) / columns.mean(), rel=0.1)


def test_accuracy_shows_a_cylinder_that_holds_four_fifths_of_its_label(campaign_qa, with_cell):
    ambient = np.linspace(2, 6, 15)
    files = with_cell(ambient + np.tile([0, 0.8 * 200 * 0.15, 0], 5))
    result = campaign_qa("accuracy", *AMMONIA_ONLY, "--cell", "nh3=200", "--cell-length-m", 0.15, *files)
    assert result["gases"]["NH3"]["accuracy_percent"] == pytest.approx(80, abs=4)
    assert (result["gases"]["NH3"]["readings"], result["passed"]) == (5, False)


def test_accuracy_refuses_scans_in_which_no_cell_shows(data, output, series):
    options = ["--set", f"output.directory={output}", *AMMONIA_ONLY, "--cell", "NH3=200", "--cell-length-m", 0.15]
    assert (
        "cell filled" in run("qa", "accuracy", "-c", data / "campaign/pls.yaml", *options, *series, exit_code=1).stderr
    )


def test_water_is_the_truth_and_a_sensor_that_reads_low_is_found(data, campaign_qa, tmp_path):
    files = sorted((data / "campaign/pristine").iterdir())[1:3]
    lines = list(csv.reader((data / "campaign/weather.dat").read_text().splitlines()))
    with (tmp_path / "weather.dat").open("w") as file:
        csv.writer(file).writerows(lines[:4] + [[*row[:3], float(row[3]) / 1.5, *row[4:]] for row in lines[4:9]])
    result = campaign_qa("water", "--set", f"weather.path={tmp_path / 'weather.dat'}", *files)
    assert [row["spectrum_ppm"] for row in result["scans"]] == pytest.approx(truth(data, "H2O_ppm", files), rel=0.04)
    assert (result["percent_of_sensor"], result["passed"]) == (pytest.approx(150, rel=0.04), False)


def test_a_real_midac_reads_its_lines_low(data, output):
    midac = data / "real/midac"
    scan = min((midac / "series").iterdir())
    (row,) = qa("shift", midac / "fit.yaml", "--set", f"output.directory={output}", scan)["scans"]
    assert row["from_library_ppm"] == pytest.approx(-150, abs=30)


def test_the_region_for_n2o_is_the_one_of_the_papers_and_too_little_of_it_has_none(campaign_qa, series):
    assert campaign_qa("regions", "--gas", "N2O=0.33", *series[:2])["chosen"] == pytest.approx([2160, 2260], abs=15)
    assert campaign_qa("regions", "--gas", "N2O=0.001", *series[:2])["regions"][0]["verdict"] == "too weak"


def test_references_from_the_field_take_out_the_water_and_leave_the_target_gas(data, campaign_qa, with_cell, tmp_path):
    pristine = sorted((data / "campaign/pristine").iterdir())
    (polluted,) = with_cell([30])
    chosen = [pristine[1], polluted, pristine[2]]
    made = campaign_qa("water-reference", "--output", tmp_path, *chosen)["references"]
    assert [row["NH3_ppm"] for row in made] == pytest.approx([0, 0.15, 0], abs=0.008)
    site = load_site(data / "campaign/pls.yaml", [f"spectrum.water_references={tmp_path}"])
    references = load_water_references(site)
    assert references.names == tuple(f"{path.stem}.csv" for path in chosen)
    sample, background = (
        load_scans(site, [polluted])[0],
        load_scans(site, [site.spectrum.background], subtract=False)[0],
    )
    before = absorbance(sample.spectrum, background.spectrum)
    after = subtract_water(before, references, blank=False).spectrum
    water, ammonia = before.band(1170, 1200), before.band(962, 970)
    assert np.ptp(after.values[water]) < 0.02 * np.ptp(before.values[water])
    assert np.ptp(after.values[ammonia]) == pytest.approx(np.ptp(before.values[ammonia]), rel=0.1)
