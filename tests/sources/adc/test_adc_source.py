import contextlib
import os

import numpy as np
import pytest
from pydantic import ValidationError

from opftird.simulator.adc import AdcRig
from opftird.simulator.instrument import simulate_scan
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.source import check_source, open_source
from opftird.sources.adc.stream import CommandPipe, Stream
from tests.running import wait_for
from tests.simulator.small import SMALL
from tests.sources.adc.streams import frames_of, percent_apart
from tests.sources.wired import context_in, take_all, take_scans

Y = simulate_scan(SMALL).y


@pytest.fixture(scope="module")
def frames():
    return frames_of(AdcRig(sweeps=4), Y, Y)


def adc(**more):
    return AdcSettings(**{"type": "adc", "points": 4096, "sweeps": 4} | more)


def recording(folder, samples):
    samples.tofile(folder / "samples")
    return ["cat", str(folder / "samples")]


def test_once_reads_a_command_to_its_end_in_the_units_of_the_sites_files(tmp_path, frames):
    floats = np.column_stack([frames[:, 1], frames[:, 0], frames[:, 0]]) / 2**32
    command = recording(tmp_path, floats.astype(">f4"))
    layout = {"sample_type": "be:f32/32", "full_scale_v": 20, "channels": 3, "detector_channel": 1, "laser_channel": 0}
    scans, health = take_all(
        open_source(adc(command=command, **layout), context_in(tmp_path, True, volts_per_unit=0.1))
    )
    assert ([scan.acquisition.scans for scan in scans], health.fault) == ([4, 4], None)
    assert percent_apart(0.1 * scans[1].y, Y) < 0.02


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["sh", "-c", "echo no such card >&2; exit 3"], "exit code 3: no such card"),
        (["./no-such-program"], "cannot be run"),
        (["true"], "too short for a scan"),
        (["sleep", "60"], "no samples for 0.5 s"),
        (["cat", "/dev/zero"], "no fringes"),
    ],
)
def test_a_command_that_gives_nothing_is_a_fault_with_its_cause(tmp_path, command, cause):
    timeout_s = 0.5 if command[0] in ("sleep", "cat") else 30
    scans, health = take_all(open_source(adc(command=command, silence_timeout_s=timeout_s), context_in(tmp_path, True)))
    assert scans == []
    assert cause in health.fault


def test_a_commands_complaint_of_an_overrun_marks_the_samples():
    script = "echo 'overrun!!! (at least 3 ms long)' >&2; while :; do printf 12345678; sleep 0.05; done"
    with contextlib.closing(Stream(CommandPipe(["sh", "-c", script], adc(command="sh")))) as stream:
        wait_for(lambda: (chunk := stream.next_chunk()) and chunk.overrun)
        assert wait_for(lambda: (chunk := stream.next_chunk()) and not chunk.overrun)


def test_a_fifo_that_is_missing_then_silent_then_fed_recovers(tmp_path, frames):
    fifo = tmp_path / "fifo"
    with contextlib.closing(open_source(adc(fifo=fifo, silence_timeout_s=1), context_in(tmp_path))) as source:
        wait_for(lambda: "mkfifo" in (source.health().fault or ""))
        os.mkfifo(fifo)
        wait_for(lambda: "no samples" in source.health().fault)
        with fifo.open("wb") as writer:
            writer.write(frames.tobytes())
            assert take_scans(source, 1)[0].acquisition.scans == 4


def test_a_plain_file_is_not_read_over_and_over_as_a_fifo(tmp_path, frames):
    [(verdict, text)] = check_source(adc(fifo=recording(tmp_path, frames)[1]), context_in(tmp_path))
    assert (verdict, "no FIFO" in text) == ("fault", True)


@pytest.mark.parametrize(
    ("settings", "instrument", "verdict", "words"),
    [
        ({}, {}, "ok", "stated rate"),
        ({}, {"scan_rate_hz": 10_000}, "fault", "instrument.scan_rate_hz"),
        ({"sample_rate_hz": 48_000}, {}, "fault", "2.4 for each fringe"),
        ({}, {"samples_per_fringe": 3}, "fault", "samples_per_fringe"),
        ({"detector_channel": 1, "laser_channel": 0}, {}, "fault", "laser_channel"),
    ],
)
def test_check_holds_the_fringes_against_the_settings(tmp_path, frames, settings, instrument, verdict, words):
    *_, last = check_source(adc(command=recording(tmp_path, frames), **settings), context_in(tmp_path, **instrument))
    assert last[0] == verdict
    assert words in last[1]


@pytest.mark.parametrize(
    "wrong",
    [{"fifo": None}, {"iio": "x"}, {"detector_channel": 1}, {"channels": 1}, {"min_sweeps": 5}, {"sample_type": "S16"}],
)
def test_settings_that_cannot_work_are_refused(wrong):
    with pytest.raises(ValidationError):
        adc(**{"fifo": "x"} | wrong)
