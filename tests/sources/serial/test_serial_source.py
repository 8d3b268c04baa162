import contextlib
import socket
import threading
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from pydantic import ValidationError

from opftird.formats import blocks
from opftird.measurement import Measurement
from opftird.simulator.serial import BlockInstrument, PlainInstrument
from opftird.sources.serial.settings import SerialSettings
from opftird.sources.serial.source import check_source, next_poll_s, open_source
from tests.running import wait_for
from tests.sources.wired import answering, context_in, take_all, take_scans

POINTS = 2048


def numbered(count):
    return (Measurement("", "interferogram", samples_of(number), 0, POINTS - 1) for number in range(count))


def samples_of(number):
    return np.random.default_rng(number).normal(size=POINTS).astype(np.float32)


def assert_numbered(scans, numbers):
    np.testing.assert_array_equal(np.float32([scan.y for scan in scans]), [samples_of(number) for number in numbers])


def serial(port, **more):
    return SerialSettings(**{"type": "serial", "port": str(port), "interval_s": 0.01} | more)


def replay(count, **more):
    return BlockInstrument(numbered(count), replay=True, **more)


@pytest.fixture
def link(tmp_path):
    return tmp_path / "tty"


def test_a_replay_loses_and_repeats_nothing_with_a_tenth_of_the_blocks_corrupted(link, tmp_path):
    with answering(replay(12, block_bytes=128), link, corrupt=0.1):
        scans, health = take_all(open_source(serial(link), context_in(tmp_path, once=True)))
    assert_numbered(scans, range(12))
    assert health.fault is None


def test_once_polls_a_measuring_instrument_one_time(link, tmp_path):
    with answering(BlockInstrument(numbered(5), replay=False), link):
        assert_numbered(take_all(open_source(serial(link), context_in(tmp_path, once=True)))[0], [0])


def test_the_end_of_a_replay_is_no_fault_but_is_named(link, tmp_path):
    with answering(replay(1), link), contextlib.closing(open_source(serial(link), context_in(tmp_path))) as source:
        assert "has no scan" in wait_for(lambda: source.health().suspicion)
        assert (source.health().backlog, source.health().fault) == (1, None)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("silence", "does not answer"),
        ("late", "does not answer"),
        ("garbage", "no sound answer"),
        ("unplug", "tty: "),
        ("failure", "the detector is warm"),
    ],
)
def test_an_outage_is_reported_and_then_no_scan_is_missing(link, tmp_path, fault, cause):
    settings = serial(link, reply_timeout_s=0.1)
    with (
        answering(replay(5), link, fault=fault, every=4, lasting_s=1.5),
        contextlib.closing(open_source(settings, context_in(tmp_path))) as source,
    ):
        wait_for(lambda: cause in (source.health().fault or ""))
        scans = take_scans(source, 5)
        wait_for(lambda: source.health().fault is None)
    assert_numbered(scans, range(5))


class Deaf(BlockInstrument):
    """It misses one kind of request, as if the host had died just before sending it."""

    deaf_to = None

    def _answer(self, request):
        return [] if request.kind == self.deaf_to else super()._answer(request)


@pytest.mark.parametrize("request_kind", [blocks.READ, blocks.FREE])
def test_a_poll_cut_off_by_a_restart_gives_one_scan_with_its_own_time(link, tmp_path, request_kind):
    instrument, context = Deaf(numbered(2), replay=True), context_in(tmp_path, once=True)
    instrument.deaf_to = request_kind
    with answering(instrument, link):
        before, health = take_all(open_source(serial(link, reply_timeout_s=0.15), context))
        instrument.deaf_to, restarted = None, datetime.now(UTC)
        after, _ = take_all(open_source(serial(link), context))
    first, second = {scan.source: scan for scan in before + after}.values()
    assert health.fault
    assert_numbered([first, second], range(2))
    assert first.time_utc < restarted < second.time_utc


class Stuck(BlockInstrument):
    def _start(self, ticket):
        super()._start(ticket)
        if self.polls == 1:
            self._status = blocks.InstrumentStatus(blocks.InstrumentState.MEASURING, ticket)


def test_a_scan_that_never_ends_is_given_up_for_a_new_one(link, tmp_path):
    settings, context = serial(link, measuring_timeout_s=0.1), context_in(tmp_path)
    with answering(Stuck(numbered(1), replay=True), link), contextlib.closing(open_source(settings, context)) as source:
        assert "measuring_timeout_s" in wait_for(lambda: source.health().fault)
        assert_numbered(take_scans(source, 1), [0])


def test_a_url_works_over_a_link_that_echoes_and_pauses_inside_frames(tmp_path):
    def answer():
        instrument, (connection, _) = replay(1), server.accept()
        with connection, contextlib.suppress(OSError):
            while request := connection.recv(4096):
                reply = b"".join(instrument.receive(request))
                connection.sendall(request + reply[:9])
                time.sleep(0.25)
                connection.sendall(reply[9:])

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer, daemon=True).start()
        settings = serial(f"socket://127.0.0.1:{server.getsockname()[1]}")
        assert_numbered(take_all(open_source(settings, context_in(tmp_path, once=True)))[0], [0])


def test_polls_keep_to_their_grid_and_an_overrun_brings_no_burst():
    due_s = 0
    for _ in range(1000):
        due_s = next_poll_s(due_s, due_s + 11.7, 70)
    assert due_s == 70_000
    assert next_poll_s(0, 300, 70) == 280
    assert next_poll_s(280, 312, 70) == 350


