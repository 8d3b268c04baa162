"""Sites that only screen, and so are quick. Most runs are in this process."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

from opftird.cli.main import main
from opftird.formats.midcol import write_midcol
from opftird.formats.spc import write_spc
from opftird.reprocess import inputs, run, workers
from opftird.service.requests import request_realignment
from opftird.simulator.instrument import simulate_scan
from tests.running import OPFTIRD, rows, wait_for
from tests.service.rig import Rig, name_of, published, scan_bytes, time_of
from tests.simulator.small import SMALL

DAY = 24 * 60


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.kill()


def reprocess(rig, *options, output="new", exit_code=0):
    words = ["reprocess", "-c", rig.config, "--output", rig.folder / output, *options]
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def records(rig, output="new"):
    found = rows(rig.folder / output, "accepted") + rows(rig.folder / output, "rejected")
    return sorted(found, key=lambda row: (row["time_utc"], row["source"]))


def drop_varied(rig, *numbers):
    """Each has a humidity of its own, so its index tells which reference it met."""
    for number in numbers:
        scan = simulate_scan(SMALL, {"H2O": 8000 + 300 * (number % 19)}, seed=number)
        rig.put(name_of(number), write_spc(scan), time_of(number))


def test_beside_a_running_daemon_a_late_file_meets_the_reference_that_the_daemon_gave_it(rig):
    drop_varied(rig, 0, 1, 3)
    rig.start()
    rig.wait_records(3)
    request_realignment(rig.output, time_of(4))
    drop_varied(rig, 4, 5)
    rig.wait_records(5)
    drop_varied(rig, 2)
    rig.wait_records(6)
    request_realignment(rig.output, time_of(6))
    rig.drop(6, fault="spike")
    rig.wait_records(7)
    for origin in ("archive", "source"):
        reprocess(rig, "--from", origin, output=origin)
        assert records(rig, origin) == rig.records()
    assert [row["nli"] == "1" for row in rig.records()[:6]] == [True, False, False, False, True, False]
    assert rig.records()[6]["nli"] == ""

    # With another high-pass the daemon's references are of no use, and the same scans give new ones.
    reprocess(rig, "--set", "screening.highpass_hz=2500", output="other")
    assert [row["nli"] == "1" for row in records(rig, "other")[:6]] == [True, False, False, False, True, False]
    assert records(rig, "other")[1]["nli"] != rig.records()[1]["nli"]
    assert "new_reference" not in records(rig, "other")[1]["flags"]


def test_on_a_site_that_never_ran_the_split_into_jobs_and_periods_changes_nothing(rig, monkeypatch):
    monkeypatch.setattr(run, "BATCH_SCANS", 2)
    rig.drop(0, 1, 2, 3, fault="spike")
    drop_varied(rig, *range(4, 12), 3 * DAY, 3 * DAY + 1, 6 * DAY)
    assert "from the source" in reprocess(rig)
    assert not rig.output.exists()
    assert [row["source"] for row in records(rig) if row["nli"] == "1"] == [name_of(4)]
    rig.command("reprocess", "--output", rig.folder / "two", "--jobs", "2")
    assert published(rig.folder / "two") == published(rig.folder / "new")
    reprocess(rig, "--start", "2026-06-13", "--end", "2026-06-13", output="day")
    assert records(rig, "day") == records(rig)[-3:-1]


def test_a_period_finds_scans_whose_names_give_another_time(rig):
    for number in range(3):
        rig.put(name_of(number), scan_bytes(number, header_time=time_of(30 * DAY + number).replace(tzinfo=None)))
    reprocess(rig, "--start", "2026-07")
    assert [row["time_utc"][:10] for row in records(rig)] == ["2026-07-10"] * 3


def test_files_far_from_the_period_are_not_opened(rig, monkeypatch):
    rig.drop(*range(20), 5 * DAY)
    opened, read = [], inputs.read_delivery
    monkeypatch.setattr(inputs, "read_delivery", lambda path, *rest: opened.append(path.name) or read(path, *rest))
    reprocess(rig, "--start", "2026-06-15")
    assert set(opened) == {name_of(0), name_of(5 * DAY)}


def test_an_interrupted_run_resumes_to_the_same_files(rig, monkeypatch):
    drop_varied(rig, *range(12))
    rig.drop(*range(12, 24), fault="noise")
    reprocess(rig, output="whole")
    monkeypatch.setattr(run, "BATCH_SCANS", 3)
    monkeypatch.setattr(run, "COMMIT_S", 0)
    process = workers.process

    def interrupted(pipeline, task):
        if task.value.source == name_of(14):
            raise KeyboardInterrupt
        return process(pipeline, task)

    with monkeypatch.context() as patch:
        patch.setattr(workers, "process", interrupted)
        assert "same command resumes" in reprocess(rig, exit_code=1)
    assert len(records(rig)) == 13
    assert "Made 11 records" in reprocess(rig)
    assert published(rig.folder / "new") == published(rig.folder / "whole")
    assert rows(rig.folder / "new", "alarms")
    assert "screening" in reprocess(rig, "--set", "screening.max_nli=2", exit_code=2)
    assert "--end (it was none)" in reprocess(rig, "--end", "2026-06", exit_code=2)


def test_a_killed_run_leaves_no_worker_and_resumes(rig):
    rig.drop(*range(600))
    command = [*OPFTIRD, "reprocess", "-c", rig.config, "--output", rig.folder / "new", "--jobs", "2"]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: (rig.folder / "new/ledger.sqlite-wal").exists())
        children = process.children()
        process.send_signal(signal.SIGKILL)
    assert len(children) == 2
    wait_for(lambda: not any(map(is_working, children)))
    reprocess(rig)
    assert [row["source"] for row in records(rig)] == [name_of(number) for number in range(600)]


def is_working(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_file_of_many_scans_that_has_grown_gives_only_its_new_ones(rig):
    scans = [simulate_scan(SMALL, seed=seed).y * 5000 for seed in range(5)]
    times = [time_of(number).replace(tzinfo=None) for number in range(5)]
    rig.configure(instrument={"volts_per_unit": 1 / 5000})
    for count, made in ((3, 3), (5, 2)):
        rig.put(
            "run.dat", write_midcol(np.array(scans[:count]), times[:count], folding_wavenumber=7899), time_of(count)
        )
        assert f"Made {made} records" in reprocess(rig)
    assert [row["source"] for row in records(rig)] == [f"run.dat#{number}" for number in range(1, 6)]


def test_a_damaged_archive_costs_no_record_and_a_pruned_one_is_told(rig):
    rig.drop(0, DAY, DAY + 1, DAY + 2)
    rig.once()
    shutil.rmtree(rig.output / "archive/2026-06-10")
    (rig.output / "archive/2026-06-11" / name_of(DAY + 1)).write_bytes(b"rot")
    said = reprocess(rig, "--compare")
    assert [row.get("reasons") for row in records(rig)] == [None, "unreadable", None]
    assert "damaged in the archive, and so rejected as unreadable: 1" in said
    assert "The daemon has 4 records in this period, and the archive gave only 3" in said
    assert "now rejected 1" in " ".join(said.split())


def test_a_file_that_is_being_written_is_waited_for(rig, monkeypatch):
    content = scan_bytes(0)
    rig.put(name_of(0), content[:5000])
    monkeypatch.setattr(inputs.time, "sleep", lambda seconds: rig.put(name_of(0), content))
    reprocess(rig)
    assert [row.get("reasons") for row in records(rig)] == [None]


def test_names_in_another_encoding_and_times_far_ahead_get_their_records(rig):
    scan = write_spc(replace(simulate_scan(SMALL), header_time=None))
    rig.put(os.fsdecode(b"pr\xe9.spc"), scan, time_of(0) + timedelta(days=100 * 365))
    reprocess(rig)
    assert "Made 0 records" in reprocess(rig)
    assert [row["source"] for row in records(rig)] == [r"pr\xe9.spc"]


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("output", "belongs to the daemon"),
        ("link", "belongs to the daemon"),
        ("output/records/again", "belongs to the daemon"),
        ("scans/again", "lies in the source folder"),
        ("elsewhere", "records that `reprocess` did not write"),
    ],
)
def test_folders_that_are_not_its_own_are_refused(rig, output, cause):
    rig.drop(0)
    rig.output.mkdir()
    (rig.folder / "link").symlink_to(rig.output)
    (rig.folder / "elsewhere/records").mkdir(parents=True)
    assert cause in reprocess(rig, output=output, exit_code=2)
    assert not list(rig.folder.rglob("*.sqlite"))


@pytest.mark.usefixtures("loopback_dask")
def test_what_cannot_be_done_is_explained(rig, monkeypatch):
    assert "Check source.path" in reprocess(rig, exit_code=1)
    rig.drop(0)
    assert "use --from source" in reprocess(rig, "--from", "archive", exit_code=1)
    assert "holds no records" in reprocess(rig, "--compare", exit_code=2)
    assert "Check --start and --end" in reprocess(rig, "--start", "2027-01", exit_code=1)
    assert "Made 1 records" in reprocess(rig)
    assert "is missing" in reprocess(rig, "--set", "source.path=nowhere", output="other", exit_code=1)
    monkeypatch.setattr(workers, "CONNECT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert "no connection" in reprocess(rig, "--scheduler", address, exit_code=1)
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "pip install 'opftird[dask]'" in reprocess(rig, "--scheduler", address, exit_code=1)
