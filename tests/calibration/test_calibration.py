"""When a site calibrates, and when it does not."""

import json
import shutil
import subprocess
import sys
from datetime import timedelta

import psutil
import pytest

from opftird.calibration.current import calibration_state, ensure_calibration
from opftird.calibration.store import read_summaries
from opftird.errors import NewerFormatError
from opftird.site.loader import load_site
from opftird.visits import Visit, write_visits
from tests.quantify.small_site import SETTINGS, START, add_scan, write_small_site, write_weather
from tests.running import OPFTIRD, opftird, rows, wait_for


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    config = write_small_site(tmp_path_factory.mktemp("site"), SETTINGS + "spectrum: {background: short.spc}\n")
    return config.parent, opftird("calibrate", "-c", config)


@pytest.fixture
def folder(calibrated, tmp_path):
    """A copy of the calibrated site, in another place and with new modification times."""
    return shutil.copytree(calibrated[0], tmp_path / "moved", copy_function=shutil.copy)


def state(folder, *changes):
    return calibration_state(load_site(folder / "site.yaml", changes))


def test_calibrate_prints_and_plots_its_validation_and_says_which_scans_it_left_out(calibrated):
    folder, printed = calibrated[0], calibrated[1].stdout
    assert "Reading and screening scans" in calibrated[1].stderr
    (summary,) = read_summaries(folder / "output")
    assert "11 pristine scans" in printed
    assert "Detection limit" in printed
    assert list(summary["left_out"]) == ["op20260601T020000Z.spc"]
    assert (folder / "output/calibration" / f"{summary['identity']}.png").read_bytes().startswith(b"\x89PNG")


def test_a_move_new_scans_new_weather_and_new_alarm_levels_change_nothing(folder):
    add_scan(folder / "scans", 70)
    write_weather(folder, range(100))
    assert state(folder, "gases.NH3.alarm_ppm=0.1", "site.name=other", "source.path=elsewhere").current
    assert state(folder, "calibration.max_scans=60").current, "a default that is spelt out is no change"


def test_weather_that_has_been_rotated_away_changes_nothing(folder):
    write_weather(folder, range(200, 210))
    assert state(folder).current


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("gases.NH3.max_ppm=2", "gases"),
        ("gases.NH3.method=cls", "gases"),
        ("site.path_length_m=201", "site.path_length_m"),
        ("spectrum.apodization=triangular", "spectrum.apodization"),
        ("instrument.laser_wavenumber=15798.5", "instrument.laser_wavenumber"),
        ("screening.max_nli=2", "screening.max_nli"),
        ("calibration.pristine_ppm.CH4=2", "calibration.pristine_ppm"),
        ("weather=null", "weather"),
        ("spectrum.background=null", "spectrum.background"),
    ],
)
def test_a_changed_setting_is_noticed_and_named(folder, change, named):
    found = state(folder, change)
    assert (found.present, found.current) == (True, False)
    assert f"a change in {named}." in found.detail


@pytest.mark.parametrize(
    ("path", "named"),
    [
        ("library/synthetic-NH3.par", "library"),
        ("short.spc", "spectrum.background"),
        ("pristine/op20260601T050000Z.spc", "calibration.pristine"),
    ],
)
def test_one_changed_byte_in_a_file_is_noticed(folder, path, named):
    content = bytearray((folder / path).read_bytes())
    content[1000] ^= 1
    (folder / path).write_bytes(content)
    assert f"a change in {named}." in state(folder).detail


def test_corrected_weather_is_noticed(folder):
    write_weather(folder, range(60), warmer_c=1)
    assert "weather at the times of its scans" in state(folder).detail


def test_a_calibration_that_learnt_from_a_qa_cell_is_out_of_date(folder):
    write_visits(folder / "output", [Visit(START, START + timedelta(hours=1), qa_cell=True)])
    assert "QA cell" in state(folder).detail


def test_a_newer_format_is_refused_and_kept(folder):
    (path,) = (folder / "output/calibration").glob("*.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    with pytest.raises(NewerFormatError, match=r"format 99.*Upgrade"):
        ensure_calibration(load_site(folder / "site.yaml"))


def test_damaged_models_are_built_again_to_the_byte_despite_a_kill_and_a_rival(calibrated, folder):
    (summary,) = read_summaries(folder / "output")
    models = f"output/calibration/{summary['identity']}.npz"
    (folder / models).write_bytes((folder / models).read_bytes()[:5000])
    assert "damaged" in state(folder).detail
    with subprocess.Popen([*OPFTIRD, "calibrate", "-c", folder / "site.yaml"]) as killed:
        (child,) = wait_for(psutil.Process(killed.pid).children)
        killed.kill()
    script = (
        "import sys; from pathlib import Path; from opftird.site import loader\n"
        "from opftird.calibration.current import ensure_calibration\n"
        "ensure_calibration(loader.load_site(Path(sys.argv[1])))\n"
        "heavy = {'hapi', 'matplotlib', 'opftird.quantify.build'} & set(sys.modules)\n"
        "assert not heavy, heavy"
    )
    rivals = [subprocess.Popen([sys.executable, "-c", script, folder / "site.yaml"]) for _ in range(2)]
    assert [rival.wait(300) for rival in rivals] == [0, 0]
    assert [one["number"] for one in read_summaries(folder / "output")] == [summary["number"] + 1]
    assert (folder / models).read_bytes() == (calibrated[0] / models).read_bytes()
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE


def test_a_site_starts_with_too_few_scans_and_commissions_itself_from_the_archive_later(folder):
    changes = ["--set=calibration.pristine=null", "--set=qa.enabled=false"]
    for hour in range(20, 34):
        add_scan(folder / "scans", hour, NH3=0.02 * (hour - 19))
    command = ["run", "--once", "-c", folder / "site.yaml", *changes, "--set=calibration.commission_from=archive"]
    opftird(*command)
    add_scan(folder / "scans", 34, NH3=0.3)
    opftird(*command)
    records = rows(folder / "output", "accepted")
    assert ["provisional_calibration" in row["flags"] for row in records] == [True] * 14 + [False]
    for count, row in enumerate(records, 1):
        assert float(row["NH3_ppm"]) == pytest.approx(0.02 * count, abs=4 * float(row["NH3_sd_ppm"]))
    summaries = read_summaries(folder / "output")
    assert [(one["scans_from"], len(one["scans"])) for one in summaries] == [
        ("pristine", 11),
        ("archive", 0),
        ("archive", 14),
    ]
    assert state(folder).summary == summaries[0], "going back to the old settings finds the old calibration"


def test_too_few_sound_pristine_scans_are_refused_with_the_causes(folder):
    for path in sorted((folder / "pristine").iterdir())[4:]:
        path.unlink()
    complaint = opftird("calibrate", "-c", folder / "site.yaml", exit_code=1).stderr
    assert "holds 3 sound scans" in complaint
    assert "op20260601T020000Z.spc" in complaint


def test_a_site_without_gases_needs_no_calibration(tmp_path):
    (tmp_path / "site.yaml").write_text("source: {type: directory, path: .}\n")
    site = load_site(tmp_path / "site.yaml")
    assert ensure_calibration(site).identity == ""
    assert calibration_state(site).current
    assert not (tmp_path / "output").exists()
