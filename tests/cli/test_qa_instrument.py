"""Each procedure that needs no gas library recovers a fault of known size."""

import json
import math

import numpy as np
import pytest

from opftird.formats.spc import write_spc
from opftird.measurement import Measurement
from tests.qa.bench import AIR, FOLDING, OPEN, POINTS, X, air, config, lamp, planck, qa, run, save, scan
from tests.running import opftird


@pytest.fixture
def site(tmp_path):
    return config(tmp_path)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch, request):
    """Drawing is most of a command's time."""
    if "plot" not in request.node.name:
        monkeypatch.setattr("opftird.plots.qa.plot_result", lambda result, path: None)


def spectrum_file(path, y, first=700.0, last=4500.0, kind="single_beam"):
    path.write_bytes(write_spc(Measurement(path.name, kind, y, first, last)))
    return path


def by_wavenumber(rows, key):
    return {row["wavenumber"]: row[key] for row in rows if row[key] is not None}


def test_noise_is_that_planted_in_single_beams(site, tmp_path):
    random = np.random.default_rng(1)
    files = [spectrum_file(tmp_path / f"{n}.spc", 5 * 10 ** random.normal(0, 1e-3, 7601)) for n in range(8)]
    regions = qa("noise", site, *files)["regions"]
    assert [(r["from_wavenumber"], r["to_wavenumber"]) for r in regions] == [
        (968, 1007.5),
        (2480, 2519.5),
        (4380, 4419.5),
    ]
    assert [r["all_pairs_rms_absorbance"] for r in regions] == pytest.approx([math.sqrt(2) * 1e-3] * 3, rel=0.1)


def test_noise_spans_80_points_of_the_instruments_own_spacing(site, tmp_path):
    quiet = qa("noise", site, *save(tmp_path / "a", scan(seed=1), scan(seed=2)))
    loud = qa("noise", site, *save(tmp_path / "b", scan(seed=1, noise_v=1e-4), scan(seed=2, noise_v=1e-4)))
    region = quiet["regions"][1]
    assert region["to_wavenumber"] - region["from_wavenumber"] == pytest.approx(79 * 2 * FOLDING / POINTS, rel=0.02)
    assert loud["regions"][1]["rms_absorbance"] == pytest.approx(5 * region["rms_absorbance"], rel=0.01)
    assert quiet["regions"][2]["rms_absorbance"] is None
    assert "No light arrives at 4400" in quiet["warnings"][0]


def test_noise_over_the_sites_limit_does_not_pass(site, tmp_path):
    files = save(tmp_path, scan(seed=1), scan(seed=2))
    assert qa("noise", site, *files)["passed"]
    assert not qa("noise", site, "--set", "qa.max_noise_absorbance=1e-6", *files)["passed"]


@pytest.mark.parametrize(
    ("scans", "message"),
    [([{}], "at least 2 scans"), ([{}, {}], "a copy of"), ([{}, {"points": 8000}], "another kind or resolution")],
)
def test_noise_refuses_scans_that_cannot_show_it(site, tmp_path, scans, message):
    files = save(tmp_path, *(scan(**options) for options in scans))
    assert message in run("qa", "noise", "-c", site, *files, exit_code=1).stderr


def test_return_intensity_shows_a_loss_that_grows_with_wavenumber(site, tmp_path):
    result = qa("return-intensity", site, *save(tmp_path, scan(), scan(OPEN * np.exp(-X / 2000), seed=1)))
    shares = by_wavenumber(result["intensities"][1::2], "percent_of_first")
    assert shares == pytest.approx({987: 100 * math.exp(-987 / 2000), 2500: 100 * math.exp(-1.25)}, rel=0.01)
    assert not result["passed"]


def test_return_intensity_is_read_where_the_beam_is_faint_but_clear_of_the_noise(site, tmp_path):
    faint = OPEN * np.where(X > 2400, 0.01, 1)
    rows = qa("return-intensity", site, *save(tmp_path, scan(faint), scan(faint / 2, seed=1)))["intensities"]
    assert by_wavenumber(rows[1::2], "percent_of_first") == pytest.approx({987: 50, 2500: 50}, rel=0.05)


