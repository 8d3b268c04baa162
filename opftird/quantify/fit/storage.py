"""A fit's model as plain arrays and JSON, and back."""

from collections.abc import Mapping
from dataclasses import asdict, astuple, fields
from typing import Any

from numpy.typing import NDArray

from opftird.atmosphere.band import Band
from opftird.atmosphere.grid import Grid
from opftird.atmosphere.line_shape import Optics
from opftird.atmosphere.tables import LineTable, ReferenceTable, Table
from opftird.errors import CalibrationError
from opftird.quantify.fit.model import FitModel, Window

FIT_VERSION = 1

Arrays = dict[str, NDArray[Any]]


def to_arrays(model: FitModel) -> tuple[Arrays, dict[str, Any]]:
    """The arrays' names are plain words and numbers, whatever the gases are called."""
    arrays = {f"corrections_{index}": rows for index, rows in enumerate(model.line_corrections.values())}
    windows = []
    for number, window in enumerate(model.windows):
        for index, table in enumerate(window.band.tables.values()):
            arrays |= {f"{field.name}_{number}_{index}": getattr(table, field.name) for field in fields(table)}
        windows.append(_shallow(window) | {"band": [astuple(window.band.grid), list(window.band.tables)]})
    return arrays, _shallow(model) | {
        "version": FIT_VERSION,
        # As pairs, since the order of the gases is the order of the sums.
        "listed": list(model.listed.items()),
        "usual_ppm": list(model.usual_ppm.items()),
        "windows": windows,
        "optics": model.optics and asdict(model.optics),
        "line_corrections": list(model.line_corrections),
    }


def _shallow(value: FitModel | Window) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def from_arrays(arrays: Mapping[str, NDArray[Any]], meta: Mapping[str, Any]) -> FitModel:
    if meta.get("version") != FIT_VERSION:
        raise CalibrationError(
            f"The stored fit has version {meta.get('version')}, and this opftird reads {FIT_VERSION}. "
            "Run `opftird calibrate`."
        )
    try:
        rebuilt: dict[str, Any] = {
            "listed": dict(meta["listed"]),
            "usual_ppm": dict(meta["usual_ppm"]),
            "windows": tuple(_window(arrays, number, window) for number, window in enumerate(meta["windows"])),
            "optics": meta["optics"] and Optics(**_with_tuples(meta["optics"])),
            "bias_sd": _with_tuples(meta["bias_sd"]),
            "line_corrections": {name: arrays[f"corrections_{at}"] for at, name in enumerate(meta["line_corrections"])},
        }
        return FitModel(**{field.name: meta[field.name] for field in fields(FitModel)} | rebuilt)
    except (KeyError, TypeError, ValueError) as error:
        raise CalibrationError(f"The stored fit is damaged ({error!r}). Run `opftird calibrate`.") from error


def _window(arrays: Mapping[str, NDArray[Any]], number: int, stored: Mapping[str, Any]) -> Window:
    grid, names = stored["band"]
    tables: dict[str, Table] = {}
    for index, name in enumerate(names):
        kind = LineTable if f"coefficients_{number}_{index}" in arrays else ReferenceTable
        tables[name] = kind(*(arrays[f"{field.name}_{number}_{index}"] for field in fields(kind)))
    values = _with_tuples(stored)
    values["band"] = Band(Grid(*grid), tables)
    return Window(**values)


def _with_tuples(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}
