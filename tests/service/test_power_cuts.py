"""Kills, torn files and a damaged ledger: afterwards the records are those of an undisturbed run."""

import random
import sqlite3
import time
from contextlib import closing

import pytest

from tests.service.rig import Rig, name_of, scan_bytes, time_of

ACCEPTED = "records/accepted/2026-06-10.csv"
ALARMS = {"consecutive_rejections": 3}


def fill(rig, count=40):
    rig.configure(alarms=ALARMS)
    for number in range(count):
        rig.drop(number, fault="noise" if number % 40 in (5, 20, 21, 22) else None)


def without_recovery_alarm(files):
    return {name: content for name, content in files.items() if b"ledger_damaged" not in content}


def test_kills_at_random_moments_change_no_record(rig, tmp_path):
    calm = Rig(tmp_path / "calm")
    fill(calm, 600)
    calm.once()
    fill(rig, 600)
    moments = random.Random(1)
    archived = []
    for target in range(40, 500, 120):
        rig.start(until=None)
        rig.wait(lambda target=target: len(list(rig.output.glob("archive/*/*.spc"))) >= target)
        time.sleep(moments.uniform(0, 0.03))
        rig.kill()
        archived.append(len(rig.records()))
    rig.once()

    assert min(archived) < 600
    assert rig.files() == calm.files()
    assert sorted(path.name for path in rig.output.glob("archive/*/*.spc")) == [name_of(n) for n in range(600)]


def test_torn_nul_filled_and_deleted_files_are_mended_and_edits_are_kept_aside(rig):
    fill(rig)
    rig.once()
    whole = rig.files()
    (rig.output / ACCEPTED).write_bytes(whole[ACCEPTED][:-30])
    with (rig.output / "records/alarms/2026-06-10.csv").open("r+b") as file:
        file.seek(-50, 2)
        file.write(bytes(4096))
    (rig.output / "records/averages/5min/2026-06-10.csv").unlink()
    edited = whole["records/rejected/2026-06-10.csv"] + b"a heron, says Ann\n"
    (rig.output / "records/rejected/2026-06-10.csv").write_bytes(edited)
    rig.start()
    assert rig.files() == whole
    assert [path.read_bytes() for path in (rig.output / "set-aside").iterdir()] == [edited]

    (rig.output / ACCEPTED).unlink()
    rig.drop(40)
    rig.wait_records(41)
    assert rig.files()[ACCEPTED].startswith(whole[ACCEPTED])


def test_a_scan_that_was_archived_but_not_committed_survives_the_loss_of_its_file(rig):
    rig.drop(0)
    rig.once()
    earlier = {path: path.read_bytes() for path in (rig.output / "ledger.sqlite", rig.output / ACCEPTED)}
    rig.drop(1)
    rig.once()
    for path, content in earlier.items():
        path.write_bytes(content)
    (rig.scans / name_of(1)).unlink()
    rig.once()

    assert rig.sources() == [name_of(0), name_of(1)]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: random.Random(2).randbytes(len(content)),
    ],
    ids=["emptied", "overwritten"],
)
def test_a_damaged_ledger_is_set_aside_and_no_record_is_lost_or_doubled(rig, damage):
    fill(rig)
    rig.once()
    whole, ledger = rig.files(), rig.output / "ledger.sqlite"
    damaged = damage(ledger.read_bytes())
    ledger.write_bytes(damaged)
    # The last record has lost its row and its file too, so only the archive knows of it.
    (rig.output / ACCEPTED).write_bytes(whole[ACCEPTED][:-30])
    (rig.scans / name_of(39)).unlink()
    (rig.scans / name_of(3)).rename(rig.scans / "a copy.spc")
    rig.once()

    assert without_recovery_alarm(rig.files()) == whole
    assert [path.read_bytes() for path in rig.output.glob("ledger.sqlite.damaged-*.1")] == [damaged]
    assert list(rig.active()) == ["ledger_damaged"]
    assert rig.status()["reference"]["name"] == name_of(0)


def test_a_ledger_deleted_under_the_daemon_comes_back_even_without_an_archive(rig):
    fill(rig, 23)
    rig.start()
    rig.wait_records(23)
    for path in (*rig.output.glob("archive/*/*"), rig.output / "ledger.sqlite"):
        path.unlink()
    rig.wait(lambda: ("ledger_damaged", "cleared") in rig.events())
    rig.drop(23, 24, 25)
    rig.wait_records(26)
    rig.stop()
    rig.once()

    assert rig.sources() == [name_of(number) for number in range(26)]
    assert [event for alarm, event in rig.events() if alarm == "consecutive_rejections"] == ["raised", "cleared"]


def test_a_ledger_of_a_newer_release_is_refused_and_left_alone(rig):
    rig.put("only.spc", scan_bytes(0), time_of(0))
    rig.once()
    with closing(sqlite3.connect(rig.output / "ledger.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")

    assert "written by a newer opftird" in rig.once(exit_code=1).stderr
    assert not list(rig.output.glob("*damaged*"))