def test_return_intensity_against_the_path_finds_where_the_converter_saturates(site, tmp_path):
    files = save(tmp_path, *(scan(OPEN * (100 / meters) ** 2, rail_v=5) for meters in (40, 100, 200)))
    result = qa("return-intensity", site, "--path-m", 40, "--path-m", 100, "--path-m", 200, *files)
    assert [(row["path_m"], row["clipped_points"] > 0) for row in result["scans"]] == [(40, 1), (100, 0), (200, 0)]
    assert "once for each" in run("qa", "return-intensity", "-c", site, "--path-m", 40, *files, exit_code=1).stderr


@pytest.mark.parametrize("given", ["against", "among the files", "in the source folder"])
def test_stray_light_is_a_share_of_the_true_return(site, tmp_path, given):
    (stray,) = save(tmp_path / "stray", scan(0.06 * lamp()), first_minute=9)
    (path,) = save(tmp_path / ("incoming" if "source" in given else "other"), scan(OPEN + 0.06 * lamp(), seed=1))
    result = qa("stray-light", site, stray, *{"against": ["--against", path], "among the files": [path]}.get(given, []))
    assert by_wavenumber(result["intensities"], "percent_of_return") == pytest.approx({987: 6, 2500: 6}, rel=0.01)
    assert "set spectrum.stray_light" in result["warnings"][0]


def test_stray_light_that_has_grown_is_told_from_the_one_in_use(site, tmp_path):
    old, new, path = save(tmp_path, scan(0.04 * lamp()), scan(0.06 * lamp()), scan(OPEN + 0.06 * lamp()))
    result = qa("stray-light", site, "--set", f"spectrum.stray_light={old}", "--against", path, new)
    assert result["intensities"][0]["percent_of_configured"] == pytest.approx(150, rel=0.01)
    assert "Point spectrum.stray_light at the new scan" in result["warnings"][0]


def test_stray_light_at_another_gain_is_scaled_and_a_scan_of_the_path_is_not_taken_for_it(site, tmp_path):
    stray, path = save(tmp_path, scan(0.03 * lamp()), scan(OPEN + 0.06 * lamp()))
    scaled = qa("stray-light", site, "--set", "spectrum.stray_light_scale=2", "--against", path, stray)
    assert scaled["intensities"][0]["percent_of_return"] == pytest.approx(6, rel=0.01)
    assert "the beam still arrived" in qa("stray-light", site, "--against", path, path)["warnings"][0]


def test_blackbody_follows_plancks_law(site, tmp_path):
    glow, path = save(tmp_path, scan(20 * lamp(300), noise_v=1e-6), scan(OPEN + 20 * lamp(300)))
    shares = by_wavenumber(qa("blackbody", site, "--against", path, glow)["intensities"], "percent_of_return")
    for wavenumber in (987, 2500):
        assert shares[wavenumber] == pytest.approx(2000 * planck(300, wavenumber) / planck(1200, wavenumber), rel=0.04)


@pytest.mark.parametrize("points", [POINTS, 12000, 60000])
def test_resolution_is_that_of_the_window_and_the_mirrors_travel(site, tmp_path, points):
    lines = qa("resolution", site, *save(tmp_path, scan(points=points, noise_v=2e-6)))["lines"]
    norton_beer_medium = 1.4 * 0.6034 / (points / 2 / (2 * FOLDING))
    assert len(lines) == 4
    assert [line["fwhm_wavenumber"] for line in lines] == pytest.approx([norton_beer_medium] * 4, rel=0.04)


def test_resolution_refuses_a_scan_without_lines(site, tmp_path):
    assert "none of the lines" in run("qa", "resolution", "-c", site, *save(tmp_path, scan(lamp())), exit_code=1).stderr


def test_shift_is_that_planted(site, tmp_path):
    files = save(
        tmp_path,
        *(scan(lamp() * air(ppm, half_width=0.1), seed=n, noise_v=2e-6) for n, ppm in enumerate((0, 45, -180))),
    )
    assert [row["from_first_ppm"] for row in qa("shift", site, *files)["scans"]] == pytest.approx([0, 45, -180], abs=1)


def test_linearity_recovers_a_bent_detector_and_shows_it_mended(site, tmp_path):
    straight, bent = qa("linearity", site, *save(tmp_path, scan(), scan(bend=0.05)))["scans"]
    assert bent["centerburst_loss_percent"] == pytest.approx(5, rel=0.08)
    assert (
        bent["false_signal_percent"]
        > 1
        > 0.05
        > max(straight["false_signal_percent"], bent["after_correction_percent"])
    )


