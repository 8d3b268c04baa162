import csv
import json
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
from click.testing import CliRunner

from opftird.cli.main import main
from opftird.simulator.vapor import PassiveInstrument, random_presence, simulate_scans, write_labels, write_scans
from tests.running import opftird, rows

LEAST_CORRECT_PERCENT = {"acetone": 97.2, "MEK": 98.0, "SF6": 99.4}


def vapor(*arguments, exit_code=0):
    """In this process, which saves a second of imports for each command."""
    done = CliRunner().invoke(main, ["vapor", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == exit_code, done.output
    return done


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def trained(data, tmp_path_factory):
    """The shared site with its three models, and for each the verdicts and the JSON of `vapor test`."""
    folder, files = tmp_path_factory.mktemp("range"), data / "vapor"
    shutil.copy(files / "site.yaml", folder)
    for gas in LEAST_CORRECT_PERCENT:
        model = folder / f"{gas}.npz"
        vapor("train", "--gas", gas, "--output", model, files / "TRN0001", files / "TRN0002")
        done = vapor("test", "--model", model, "--json", "--verdicts", folder / f"{gas}.csv", files / "PRD0001")
        (folder / f"{gas}.json").write_text(done.stdout)
    return folder


@pytest.mark.parametrize(("gas", "least_percent"), LEAST_CORRECT_PERCENT.items())
def test_the_default_is_accurate_on_the_prediction_file(data, trained, gas, least_percent):
    truth = np.array([row[gas] == "1" for row in read_rows(data / "vapor/PRD0001.labels.csv")])
    alarms = np.array([row["present"] == "1" for row in read_rows(trained / f"{gas}.csv")])
    result = json.loads((trained / f"{gas}.json").read_text())
    assert result["scans"] == 3000
    assert result["correct_percent"] == pytest.approx(100 * np.mean(alarms == truth))
    assert result["false_alarm_percent"] == pytest.approx(100 * np.mean(alarms[~truth]))
    assert result["missed_alarm_percent"] == pytest.approx(100 * np.mean(~alarms[truth]))
    assert result["correct_percent"] >= least_percent
    assert result["false_alarm_percent"] <= 0.5


def test_the_daemon_gives_the_same_verdicts_as_vapor_test(data, trained):
    (trained / "incoming").mkdir()
    shutil.copy2(data / "vapor/PRD0001", trained / "incoming")
    opftird("run", "--once", "-c", trained / "site.yaml")
    records = rows(trained / "output", "accepted")
    assert len(records) == 3000
    for gas in LEAST_CORRECT_PERCENT:
        tested = {row["source"]: (row["score"], row["present"]) for row in read_rows(trained / f"{gas}.csv")}
        assert {row["source"]: (row[f"{gas}_score"], row[f"{gas}_present"]) for row in records} == tested


def test_the_reports_own_settings_detect_sf6(data, tmp_path):
    files, model = data / "vapor", tmp_path / "SF6.npz"
    vapor("train", "--gas", "SF6", "--classifier", "plda", "--no-search", "--output", model, files / "TRN0001")
    assert json.loads(vapor("test", "--model", model, "--json", files / "TRN0001").stdout)["false_alarm_percent"] == 0
    assert json.loads(vapor("test", "--model", model, "--json", files / "TRN0002").stdout)["correct_percent"] > 97


def write_run(path, points=512):
    rng, instrument = np.random.default_rng(0), PassiveInstrument(points=points)
    presence = random_presence(200, rng)
    write_scans(path, simulate_scans(instrument, presence, rng), instrument, datetime(2026, 5, 12, tzinfo=UTC))
    write_labels(path, presence)
    return path


def test_a_shell_pattern_trains_on_each_file_once_and_shows_a_table_and_a_plot(tmp_path):
    run = write_run(tmp_path / "TRN")
    options = ["--gas", "mek", "--band", "1160-1190", "--output", tmp_path / "m.npz", "--plot", tmp_path / "m.png"]
    done = vapor("train", *options, run, *tmp_path.glob("TRN*"))
    assert "1175 cm⁻¹, 30 wide, from --band" in done.stdout
    assert "no alarm" in done.stdout
    assert "200 scans: " in done.stdout
    assert "too few to vouch" in done.stderr
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")


def test_unlabelled_scans_are_pointed_out_and_another_length_is_refused(tmp_path):
    run, model = write_run(tmp_path / "TRN"), tmp_path / "m.npz"
    vapor("train", "--gas", "SF6", "--no-search", "--output", model, run)
    labels = tmp_path / "TRN.labels.csv"
    labels.rename(tmp_path / "trn.LABELS.CSV").write_text("scan,SF6\n7,0\n")
    done = vapor("test", "--model", model, "--json", run)
    assert json.loads(done.stdout)["scans"] == 1
    assert "199 of its 200 scans have no label" in done.stderr
    assert "length is 640" in vapor("test", "--model", model, write_run(tmp_path / "LONG", 640), exit_code=1).stderr


@pytest.mark.parametrize(
    ("options", "exit_code", "message"),
    [
        (["--gas", "NH3"], 1, "no column NH3"),
        (["--band", "wide"], 2, "no band"),
        (["--classifier", "plda", "--false-alarm-percent", "1"], 2, "not for plda"),
        (["--plot", "m.doc"], 2, ".png"),
        (["--output", "TRN"], 2, "would be overwritten"),
    ],
)
def test_wrong_options_are_explained_and_nothing_is_written(tmp_path, monkeypatch, options, exit_code, message):
    monkeypatch.chdir(tmp_path)
    content = write_run(tmp_path / "TRN").read_bytes()
    assert message in vapor("train", "--gas", "SF6", "--output", "m.npz", *options, "TRN", exit_code=exit_code).stderr
    assert not (tmp_path / "m.npz").exists()
    assert (tmp_path / "TRN").read_bytes() == content


def test_the_demo_raises_and_clears_an_alarm_for_each_vapor(tmp_path):
    opftird("demo", "--vapor", tmp_path)
    events = [(row["alarm"], row["event"]) for row in rows(tmp_path / "output", "alarms")]
    expected = [(f"{gas}_present", event) for gas in LEAST_CORRECT_PERCENT for event in ("raised", "cleared")]
    assert [event for event in events if event[0].endswith("_present")] == expected
    assert (tmp_path / "vapor.png").stat().st_size
