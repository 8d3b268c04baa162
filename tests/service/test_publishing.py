import sys
import threading
import time
from types import SimpleNamespace

from opftird.outputs.settings import ModbusSettings
from opftird.outputs.status import Snapshot
from opftird.service import publishing
from opftird.service.publishing import Publisher
from tests.running import wait_for


def publisher_of(publish, monkeypatch, tmp_path, every_s=0):
    output = SimpleNamespace(every_s=every_s, publish=publish, close=lambda: None)
    monkeypatch.setitem(sys.modules, "stand_in", SimpleNamespace(open_output=lambda *_: output))
    monkeypatch.setitem(publishing.OUTPUTS, "stand_in", "stand_in")
    return Publisher("stand_in", tmp_path, ModbusSettings())


def test_a_slow_output_skips_snapshots_but_gets_the_last(monkeypatch, tmp_path):
    seen, gate = [], threading.Event()
    publisher = publisher_of(lambda shot: seen.append(shot.status) or gate.wait(), monkeypatch, tmp_path, 3600)
    publisher.offer(Snapshot({"number": 0}, None))
    wait_for(lambda: seen)
    for number in range(1, 100):
        publisher.offer(Snapshot({"number": number}, None))
    gate.set()
    publisher.close(time.monotonic() + 60)
    assert seen == [{"number": 0}, {"number": 99}]


def test_an_output_that_raises_shows_its_fault(monkeypatch, tmp_path):
    publisher = publisher_of(lambda shot: 1 / 0, monkeypatch, tmp_path)
    publisher.offer(Snapshot({}, None))
    assert wait_for(lambda: publisher.fault) == "division by zero"
    publisher.close(time.monotonic() + 60)
