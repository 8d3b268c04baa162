import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opftird.errors import UnreadableError
from opftird.formats.read import read_bytes
from tests.formats.samples import jcamp


def read(content):
    return read_bytes(content, "a.jdx").measurements[0]


@pytest.mark.parametrize(
    "table",
    [
        "1000 1 2 3 3 2 1 0 -1 -2 -3",
        "1000+1+2+3+3+2+1+0-1-2-3",
        "1000,1,2,3,3,2,1,0,-1,-2,-3",
        "1000 1.0E0 2e+00 30E-1 3 2 1 0 -1 -2 -3",
        "1000ABCCBA@abc",
        "1000AJJ%jjjjjj",
        "1000AJT%jX",
        "1000AJT%j $$ a comment\n1004BjW\n1009c",
        "1000AJT%jX\n1009@",
    ],
)
def test_every_compression_gives_the_same_values(table):
    assert read(jcamp(table, 10)).y.tolist() == [1, 2, 3, 3, 2, 1, 0, -1, -2, -3]


@given(st.lists(st.tuples(st.integers(-999, 999), st.integers(1, 130)), min_size=1, max_size=8))
def test_differences_and_long_repeat_counts_add_up(runs):
    def letter(number, alphabet):
        digits = str(abs(number))
        return alphabet[int(digits[0]) + 9 * (number < 0)] + digits[1:]

    table = "1000A0" + "".join(letter(step, "%JKLMNOPQRjklmnopqr") + letter(n, " STUVWXYZs") for step, n in runs)
    expected = np.cumsum([10] + [step for step, count in runs for _ in range(count)])
    assert read(jcamp(table, len(expected), YFACTOR=0.5)).y.tolist() == (expected / 2).tolist()


def test_a_wrong_check_value_names_its_line():
    with pytest.raises(UnreadableError, match="line 10: its check value is 4"):
        read(jcamp("1000AJJ\n1002DJ", 4))


def test_a_lost_line_is_refused_since_it_would_stretch_the_axis():
    lines = [f"{1000 + 2 * n} 1 2" for n in range(20)]
    with pytest.raises(UnreadableError, match="38 points"):
        read(jcamp("\n".join(lines[:7] + lines[8:]), 40))


def test_a_wrong_count_passes_where_the_lines_confirm_the_axis():
    contents = read_bytes(jcamp("\n".join(f"{1000 + 2 * n} 1 2" for n in range(20)), 41, LASTX=1039), "a.jdx")
    assert contents.measurements[0].x.tolist() == list(range(1000, 1040))
    assert contents.warnings


def test_pairs_keep_their_uneven_x():
    spectrum = read(jcamp("500,1; 501,2\n505, 3", 3, "XYPOINTS=(XY..XY)", XFACTOR=2))
    assert (spectrum.x.tolist(), spectrum.y.tolist()) == ([1000, 1002, 1010], [1, 2, 3])


def test_decimal_commas_in_the_header_mean_decimal_commas_in_the_table():
    spectrum = read(jcamp("1000,5 0,25 0,5", 2, FIRSTX="1000,5", LASTX="1001,5"))
    assert (spectrum.x.tolist(), spectrum.y.tolist()) == ([1000.5, 1001.5], [0.25, 0.5])


def test_linked_blocks_are_numbered():
    link = b"##TITLE=both\n##DATA TYPE=LINK\n" + jcamp("1000 1 2", 2) + jcamp("1000 3 4", 2) + b"##END=\n"
    found = read_bytes(link, "a.jdx").measurements
    assert [(m.source, m.y.tolist()) for m in found] == [("a.jdx#1", [1, 2]), ("a.jdx#2", [3, 4])]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_labels_are_known_in_any_spelling_and_encoding(encoding):
    text = jcamp("1000 1 2", 2, TEMPERATURE="23 °C").decode().replace("YUNITS", "y_Units").replace("\n", "\r\n")
    notes = read(text.encode(encoding)).notes
    assert (notes["yunits"], notes["temperature"]) == ("ABSORBANCE", "23 °C")


def test_a_spectrum_against_wavelength_is_not_taken_for_one_against_wavenumber():
    assert read(jcamp("1000 1 2", 2, XUNITS="NANOMETERS")).kind == "other"
