import errno
import os

import numpy as np
import pytest

from opftird.formats.read import read_bytes
from opftird.measurement import Measurement
from opftird.record import format_time
from opftird.sources import spool as spool_module
from opftird.sources.spool import Spool, new_ticket

NOON_S = 1_781_092_800


def put(spool, value, time_s=NOON_S):
    spool.put(Measurement("", "interferogram", np.full(64, float(value)), 0, 63), new_ticket(time_s))


def drained(spool):
    return list(iter(lambda: spool.take(0), None))


def values(deliveries):
    return [delivery.items[0].value.y[0] for delivery in deliveries]


@pytest.fixture
def full_disk(monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", refuse)
    return monkeypatch


def test_what_is_not_done_comes_again_after_a_restart_under_the_same_key(tmp_path):
    spool = Spool(tmp_path)
    for value in range(3):
        put(spool, value)
    first, *rest = drained(spool)
    spool.done(first)
    assert spool.backlog == 2
    again = drained(Spool(tmp_path))
    assert values(again) == [1, 2]
    assert [one.items[0].key for one in again] == [one.items[0].key for one in rest]


def test_the_same_scan_polled_twice_in_one_millisecond_is_two(tmp_path):
    spool = Spool(tmp_path)
    put(spool, 1)
    put(spool, 1)
    assert len({delivery.items[0].key for delivery in drained(spool)}) == 2


def test_the_order_is_that_of_arrival_when_the_clock_steps_back_over_a_restart(tmp_path):
    put(Spool(tmp_path), 1, NOON_S)
    put(Spool(tmp_path), 2, NOON_S - 3600)
    assert values(drained(Spool(tmp_path))) == [1, 2]


def test_the_archived_bytes_hold_the_time_of_the_poll_with_milliseconds(tmp_path):
    spool = Spool(tmp_path)
    put(spool, 1)
    [delivery] = drained(spool)
    [scan] = read_bytes(delivery.content, delivery.name).measurements
    assert (format_time(scan.time_utc), scan.time_from) == ("2026-06-10T12:00:00.001Z", "poll")


def test_on_a_full_disk_scans_are_handed_on_from_memory_once_and_in_order(tmp_path, full_disk):
    spool = Spool(tmp_path)
    put(spool, 1)
    put(spool, 2)
    assert values([spool.take(0)]) == [1]
    assert (spool.backlog, spool.fault) == (1, None)
    full_disk.undo()
    assert spool.save()
    assert values(drained(spool)) == [2]


def test_memory_is_bounded_while_the_disk_stays_full(tmp_path, full_disk):
    full_disk.setattr(spool_module, "MAX_UNSAVED_BYTES", 3000)
    spool = Spool(tmp_path)
    for value in range(20):
        put(spool, value)
    assert spool.full
    assert "No space left" in spool.fault
    assert spool.backlog <= 4


def test_a_kill_before_the_rename_loses_only_a_scan_that_was_not_written_whole(tmp_path):
    spool = Spool(tmp_path)
    put(spool, 1)
    put(spool, 2)
    whole, torn = (path.rename(path.with_name(f".{path.name}.tmp")) for path in sorted(tmp_path.iterdir()))
    torn.write_bytes(torn.read_bytes()[:-9])
    assert values(drained(Spool(tmp_path))) == [1]
    assert not whole.exists()
    assert not torn.exists()


def test_a_damaged_file_is_a_rejected_record_and_the_next_goes_on(tmp_path):
    put(Spool(tmp_path), 1)
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-20] + b"x" * 20)
    spool = Spool(tmp_path)
    put(spool, 2)
    damaged, sound = drained(spool)
    assert [reason.name for reason in damaged.items[0].value.reasons] == ["unreadable"]
    assert values([sound]) == [2]
