"""Scans with their labels, which stand beside each file in `FILE.labels.csv`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opftird.errors import UnreadableError
from opftird.formats.read import read_file
from opftird.formats.table import TextTable, parse_number, read_table
from opftird.measurement import Measurement
from opftird.progress import Progress, silent
from opftird.vapor.patterns import Mask

SUFFIX = ".labels.csv"
_SCAN_TITLES = ("scan", "scan number", "scan no", "scan nr")
_WORDS = {
    **dict.fromkeys(["true", "t", "yes", "y", "present", "wahr", "vrai", "ja", "oui"], True),
    **dict.fromkeys(["false", "f", "no", "n", "absent", "falsch", "faux", "nein", "non"], False),
}


@dataclass(frozen=True, eq=False)
class LabelledScans:
    scans: tuple[Measurement, ...]
    present: Mask
    warnings: tuple[str, ...]


def read_labelled(paths: Iterable[Path], gas: str, progress: Progress = silent) -> LabelledScans:
    """The scans that have a label for the gas. Label files among the paths, as `TRN*` gives, are passed over."""
    # A file given twice would be both fitted and held out.
    files = list({path.resolve(): path for path in paths if not path.name.lower().endswith(SUFFIX)}.values())
    if not files:
        raise UnreadableError(f"Only label files were given. Name the files of scans, without {SUFFIX}.")
    scans: list[Measurement] = []
    present: list[bool] = []
    warnings: list[str] = []
    for done, path in enumerate(files, 1):
        contents = read_file(path)
        count = len(contents.measurements)
        labels = read_labels(_beside(path), gas, count)
        scans += [contents.measurements[number - 1] for number in labels]
        present += labels.values()
        warnings += [f"{path}: {warning}" for warning in contents.warnings]
        if len(labels) < count:
            warnings.append(f"{path}: {count - len(labels)} of its {count} scans have no label, and were left out.")
        progress("Reading scans", done, len(files))
    return LabelledScans(tuple(scans), np.array(present, dtype=bool), tuple(warnings))


def _beside(path: Path) -> Path:
    wanted = path.with_name(path.name + SUFFIX)
    if wanted.exists():
        return wanted
    for other in sorted(path.parent.iterdir()):
        if other.name.lower() == wanted.name.lower():
            return other
    raise UnreadableError(
        f"{wanted}: there is no such file. It needs a column `scan`, counted from 1, and for each vapor one of 0 or 1."
    )


def read_labels(path: Path, gas: str, scan_count: int) -> dict[int, bool]:
    """Whether the gas is present, by scan number in ascending order."""
    table = read_table(path, ["scan", gas])
    cells = table.cells(gas)
    labels: dict[int, bool] = {}
    for line, number, cell in zip(table.line_numbers, _scan_numbers(table, scan_count), cells, strict=True):
        present = _WORDS.get(cell.lower(), {0.0: False, 1.0: True, None: None}.get(parse_number(cell)))
        if present is None:
            raise UnreadableError(
                f"{path}:{line}: {gas} is {repr(cell[:40]) if cell else 'empty'}. Write 1 if the vapor is present and "
                "0 if not, or delete the row to leave the scan out."
            )
        if labels.setdefault(number, present) != present:
            raise UnreadableError(f"{path}:{line}: an earlier row gives scan {number} the other label. Delete one.")
    if not labels:
        raise UnreadableError(f"{path}: it has no rows below its header. Add one for each scan.")
    return dict(sorted(labels.items()))


def _scan_numbers(table: TextTable, scan_count: int) -> list[int]:
    title = next((title for title in _SCAN_TITLES if table.has(title)), None)
    if title is None:
        raise UnreadableError(
            f"{table.name}: it has no column `scan`, which counts the scans from 1. It has: {', '.join(table.header)}."
        )
    cells = table.cells(title)
    # 1.000 is a thousand where its neighbours are written 999 and 1.001, and one where they are 2.000 and 3.000.
    grouped = not all(cell[-4:] in (".000", ",000") for cell in cells)
    numbers = []
    for line, cell in zip(table.line_numbers, cells, strict=True):
        number = parse_number(re.sub(r"^(\d+)[.,](\d{3})$", r"\1\2", cell) if grouped else cell)
        if number is None or not number.is_integer() or not 1 <= number <= scan_count:
            raise UnreadableError(
                f"{table.name}:{line}: scan is {cell[:40]!r}, and the file's scans count from 1 to {scan_count}. "
                "Check that the labels belong to this file."
            )
        numbers.append(int(number))
    return numbers
