"""Bruker OPUS files as measurements.

brukeropus decodes the blocks. It believes every size in a file, so they are checked here first.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from brukeropus.file import FileBlock, pair_data_and_status_blocks, parse_data_series, parse_directory, parse_header

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.contents import (
    MAX_NOTES_BYTES,
    MAX_OPUS_BLOCKS,
    MAX_SUBFILES,
    FileContents,
    check_limit,
    check_points,
    count_of,
    number_within,
    source_name,
)
from opftird.formats.dates import time_readings
from opftird.formats.shape import unwritten_points
from opftird.measurement import Acquisition, Apodization, Floats, Kind, Measurement

Parameters = Mapping[str, Any]

# By brukeropus's key. A file's measurements are the first of these that it holds.
_KINDS: dict[str, Kind] = {
    "igsm": "interferogram",
    "sm": "single_beam",
    "a": "absorbance",
    "t": "transmittance",
    "igrf": "interferogram",
    "rf": "single_beam",
}
_WINDOWS: dict[str, Apodization] = {
    "BX": "boxcar",
    "TR": "triangular",
    "HG": "happ_genzel",
    "B3": "blackman_harris_3",
    "B4": "blackman_harris_4",
    "NBW": "norton_beer_weak",
    "NBM": "norton_beer_medium",
    "NBS": "norton_beer_strong",
}
_DAMAGED = "It is damaged; save it again in OPUS."


def read_opus(content: bytes, name: str, only: str | None = None) -> FileContents:
    """The sample's interferograms, one for each channel, or else its spectrum.

    `only` asks for another block: `sm` is the single beam that OPUS itself computed.
    """
    try:
        with np.errstate(all="ignore"):
            blocks = _blocks(content)
            key, pairs = _choose(blocks, only)
            reference = key.endswith("rf")
            parameters: dict[str, Any] = {}
            for block in blocks:
                if block.is_sm_param() or (reference and block.is_rf_param()):
                    parameters |= block.data
            found = [
                measurement
                for data, status in pairs
                for measurement in _measurements(_KINDS.get(key, "other"), data, parameters | status.data)
            ]
    except (struct.error, ValueError, TypeError, KeyError, IndexError, OverflowError) as error:
        raise UnreadableError(f"this OPUS file's blocks make no sense ({error}). {_DAMAGED}") from error
    check_limit(len(found), MAX_SUBFILES, "traces")
    return FileContents("opus", tuple(replace(m, source=source_name(name, i, len(found))) for i, m in enumerate(found)))


def _blocks(content: bytes) -> list[Any]:
    if len(content) < 24:
        raise TruncatedError("its OPUS header is cut short. Copy it again.")
    _, start, room, _ = parse_header(content)
    directory = content[start : start + 12 * min(max(room, 0), MAX_OPUS_BLOCKS + 1)]
    entries = parse_directory(directory[: len(directory) // 12 * 12])
    check_limit(len(entries), MAX_OPUS_BLOCKS, "blocks")
    end = max((at + size for _, size, at in entries), default=len(content) + 1)
    if end > len(content):
        raise TruncatedError("its OPUS directory is missing, or names blocks past the file's end. Copy it again.")
    # Blocks that overlap could stand for far more memory than the file's size.
    if any(size < 0 for _, size, _ in entries) or sum(size for _, size, _ in entries) > len(content):
        raise UnreadableError(f"the blocks in its OPUS directory overlap. {_DAMAGED}")
    blocks = []
    for entry in entries:
        block = FileBlock(content, *entry)
        if block.is_param():
            _check_parameters(block.bytes)
            block.parse()
        elif block.is_data():
            block.parse()
        if block.data is not None or block.is_data_series():
            blocks.append(block)
    return blocks


def _check_parameters(block: bytes) -> None:
    check_limit(len(block), MAX_NOTES_BYTES, "bytes in a block of parameters")
    if block and not any(block[:8]):
        raise TruncatedError("a block of its parameters holds only zeros, so it was not written whole. Copy it again.")
    at = 0
    while at + 8 <= len(block) and block[at : at + 3] != b"END":
        (words,) = struct.unpack_from("<h", block, at + 6)
        if words < 0:
            # brukeropus would step backwards for ever.
            raise UnreadableError(f"one of its parameters has a negative size. {_DAMAGED}")
        at += 8 + 2 * words


def _choose(blocks: list[Any], only: str | None) -> tuple[str, list[tuple[Any, Any]]]:
    """The best kind of data, with the newest block and its status for each channel."""
    by_key: dict[str, dict[int, tuple[Any, Any]]] = {}
    for data, status in pair_data_and_status_blocks(blocks):
        by_key.setdefault(data.get_data_key().partition("_")[0], {}).setdefault(data.type[3] // 32, (data, status))
    held = [block.get_data_key().partition("_")[0] for block in blocks if block.get_data_key() is not None]
    key = next((key for key in ([only] if only else [*_KINDS, *by_key]) if key in held), None)
    if key is None:
        raise UnreadableError("this OPUS file holds no data, only settings. The measurement failed; take it again.")
    channels = {b.type[3] // 32 for b in blocks if (b.get_data_key() or "").partition("_")[0] == key}
    if channels != by_key.get(key, {}).keys():
        raise TruncatedError("a block of its data is shorter than announced, or has no description. Copy it again.")
    return key, [pair for _, pair in sorted(by_key[key].items())]


def _traces(data: Any, status: Parameters) -> Iterator[tuple[Floats, float]]:
    """Each trace of a block, and how many seconds after the first it began."""
    points, integers = status["npt"], status.get("dpf") == 2
    if not isinstance(points, int) or points < 1:
        raise ValueError("no count of points")
    if not data.is_data_series():
        check_points(points)
        # A block may be longer than its count of points.
        raw = data.data[-points:] if data.is_compact_data() else data.data[:points]
        yield (raw.view(np.int32) if integers else raw) * float(status.get("csf", 1)), 0.0
        return
    _, traces, offset, trace_bytes, info_bytes, stores = struct.unpack_from("<6i", data.bytes)
    if min(traces - 1, offset, trace_bytes - 4 * points, info_bytes) < 0 or not 0 <= 8 * stores <= MAX_NOTES_BYTES:
        raise ValueError("a series with impossible sizes")
    check_points(trace_bytes // 4, traces)
    # brukeropus copies the rest of the block for each trace, which a view makes free.
    series = parse_data_series(memoryview(data.bytes), 2 if integers else 1)
    for y, scale, start_ms in zip(series["y"], series["csf"], series["srt"], strict=True):
        yield y[:points] * float(scale or 1), float(start_ms - series["srt"][0]) / 1000


def _measurements(kind: Kind, data: Any, parameters: Parameters) -> Iterator[Measurement]:
    if kind != "interferogram" and parameters.get("dxu", "WN") != "WN":
        kind = "other"
    if kind == "interferogram" and number_within(parameters.get("lfl"), 1, 2e5):
        # The band was aliased down from a higher zone, which a transform from 0 would put in the wrong place.
        raise UnreadableError("it was undersampled with a low folding limit above 0. Export its spectrum from OPUS.")
    first_x, last_x = float(parameters["fxv"]), float(parameters["lxv"])
    if not math.isfinite(last_x - first_x):
        raise ValueError("the ends of the x axis are not numbers")
    acquisition, time = _acquisition(parameters), _time(parameters)
    notes = {key: str(value) for key, value in parameters.items()}
    for y, after_s in _traces(data, parameters):
        if kind == "interferogram" and unwritten_points(y):
            raise TruncatedError("its interferogram ends in zeros, so it was not written to its end. Copy it again.")
        began = time + timedelta(seconds=round(after_s, 3)) if time and 0 < after_s < 366 * 86400 else time
        yield Measurement("", kind, y, first_x, last_x, acquisition=acquisition, header_time=began, notes=notes)


def _acquisition(parameters: Parameters) -> Acquisition:
    resolution = number_within(parameters.get("res"), 1e-4, 1000)
    laser = number_within(parameters.get("lwn"), 1000, 50000)
    crossings_per_point = number_within(parameters.get("ssp"), 1, 64)
    folding = number_within(parameters.get("hfl"), 100, 2e5)
    if folding is None and laser and crossings_per_point:
        folding = laser / crossings_per_point
    # Older instruments give the velocity as a number in a list, without a decimal point; newer ones give kHz.
    velocity = str(parameters.get("vel", ""))
    kilohertz = number_within(velocity, 0.1, 1000) if "." in velocity else None
    return Acquisition(
        laser_wavenumber=laser,
        folding_wavenumber=folding,
        resolution_wavenumber=resolution,
        max_opd_cm=resolution and 0.9 / resolution,
        apodization=_WINDOWS.get(str(parameters.get("apf"))),
        zero_fill=count_of(number_within(parameters.get("zff"), 1, 64)),
        phase_resolution_wavenumber=number_within(parameters.get("phr"), 1e-4, 1e4),
        scan_rate_hz=kilohertz and 1000 * kilohertz,
        two_sweeps=parameters.get("aqm") in ("DD", "SD"),
        scans=count_of(parameters.get("ass") or parameters.get("nss")),
    )


def _time(parameters: Parameters) -> datetime | None:
    readings = time_readings(f"{parameters.get('dat', '')} {parameters.get('tim', '')}")
    return readings.get("dmy") or readings.get("ymd")
