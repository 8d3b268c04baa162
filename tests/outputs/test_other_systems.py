"""The registers through raw frames, and the metrics through Prometheus's parser. Addresses are those of the docs."""

import math
import socket
import struct
import sys
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from opftird.errors import OpftirdError
from opftird.outputs.metrics import exposition
from opftird.outputs.modbus_server import Server
from opftird.outputs.settings import ModbusSettings
from opftird.outputs.status import Snapshot
from opftird.record import VaporVerdict
from tests.outputs.planted import MARKUP, alarm, record_at, status_of
from tests.service.rig import Rig, time_of

VISIT = {"end_utc": "2030-01-01T00:00:00Z", "qa_cell": False, "note": ""}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def ask(port, request, unit=1):
    with socket.create_connection(("127.0.0.1", port), 60) as link, link.makefile("rb") as answers:
        link.sendall(struct.pack(">HHHB", 77, 0, len(request) + 1, unit) + request)
        transaction, protocol, length, answering = struct.unpack(">HHHB", answers.read(7))
        assert (transaction, protocol, answering) == (77, 0, unit)
        return answers.read(length - 1)


def read(port, address, layout, function=4, unit=1):
    size = struct.calcsize(f">{layout}")
    answer = ask(port, struct.pack(">BHH", function, address, size // 2), unit)
    assert answer[:2] == bytes([function, size])
    return struct.unpack(f">{layout}", answer[2:])


def samples(text):
    found = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {(one.name.removeprefix("opftird_"), *list(one.labels.values())[1:]): one.value for one in found}


def recent(age_s=0, **values):
    return replace(record_at(0, **values), time_utc=datetime.now(UTC) - timedelta(seconds=age_s))


@pytest.fixture
def serve():
    port = free_port()

    def publish(status):
        server.publish(Snapshot(status, None))
        return port

    with closing(Server(ModbusSettings(enabled=True, port=port))) as server:
        yield publish


@pytest.mark.parametrize(("function", "unit"), [(3, 1), (4, 255), (4, 0)])
def test_gases_and_vapors_stand_where_the_map_says(serve, function, unit):
    record = replace(recent(100, NH3=0.75, CH4=-2.5, sd_ppm=0.125), vapors={"SF6": VaporVerdict(1.5, True)})
    port = serve(status_of(record, datetime.now(UTC), level="critical", alarms=[alarm("NH3_high")]))
    ppm, sd, valid, doubts, age_s, level, below, flagged, name = read(port, 100, "ff6H4x16s", function, unit)
    assert (ppm, sd, valid, doubts, level, below, flagged, name.rstrip(b"\0")) == (0.75, 0.125, 1, 0, 2, 0, 0, b"NH3")
    assert 100 <= age_s < 160
    assert read(port, 120, "f4xH4xH") == (-2.5, 1, 0)
    assert read(port, 5000, "f4xH6xH6x3sx") == (1.5, 1, 1, b"SF6")
    assert read(port, 0, "3H2x6H") == (1, 2, 0, 1, 0, 1, 0, 2, 1)
    assert read(port, 12, "I4xII5f") == (int(record.time_utc.timestamp()), 1, 0, 3.5, 1, 0.25, 20, 900)


@pytest.mark.parametrize(
    ("values", "changes", "doubts"),
    [
        ({"gas_flags": ("below_detection",)}, {}, 0),
        ({"NH3": None}, {}, 1),
        ({}, {"last_accepted": None}, 1),
        ({"age_s": 700}, {}, 2),
        ({"age_s": -3600}, {}, 2),
        ({"flags": ("maintenance",)}, {}, 4),
        ({}, {"maintenance": VISIT}, 4),
        ({"gas_flags": ("poor_fit",)}, {}, 8),
        ({}, {"state": "stopped"}, 16),
    ],
)
def test_a_value_is_valid_only_without_any_doubt(serve, values, changes, doubts):
    status = status_of(recent(**{"NH3": 0.25} | values), datetime.now(UTC), **changes)
    ppm, *validity = read(serve(status), 100, "f4xHH")
    assert validity == [not doubts, doubts]
    assert math.isnan(ppm) == (doubts == 1)
    assert samples(exposition(status))["gas_valid", "NH3"] == (not doubts)


def test_registers_turn_invalid_when_the_daemon_hangs(serve):
    port = serve(status_of(recent(90, NH3=0.25)))
    assert read(port, 104, "HH") == (0, 16)
    assert read(port, 1, "H") == (2,)


@pytest.mark.parametrize(
    ("frame", "refusal"),
    [
        ("05 0064 ff00", "8501"),
        ("06 0064 0001", "8601"),
        ("0f 0000 0001 01 01", "8f01"),
        ("10 0064 0001 02 0001", "9001"),
        ("15 09 06 0001 0000 0001 0001", "9501"),
        ("16 0064 0000 ffff", "9601"),
        ("17 0064 0001 0064 0001 02 0001", "9701"),
        ("04 0078 0001", "8402"),
        ("03 0000 007e", "8303"),
    ],
)
def test_writes_and_reads_beyond_the_map_are_refused(serve, frame, refusal):
    port = serve(status_of(recent(NH3=0.25)))
    assert ask(port, bytes.fromhex(frame)).hex() == refusal
    assert read(port, 100, "f") == (0.25,)


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OpftirdError, match=r"modbus\.port is free"):
        Server(ModbusSettings(enabled=True, port=taken.getsockname()[1]))


def test_metrics_keep_every_digit_and_any_name():
    text = exposition(status_of(recent(NH3=0.123456789), site=MARKUP, alarms=[alarm("NH3_warning")]))
    assert {one.labels["site"] for family in text_string_to_metric_families(text) for one in family.samples} == {MARKUP}
    assert samples(text)["gas_ppm", "NH3"] == 0.123456789
    assert samples(text)["gas_alarm", "NH3"] == samples(text)["alarm", "NH3_warning", "critical"] == 1


def test_the_daemon_feeds_all_three_and_moves_its_port_on_reload(tmp_path):
    rig, port = Rig(tmp_path), free_port()
    rig.configure(modbus={"enabled": True, "port": port})
    rig.drop(0, 1)
    rig.drop(2, fault="spike")

    def counted(port):
        try:
            return ask(port, struct.pack(">BHH", 4, 16, 4))[2:] == struct.pack(">II", 2, 1)
        except ConnectionRefusedError:
            return False

    try:
        rig.start(program=[sys.executable, "-X", "importtime", "-m", "opftird"])
        rig.wait(lambda: counted(port))
        assert read(port, 12, "I") == (time_of(1).timestamp(),)
        rig.configure(modbus={"enabled": True, "port": (other := free_port())})
        rig.reload()
        rig.wait(lambda: counted(other))
        rig.stop()
    finally:
        rig.kill()
    metrics, page = samples((rig.output / "metrics.prom").read_text()), (rig.output / "index.html").read_text()
    assert [metrics["records_total", "accepted"], metrics["rejections_total", "spike"]] == [2, 1]
    assert metrics["state", "stopped"] == 1
    assert all(text in page for text in ("<h2>Stopped", "1 of 3 scans", "Latest spectrum"))
    imported = "".join(rig.said)
    assert "pymodbus" in imported
    assert "matplotlib" not in imported
    assert "output_failed" not in rig.log()
