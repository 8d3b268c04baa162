"""A calibration as plain arrays and JSON. Only the classes listed here are ever built from a file."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import LineShape, Spectrum
from opftird.quantify.calibration import Calibration
from opftird.quantify.fit import storage as fit_storage
from opftird.quantify.linear.curve import Curve
from opftird.quantify.linear.model import Errors, LinearModel, Noise, Residual
from opftird.quantify.linear.steps import Steps
from opftird.quantify.linear.weather import Thermometer
from opftird.quantify.quantifier import Anchor, ByFit, ByRegression, Unavailable
from opftird.quantify.sampling import Sampling
from opftird.spectra.water import WaterReferences

CALIBRATION_VERSION = 1
"""Raise it whenever a field of these classes, or its meaning, changes, and add a migration: old files must open."""

_QUANTIFIERS = (ByFit, ByRegression, Unavailable)
_PARTS = (
    Anchor,
    LinearModel,
    Curve,
    Noise,
    Residual,
    Errors,
    Thermometer,
    Steps,
    WaterReferences,
    Spectrum,
    LineShape,
    Sampling,
)
_CLASSES = {kind.__name__: kind for kind in (*_QUANTIFIERS, *_PARTS)}
_STORED = ("quantifiers", "steps", "sampling", "provisional")
_FIT = "fit/"

Arrays = dict[str, NDArray[Any]]


def to_arrays(calibration: Calibration) -> tuple[Arrays, dict[str, Any]]:
    assert calibration.fit is not None, "a site without gases stores no calibration"
    fit_arrays, fit_meta = fit_storage.to_arrays(calibration.fit)
    arrays = {_FIT + name: np.asarray(array) for name, array in fit_arrays.items()}
    return arrays, {"fit": fit_meta} | {name: _packed(getattr(calibration, name), arrays) for name in _STORED}


def from_arrays(arrays: Arrays, meta: Mapping[str, Any]) -> Calibration:
    fit_arrays = {name.removeprefix(_FIT): array for name, array in arrays.items() if name.startswith(_FIT)}
    calibration = Calibration(**{name: _unpacked(meta[name], arrays) for name in _STORED})
    return replace(calibration, fit=fit_storage.from_arrays(fit_arrays, meta["fit"]))


def _packed(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array/{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if type(value).__name__ in _CLASSES:
        held = {field.name: _packed(getattr(value, field.name), arrays) for field in fields(value)}
        return {"class": type(value).__name__, "items": held}
    if isinstance(value, Mapping):
        return {"items": {key: _packed(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple):
        return [_packed(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return tuple(_unpacked(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    items = {key: _unpacked(item, arrays) for key, item in value["items"].items()}
    return _CLASSES[value["class"]](**items) if "class" in value else items
