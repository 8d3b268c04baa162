import re
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import opftird
from opftird.formats.midcol import write_midcol
from opftird.formats.spc import write_spc
from opftird.simulator.instrument import simulate_scan
from tests.simulator.small import SMALL


@pytest.fixture
def site_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("incoming").mkdir()
    Path("site.yaml").write_text("source: {path: incoming}\n")
    for seed, (name, fault) in enumerate([("first", None), ("later", "noise")]):
        Path(f"incoming/{name}.spc").write_bytes(write_spc(simulate_scan(SMALL, {}, fault=fault, seed=seed)))
    return tmp_path


def test_every_exported_name_is_there_and_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs/python.md").read_text()
    assert all(getattr(opftird, name).__name__ == name and f"| `{name}" in manual for name in opftird.__all__)


def test_the_manuals_example_runs(site_folder, capsys):
    manual = (Path(__file__).parents[1] / "docs/python.md").read_text()
    exec(re.search(r"```python\n(.*?)```", manual, re.S)[1], {})
    assert "name='noise'" in capsys.readouterr().out


def test_a_bad_reference_is_refused(site_folder):
    (scan,) = opftird.read("incoming/first.spc")
    with pytest.raises(opftird.OpftirdError, match="Choose a sound scan"):
        opftird.screen(scan, reference=opftird.Measurement("flat", "interferogram", np.zeros(4096), 0, 7899))


def test_every_file_gets_a_record_and_nothing_is_written(site_folder):
    shutil.copy("site.yaml", "incoming/notes.spc")
    records = opftird.process(
        opftird.load_site("site.yaml"), [f"incoming/{n}.spc" for n in ("first", "later", "notes")]
    )
    assert [[reason.name for reason in record.reasons] for record in records] == [[], ["noise"], ["unreadable"]]
    assert not Path("output").exists()


def test_a_sites_spectrum_is_zero_filled_eight_times(site_folder):
    (scan,) = opftird.read("incoming/first.spc")
    spectrum = opftird.transform(scan, opftird.load_site("site.yaml"))
    assert len(spectrum.values) == 8 * len(scan.y) // 2 + 1


def test_a_file_of_many_scans_that_is_saved_again_is_repeated_whole(site_folder):
    scans = np.random.default_rng(0).integers(-9, 9, (200, 1024))
    scans[:, 199:202] = -5000, 9000, -5000
    files = [Path(f"RUN{day}") for day in (1, 2)]
    for day, file in enumerate(files, 1):
        times = [datetime(2026, 6, day, tzinfo=UTC) + timedelta(seconds=n) for n in range(200)]
        file.write_bytes(write_midcol(scans, times, folding_wavenumber=1975.0))
    site = opftird.load_site("site.yaml", ["screening.enabled=false"])
    first, second = np.split(
        np.array([one.reasons[0].name if one.reasons else "" for one in opftird.process(site, files)]), 2
    )
    assert set(first) == {""}
    assert set(second) == {"repeated"}
