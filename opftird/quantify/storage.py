"""A calibration and its validations as plain arrays and JSON. Only the classes listed here are built from a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opftird.atmosphere.grid import Grid
from opftird.atmosphere.line_shape import Optics
from opftird.atmosphere.tables import Band, LineTable, ReferenceTable
from opftird.durable import refuse_newer
from opftird.formats.arrays import Arrays, StoredNames
from opftird.measurement import LineShape, Spectrum
from opftird.quantify.calibration import Calibration, Sampling
from opftird.quantify.fit.model import FitModel, FitWindow
from opftird.quantify.linear.curve import CurveOfGrowth
from opftird.quantify.linear.gauges import GaugeModel, Thermometer
from opftird.quantify.linear.model import ErrorBudget, LinearModel, NoiseModel, ResidualModel, Validation
from opftird.quantify.linear.preprocessing import Preprocessing
from opftird.quantify.quantifier import Anchor, ByFit, ByRegression, Unavailable
from opftird.quantify.watch.model import Watch
from opftird.spectra.water import WaterReferences

CALIBRATION_VERSION = 2
"""Raise it whenever a stored name, or its meaning, changes, and add a migration: old files must open.

Version 1 lacks `dark_level`, `standards`, `watch`, `crosstalk`, `gauges`, `pressure_contradicted`, `width_scatter` and
`loss`. Their defaults serve.
"""

CALIBRATION_NAMES = StoredNames(
    {
        Calibration: "fit quantifiers steps sampling provisional dark_level standards watch crosstalk",
        ByFit: "ByFit: gas anchor",
        ByRegression: "ByRegression: model by_fit fit_share",
        Unavailable: "Unavailable: cause",
        Anchor: "Anchor: read_ppm known_ppm library_per_true relative_sd",
        LinearModel: "LinearModel: method regions index wavenumbers center vectors offsets curve noise residual errors "
        "thermometer low high gauges",
        CurveOfGrowth: "Curve: middle half_range coefficients",
        NoiseModel: "Noise: sd light per_dark_noise",
        ResidualModel: "Residual: scale basis baseline_rows reach usual poor "
        "stranger_names=interferent_names strangers=interferents traces",
        ErrorBudget: "Errors: noise_weights model_variance relative known_ppm coldest_c warmest_c caution",
        GaugeModel: "Gauges: axes weights sds",
        Thermometer: "Thermometer: waters sds_c default_sd_c",
        Preprocessing: "Steps: background water baseline",
        WaterReferences: "WaterReferences: spectra names points floors",
        Spectrum: "Spectrum: kind first_wavenumber step_wavenumber values line_shape noise diagnostics",
        LineShape: "LineShape: apodization max_opd_cm",
        Sampling: "Sampling: kind first_wavenumber last_wavenumber points apodization max_opd_cm",
        FitModel: "path_length_m listed usual_ppm windows optics step_wavenumber thermometer_offset_k "
        "default_pressure_sds pressure_contradicted width_scatter scans line_error bias_sd line_corrections",
        FitWindow: "from_wavenumber to_wavenumber band own blur skew offset roughness fringes_cm "
        "usual_noise usual_misfit",
        Optics: "apodization max_opd_cm shift_ppm field_ppm blur skew loss",
        Grid: "first_wavenumber step_wavenumber points",
        LineTable: "coefficients",
        ReferenceTable: "temperatures_c depths_per_hpa_per_k",
        Watch: "Watch: index wavenumbers usual usual_lines air gases expected growth ppm_per_depth usual_amounts "
        "usual_amount_sds usual_sd knot_wavenumber",
        Validation: "scans true_ppm read_ppm factors error_by_factors_ppm noise_ppm",
    }
)
_FITS = ("fit", "standards")
_stored, _build = CALIBRATION_NAMES.stored, CALIBRATION_NAMES.build


def to_arrays(calibration: Calibration) -> tuple[Arrays, dict[str, Any]]:
    arrays: Arrays = {}
    parts = _stored(calibration)
    fits = {name: fit and _pack_fit(fit, name, arrays) for name in _FITS for fit in [parts.pop(name)]}
    return arrays, fits | {name: CALIBRATION_NAMES.pack(part, arrays) for name, part in parts.items()}


def from_arrays(arrays: Arrays, meta: Mapping[str, Any]) -> Calibration:
    """Raises `KeyError`, `TypeError` or `ValueError` where they are damaged."""
    fits = {name: _unpack_fit(meta[name], name, arrays) for name in _FITS if name == "fit" or meta.get(name)}
    parts = {name: CALIBRATION_NAMES.unpack(part, arrays) for name, part in meta.items() if name not in _FITS}
    return _build(Calibration, parts | fits)


def validations_to_arrays(validations: Mapping[str, Validation]) -> tuple[Arrays, dict[str, Any]]:
    meta = {gas: _stored(validation) for gas, validation in validations.items()}
    return {f"{gas}/{key}": one.pop(key) for gas, one in meta.items() for key in list(one) if np.ndim(one[key])}, meta


def validations_from_arrays(arrays: Arrays, meta: Mapping[str, Any]) -> dict[str, Validation]:
    names = CALIBRATION_NAMES.fields[Validation]
    return {
        gas: _build(Validation, {key: one[key] if key in one else arrays[f"{gas}/{key}"] for key in names})
        for gas, one in meta.items()
    }


def _pack_fit(model: FitModel, prefix: str, arrays: Arrays) -> dict[str, Any]:
    """The arrays' names are plain words and numbers, whatever the gases are called."""
    arrays |= {f"{prefix}/corrections_{index}": rows for index, rows in enumerate(model.line_corrections.values())}
    windows = []
    for number, window in enumerate(model.windows):
        for index, table in enumerate(window.band.tables.values()):
            arrays |= {f"{prefix}/{name}_{number}_{index}": array for name, array in _stored(table).items()}
        windows.append(_stored(window) | {"band": [list(_stored(window.band.grid).values()), list(window.band.tables)]})
    return _stored(model) | {
        "version": CALIBRATION_VERSION,
        # As pairs, since the order of the gases is the order of the sums.
        "listed": list(model.listed.items()),
        "usual_ppm": list(model.usual_ppm.items()),
        "windows": windows,
        "optics": model.optics and _stored(model.optics),
        "line_corrections": list(model.line_corrections),
    }


