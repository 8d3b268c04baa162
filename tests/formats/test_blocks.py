from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opftird.errors import UnreadableError
from opftird.formats.blocks import Frame, FrameFinder, decode_description, decode_scan, encode_scan
from opftird.measurement import Acquisition, Measurement

FRAMES = st.lists(
    st.builds(Frame, st.just(b"b"), st.integers(0, 65535), st.binary(max_size=40)), min_size=1, max_size=6
)
PLAIN = b"points=3\nsample=int16\nblock_bytes=16\nscale=0.5\nunit=V\ndirection=forward\n"
COUNTS = b"\x02\x00\xfc\xff\x06\x00"


@given(FRAMES, st.binary(max_size=20), st.integers(1, 30))
def test_frames_are_found_between_garbage_however_the_bytes_are_cut(frames, garbage, size):
    stream, finder = b"".join(garbage + b"\xa5\x5a" + frame.encode() for frame in frames), FrameFinder()
    found = [frame for start in range(0, len(stream), size) for frame in finder.feed(stream[start : start + size])]
    assert found + finder.feed(b"", quiet=True) == frames


def test_any_changed_bit_costs_its_own_frame_and_no_other():
    first, second = Frame(b"b", 7, b"samples").encode(), Frame(b"b", 8, b"more")
    for bit in range(8 * len(first)):
        spoilt = (int.from_bytes(first) ^ 1 << bit).to_bytes(len(first))
        assert FrameFinder().feed(spoilt + second.encode(), quiet=True) == [second]


@pytest.mark.parametrize(
    ("y", "sample"),
    [
        (np.float32([0.1, -3, np.nan]), "float32"),
        (np.array([2**31 - 1, -5, 1]) * 2.0**-28, "int32"),
        (np.array([0.1, 0.2, 1e-30]), "float64"),
        (np.array([0.5, np.inf, 1]), "float64"),
    ],
)
def test_a_scan_crosses_the_line_without_loss(y, sample):
    acquisition = Acquisition(15798.01, 7899.005, 1.0, 1.03, "triangular", 2, 32.0, 2e4, True, 16)
    scan = Measurement("", "single_beam", y, 4000.5, 600.25, acquisition=acquisition)
    description, samples = encode_scan(scan, in_volts=False)
    back = decode_scan(decode_description(description.encode()), samples, volts_per_unit=7)
    assert description.sample == sample
    np.testing.assert_array_equal(back.y, y)
    assert vars(replace(back, y=None)) == vars(replace(scan, y=None))


def test_a_reverse_sweep_is_turned_round():
    scan = decode_scan(decode_description(PLAIN.replace(b"forward", b"reverse") + b"colour=red\n"), COUNTS)
    assert scan.y.tolist() == [3, -2, 1]


def test_volts_are_not_scaled_twice_at_a_site_whose_files_hold_counts():
    assert (decode_scan(decode_description(PLAIN), COUNTS, volts_per_unit=0.25).y * 0.25).tolist() == [1, -2, 3]


@pytest.mark.parametrize("line", ["points=99999999999", "scale=0", "scale=nan", "sample=int12", "direction=up"])
def test_a_senseless_description_is_refused_by_its_key(line):
    with pytest.raises(UnreadableError, match=line.partition("=")[0]):
        decode_description(PLAIN + line.encode())
