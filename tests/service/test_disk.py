"""A disk that is full or read-only: the alarm gets out, and the work waits."""

import json
import resource
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from opftird.quarantine import FatalFileError, Quarantine
from opftird.visits import read_visits, visit_at
from tests.running import OPFTIRD
from tests.service.rig import name_of
from tests.service.small_disk import output_on_small_disk


@pytest.fixture
def disk(rig):
    with output_on_small_disk(rig) as disk:
        yield disk


def test_a_full_disk_raises_its_alarms_and_the_work_catches_up(rig, disk):
    told = rig.folder / "told"
    rig.configure(alarms={"low_disk_mb": 1, "command": ["tee", "-a", told]})
    rig.drop(0)
    rig.start(program=[*disk.enter, *OPFTIRD])
    rig.wait_records(1)
    disk.fill()
    rig.drop(*range(1, 20))

    rig.wait(lambda: told.exists() and "disk_unwritable" in told.read_text() and "low_disk" in rig.active())
    rig.wait(lambda: rig.status()["state"] == "waiting_for_disk")
    assert "No space" in rig.active()["disk_unwritable"] or "full" in rig.active()["disk_unwritable"]
    assert len(rig.records()) == 1

    (rig.output / "filler").unlink()
    rig.wait(lambda: len(rig.events()) == len(told.read_text().splitlines()) == 4)
    rig.wait_records(20)
    assert rig.sources() == [name_of(number) for number in range(20)]
    assert sorted(rig.events()) == [(a, e) for a in ("disk_unwritable", "low_disk") for e in ("cleared", "raised")]
    assert [(told["alarm"], told["event"]) for told in map(json.loads, told.read_text().splitlines())] == rig.events()


def test_files_that_cannot_all_wait_in_memory_are_read_again_for_the_archive(rig, disk):
    program = (
        "from opftird.service import intake; intake.MOST_WAITING_BYTES = 1; from opftird.cli.main import main; main()"
    )
    rig.start(program=[*disk.enter, sys.executable, "-c", program])
    disk.fill()
    for number in range(4):
        rig.drop(number)
        rig.wait(lambda number=number: rig.status()["counts"]["accepted"] == number + 1)
    (rig.output / "filler").unlink()
    rig.wait(lambda: len(list(rig.output.glob("archive/*/*.spc"))) == 4)
    assert rig.sources() == [name_of(number) for number in range(4)]


def test_a_visit_can_be_ended_on_a_full_disk(rig, disk):
    def run(*words):
        return subprocess.run([*disk.enter, *OPFTIRD, *words, "-c", rig.config], capture_output=True, text=True)

    run("maintenance", "on")
    disk.fill()
    assert run("maintenance", "off").stdout == "Maintenance is off.\n"
    assert visit_at(read_visits(rig.output), datetime.now(UTC)) is None
    assert "Make room" in run("realign").stderr


def test_a_disk_that_is_read_only_at_start_causes_no_restart_loop(rig, disk, receiver):
    receiver.start()
    rig.configure(notices={"to": {"owner": receiver.url}})
    rig.drop(0, 1)
    disk.remount("ro")
    rig.start(program=[*disk.enter, *OPFTIRD], until=None)
    rig.wait(lambda: receiver.notices)

    disk.remount("rw")
    rig.wait_records(2)
    rig.wait(lambda: len(receiver.notices) == 2)
    assert receiver.titles() == ["site: disk_unwritable raised", "site: disk_unwritable cleared"]


def test_writes_that_fail_halfway_lose_nothing(rig, receiver):
    receiver.start()
    rig.configure(notices={"to": {"owner": receiver.url}})
    rig.drop(0)
    rig.start()
    rig.wait_records(1)
    limits = resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (10_000, limits[1]))
    rig.drop(1, 2, 3)
    rig.wait(lambda: receiver.notices and "disk_unwritable" in "".join(rig.said))
    assert rig.command("status", exit_code=2).stdout.startswith("CRITICAL")

    resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, limits)
    rig.wait(lambda: len(rig.events()) == 2)
    rig.wait_records(4)
    assert rig.events() == [("disk_unwritable", "raised"), ("disk_unwritable", "cleared")]
    archived = {path.name: path.read_bytes() for path in rig.output.glob("archive/*/*.spc")}
    assert archived == {path.name: path.read_bytes() for path in rig.scans.iterdir()}


def test_once_fails_aloud_on_a_full_disk_and_the_next_run_does_the_work(rig):
    rig.drop(0, 1)
    failed = rig.once(exit_code=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000)))
    assert "disk_unwritable" in failed.stderr
    assert "Traceback" not in failed.stderr

    rig.once()
    assert rig.sources() == [name_of(0), name_of(1)]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_full_disk_still_takes_the_mark_of_a_file_that_kills(rig, disk):
    Quarantine(rig.output).run("read", "sound.spc", int)
    disk.fill()
    with pytest.raises(MemoryError):
        Quarantine(rig.output).run("read", "fatal.spc", lambda: bytes(2**60))
    with pytest.raises(FatalFileError, match=r"^fatal\.spc: .*out of memory"):
        Quarantine(rig.output).run("read", "fatal.spc", lambda: bytes(2**60))
