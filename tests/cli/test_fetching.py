"""`library fetch` for gases by their names, from stand-ins for both HITRAN and NIST."""

import csv
import shutil

import pytest
from click.testing import CliRunner

from opftird.cli.main import main
from tests.atmosphere.library_files import jcamp_text, par_text
from tests.cli.library_servers import serving
from tests.running import opftird, rows

GASES = {"71-43-2": "Benzene", "2551-62-4": "Sulfur Hexafluoride", "75-05-8": "Acetonitrile", "110-86-1": "Pyridine"}
SPECTRA = {cas: (name, jcamp_text(900, 1000, [1e-3] * 11, **{"CAS REGISTRY NO": cas})) for cas, name in GASES.items()}
LINES = {name: par_text(number, [950]) for name, number in {"NH3": 11, "SF6": 30, "CF4": 42, "NF3": 55}.items()}
BENZENE = SPECTRA["71-43-2"][1]


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("opftird.atmosphere.nist._PAUSE_S", 0)
    with serving(lines=LINES, spectra=dict(SPECTRA)) as server:
        yield server


def fetch(server, folder, *arguments):
    return CliRunner().invoke(main, ["library", "fetch", "--folder", str(folder), *server.flags, *arguments])


def test_each_gas_comes_from_its_best_source_and_only_once(server, tmp_path):
    gases = ("ammonia", "71-43-2", "SF6", "acetonitrile", "NF3", "pyridine")
    assert fetch(server, tmp_path, *gases).exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "NH3.par",
        "benzene.jdx",
        "SF6.jdx",
        "CH3CN.jdx",
        "NF3.par",
        "pyridine.jdx",
    }
    assert (tmp_path / "benzene.jdx").read_text() == BENZENE
    server.asked.clear()
    assert fetch(server, tmp_path, "NH3", "benzene", "sulfur_hexafluoride", "110-86-1").output.count("kept") == 4
    assert server.asked == []


def test_gases_that_fail_stop_no_other(server, tmp_path):
    done = fetch(server, tmp_path, "C3H6O", "benzine", "CF4", "benzene", "NH3")
    assert (done.exit_code, {path.name for path in tmp_path.iterdir()}) == (1, {"benzene.jdx", "NH3.par"})
    for message in ("C3H6O: this can mean more than one gas", "Check the spelling", "CF4: HITRAN's lines lack bands"):
        assert message in done.output


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (BENZENE[:-60], "no whole quantitative spectrum"),
        (BENZENE[:-10], "Try again"),
        (jcamp_text(900, 1000, [0.9] * 11, YUNITS="TRANSMITTANCE"), "no whole quantitative spectrum"),
        (SPECTRA["75-05-8"][1], "another gas"),
        ("##TITLE=Rate limit exceeded.\n##END=\n", "rate of requests"),
        ("<html>Log in to use the network</html>", "Log in"),
    ],
    ids=["torn", "torn in the last number", "not quantitative", "other gas", "too fast", "page"],
)
def test_a_faulty_spectrum_leaves_the_old_file(server, tmp_path, reply, message):
    (tmp_path / "benzene.jdx").write_text(BENZENE)
    server.spectra["71-43-2"] = ("Benzene", reply)
    done = fetch(server, tmp_path, "benzene", "--replace")
    assert (done.exit_code, message in done.output) == (1, True), done.output
    assert (tmp_path / "benzene.jdx").read_text() == BENZENE


def test_an_empty_folder_becomes_a_site_by_init_one_edit_fetch_and_run(data, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    fence, incoming, config = data / "fence", tmp_path / "incoming", tmp_path / "site/site.yaml"
    shutil.copytree(fence / "first_week", incoming, copy_function=shutil.copy2)
    incoming.chmod(0o755)
    leak = shutil.copy2(fence / "watch/op20260517_090005.spc", incoming)
    opftird("init", config.parent, "--sample", leak)
    edits = {
        "timezone: UTC": "timezone: America/Boise",
        "# path_length_m: 200": "path_length_m: 800",
        "# gases:": "gases: {ammonia: FIT}, methane: FIT}, 1,3-butadiene: FIT, alarm_ppb: 20}}",
        "FIT": "{method: fit",
        "# weather:": f"weather: {{path: '{fence}/weather.dat'}}",
        "# spectrum:": f"spectrum: {{stray_light: '{fence}/background/stray_light.spc'}}",
    }
    text = config.read_text()
    for old, new in edits.items():
        text = text.replace(old, new)
    config.write_text(text)

    lines = {path.stem: path.read_text() for path in (fence / "library").glob("*.par")}
    spectra = {"106-99-0": ("1,3-Butadiene", (fence / "library/butadiene.jdx").read_text())}
    with serving(lines=lines, spectra=spectra) as server:
        assert "O3: left out" in opftird("library", "fetch", "-c", config, *server.flags).stdout
    opftird("run", "-c", config, "--once")

    with (fence / "truth.csv").open() as file:
        truth = {row["time_utc"]: row for row in csv.DictReader(file)}
    records = rows(config.parent / "output", "accepted")
    assert len(records) == 21
    for ours, theirs, ppm in (
        ("ammonia", "NH3", 0.003),
        ("methane", "CH4", 0.1),
        ("1,3-butadiene", "butadiene", 0.008),
    ):
        expected = [float(truth[row["time_utc"]][f"{theirs}_ppm"]) for row in records]
        assert [float(row[f"{ours}_ppm"]) for row in records] == pytest.approx(expected, abs=ppm)
    assert ("1,3-butadiene_high", "raised") in [
        (row["alarm"], row["event"]) for row in rows(config.parent / "output", "alarms")
    ]
