"""HITRAN's two text formats: lines in records of 160 characters, and measured cross-sections."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from opftird.atmosphere.gases import CrossSection, LineList, ReferenceSpectra
from opftird.atmosphere.grid import Grid
from opftird.atmosphere.molecules import isotopologue_ids, molecule_names
from opftird.atmosphere.voigt import ATMOSPHERE_HPA, ZERO_CELSIUS_K
from opftird.errors import CalibrationError
from opftird.measurement import Floats

RECORD_LENGTH = 160

_ISOTOPOLOGUES = b"1234567890ABCDEFGHIJ"
# Each field's columns, and the values that make sense for it.
_FIELDS = {
    "molecule": (0, 2, 1, 99),
    "wavenumber": (3, 15, 1e-9, 1e5),
    "intensity_cm": (15, 25, 0, 1e-14),
    "air_half_width": (35, 40, 0, 2),
    "self_half_width": (40, 45, 0, 10),
    "lower_energy": (45, 55, -1e4, 1e5),
    "width_exponent": (55, 59, -5, 5),
    "air_shift": (59, 67, -2, 2),
}
_USED_COLUMNS = 67
_INTENSITY_CODE = slice(128, 129)
_INTENSITY_ERRORS_PERCENT = {"3": 40.0, "4": 20.0, "5": 10.0, "6": 5.0, "7": 2.0, "8": 1.0}
"""The upper end of each code's range. Code 3 is "20 % or more", and the lower codes state no figure."""
_HPA_PER_TORR = ATMOSPHERE_HPA / 760
# Values of ten columns touch where one is negative.
_NUMBER = re.compile(r"[-+]?\d*\.?\d+[Ee][-+]\d\d\d?(?![.\d])|[-+]?\d*\.?\d+[Ee][-+]\d\d|\S+")


def read_lines(text: str, name: str) -> list[LineList]:
    """The lines of each molecule in a `.par` file, named by the molecule's formula."""
    numbered = [(number, row) for number, row in enumerate(text.splitlines(), 1) if row.strip(" \t\x1a")]
    if not numbered:
        raise CalibrationError(f"{name}: the file holds no lines. Fetch it again, or remove it.")
    for number, row in numbered:
        # An editor may strip the blanks at a record's end, and editions before 2004 have 100 characters.
        if not 90 <= len(row.rstrip()) <= RECORD_LENGTH:
            raise CalibrationError(
                f"{name}:{number}: a HITRAN record has {RECORD_LENGTH} characters, and this has {len(row)}. "
                "The file is cut short or in another format; get it again in the .par format."
            )
    numbers = [number for number, _ in numbered]
    block = "".join(row[:_USED_COLUMNS] for _, row in numbered).encode("ascii", "replace")
    table = np.frombuffer(block, dtype=np.uint8).reshape(-1, _USED_COLUMNS)
    columns = {field: _column(table, field, name, numbers) for field in _FIELDS}
    molecules = columns.pop("molecule").astype(int)
    codes = (row[_INTENSITY_CODE] for _, row in numbered)
    columns["intensity_error_percent"] = np.array([_INTENSITY_ERRORS_PERCENT.get(code, np.nan) for code in codes])
    isotopologues = np.array([_ISOTOPOLOGUES.find(code) + 1 for code in range(256)])[table[:, 2]]
    _insist_on_known(molecules, isotopologues, name, numbers)
    order, formulas = np.argsort(columns["wavenumber"], kind="stable"), molecule_names()
    return [
        LineList(formulas[molecule], name, molecule, isotopologues, aliases=(), **columns).take(
            order[molecules[order] == molecule]
        )
        for molecule in np.unique(molecules).tolist()
    ]


def _column(table: NDArray[np.uint8], field: str, name: str, numbers: list[int]) -> Floats:
    first, end, lowest, highest = _FIELDS[field]
    cells = np.ascontiguousarray(table[:, first:end]).view(f"S{end - first}").ravel()
    try:
        values = cells.astype(float)
    except ValueError:
        values = np.array([_number(cell.decode()) for cell in cells])
    if len(wrong := np.flatnonzero(~((values >= lowest) & (values <= highest)))):
        raise CalibrationError(
            f"{name}:{numbers[wrong[0]]}: columns {first + 1} to {end} hold {cells[wrong[0]].decode()!r}, which is no "
            f"{field.removesuffix('_cm').replace('_', ' ')}. Get the file again in HITRAN's .par format."
        )
    return values


def _number(text: str) -> float:
    try:
        # Fortran drops the E of an exponent with three digits.
        return float(re.sub(r"(?<=\d)-(?=\d{3}$)", "E-", text.replace("D", "E")))
    except ValueError:
        return np.nan


def _insist_on_known(
    molecules: NDArray[np.int64], isotopologues: NDArray[np.int64], name: str, numbers: list[int]
) -> None:
    for row in np.unique(molecules * 100 + isotopologues, return_index=True)[1]:
        if isotopologues[row] not in isotopologue_ids(int(molecules[row])):
            raise CalibrationError(
                f"{name}:{numbers[row]}: hitran-api does not know isotopologue {isotopologues[row]} of molecule "
                f"{molecules[row]}. Update that package, or take these lines out."
            )


def read_cross_sections(text: str, name: str) -> list[ReferenceSpectra]:
    """Each spectrum of an `.xsc` file. The format fixes the units: cm² a molecule, K and Torr."""
    found = [_cross_section(f"{name}:{number}", name, header, body) for number, header, body in _blocks(text)]
    if not found:
        raise CalibrationError(f"{name}: no header of a HITRAN cross-section is in it. Get it again, or remove it.")
    return found


def _blocks(text: str) -> Iterator[tuple[int, str, str]]:
    rows = text.splitlines()
    heads = [index for index, row in enumerate(rows) if re.search("[A-DF-Za-df-z]", row[:20])]
    for head, end in zip(heads, [*heads[1:], len(rows)], strict=False):
        yield head + 1, rows[head], " ".join(rows[head + 1 : end])


def _cross_section(place: str, name: str, header: str, body: str) -> ReferenceSpectra:
    first, last, points, kelvin, torr = (
        _number(header[start:end]) for start, end in ((20, 30), (30, 40), (40, 47), (47, 54), (54, 60))
    )
    if not (0 <= first < last and points >= 2 and 50 < kelvin < 2000 and torr >= 0):
        raise CalibrationError(
            f"{place}: this is no header of a HITRAN cross-section (molecule, range, points, K, Torr in fixed "
            "columns). Get the file again, and do not edit it."
        )
    values = np.array([_number(word) for word in _NUMBER.findall(body)])
    # The last row may be filled up with zeros.
    whole = points <= len(values) < points + 10 and not values[int(points) :].any()
    if not whole or not np.all(np.abs(values) < 1e-14):
        fault = "not all are cross-sections in cm²" if whole else f"{len(values)} follow"
        raise CalibrationError(f"{place}: the header announces {points:.0f} values, but {fault}. Get the file again.")
    grid = Grid(first, (last - first) / (points - 1), int(points))
    spectrum = CrossSection(grid, values[: grid.points], kelvin - ZERO_CELSIUS_K, torr * _HPA_PER_TORR)
    return ReferenceSpectra(header[:20].strip(), name, (spectrum,), (header[75:90].strip(),))
