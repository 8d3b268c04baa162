"""A measurement as a GRAMS SPC file: the new little-endian format, with 32-bit floats."""

import struct

import numpy as np

from opftird.formats.spc_layout import FLOAT_EXPONENT, LISTED_X, NEW_HEADER, NEW_LITTLE_ENDIAN, SUBFILE_HEADER
from opftird.measurement import Acquisition, Measurement

_FT_IR = 4
_X_WAVENUMBER, _X_POINTS = 1, 22
_Y_TYPES = {"single_beam": 0, "interferogram": 1, "absorbance": 2, "transmittance": 128, "other": 255}


def write_spc(measurement: Measurement) -> bytes:
    """The header keeps `header_time` to the minute, without its zone. `formats.scan` loses nothing."""
    acquisition, time, points = measurement.acquisition, measurement.header_time, len(measurement.y)
    x_type, ends, listed_x = _X_WAVENUMBER, (measurement.first_x, measurement.last_x), measurement.uneven_x
    if measurement.kind == "interferogram":
        folding, listed_x = acquisition.folding_wavenumber, None
        x_type, ends = (_X_WAVENUMBER, (0.0, folding)) if folding else (_X_POINTS, (0.0, points - 1.0))
    body = (
        (b"" if listed_x is None else np.asarray(listed_x, "<f4").tobytes())
        + struct.pack("<" + SUBFILE_HEADER, FLOAT_EXPONENT, 0, 0, 0)
        + np.asarray(measurement.y, "<f4").tobytes()
    )
    header = struct.pack(
        "<" + NEW_HEADER,
        *(0 if listed_x is None else LISTED_X, NEW_LITTLE_ENDIAN, _FT_IR, FLOAT_EXPONENT),
        *(points, *ends, 1, x_type, _Y_TYPES[measurement.kind], 0),
        time.year << 20 | time.month << 16 | time.day << 11 | time.hour << 6 | time.minute if time else 0,
        f"{acquisition.resolution_wavenumber:.4g}".encode() if acquisition.resolution_wavenumber else b"",
        b"opftird",
        measurement.notes.get("comment", "").encode("latin-1", "replace")[:129],
        b"\0Single beam" if measurement.kind == "single_beam" else b"",
        512 + len(body),
        0,
    )
    log = _log(acquisition)
    return header + body + struct.pack("<5I44x", 64 + len(log), 4096, 64, 0, 0) + log


def _log(acquisition: Acquisition) -> bytes:
    entries = {
        "SCANS": acquisition.scans,
        "LWN": acquisition.laser_wavenumber,
        "RES": acquisition.resolution_wavenumber,
        "APOD": acquisition.apodization,
        "Zero Fill": acquisition.zero_fill,
        "VELOCITY": acquisition.scan_rate_hz and f"{acquisition.scan_rate_hz} Hz",
    }
    return "".join(f"{key}={value}\r\n" for key, value in entries.items() if value).encode() + b"\0"
