import struct
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opftird.errors import UnreadableError
from opftird.formats.contents import MAX_FILE_BYTES, MAX_POINTS
from opftird.formats.read import read_bytes, read_file
from tests.formats.samples import interferogram, jcamp, opus, opus_file, opus_series, seeds, spc
from tests.fuzz.targets import TARGETS

SEEDS = seeds()
Y = interferogram()
EDITS = st.lists(
    st.tuples(
        st.integers(0, 64) | st.integers(0, 2000),
        st.integers(0, 4),
        st.binary(max_size=4) | st.sampled_from([b"\xff" * 4, b"\0" * 4, b"\n", b'"', b"1e999", b"nan", b"s999999"]),
    ),
    max_size=4,
)


def patched(content, offset, layout, *values):
    patch = struct.pack(layout, *values)
    return content[:offset] + patch + content[offset + len(patch) :]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reader", TARGETS)
@settings(max_examples=100)
@given(choice=st.integers(0, 9), edits=EDITS, size=st.none() | st.integers(0, 2000))
def test_a_damaged_file_gives_a_sound_result_or_a_clear_refusal(reader, choice, edits, size):
    content = SEEDS[reader][choice % len(SEEDS[reader])]
    for place, removed, inserted in edits:
        content = content[: place % len(content)] + inserted + content[place % len(content) + removed :]
    TARGETS[reader](content[:size])


BOMBS = {
    "spc points": patched(spc([Y]), 4, "<I", 2**32 - 1),
    "spc subfiles": patched(spc([Y, Y]), 24, "<I", 2**32 - 1),
    "spc within the limits but absent": patched(spc([Y]), 4, "<I", MAX_POINTS),
    "jcamp repeat count": jcamp("1000As99999999999", 10),
    "jcamp points": jcamp("1000As99999999999", 10**12),
    "jcamp blocks that add up": jcamp("1000AZ000000", 4 * 10**6) * 100,
    "opus blocks": opus_file([(0x807, bytes(4))] * 5000),
    "opus blocks that overlap": patched(opus_file([(0x807, bytes(4000))] * 2), 40, "<2i", 2000, 60),
    "opus parameter that steps back": opus_file([(0x20, b"RES\0" + struct.pack("<2hi", 0, -4, 1))]),
    "opus points": opus(Y, npt=2**31 - 1),
    "opus series": patched(opus_series([Y]), 24 + 48 + 4, "<i", 2**31 - 1),
    "scan description": b"\x89OPFTIR\n" + struct.pack("<II", 1, 2**32 - 1),
    "scan nesting": b"\x89OPFTIR\n" + struct.pack("<II", 1, 10**5) + b"[" * 10**5,
    "text line": b"1 " * 10**5,
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_file_that_asks_too_much_is_refused_before_memory_is_taken(name):
    read_bytes(opus(Y), "the reader's imports")
    tracemalloc.start()
    try:
        with pytest.raises(UnreadableError, match=r"^bomb: "):
            read_bytes(BOMBS[name], "bomb")
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.spc").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(UnreadableError, match=r"huge\.spc: it has 134,217,729 bytes, and the limit is"):
        read_file(tmp_path / "huge.spc")
