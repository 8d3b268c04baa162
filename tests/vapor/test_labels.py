import pytest

from opftird.errors import UnreadableError
from opftird.vapor.labels import read_labels


def read(tmp_path, content, count=3):
    path = tmp_path / "RUN.labels.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_labels(path, "SF6", count)


@pytest.mark.parametrize(
    "content",
    [
        "scan,MEK,SF6\n1,1,0\n2,0,1\n3,0,0\n",
        "Scan;sf6\r\n1;0,0\r\n2;1,0\r\n;\r\n3;0,0\r\n".encode("utf-16"),
        "SF6 release, 20 °C\n\nSCAN\tSF6\n3\tno\n1\tFALSE\n2\tYes\n".encode("cp1252"),
        '\ufeff"SF6","Scan number"\n0,1.000\n1,2.000\n0,3.000\n',
    ],
)
def test_labels_read_the_same_however_they_were_saved(tmp_path, content):
    assert list(read(tmp_path, content).items()) == [(1, False), (2, True), (3, False)]


def test_a_spreadsheets_thousands_marks_are_no_decimals(tmp_path):
    assert read(tmp_path, "scan;SF6\n999;0\n1.000;1\n1.001;0\n", 3000) == {999: False, 1000: True, 1001: False}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("scan,SF6\n0,1\n1,0\n2,0\n", r":2: scan is '0'.*from 1 to 3"),
        ("scan,SF6\n1,1\n4,0\n", r":3: scan is '4'"),
        ("scan,SF6\n1,1\n2,\n", r":3: SF6 is empty"),
        ("scan,SF6\n1,0.4\n", r":2: SF6 is '0.4'"),
        ("scan,SF6\n1,1\n1,0\n", r":3: .*scan 1 the other label"),
        ("scan,MEK\n1,1\n", r"no column SF6.*MEK"),
        ("time,SF6\n1,1\n", r"no column `scan`"),
        ("scan,SF6\n", r"no rows"),
    ],
)
def test_doubtful_labels_are_refused_with_their_place(tmp_path, content, message):
    with pytest.raises(UnreadableError, match=message):
        read(tmp_path, content)
