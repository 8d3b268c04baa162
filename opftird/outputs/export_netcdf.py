"""A table as netCDF-4 after the CF conventions: one variable for each column."""

import errno
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from opftird.outputs.export_names import WEATHER, number_attributes, variable_name

Cells = NDArray[np.bytes_]

BATCH_ROWS = 10_000
TIME = {
    "standard_name": "time",
    "units": "milliseconds since 1970-01-01 00:00:00",
    "units_metadata": "leap_seconds: none",
    "calendar": "standard",
    "axis": "T",
}


def write_netcdf(
    path: Path, columns: Sequence[str], rows: Iterator[list[str]], attributes: Mapping[str, str | float]
) -> None:
    """The first column is the time, or the start of a window that has an `end_utc`."""
    cells = dict(zip(columns, _by_column(rows, len(columns)), strict=True))
    starts, ends = _times_ms(cells.pop(columns[0])), cells.pop("end_utc", None)
    path.touch()  # The library calls every failure to create a file a lack of permission.
    try:
        with netCDF4.Dataset(path, "w") as dataset:
            dataset.setncatts({"Conventions": "CF-1.11", **attributes})
            along = _add_time(dataset, starts, None if ends is None else _times_ms(ends))
            for column, values in cells.items():
                variable = _add_column(dataset, along, column, values)
                if along != "time":
                    variable.coordinates = "time"
                if ends is not None and ("ancillary_variables" in variable.ncattrs() or column in WEATHER):
                    variable.cell_methods = f"time: mean{' (of vectors)' if 'wind' in column else ''}"
    except RuntimeError as error:
        raise OSError(errno.EIO, f"{error}. Is the disk full?", str(path)) from None


def _by_column(rows: Iterator[list[str]], width: int) -> Iterator[Cells]:
    """As bytes in arrays, which take a tenth of the room of Python's strings."""
    batches: list[list[Cells]] = [[np.array([], "S1")] for _ in range(width)]
    while batch := list(islice(rows, BATCH_ROWS)):
        for held, cells in zip(batches, zip(*batch, strict=True), strict=True):
            held.append(np.array([cell.encode() for cell in cells]))
    while batches:
        yield np.concatenate(batches.pop(0))


def _times_ms(cells: Cells) -> NDArray[np.int64]:
    return np.strings.rstrip(cells, b"Z").astype("datetime64[ms]").astype(np.int64)


def _add_time(dataset: netCDF4.Dataset, starts: NDArray[np.int64], ends: NDArray[np.int64] | None) -> str:
    """Return the dimension's name. CF forbids a coordinate that repeats, as the time of two channels does."""
    along = "time" if (np.diff(starts) > 0).all() else "record"
    dataset.createDimension(along, len(starts))
    time = dataset.createVariable("time", "i8", (along,), compression="zlib")
    time.setncatts(TIME | {"long_name": "time in UTC" if ends is None else "start of the window, in UTC"})
    time[:] = starts
    if ends is not None:
        dataset.createDimension("bounds", 2)
        dataset.createVariable("time_bounds", "i8", (along, "bounds"), compression="zlib")[:] = np.c_[starts, ends]
        time.bounds = "time_bounds"
    return along


def _add_column(dataset: netCDF4.Dataset, along: str, column: str, cells: Cells) -> "netCDF4.Variable[Any]":
    name = variable_name(column)
    if attributes := number_attributes(column):
        numbers = dataset.createVariable(name, "f8", (along,), compression="zlib", fill_value=np.nan)
        numbers.setncatts(attributes)
        numbers[:] = np.where(cells == b"", b"nan", cells).astype(float)
        return numbers
    # Characters and not netCDF's strings, which cannot be compressed.
    length = dataset.createDimension(f"{name}_length", cells.itemsize)
    text = dataset.createVariable(name, "S1", (along, length.name), compression="zlib")
    text[:] = cells.view("S1").reshape(len(cells), cells.itemsize)
    text.setncatts({"long_name": column.replace("_", " "), "_Encoding": "utf-8"})
    return text
