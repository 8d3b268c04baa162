from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opftird.errors import TruncatedError, UnusableError
from opftird.formats.midcol import write_midcol
from opftird.formats.read import read_bytes, read_file
from tests.formats.samples import midcol

SCANS = np.random.default_rng(0).integers(1, 100, (3, 128)) * 257 + 256
CLOCKS = ["23:59:58", "23:59:59", "00:00:00"]
SCAN_BYTES = 64 + 256


def test_scans_are_numbered_and_timed_across_midnight():
    contents = read_bytes(midcol(SCANS, CLOCKS), "RUN")
    assert contents.grows
    assert [m.source for m in contents.measurements] == ["RUN#1", "RUN#2", "RUN#3"]
    assert [str(m.header_time) for m in contents.measurements[1:]] == ["2026-05-12 23:59:59", "2026-05-13 00:00:00"]
    assert contents.measurements[0].acquisition.folding_wavenumber == 1974.75


@given(st.integers(256, 256 + SCAN_BYTES * 3 // 2), st.booleans())
def test_a_growing_file_yields_exactly_its_whole_scans(words, preallocated):
    content = midcol(SCANS, CLOCKS, counted=0)[: 2 * words].ljust((512 + 5 * SCAN_BYTES) * preallocated, b"\0")
    whole = (2 * words - 512) // SCAN_BYTES
    if whole:
        assert [m.y.tolist() for m in read_bytes(content, "RUN").measurements] == SCANS[:whole].tolist()
    else:
        with pytest.raises(TruncatedError):
            read_bytes(content, "RUN")


def test_a_lone_scan_has_its_number_too():
    assert read_bytes(midcol(SCANS[:1], CLOCKS[:1]), "RUN").measurements[0].source == "RUN#1"


def test_a_scans_error_code_becomes_a_flag():
    content = bytearray(midcol(SCANS, CLOCKS))
    content[512 + SCAN_BYTES + 62] = 3
    assert [m.flags for m in read_bytes(bytes(content), "RUN").measurements] == [(), ("instrument_error",), ()]


def test_a_written_file_reads_back_and_never_wraps_a_value():
    times = [datetime.fromisoformat(f"2026-05-12 09:00:0{second}") for second in range(3)]
    found = read_bytes(write_midcol(SCANS, times, folding_wavenumber=1974.75, name="AK1"), "RUN").measurements
    assert ([m.y.tolist() for m in found], [m.header_time for m in found]) == (SCANS.tolist(), times)
    with pytest.raises(UnusableError):
        write_midcol(SCANS * 2, times, folding_wavenumber=1974.75)


def test_a_whole_run_is_read(data):
    scans = read_file(data / "vapor/PRD0001").measurements
    assert (len(scans), scans[0].y[:3].tolist()) == (3000, [49, -46, 15])
