"""Naming one output file for each measurement."""

from collections.abc import Sequence
from pathlib import Path

from opftird.errors import UnusableError


def csv_paths(folder: Path, sources: Sequence[str], inputs: Sequence[Path]) -> list[Path]:
    """`NAME.csv`, or `NAME_2.csv` for a subfile. Refuses before one output would replace another, or an input."""
    paths: dict[str, Path] = {}
    protected = {path.resolve() for path in inputs}
    for source in sources:
        name, mark, number = source.rpartition("#")
        name, number = (name, f"_{number}") if mark and number.isdigit() else (source, "")
        # OPUS numbers its files in the suffix, so that is part of the name.
        stem = Path(name).name if Path(name).suffix[1:].isdigit() else Path(name).stem
        path = folder / f"{stem}{number}.csv"
        if path.name.casefold() in paths:
            raise UnusableError(f"{source}: another file would be written as {path.name} too. Rename one of them.")
        if path.resolve() in protected or folder.resolve() in protected:
            raise UnusableError(f"{path} would lie among the files that are read. Choose another --output.")
        paths[path.name.casefold()] = path
    return list(paths.values())
