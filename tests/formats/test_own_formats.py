import struct
from datetime import UTC, datetime

import numpy as np
import pytest

from opftird.errors import NewerFormatError, TruncatedError, UnreadableError
from opftird.formats.arrays import read_arrays, write_arrays
from opftird.formats.read import read_bytes
from opftird.formats.scan import write_scan
from opftird.formats.text_spectrum import write_spectrum_csv
from opftird.measurement import Acquisition, Measurement, Spectrum
from tests.formats.samples import interferogram

SCAN = Measurement(
    *("a.scan", "interferogram", interferogram(), 0, 255),
    acquisition=Acquisition(15798.1, 7899.05, apodization="boxcar", scans=np.int64(4)),
    time_utc=datetime(2026, 6, 10, 17, 0, 5, 123000, UTC),
    time_from="poll",
    flags=("late",),
    notes={"gain": "2 ×"},
)


def test_a_scan_file_loses_nothing():
    (read,) = read_bytes(write_scan(SCAN), "a.scan").measurements
    assert {**vars(read), "y": read.y.tolist()} == {**vars(SCAN), "y": SCAN.y.tolist()}


def test_a_scan_file_with_any_byte_changed_is_refused():
    content = write_scan(SCAN)
    for place in range(0, len(content), 7):
        with pytest.raises(UnreadableError):
            read_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :], "a.scan")
        with pytest.raises(TruncatedError):
            read_bytes(content[:place], "a.scan")


def test_a_scan_file_from_a_newer_opftird_is_refused():
    content = write_scan(SCAN)
    with pytest.raises(UnreadableError, match=r"version 2.*Upgrade"):
        read_bytes(content[:8] + struct.pack("<I", 2) + content[12:], "a.scan")


def test_arrays_come_back_and_numpy_reads_them_too(tmp_path):
    write_arrays(tmp_path / "m", "model", 1, {"a/b": np.eye(2, dtype="f4"), "file": ["NH3"]}, {"gas": "NH3"})
    arrays, meta = read_arrays(tmp_path / "m", "model", 1)
    assert (arrays["a/b"].dtype, arrays["file"].tolist(), meta) == (np.float32, ["NH3"], {"gas": "NH3"})
    with np.load(tmp_path / "m") as plain:
        assert plain["a/b"].tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("kind", "version", "error", "cause"),
    [
        ("other", 2, UnreadableError, "a model file"),
        ("model", 1, NewerFormatError, "Upgrade"),
        ("model", 3, UnreadableError, "anew"),
    ],
)
def test_arrays_of_another_kind_or_version_are_refused(tmp_path, kind, version, error, cause):
    write_arrays(tmp_path / "m", "model", 2, {}, {})
    with pytest.raises(error, match=cause):
        read_arrays(tmp_path / "m", kind, version)


def test_a_pickle_among_the_arrays_is_refused(tmp_path):
    import zipfile

    write_arrays(tmp_path / "m", "model", 1, {}, {})
    with zipfile.ZipFile(tmp_path / "m", "a") as archive, archive.open("a.npy", "w") as member:
        np.save(member, np.array([{}], object))
    with pytest.raises(UnreadableError, match="damaged"):
        read_arrays(tmp_path / "m", "model", 1)


def test_a_spectrums_missing_value_is_an_empty_cell(tmp_path):
    write_spectrum_csv(tmp_path / "a.csv", Spectrum("absorbance", 900, 0.5, np.array([0.25, np.nan])))
    assert (tmp_path / "a.csv").read_text() == "wavenumber,value\n900.000000,0.25\n900.500000,\n"
