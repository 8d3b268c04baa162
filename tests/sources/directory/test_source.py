import os
import shutil
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from opftird.formats.spc import write_spc
from opftird.measurement import Measurement
from opftird.screening.settings import ScreeningSettings
from opftird.sources.delivery import SourceContext
from opftird.sources.directory.settings import DirectorySettings
from opftird.sources.directory.source import open_source
from opftird.spectra.settings import InstrumentSettings
from tests.running import wait_for


def scan(seed, header_time=None):
    y = np.random.default_rng(seed).normal(0, 0.01, 2048)
    y[1024] = 4
    return write_spc(Measurement("scan", "interferogram", y, 0, 7899, header_time=header_time))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def start(folder):
    opened = []

    def start(*, once=False, known=(), **settings):
        spool = folder / "output/spool"
        context = SourceContext(ZoneInfo("UTC"), InstrumentSettings(), ScreeningSettings(), spool, lambda: known, once)
        opened.append(open_source(DirectorySettings(path=folder, **{"settle_s": 0.05} | settings), context))
        return opened[-1]

    yield start
    for source in opened:
        source.close()


def drain(source):
    found = []
    while not source.health().exhausted:
        found += filter(None, [source.take(0.05)])
    return found


def test_a_backlog_goes_in_time_order_whatever_the_names_and_folders(folder, start):
    names = ["z/b20260610_110005.SPC", "y/c20260610_110115.spc", "a20260610_110225.spc"]
    for seed in (2, 0, 1):
        (folder / names[seed]).parent.mkdir(exist_ok=True)
        (folder / names[seed]).write_bytes(scan(seed))
    assert [delivery.name for delivery in drain(start(once=True))] == names


def test_temporary_files_known_files_and_the_output_directory_are_left_out(folder, start):
    (folder / "output").mkdir()
    for name in ("new.spc", "old.spc", "a.spc.TMP", ".a.spc", "~a.spc", "Thumbs.db", "output/a.spc"):
        (folder / name).write_bytes(scan(0))
    os.mkfifo(folder / "pipe.spc")
    old = (folder / "old.spc").stat()
    found = drain(start(once=True, known=[("old.spc", old.st_size, old.st_mtime_ns)]))
    assert [delivery.name for delivery in found] == ["new.spc"]


def test_a_copy_has_the_key_of_its_original_and_another_scan_has_not(folder, start):
    for name, seed in (("a.spc", 0), ("b.spc", 0), ("c.spc", 1)):
        (folder / name).write_bytes(scan(seed))
    keys = {delivery.name: delivery.items[0].key for delivery in drain(start(once=True))}
    assert keys["a.spc"] == keys["b.spc"] != keys["c.spc"]


def test_a_half_written_file_waits_and_holds_up_no_other(folder, start):
    (folder / "op20260610_110005.spc").write_bytes(scan(0)[:3000])
    (folder / "op20260610_110115.spc").write_bytes(scan(1))
    source = start(incomplete_wait_s=600)
    assert source.take(60).name == "op20260610_110115.spc"
    (folder / "op20260610_110005.spc").write_bytes(scan(0))
    assert source.take(60).content == scan(0)


def test_a_file_that_stays_half_written_is_refused_with_the_cause(folder, start):
    (folder / "cut.spc").write_bytes(scan(0)[:3000])
    (reason,) = start(incomplete_wait_s=0.2).take(60).items[0].value.reasons
    assert reason.name == "unreadable"
    assert "cut.spc" in reason.detail


def test_an_event_finds_a_file_long_before_the_next_listing(folder, start):
    source = start(scan_interval_s=3600)
    wait_for(lambda: source.health().suspicion)
    for seed in (0, 1):
        (folder / "same.spc").write_bytes(scan(seed))
        assert source.take(60).content == scan(seed)


def test_a_folder_that_vanishes_is_named_and_is_watched_again_when_made_anew(folder, start):
    source = start(scan_interval_s=3600)
    wait_for(lambda: source.health().suspicion)
    shutil.rmtree(folder)
    assert "is missing" in wait_for(lambda: source.health().fault)
    folder.mkdir()
    wait_for(lambda: not source.health().fault)
    (folder / "a.spc").write_bytes(scan(0))
    assert source.take(60).name == "a.spc"


def test_a_folder_that_hangs_is_named(folder, start, monkeypatch):
    monkeypatch.setattr("opftird.sources.directory.source.HANG_S", 0.3)
    monkeypatch.setattr("opftird.sources.directory.listing.Folder.stamps", lambda *_: time.sleep(5) or ())
    source = start()
    assert "does not answer" in wait_for(lambda: source.health().fault)


def test_a_name_in_another_encoding_becomes_valid_text(folder, start):
    (folder / os.fsdecode(b"m\xfcnster.spc")).write_bytes(scan(0))
    (delivery,) = drain(start(once=True))
    assert delivery.stamp.name == delivery.items[0].value.source == "m\\xfcnster.spc"


def test_an_original_comes_before_a_copy_whose_name_has_lost_the_time(folder, start):
    for name in ("copy.spc", "op20260610_110005.spc"):
        (folder / name).write_bytes(scan(0, datetime.fromisoformat("2026-06-10T11:00")))
    assert [delivery.name for delivery in drain(start(once=True))] == ["op20260610_110005.spc", "copy.spc"]
