import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opftird.errors import UnreadableError
from opftird.formats.read import read_bytes
from opftird.formats.table import parse_number, read_table
from tests.formats.samples import interferogram

X = [1000 + n / 2 for n in range(40)]
Y = [round(0.5 * math.exp(-((n - 20) ** 2) / 4) + 0.001, 5) for n in range(40)]
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
STYLES = st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ","), ("  ", ".")])
ENDINGS = st.sampled_from(["\n", "\r\n", "\r", "\n\n"])


def read(text):
    return read_bytes(text.encode(), "a.txt").measurements[0]


@given(ENCODINGS, STYLES, ENDINGS, st.sampled_from(["", "Messung vom 3.4.2026, 25 °C\n\n", "2026\n"]), st.booleans())
def test_a_spectrum_is_the_same_however_it_was_saved(encoding, style, ending, title, quoted):
    separator, decimal = style
    rows = [("Wavenumber", "ABSORBANCE"), *zip(X, Y, strict=True)]
    cells = [[('"{}"' if quoted else "{}").format(cell).replace(".", decimal) for cell in row] for row in rows]
    text = title + "".join(separator.join(row) + "\n" for row in cells)
    (spectrum,) = read_bytes(text.replace("\n", ending).encode(encoding), "a.txt").measurements
    assert (spectrum.kind, spectrum.x.tolist(), spectrum.y.tolist(), spectrum.flags) == ("absorbance", X, Y, ())


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("sign", [1, 0])
def test_one_column_is_an_interferogram_even_with_decimal_commas(decimal, sign):
    y = (interferogram() + 5 * sign).round(6).tolist()
    scan = read("".join(f"{value:.6f}\n".replace(".", decimal) for value in y))
    assert (scan.kind, scan.y.tolist()) == ("interferogram", y)


@pytest.mark.parametrize(("last_x", "folding"), [(3949.5, 3949.5), (255 / 15798, 7899), (255, None), (1275, None)])
def test_an_exported_interferograms_axis_gives_its_folding_limit(last_x, folding):
    scan = read("".join(f"{n * last_x / 255},{y}\n" for n, y in enumerate(interferogram())))
    assert scan.acquisition.folding_wavenumber == pytest.approx(folding)


def test_two_columns_of_integers_are_not_one_with_decimal_commas():
    y = (interferogram() * 1000 + 5000).astype(int).tolist()
    assert read("".join(f"{n},{value}\n" for n, value in enumerate(y))).y.tolist() == y


def test_a_kind_that_is_only_guessed_is_flagged():
    spectrum = read("".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True)))
    assert (spectrum.kind, spectrum.flags) == ("absorbance", ("guessed_kind",))


def test_an_empty_cell_is_a_missing_value():
    spectrum = read("wavenumber,value\n" + "".join(f"{x},{'' if n < 25 else 1}\n" for n, x in enumerate(X)))
    assert (len(spectrum.y), int(sum(map(math.isnan, spectrum.y)))) == (40, 25)


@pytest.mark.parametrize("damage", ["1o05.0,0.1", "1005.0,0.1,7", "1005.0", "overflow"])
def test_a_damaged_line_is_named_and_never_skipped(damage):
    lines = [f"{x},{y}" for x, y in zip(X, Y, strict=True)]
    lines[10] = damage
    with pytest.raises(UnreadableError, match=r"a\.txt: line 11"):
        read("\n".join(lines))


@pytest.mark.parametrize("damage", ["n/a", "", "#VALUE!", "about 999.5", "NaN"])
def test_a_damaged_first_row_is_not_taken_for_a_title(damage):
    with pytest.raises(UnreadableError, match="line 2"):
        read(f"Resolution,4\n{damage},0.5\n" + "".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True)))


@pytest.mark.parametrize("style", [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
@pytest.mark.parametrize("every", [1, 13])
@pytest.mark.parametrize("first", [False, True])
def test_a_column_of_remarks_is_passed_over(style, every, first):
    lines = ["Range|900|1019.5", "wavenumber|absorbance|remark"]
    for n, (x, y) in enumerate(zip(X, Y, strict=True)):
        remark = "" if n % every else "peak" if first else "CO2 band 2"
        lines.append(f"{remark}|{x}|{y}" if first else f"{x}|{y}|{remark}")
    spectrum = read("\n".join([*lines, "Highest|1010|0.5\n"]).replace(".", style[1]).replace("|", style[0]))
    assert (spectrum.kind, spectrum.x.tolist(), spectrum.y.tolist()) == ("absorbance", X, Y)


def test_the_header_may_put_the_wavenumber_second():
    spectrum = read("absorbance,wavenumber\n" + "".join(f"{y},{x}\n" for x, y in zip(X, Y, strict=True)))
    assert (spectrum.x.tolist(), spectrum.y.tolist()) == (X, Y)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Dear colleague, the mirror was cleaned today.\n", "neither JCAMP-DX nor"),
        ("1,2,3\n" * 20, "3 columns"),
        ("1.5;2\n1.5;3\n" * 20, "neither rises nor falls"),
    ],
)
def test_other_text_is_refused_with_the_cause(text, cause):
    with pytest.raises(UnreadableError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("1,5", 1.5),
        ("1.013,2", 1013.2),
        ("1,013.2", 1013.2),
        ("1 013,2", 1013.2),
        ("−2", -2),
        ("1_0", None),
        ("", None),
    ],
)
def test_numbers_in_their_usual_spellings(cell, number):
    assert parse_number(cell) == number


@given(ENCODINGS, STYLES, ENDINGS, st.sampled_from(["", "Labels for each scan of SF6 and MEK\n", "sep=;\n", "SF6\n"]))
def test_a_table_is_the_same_however_it_was_saved(tmp_path_factory, encoding, style, ending, title):
    text = title + "Scan|sf6|MEK\n1|0.5|1\n||\n2|1|0\n".replace("|", style[0]).replace(".", style[1])
    path = tmp_path_factory.getbasetemp() / "labels.csv"
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    table = read_table(path, ["scan", "SF6"])
    assert (table.numbers("scan"), table.numbers("SF6"), table.numbers("mek")) == ([1, 2], [0.5, 1], [1, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("scan,SF6\n1,0\n2,x\n", r"labels\.csv:3: SF6 is 'x'"),
        ("scan,SF6\n1,NaN\n", r"labels\.csv:2: SF6 is 'NaN'"),
        ("SF6,scan\n#N/A,1\n", r"labels\.csv:2: SF6 is '#N/A'"),
        ("scan,SF6\n1,0,5\n", r"labels\.csv:2: it has 3 cells"),
        ("scan,MEK\n1,0\n", "no column SF6"),
        ("scan,SF6,sf6\n1,0,1\n", "2 columns named SF6"),
        ("1,0\n", "no line names the columns"),
    ],
)
def test_a_fault_in_a_table_is_named(tmp_path, text, cause):
    (tmp_path / "labels.csv").write_text(text)
    with pytest.raises(UnreadableError, match=cause):
        read_table(tmp_path / "labels.csv", ["scan", "SF6"]).numbers("SF6")