def _unpack_fit(meta: Mapping[str, Any], prefix: str, arrays: Arrays) -> FitModel:
    refuse_newer("The stored fit", meta["version"], CALIBRATION_VERSION)
    rebuilt = {
        "listed": dict(meta["listed"]),
        "usual_ppm": dict(meta["usual_ppm"]),
        "windows": tuple(
            _unpack_window(window, prefix, number, arrays) for number, window in enumerate(meta["windows"])
        ),
        "optics": meta["optics"] and _build(Optics, _with_tuples(meta["optics"])),
        "bias_sd": _with_tuples(meta["bias_sd"]),
        "line_corrections": {
            name: arrays[f"{prefix}/corrections_{at}"] for at, name in enumerate(meta["line_corrections"])
        },
    }
    return _build(FitModel, {name: value for name, value in meta.items() if name != "version"} | rebuilt)


def _unpack_window(meta: Mapping[str, Any], prefix: str, number: int, arrays: Arrays) -> FitWindow:
    (grid, gases), names = meta["band"], CALIBRATION_NAMES.fields
    tables: dict[str, Any] = {}
    for index, gas in enumerate(gases):
        kind = LineTable if f"{prefix}/coefficients_{number}_{index}" in arrays else ReferenceTable
        tables[gas] = _build(kind, {name: arrays[f"{prefix}/{name}_{number}_{index}"] for name in names[kind]})
    band = Band(_build(Grid, dict(zip(names[Grid], grid, strict=True))), tables)
    return _build(FitWindow, _with_tuples(meta) | {"band": band})


def _with_tuples(meta: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in meta.items()}
