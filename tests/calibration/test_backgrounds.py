"""Backgrounds: their kinds, their inspection, their history, and the correction of the bias that they bring."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from opftird.calibration import backgrounds
from opftird.calibration.history import note_correction, read_history
from opftird.errors import CalibrationError, NewerFormatError
from opftird.formats.spc import write_spc
from opftird.measurement import Acquisition, Measurement
from opftird.qa.control import breaches
from opftird.qa.daily import check_quality
from opftird.qa.scans import load_scans
from opftird.quantify.bias import Bias
from opftird.record import Record
from opftird.site.loader import load_site
from opftird.spectra.prepare import absorbance
from tests.qa.bench import FINE, OPEN, START, config, lamp, lorentz_depth, qa, run, save, scan, with_gas
from tests.running import opftird, rows


def grades(result):
    return {
        row["check"]: row["status"] for row in result["findings"] if row["status"] != "ok" and row["check"] != "gases"
    }


@pytest.mark.parametrize(
    ("fault", "found", "exit_code"),
    [
        ({}, {}, 0),
        ({"noise_v": 1e-4}, {"noise": "warning"}, 0),
        ({"bend": 0.1}, {"nonlinearity": "fault", "noise": "warning"}, 1),
        ({"beam": 2 * lamp(), "rail_v": 1.5}, {"clipping": "fault"}, 1),
    ],
)
def test_a_poor_signal_is_caught(tmp_path, fault, found, exit_code):
    site = config(tmp_path, "spectrum: {correct_nonlinearity: false}")
    save(tmp_path / "incoming", scan())
    files = save(tmp_path, scan(**{"beam": lamp(), **fault}))
    assert grades(qa("background", site, *files, exit_code=exit_code)) == found


def test_each_kind_of_background_is_loaded_as_it_should_be(tmp_path):
    save(tmp_path / "air", scan(0.8 * OPEN + 0.1 * lamp()), scan(1.2 * OPEN + 0.1 * lamp(), seed=1))
    stray, plain = save(tmp_path, scan(0.1 * lamp()), scan())
    site = config(tmp_path, f"spectrum: {{background: air, stray_light: {stray}}}")
    (open_beam,) = load_scans(load_site(site), [plain], subtract=False)

    def against_the_open_beam(kind):
        beam = backgrounds.load_background(load_site(site, [f"spectrum.background_kind={kind}"]))
        return (beam.values / open_beam.spectrum.values)[beam.band(1140, 1160)]

    assert against_the_open_beam("short_path") == pytest.approx(1.1, abs=0.005)
    assert against_the_open_beam("upwind") == pytest.approx(1, abs=0.001)
    assert against_the_open_beam("synthetic").min() == pytest.approx(1, abs=0.003)
    assert against_the_open_beam("synthetic").max() > 1.015


def test_the_history_follows_the_content_and_tells_what_served_when(tmp_path):
    first, second, copy = save(tmp_path, scan(lamp()), scan(lamp(), seed=1), scan(lamp()))
    for file in (first, copy, second, first):
        backgrounds.admit_background(load_site(config(tmp_path), [f"spectrum.background={file}"]), "c")
    history = read_history(tmp_path / "output").backgrounds
    assert [entry.name for entry in history] == [first.name, second.name, first.name]
    assert history[-1].taken_utc == START


def test_an_old_background_is_due(tmp_path):
    (file,) = save(tmp_path, scan(lamp()))
    site = load_site(
        config(tmp_path, "site: {path_length_m: 100}\ngases: [CH4]\nqa: {max_background_age_days: 30}"),
        [f"spectrum.background={file}"],
    )
    backgrounds.admit_background(site, "c")
    found = breaches(check_quality(site, [Record(START.replace(month=5), "")], lambda record: None, None, "c"))
    assert "61 days is over 30" in found["background_age"]


def test_a_faulty_background_flags_the_records_or_is_refused(tmp_path):
    (file,) = save(tmp_path, scan(2 * lamp(), rail_v=1.5))
    site = load_site(config(tmp_path), [f"spectrum.background={file}"])
    assert "fault" in dict(backgrounds.check_background(site, None))
    assert not site.output.directory.exists()
    assert backgrounds.admit_background(site, "c").flags == ("suspect_background",)
    with pytest.raises(CalibrationError, match="Lower the gain"):
        backgrounds.admit_background(
            site.model_copy(update={"qa": site.qa.model_copy(update={"refuse_faulty_background": True})}), "c"
        )


def test_a_history_from_a_newer_release_is_refused(tmp_path):
    (tmp_path / "backgrounds.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(NewerFormatError, match="newer opftird"):
        read_history(tmp_path)


def planted(data, folder, **ppm_m):
    depth = sum(lorentz_depth(data / f"library/{gas}.par", FINE, column, 880, 20) for gas, column in ppm_m.items())
    return with_gas(data / "campaign/background/short_path.spc", folder / "planted.spc", depth)


def test_the_campaigns_own_background_passes(data, tmp_path):
    result = qa("background", data / "campaign/pls.yaml", "--set", f"output.directory={tmp_path}")
    assert (result["passed"], result["warnings"]) == (True, [])


@pytest.mark.parametrize(("gas", "ppm_m"), [("CO", 5), ("CH4", 30), ("NH3", 5)])
def test_a_planted_gas_is_caught_and_measured(data, tmp_path, gas, ppm_m):
    options = ["--set", f"output.directory={tmp_path}", planted(data, tmp_path, **{gas: ppm_m})]
    result = qa("background", data / "campaign/pls.yaml", *options, exit_code=1)
    assert grades(result) == {gas: "fault"}
    found = next(row["value"] for row in result["findings"] if row["check"] == gas)
    assert found == pytest.approx(ppm_m + 3 * {"CO": 0.11, "CH4": 1.95, "NH3": 0}[gas], rel=0.15)


def ratioed(data, files, background, folder):
    """Absorbance files, as an instrument's own software writes them against its background."""
    site = load_site(data / "campaign/pls.yaml")
    incident = load_scans(site, [background], subtract=False)[0].spectrum
    folder.mkdir()
    for each in load_scans(site, files):
        ratio, shape = absorbance(each.spectrum, incident), each.spectrum.line_shape
        band = ratio.band(750, 3300)
        acquisition = Acquisition(apodization=shape.apodization)
        filed = Measurement(each.name, "absorbance", ratio.values[band], *ratio.wavenumbers[band][[0, -1]])
        (folder / each.name).write_bytes(write_spc(replace(filed, acquisition=acquisition)))


