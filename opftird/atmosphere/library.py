"""The gas library: a folder of line lists and reference spectra."""

import difflib
import hashlib
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from opftird.atmosphere.gases import LINE_COLUMNS, Gas, LineList, ReferenceSpectra
from opftird.atmosphere.hitran import read_cross_sections, read_lines
from opftird.atmosphere.references import FACTS_FILE, ReferenceFacts, read_facts, read_reference
from opftird.errors import CalibrationError, OpftirdError
from opftird.formats.text_encoding import decode

SUFFIXES = (".par", ".xsc", ".jdx", ".dx", ".jcamp", ".jcm", ".spc")
_MAX_FILE_BYTES = 500 * 2**20


@dataclass(frozen=True, eq=False)
class Library:
    folder: Path
    gases: Mapping[str, Gas]
    digest: str
    unused: tuple[Gas, ...] = ()
    """Reference spectra of gases that have lines too."""

    def find(self, name: str) -> Gas | None:
        """A gas by its name, its file's name or its title, in any letter case."""
        if name in self.gases:
            return self.gases[name]
        named = [gas for gas in self.gases.values() if _key(gas.name) == _key(name)]
        named = named or [gas for gas in self.gases.values() if _key(name) in map(_key, filter(None, gas.aliases))]
        return named[0] if len(named) == 1 else None

    def gas(self, name: str) -> Gas:
        if gas := self.find(name):
            return gas
        names = {_key(known): known for known in self.gases}
        near = difflib.get_close_matches(_key(name), names, 1, 0.75)
        raise CalibrationError(
            f"{name}: the gas library in {self.folder} has no such gas. "
            + (f"Did you mean {names[near[0]]}? " if near else "")
            + f"It holds {', '.join(self.gases)}. Use `opftird library fetch {name}`, or add a reference spectrum."
        )


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def library_files(folder: Path) -> list[Path]:
    """The files that make up the library, in a fixed order."""
    if not folder.is_dir():
        raise CalibrationError(
            f"{folder}: no such folder. Set `library`, or make a gas library there with `opftird library fetch`."
        )
    return sorted(
        path
        for path in folder.iterdir()
        if (path.suffix.lower() in SUFFIXES or path.name.lower() == FACTS_FILE)
        and path.name[0] not in ".~"
        and path.is_file()
    )


def library_digest(folder: Path) -> str:
    """Changes with the name or content of any file of the library, and not with its place or time."""
    digest = hashlib.sha256()
    for path in library_files(folder):
        with path.open("rb") as file:
            digest.update(path.name.encode(errors="replace") + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def open_library(folder: Path) -> Library:
    """The whole library. One faulty file is an error, since a gas that is left out would bias the others."""
    library, faults = survey_library(folder)
    if faults:
        raise CalibrationError("\n".join([f"The gas library in {folder} cannot be used:", *faults]))
    return library


def survey_library(folder: Path) -> tuple[Library, list[str]]:
    """What can be read, and a message for each file that cannot."""
    paths = library_files(folder)
    facts: dict[str, ReferenceFacts] = {}
    parts: list[Gas] = []
    faults = []
    for path in sorted(paths, key=lambda path: path.name.lower() != FACTS_FILE):
        try:
            if path.name.lower() == FACTS_FILE:
                facts = read_facts(path.read_bytes())
            else:
                parts += _read(path, facts.get(path.name.casefold(), ReferenceFacts()))
        except OpftirdError as error:
            faults.append(str(error))
    strays = sorted(set(facts) - {path.name.casefold() for path in paths})
    faults += [f"{FACTS_FILE}: there is no file {name}. Mend the name, or remove the entry." for name in strays]
    gases, unused, overlaps = _gather(parts)
    if not gases and not faults:
        faults.append(f"It holds no file ending in {', '.join(SUFFIXES)}. Fill it with `opftird library fetch`.")
    return Library(folder, gases, library_digest(folder), unused), faults + overlaps


def _read(path: Path, facts: ReferenceFacts) -> list[Gas]:
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise CalibrationError(f"{path.name}: it is over {_MAX_FILE_BYTES >> 20} MB. Get a narrower range.")
    content, suffix = path.read_bytes(), path.suffix.lower()
    parts: list[Gas] = []
    if suffix == ".par":
        parts += read_lines(decode(content), path.name)
    elif suffix == ".xsc":
        parts += read_cross_sections(decode(content), path.name)
    else:
        parts.append(read_reference(content, path.name, facts))
    if len({part.name for part in parts}) > 1:
        return parts
    # Names go into lists that are separated by spaces, as NAME=AMOUNT.
    return [
        replace(part, name=re.sub(r"[\s=]+", "_", facts.gas or part.name), aliases=(*part.aliases, path.stem))
        for part in parts
    ]


def _gather(parts: list[Gas]) -> tuple[dict[str, Gas], tuple[Gas, ...], list[str]]:
    """Join the files of each gas. Lines are preferred, as they hold at every temperature and pressure."""
    gases: dict[str, Gas] = {}
    unused: list[Gas] = []
    faults = []
    for _, group in itertools.groupby(sorted(parts, key=lambda part: _key(part.name)), lambda part: _key(part.name)):
        own = list(group)
        lists = [part for part in own if isinstance(part, LineList)]
        references = [part for part in own if isinstance(part, ReferenceSpectra)]
        faults += [
            f"{one.source} and {other.source} both hold lines of {one.name} in one range, which would count twice. "
            "Remove one of them."
            for one, other in itertools.combinations(lists, 2)
            if _overlap(one, other)
        ]
        gas = _join_lines(lists) if lists else _join_references(references)
        used = lists or references
        gases[gas.name] = replace(
            gas,
            source=", ".join(dict.fromkeys(part.source for part in used)),
            aliases=tuple(alias for part in used for alias in part.aliases),
        )
        unused += references if lists else []
    return gases, tuple(unused), faults


def _overlap(one: LineList, other: LineList) -> bool:
    for number in np.intersect1d(one.isotopologue, other.isotopologue):
        first, second = (lines.take(lines.isotopologue == number).ranges for lines in (one, other))
        if any(a[0] <= b[1] and b[0] <= a[1] for a, b in itertools.product(first, second)):
            return True
    return False


def _join_lines(lists: list[LineList]) -> LineList:
    columns: dict[str, Any] = {name: np.concatenate([getattr(one, name) for one in lists]) for name in LINE_COLUMNS}
    joined = replace(lists[0], **columns)
    return joined.take(np.argsort(joined.wavenumber, kind="stable"))


def _join_references(references: list[ReferenceSpectra]) -> ReferenceSpectra:
    return replace(references[0], spectra=tuple(spectrum for one in references for spectrum in one.spectra))
