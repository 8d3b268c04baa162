import struct
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.read import read_bytes
from opftird.formats.spc import write_spc
from opftird.measurement import Acquisition, Measurement
from tests.formats.samples import interferogram, old_spc, spc

COUNTS = interferogram() * 2**29


def first(content):
    return read_bytes(content, "a.spc").measurements[0]


@given(
    rows=st.lists(st.lists(st.integers(-(2**15), -1), min_size=5, max_size=5), min_size=1, max_size=3),
    order=st.sampled_from("<>"),
    width=st.sampled_from([2, 4]),
    exponent=st.integers(-127, 127),
)
def test_integers_are_scaled_by_the_exponent_in_either_byte_order(rows, order, width, exponent):
    found = read_bytes(spc(rows, order=order, width=width, exponent=exponent), "a.spc").measurements
    assert [m.y.tolist() for m in found] == [[value * 2.0 ** (exponent - 8 * width) for value in row] for row in rows]


@given(st.lists(st.integers(-(2**31), 2**31 - 1).filter(bool), min_size=1, max_size=9), st.integers(-20, 20))
def test_the_old_format_has_its_high_word_first(integers, exponent):
    assert first(old_spc(integers, exponent)).y.tolist() == [value * 2.0 ** (exponent - 32) for value in integers]


def test_subfiles_are_numbered_from_one_and_timed_by_their_z_axis():
    date = 2026 << 20 | 6 << 16 | 10 << 11 | 11 << 6
    subfiles = read_bytes(spc([COUNTS] * 3, date=date), "a.spc").measurements
    assert [m.source for m in subfiles] == ["a.spc#1", "a.spc#2", "a.spc#3"]
    assert subfiles[2].header_time == datetime.fromisoformat("2026-06-10 11:00:10")


@pytest.mark.parametrize("types", [(0, 0), (1, 0), (1, 2), (22, 0)])
@pytest.mark.parametrize(("sign", "offset"), [(1, 0), (-1, 2**28)])
def test_an_interferogram_is_known_by_its_shape_where_the_header_is_silent_or_wrong(types, sign, offset):
    assert first(spc([sign * COUNTS / 2 + offset], types=types)).kind == "interferogram"


def test_a_blocked_beam_stays_an_interferogram():
    assert first(spc([np.random.default_rng(0).normal(0, 1e5, 4096)], types=(1, 0))).kind == "interferogram"


def test_a_spectrum_labelled_as_an_interferogram_is_a_spectrum():
    beam = 1e9 * np.sin(np.linspace(0.1, 3, 1000)) ** 2
    assert first(spc([beam], types=(1, 1), ends=(500, 4000))).kind == "single_beam"


@pytest.mark.parametrize(
    ("x_type", "ends", "folding"), [(1, (0, 3949.5), 3949.5), (27, (0, 255 / 15798), 7899), (0, (0, 255), None)]
)
def test_the_axis_gives_the_folding_limit(x_type, ends, folding):
    assert first(spc([COUNTS], types=(x_type, 1), ends=ends)).acquisition.folding_wavenumber == pytest.approx(folding)


@pytest.mark.parametrize("log", [None, "SCANS=16\r\n"])
@pytest.mark.parametrize("unwritten", [5, 100, 256])
def test_a_preallocated_file_is_unfinished_while_its_tail_is_zeros(log, unwritten):
    content = spc([COUNTS], log=log)
    with pytest.raises(TruncatedError, match="zeros"):
        first(content[: 544 + 4 * (256 - unwritten)].ljust(len(content), b"\0"))


def test_a_preallocated_file_with_a_log_is_unfinished_until_its_very_last_point():
    content = spc([COUNTS], log="SCANS=16\r\n")
    with pytest.raises(TruncatedError):
        first(content[: 544 + 4 * 255].ljust(len(content), b"\0"))


def test_zeros_from_a_coarse_converter_or_before_a_finished_log_are_values():
    assert len(first(spc([np.rint(interferogram() * 600)])).y) == 256
    assert len(first(spc([np.r_[COUNTS, np.zeros(256)]], log="ZFF=1\r\n")).y) == 512


def test_a_cut_log_is_a_warning_and_gives_no_cut_number():
    contents = read_bytes(spc([COUNTS], log="SCANS=16\r\nLWN=15798.5\r\n")[:-6], "a.spc")
    assert contents.unfinished
    assert contents.measurements[0].acquisition == Acquisition(folding_wavenumber=7899, scans=16)


def test_subfiles_with_their_own_x_are_found_through_the_directory():
    def subfile(x, y):
        return struct.pack("<xb14xI12x", -128, len(x)) + np.array([x, y], "<f4").tobytes()

    later, earlier = subfile([5, 7, 20], [1, 2, 3]), subfile([1, 2], [8, 9])
    header = struct.pack("<BBBbIddIBB", 0xC4, 0x4B, 0, -128, 512 + len(later + earlier), 0, 0, 2, 1, 2).ljust(
        512, b"\0"
    )
    directory = struct.pack("<IIfIIf", 512 + len(later), len(earlier), 0, 512, len(later), 1)
    found = read_bytes(header + later + earlier + directory, "a.spc").measurements
    assert [(m.x.tolist(), m.y.tolist()) for m in found] == [([1, 2], [8, 9]), ([5, 7, 20], [1, 2, 3])]


def test_an_axis_that_is_not_a_number_is_refused():
    with pytest.raises(UnreadableError, match="x axis"):
        first(spc([COUNTS], ends=(0, np.nan)))


@pytest.mark.parametrize("kind", ["interferogram", "single_beam", "absorbance", "transmittance", "other"])
def test_a_written_file_reads_back(kind):
    acquisition = Acquisition(15798.25, 7899.125 if kind == "interferogram" else None, 0.5, None, "happ_genzel", 2)
    time = datetime.fromisoformat("2026-06-10 11:00")
    y = interferogram().astype(np.float32)
    read = first(write_spc(Measurement("", kind, y, 600, 4000, acquisition=acquisition, header_time=time)))
    assert (read.kind, read.acquisition, read.header_time, read.y.tolist()) == (kind, acquisition, time, y.tolist())