def test_the_correction_removes_nine_tenths_of_a_bias_and_lapses_with_the_background(data, tmp_path):
    campaign = data / "campaign"
    with (campaign / "truth.csv").open() as file:
        sound = [row for row in csv.DictReader(file) if row["file"].startswith("field/") and row["verdict"] == "accept"]
    truth = {row["file"].partition("/")[2]: row for row in sound[::15]}
    background = planted(data, tmp_path, CH4=60, NH3=10)
    ratioed(data, [campaign / "field" / name for name in truth], background, tmp_path / "incoming")
    ratioed(data, sorted((campaign / "pristine").iterdir())[::6], background, tmp_path / "clean")
    site = config(
        tmp_path,
        f"site: {{path_length_m: 200, timezone: America/Boise}}\ninstrument: {{max_opd_cm: 1.037}}\n"
        f"weather: {{type: file, path: {campaign / 'weather.dat'}}}\nlibrary: {data / 'library'}\n"
        f"spectrum: {{background: {background}}}\ngases: {{CH4: {{method: fit}}, NH3: {{method: fit}}}}",
    )

    def mean_errors(records):
        return np.array(
            [
                np.mean([float(row[key]) - float(truth[row["source"]][key]) for row in records])
                for key in ("CH4_ppm", "NH3_ppm")
            ]
        )

    before = qa("precision", site, tmp_path / "incoming")
    assert "Nothing was saved" in run("qa", "bias", "-c", site, "--save", tmp_path / "incoming", exit_code=1).stderr
    assert qa("bias", site, "--known", "CH4=1.95", "--save", tmp_path / "clean")["saved"]
    opftird("run", "-c", site, "--once")
    after = rows(tmp_path / "output", "accepted")
    assert any("suspect_background" in warning for warning in before["warnings"])
    assert (mean_errors(before["scans"]) < [-0.25, -0.04]).all()
    assert (np.abs(mean_errors(after)) < 0.1 * np.abs(mean_errors(before["scans"]))).all()
    assert not any("suspect_background" in row["flags"] for row in after)

    calibration = after[0]["calibration"].partition("+")[0]
    assert backgrounds.admit_background(load_site(site), calibration).gases
    other = load_site(site, [f"spectrum.background={campaign / 'background/short_path.spc'}"])
    lapsed = backgrounds.admit_background(other, calibration)
    assert (lapsed.gases, lapsed.flags) == ({}, ("bias_lapsed",))
    assert "the background has changed" in backgrounds.check_background(other, calibration)[-1][1]
    run("qa", "bias", "-c", site, "--withdraw")
    assert backgrounds.admit_background(other, calibration).flags == ()


def test_only_a_correction_of_every_gas_mends_a_faulty_background(tmp_path):
    (file,) = save(tmp_path, scan(2 * lamp(), rail_v=1.5))
    site = load_site(config(tmp_path, "site: {path_length_m: 100}\ngases: [CH4, N2O]"), [f"spectrum.background={file}"])
    for gases, mended in ((["CH4"], False), (["CH4", "N2O"], True)):
        biases = dict.fromkeys(gases, Bias(0.5, 0.25))
        note_correction(site.output.directory, backgrounds.background_digest(site), "c", 3, biases)
        assert backgrounds.admit_background(site, "c").flags == (() if mended else ("suspect_background",))
        found = breaches(check_quality(site, [Record(START, "")], lambda record: None, None, "c"))
        assert (found["background"] is None) == mended
        assert ("fault" not in dict(backgrounds.check_background(site, "c"))) == mended


def test_a_correction_marks_the_records_as_version_1_did(tmp_path):
    site = load_site(config(tmp_path))
    note_correction(site.output.directory, "", "c", 3, {"NH3": Bias(0.5, 0.25)})
    assert backgrounds.admit_background(site, "c").suffix == "+3049cb"