def test_linearity_fails_a_bent_detector_that_is_not_corrected(site, tmp_path):
    assert not qa("linearity", site, "--set", "spectrum.correct_nonlinearity=false", *save(tmp_path, scan(bend=0.05)))[
        "passed"
    ]


@pytest.mark.parametrize("options", [["--screens"], ["--transmission=1", "--transmission=0,6", "--transmission=0.36"]])
def test_screens_show_a_signal_that_is_8_percent_short(site, tmp_path, options):
    result = qa("linearity", site, *options, *save(tmp_path, scan(0.92 * OPEN), scan(0.6 * OPEN), scan(0.36 * OPEN)))
    assert [row["error_percent"] for row in result["screens"]] == pytest.approx([-8, 0, 0], abs=0.1)
    assert not result["passed"]


def test_water_by_the_sensor_agrees_with_the_psychrometric_tables(tmp_path):
    (tmp_path / "met.csv").write_text(
        "time,temperature_c,pressure_hpa,humidity_percent\n2026-03-01 12:00:00,20,1000,50\n"
    )
    site = config(tmp_path, "weather: {type: file, path: met.csv}")
    (row,) = qa("water", site, *save(tmp_path / "scans", scan()))["scans"]
    assert (row["sensor_torr"], row["sensor_ppm"]) == pytest.approx((17.535 / 2, 23388 / 2), rel=0.005)


def test_water_with_no_sensor_and_no_library_says_what_it_needs(site, tmp_path):
    assert "humidity" in run("qa", "water", "-c", site, *save(tmp_path, scan()), exit_code=1).stderr


def test_intensity_cannot_be_read_from_absorbance(site, tmp_path):
    file = spectrum_file(tmp_path / "a.spc", -np.log10(AIR[::8]), 0, FOLDING, "absorbance")
    assert "a.spc: absorbance shows no intensity" in run("qa", "stray-light", "-c", site, file, exit_code=1).stderr


def test_the_real_command_prints_json_alone_and_draws_its_plot(site, tmp_path):
    save(tmp_path / "scans", scan(seed=1), scan(seed=2))
    result = json.loads(opftird("qa", "noise", "-c", site, "--json", tmp_path / "scans").stdout)
    assert result["plot"] == str(tmp_path / "output/qa/noise.png")
    assert (tmp_path / "output/qa/noise.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("procedure", ["return-intensity", "stray-light", "linearity"])
def test_a_table_is_printed_and_the_plot_goes_where_it_is_told(site, tmp_path, procedure):
    files = save(tmp_path, scan(0.1 * OPEN), scan(seed=2))
    printed = run("qa", procedure, "-c", site, "--plot", tmp_path / "p.svg", *files).stdout
    assert files[0].name in printed
    assert "TO-16" in (tmp_path / "p.svg").read_text()


def test_numbers_come_even_where_the_default_plot_cannot_be_written(site, tmp_path):
    (tmp_path / "output").mkdir()
    (tmp_path / "output/qa").write_text("")
    result = run("qa", "resolution", "-c", site, "--json", *save(tmp_path, scan()))
    assert json.loads(result.stdout)["plot"] is None
    assert "Use --plot" in result.stderr


@pytest.mark.parametrize("amount", ["NH3", "NH3=much", "NH3=1,000", "NH3=-1", "NH3=nan"])
def test_an_unclear_amount_is_wrong_usage(site, tmp_path, amount):
    assert "is not" in run("qa", "accuracy", "-c", site, "--known", amount, tmp_path, exit_code=2).stderr


@pytest.mark.parametrize(("name", "cause"), [("p.doc", "must end in its format"), ("file/p.png", "File exists")])
def test_a_plot_that_cannot_be_saved_is_named_with_the_cause(site, tmp_path, name, cause):
    (tmp_path / "file").write_text("")
    error = run("qa", "resolution", "-c", site, "--plot", tmp_path / name, *save(tmp_path, scan()), exit_code=1).stderr
    assert error.startswith(f"{tmp_path / name}: ")
    assert cause in error
