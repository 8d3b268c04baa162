"""Reference spectra in JCAMP-DX, SPC and text files. What a file does not state about its units, the user must."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Literal

import numpy as np
import yaml
from pydantic import Field, ValidationError

from opftird.atmosphere.absorption import molecules_per_cm2
from opftird.atmosphere.gases import CrossSection, ReferenceSpectra
from opftird.atmosphere.grid import Grid
from opftird.atmosphere.voigt import ATMOSPHERE_HPA, ZERO_CELSIUS_K
from opftird.errors import CalibrationError
from opftird.formats.read import read_bytes
from opftird.formats.shape import kind_named
from opftird.formats.text_encoding import decode
from opftird.measurement import Floats, Measurement
from opftird.settings import Settings

FACTS_FILE = "references.yaml"
PNNL_NAME = re.compile(r"(?P<gas>.+)_(?P<celsius>\d\d?)T\.(txt|csv)", re.IGNORECASE)

_PER_PPM_M = re.compile(r"\(?(?:(?:micro|[uµμ])mol/mol|ppm)\)?-1m-1\(base(10|e)\)")
_QUANTITY = re.compile(r"([-+]?\d+(?:[.,]\d+)?)\s*(?:°|deg\.?)?\s*([a-z]+)")
_TO_CELSIUS = {"c": (1.0, 0.0), "k": (1.0, -273.15), "f": (5 / 9, -160 / 9)}
_HPA = {"kpa": 10, "hpa": 1, "mbar": 1, "pa": 0.01, "bar": 1000, "atm": 1013.25, "torr": 1.33322, "mmhg": 1.33322}
_TO_HPA = {unit: (float(factor), 0.0) for unit, factor in _HPA.items()}
_LOWEST_TOTAL_HPA = 100
_MID_INFRARED = (300, 15_000)
_PNNL_K = 296.0
"""PNNL scales each spectrum to 1 ppm·m at this temperature and 1 atm, whatever its cell's (Sharpe et al. 2004)."""
_MOST_ABSORBANCE_PER_PPM_M = 0.3
"""Several times the peak of SF6, which is among the strongest absorbers."""


class ReferenceFacts(Settings):
    """How a reference spectrum was measured. Each fact overrides the file's own."""

    gas: str | None = Field(default=None, min_length=1)
    values: Literal["absorbance", "transmittance"] | None = None
    ppm: float | None = Field(default=None, gt=0, le=1e6)
    path_m: float | None = Field(default=None, gt=0, le=1e4)
    temperature_c: float | None = Field(default=None, ge=-150, le=250)
    pressure_hpa: float | None = Field(default=None, ge=1, le=5000)
    error_percent: float | None = Field(default=None, gt=0, le=100)


