"""A disk that is full or read-only: the alarm gets out, and the work waits."""

import json
import resource
import subprocess
from pathlib import Path

import pytest

from tests.running import OPFTIRD
from tests.service.rig import name_of


class SmallDisk:
    """A real tmpfs of 4 MB, in a mount namespace that lasts as long as one sleeping process."""

    def __init__(self, folder):
        folder.mkdir()
        self._folder = folder
        command = [
            "unshare",
            "-rm",
            "sh",
            "-c",
            'mount -t tmpfs -o size=4m small "$0" && echo mounted && exec cat',
            folder,
        ]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.mounted = self._holder.stdout.readline() == b"mounted\n"
        self.enter = ["nsenter", "--user", "--mount", "--preserve-credentials", "--target", str(self._holder.pid)]
        self.seen_from_outside = Path(f"/proc/{self._holder.pid}/root{folder}")

    def remount(self, mode):
        subprocess.run([*self.enter, "mount", "-o", f"remount,bind,{mode}", self._folder], check=True)

    def fill(self):
        with pytest.raises(OSError, match="No space"), (self.seen_from_outside / "filler").open("wb") as file:
            file.write(bytes(5 << 20))

    def close(self):
        self._holder.communicate()


@pytest.fixture
def disk(rig):
    try:
        disk = SmallDisk(rig.output)
    except FileNotFoundError:
        pytest.skip("needs unshare")
    if not disk.mounted:
        pytest.skip("needs user namespaces; the test with a limit on file size covers the same ground")
    rig.output = disk.seen_from_outside
    yield disk
    rig.kill()
    disk.close()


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
