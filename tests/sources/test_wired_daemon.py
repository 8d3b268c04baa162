"""The real daemon on the real stand-ins, through a pseudo-terminal and a FIFO."""

import json
import random
import resource
import shutil
import time

import pytest

from opftird.archive.reading import list_entries, read_measurements
from opftird.formats.read import read_file
from tests.running import opftird, rows, wait_for
from tests.service.rig import Rig
from tests.sources.wired import stand_in

SMALL = ("--points", 4096)


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.kill()


def use_source(rig, **source):
    rig.config.write_text(json.dumps(json.loads(rig.config.read_text()) | {"source": source}))


def records(output):
    return sorted(rows(output, "accepted") + rows(output, "rejected"), key=lambda row: row["time_utc"])


def test_the_campaign_over_a_corrupting_line_gives_the_records_of_the_folder(data, tmp_path):
    run = ("run", "-c", data / "campaign/pls.yaml", "--once", "--set", "weather=null", "--set", "qa.enabled=false")
    # The smaller set of clean air calibrates sooner, and both runs share the outcome.
    run += ("--set", f"calibration.pristine={data}/campaign/back_to_back")
    opftird(*run, "--set", f"output.directory={tmp_path}/folder")
    shutil.copytree(tmp_path / "folder/calibration", tmp_path / "serial/calibration")
    with stand_in("serial", tmp_path / "tty", "--replay", data / "campaign/field", "--corrupt", 0.01):
        source = f"source={{type: serial, port: {tmp_path}/tty}}"
        opftird(*run, "--set", f"output.directory={tmp_path}/serial", "--set", source)
    filed, polled = records(tmp_path / "folder"), records(tmp_path / "serial")
    assert len(filed) == 150
    assert [row.get("reasons") for row in polled] == [row.get("reasons") for row in filed]
    for one, other in zip(filed, polled, strict=True):
        for gas in () if one.get("reasons") else ("NH3", "CH4", "N2O"):
            assert float(other[f"{gas}_ppm"]) == pytest.approx(
                float(one[f"{gas}_ppm"]), abs=0.1 * float(one[f"{gas}_sd_ppm"])
            )


@pytest.mark.parametrize(
    ("source", "arguments"),
    [
        ({"type": "serial", "port": "link", "interval_s": 0.2}, SMALL),
        ({"type": "adc", "fifo": "link", "points": 4096, "sweeps": 2}, (*SMALL, "--sweeps", 2, "--speed", 2)),
    ],
    ids=["serial", "adc"],
)
def test_killing_the_stand_in_raises_one_alarm_and_starting_it_clears_that(rig, source, arguments):
    use_source(rig, **source)
    with stand_in(source["type"], rig.folder / "link", *arguments):
        rig.start()
        rig.wait_records(2)
    rig.wait(lambda: "link" in rig.active().get("no_data", ""))
    before = len(rig.records())
    with stand_in(source["type"], rig.folder / "link", *arguments):
        rig.wait_records(before + 2)
        rig.stop()
    assert rig.events() == [("no_data", "raised"), ("no_data", "cleared")]
    assert rig.rows("rejected") == []


def test_a_daemon_killed_while_it_polls_loses_and_repeats_no_scan(rig):
    rig.drop(*range(40))
    use_source(rig, type="serial", port="link", interval_s=0.02)
    chance = random.Random(4)
    with stand_in("serial", rig.folder / "link", "--replay", rig.scans):
        for _ in range(3):
            rig.start(until=())
            known = set(rig.output.glob("spool/scans/*"))
            wait_for(lambda known=known: set(rig.output.glob("spool/scans/*")) - known or len(rig.records()) == 40)
            time.sleep(chance.uniform(0, 0.1))
            rig.kill()
        rig.once()
    archived = {scan.source: scan.y.max() for entry in list_entries(rig.output) for scan in read_measurements(entry)}
    filed = [read_file(path).measurements[0].y.max() for path in sorted(rig.scans.iterdir())]
    assert [archived[source] for source in rig.sources()] == filed
    assert not list(rig.output.glob("spool/scans/*"))


def test_a_spike_in_one_of_sixteen_sweeps_leaves_a_record_from_fifteen_and_in_all_none(rig):
    use_source(rig, type="adc", fifo="link", points=4096)
    for every in (16, 1):
        faults = ("--wander", 0.02, "--fault", "spike", "--fault-every", every)
        with stand_in("adc", rig.folder / "link", *SMALL, "--count", 1, "--speed", 0, *faults):
            rig.once()
    [accepted], [rejected] = rig.rows("accepted"), rig.rows("rejected")
    assert (accepted["scans"], accepted["flags"].count("sweeps")) == ("15", 0)
    assert "too_few_sweeps" in rejected["reasons"]
    assert "× spike" in rejected["detail"]


def test_once_fails_with_the_cause_when_the_port_is_missing(rig):
    use_source(rig, type="serial", port="link")
    assert "no such port" in rig.once(exit_code=1).stderr
    assert rig.records() == []


def test_polled_scans_are_judged_on_a_full_disk_and_recorded_later(rig):
    use_source(rig, type="serial", port="link", interval_s=0.2)
    with stand_in("serial", rig.folder / "link", *SMALL):
        rig.start()
        rig.wait_records(1)
        limits = resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (8_000, limits[1]))
        rig.wait(lambda: rig.status()["counts"]["accepted"] > len(rig.records()) + 5)
        assert set(rig.active()) == {"disk_unwritable"}
        resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, limits)
        rig.wait(lambda: not rig.active())
        rig.stop()
        assert (
            len(rig.records()) == rig.status()["counts"]["accepted"] == len(list(rig.output.glob("archive/*/*.scan")))
        )