def read_facts(content: bytes) -> dict[str, ReferenceFacts]:
    """The entries of `references.yaml`, by file name in lower case."""
    try:
        root = yaml.compose(decode(content), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise CalibrationError(f"{FACTS_FILE}: this is no valid YAML. {' '.join(str(error).split())}") from error
    facts = {}
    for name, (line, node) in _entries(root).items():
        words = {key: value.value for key, (_, value) in _entries(node).items()}
        try:
            facts[name] = ReferenceFacts.model_validate(words)
        except ValidationError as error:
            faults = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
            known = ", ".join(ReferenceFacts.model_fields)
            raise CalibrationError(f"{FACTS_FILE}:{line}: {name}: {faults}. An entry takes {known}.") from error
    return facts


def _entries(node: yaml.Node | None) -> dict[str, tuple[int, yaml.Node]]:
    if node is None:
        return {}
    if not isinstance(node, yaml.MappingNode) or not all(isinstance(key, yaml.ScalarNode) for key, _ in node.value):
        raise CalibrationError(
            f"{FACTS_FILE}:{node.start_mark.line + 1}: write each entry as FILE: {{ppm: 100, path_m: 3, ...}}."
        )
    entries: dict[str, tuple[int, yaml.Node]] = {}
    for key, value in node.value:
        if key.value.casefold() in entries:
            raise CalibrationError(f"{FACTS_FILE}:{key.start_mark.line + 1}: {key.value} stands twice. Remove one.")
        entries[key.value.casefold()] = (key.start_mark.line + 1, value)
    return entries


def read_reference(content: bytes, name: str, facts: ReferenceFacts) -> tuple[ReferenceSpectra, str]:
    """A file's spectrum as a cross-section, named after the file, and the CAS number that it states, if any."""
    measurement, pnnl = _only_spectrum(content, name), PNNL_NAME.fullmatch(name)
    stated = _pnnl_facts(measurement, float(pnnl["celsius"]), facts) if pnnl else _stated_facts(measurement)
    stated |= facts.model_dump(exclude_none=True)
    missing = [
        key for key in ReferenceFacts.model_fields if key not in ("gas", "error_percent") and stated.get(key) is None
    ]
    if missing:
        raise CalibrationError(_ask_for(missing, name, measurement.notes))
    known = ReferenceFacts.model_construct(**stated)  # type: ignore[arg-type]
    grid, values = _on_even_grid(measurement, name)
    spectra, title = (_cross_section(grid, values, known, name),), measurement.notes.get("title", "").strip()
    error_percent = facts.error_percent or _stated_error_percent(measurement.notes)
    gas = ReferenceSpectra(pnnl["gas"] if pnnl else PurePath(name).stem, name, spectra, (title,), error_percent)
    return gas, measurement.notes.get("casregistryno", "").strip()


def _only_spectrum(content: bytes, name: str) -> Measurement:
    contents = read_bytes(content, name)
    measurement, count = contents.measurements[0], len(contents.measurements)
    if contents.format == "text":
        if measurement.x[0] == 0 and measurement.x[-1] == len(measurement.y) - 1:
            raise CalibrationError(f"{name}: it has no column of wavenumbers. Export it with wavenumbers.")
        # Unless a heading names it, the kind of plain text is a guess from its shape.
        if not any(map(kind_named, measurement.notes.get("comment", "").splitlines())):
            measurement = replace(measurement, kind="other")
    if count != 1 or measurement.kind in ("interferogram", "single_beam"):
        held = f"{count} measurements" if count != 1 else measurement.kind.replace("_", " ")
        raise CalibrationError(f"{name}: a reference is one spectrum of absorbance, and this file holds: {held}.")
    return measurement


def _pnnl_facts(measurement: Measurement, named_c: float, facts: ReferenceFacts) -> dict[str, object]:
    """What a name such as NH3_25T.TXT implies, as far as the values bear it out."""
    temperature_c = named_c if facts.temperature_c is None else facts.temperature_c
    stated: dict[str, object] = {"temperature_c": temperature_c, "pressure_hpa": ATMOSPHERE_HPA}
    if measurement.kind == "transmittance" or (np.abs(measurement.y) > _MOST_ABSORBANCE_PER_PPM_M).any():
        return stated
    return stated | {"values": "absorbance", "ppm": 1.0, "path_m": (temperature_c + ZERO_CELSIUS_K) / _PNNL_K}


def _stated_error_percent(notes: Mapping[str, str]) -> float | None:
    """NIST writes `##$UNCERTAINTY IN Y=2.1 % relative`."""
    found = (re.match(r"\s*(\d+(?:\.\d+)?)\s*%", text) for key, text in notes.items() if "uncertainty" in key.lower())
    return next((float(match[1]) for match in found if match), None)


def _stated_facts(measurement: Measurement) -> dict[str, object]:
    notes = measurement.notes
    stated: dict[str, object] = {
        "values": measurement.kind if measurement.kind != "other" else None,
        "temperature_c": _quantity(notes.get("temperature", ""), _TO_CELSIUS),
        "pressure_hpa": _stated_pressure_hpa(notes),
    }
    if unit := _PER_PPM_M.fullmatch(re.sub(r"[\s^*·]", "", notes.get("yunits", "").lower())):
        stated |= {"values": "absorbance", "ppm": 1.0, "path_m": 1.0 if unit[1] == "10" else math.log(10)}
    return stated


def _stated_pressure_hpa(notes: Mapping[str, str]) -> float | None:
    pressure_hpa = _quantity(notes.get("pressure", ""), _TO_HPA)
    if pressure_hpa is None or pressure_hpa > _LOWEST_TOTAL_HPA:
        return pressure_hpa
    # NIST measured its quantitative set at 101.3 kPa, but some of its files have lost the k. Any other pressure so low
    # may be a slip too, or the gas's partial pressure, and would scale every value.
    from_nist = any(text.strip().upper() == "QUANT-IR" for text in notes.values())
    return 1000 * pressure_hpa if from_nist and math.isclose(pressure_hpa, 1.013) else None


def _quantity(text: str, units: Mapping[str, tuple[float, float]]) -> float | None:
    found = _QUANTITY.fullmatch(text.strip().lower())
    if not found or found[2] not in units:
        return None
    factor, offset = units[found[2]]
    return float(found[1].replace(",", ".")) * factor + offset


def _ask_for(missing: list[str], name: str, notes: Mapping[str, str]) -> str:
    example = ", ".join(f"{key}: {'absorbance or transmittance' if key == 'values' else '...'}" for key in missing)
    comment = " ".join((notes.get("comment") or notes.get("title") or "").split())
    return (
        f"{name}: the file does not state how it was measured. Add a line to {FACTS_FILE} in the library's folder: "
        f"{name}: {{{example}}}" + (f"  (The file says {comment!r}.)" if comment else "")
    )


def _on_even_grid(measurement: Measurement, name: str) -> tuple[Grid, Floats]:
    order = np.argsort(measurement.x)
    x, y = measurement.x[order].astype(float), measurement.y[order].astype(float)
    unit = measurement.notes.get("xunits", "cm-1").lower().replace(" ", "")
    in_wavenumbers = "cm" in unit or "wavenumber" in unit
    if len(x) < 4 or not in_wavenumbers or x[-1] < _MID_INFRARED[0] or x[0] > _MID_INFRARED[1]:
        raise CalibrationError(f"{name}: its axis is not an infrared range in cm-1. Export it with wavenumbers.")
    if not np.isfinite(y).all():
        raise CalibrationError(f"{name}: some of its values are no numbers. Export it again without them.")
    grid = Grid(float(x[0]), float(x[-1] - x[0]) / (len(x) - 1), len(x))
    return grid, y if measurement.uneven_x is None else np.interp(grid.wavenumbers, x, y)


def _cross_section(grid: Grid, values: Floats, facts: ReferenceFacts, name: str) -> CrossSection:
    assert facts.ppm and facts.path_m and facts.temperature_c is not None and facts.pressure_hpa is not None  # noqa: PT018
    if not (facts.pressure_hpa > 0 and facts.temperature_c > -273):
        raise CalibrationError(f"{name}: its temperature or pressure is impossible. Give both in {FACTS_FILE}.")
    if facts.values == "transmittance":
        # Outside its bands a gas lets all light through, which tells a fraction from a percentage.
        depth = -np.log(np.maximum(values / (100 if np.median(values) > 2 else 1), 1e-4))
    else:
        depth = values * math.log(10)
    column = facts.ppm * facts.path_m * molecules_per_cm2(facts.temperature_c, facts.pressure_hpa)
    return CrossSection(grid, depth / column, facts.temperature_c, facts.pressure_hpa)
