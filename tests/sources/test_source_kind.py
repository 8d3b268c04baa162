import json
import math

import pytest

from opftird.archive.reading import list_entries, read_measurements
from opftird.calibration.inputs import input_digests
from opftird.scans import read_scans
from opftird.site.loader import load_site
from tests.running import opftird, rows

SITE = "source: {path: scans, text_settle_s: 0, settle_s: 0%s}\nscreening: {enabled: false}\noutput: {directory: out}\n"


@pytest.fixture
def folder(tmp_path):
    """Absorbance on so high a baseline that its shape passes for a single beam."""
    (tmp_path / "scans").mkdir()
    lines = (f"{1000 + n / 2},{2 + 0.2 * math.exp(-((n - 50) ** 2) / 4):.5f}\n" for n in range(100))
    (tmp_path / "scans/op20260610_110005.txt").write_text("".join(lines))
    (tmp_path / "guess.yaml").write_text(SITE % "")
    (tmp_path / "site.yaml").write_text(SITE % ", kind: absorbance")
    return tmp_path


def test_the_stated_kind_overrules_the_guess_and_counts_for_the_calibration(folder):
    (folder / "library").mkdir()
    guess, stated = (load_site(folder / name) for name in ("guess.yaml", "site.yaml"))
    found = [(scan.kind, scan.flags) for site in (guess, stated) for scan in read_scans(site, folder / "scans")]
    assert found == [("single_beam", ("guessed_kind",)), ("absorbance", ())]
    digests = [input_digests(site.model_copy(update={"library": folder / "library"})) for site in (guess, stated)]
    assert set(digests[1].items()) ^ set(digests[0].items()) == {("source.kind", digests[1]["source.kind"])}


def test_the_daemon_and_inspect_take_the_stated_kind(folder):
    opftird("run", "--once", "-c", folder / "site.yaml")
    assert ["guessed_kind" in row["flags"] for row in rows(folder / "out", "accepted")] == [False]
    report = opftird("inspect", folder / "scans/op20260610_110005.txt", "-c", folder / "site.yaml", "--json").stdout
    assert json.loads(report)["measurements"][0]["kind"] == "absorbance"
    assert "guessed" not in report


def test_a_kind_that_is_stated_later_holds_for_the_archive(folder):
    opftird("run", "--once", "-c", folder / "guess.yaml")
    (entry,) = list_entries(folder / "out")
    assert [(scan.kind, scan.flags) for scan in read_measurements(entry, "absorbance")] == [("absorbance", ())]
    opftird("reprocess", "-c", folder / "site.yaml", "--output", folder / "again")
    assert ["guessed_kind" in row["flags"] for row in rows(folder / "again", "accepted")] == [False]