@pytest.mark.parametrize(("baud", "verdict", "words"), [(115_200, "ok", "0.725 s"), (1200, "warning", "69.6 s")])
def test_check_tells_whether_a_scan_fits_the_interval_and_uses_none_up(link, tmp_path, baud, verdict, words):
    instrument = replay(1)
    with answering(instrument, link):
        _, (found, text) = check_source(serial(link, baud=baud, interval_s=60), context_in(tmp_path))
    assert (found, instrument.polls) == (verdict, 0)
    assert words in text


def test_check_leaves_the_running_daemons_port_alone(link, tmp_path):
    with answering(replay(1), link), contextlib.closing(open_source(serial(link), context_in(tmp_path))) as source:
        take_scans(source, 1)
        [(verdict, text)] = check_source(serial(link), context_in(tmp_path))
    assert (verdict, "holds the port" in text) == ("warning", True)


@pytest.mark.parametrize(
    ("port", "words"), [("{}/none", "no such port"), ("{}", "directory"), ("odd://x", "not known")]
)
def test_check_names_a_port_that_cannot_be_opened(tmp_path, port, words):
    [(verdict, text)] = check_source(serial(port.format(tmp_path)), context_in(tmp_path))
    assert verdict == "fault"
    assert words in text


def described(link, **protocol):
    protocol = {"request": r"SCAN?\r\n", "points": POINTS} | protocol
    return serial(link, reply_timeout_s=0.3, measuring_timeout_s=1, protocol=protocol)


@pytest.mark.parametrize("reply", ["text", "ieee-block"])
def test_a_described_protocol_brings_each_scan(link, tmp_path, reply):
    settings = described(link, reply=reply.replace("-", "_"))
    with (
        answering(PlainInstrument(numbered(2), reply), link),
        contextlib.closing(open_source(settings, context_in(tmp_path))) as source,
    ):
        assert_numbered(take_scans(source, 2), range(2))


def test_a_late_plain_reply_never_passes_for_the_next(link, tmp_path):
    with (
        answering(PlainInstrument(numbered(3), "text"), link, fault="late", every=2, lasting_s=1.7),
        contextlib.closing(open_source(described(link), context_in(tmp_path))) as source,
    ):
        assert_numbered(take_scans(source, 2), [0, 2])


class Canned:
    polls, broken = 0, False

    def __init__(self, reply):
        self.reply = reply

    def receive(self, received):
        return [self.reply] * received.count(b"\n")


RAMP = np.arange(64) - 10
TEXT, WORDS = ",".join(map(str, RAMP)).encode(), RAMP.astype(">i2").tobytes()
BLOCK = {"reply": "ieee_block", "sample_type": "int16"}
LITTLE = {"byte_order": "little", "volts_per_count": 0.25}


def poll_canned(link, reply, protocol):
    with answering(Canned(reply), link):
        return take_all(open_source(described(link, points=64, **protocol), context_in(link.parent, once=True)))


@pytest.mark.parametrize(
    ("reply", "protocol"),
    [
        (b"SCAN?\r\n" + TEXT.replace(b",", b"\r\n") + b"\r\n", {"skip_lines": 1}),
        (TEXT.replace(b",", b",0E+0; ") + b"\x03", {"separator": ";", "terminator": r"\x03"}),
        (TEXT + b"\r\nEND\r\n", {"terminator": "END"}),
        (b":CURV #3128" + WORDS + b"\r\n", BLOCK | {"terminator": r"\r\n"}),
        (b"#0" + WORDS + b"\n", BLOCK),
        (b"#3128" + (4 * RAMP).astype("<i2").tobytes(), BLOCK | LITTLE | {"terminator": ""}),
    ],
    ids=["a line each", "decimal commas", "end word", "definite", "indefinite", "scaled"],
)
def test_makers_spellings_give_the_same_scan(link, reply, protocol):
    [scan], _ = poll_canned(link, reply, protocol)
    assert scan.y.tolist() == RAMP.tolist()


@pytest.mark.parametrize(
    ("reply", "protocol", "cause"),
    [
        (TEXT[4:] + b"\n", {}, "63 points"),
        (TEXT + b",1\n", {}, "65 points"),
        (TEXT[:-1], {}, "does not end in"),
        (b"ERROR 7\n", {}, "ERROR 7"),
        (TEXT * 100, {}, "does not end"),
        (b"#3128" + WORDS[1:], BLOCK, "127 bytes came"),
        (b"#3128" + WORDS[:7] + WORDS[8:] + b"\r\n", BLOCK | {"terminator": r"\r\n"}, "129 bytes came"),
        (b"#3128" + WORDS[1:] + b"\n", BLOCK, "128 bytes came"),
        (b"#3128" + WORDS + b"\x07\n", BLOCK, "130 bytes came"),
        (b"#3256" + WORDS * 2, BLOCK, "states 256"),
        (TEXT, BLOCK, "no IEEE 488.2 block"),
    ],
    ids=range(11),
)
def test_a_damaged_reply_is_a_cause_and_no_scan(link, reply, protocol, cause):
    scans, health = poll_canned(link, reply, protocol)
    assert scans == []
    assert cause in health.fault


@pytest.mark.parametrize("wrong", [{"framing": "7E1"}, {"framing": "8"}, {"protocol": {"request": "\\", "points": 64}}])
def test_settings_that_cannot_work_are_refused(wrong):
    with pytest.raises(ValidationError):
        serial("x", **wrong)
