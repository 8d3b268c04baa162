"""The gas library: a folder of line lists and reference spectra."""

import contextlib
import difflib
import hashlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from opftird.atmosphere.gases import BETTER_MEASURED, LINE_COLUMNS, LINES_LACK_BANDS, Gas, LineList, ReferenceSpectra
from opftird.atmosphere.hitran import read_cross_sections, read_lines
from opftird.atmosphere.identity import (
    Part,
    cross_section_part,
    distinct_names,
    doubtful_isomers,
    group_parts,
    named_part,
    reference_part,
)
from opftird.atmosphere.references import FACTS_FILE, PNNL_NAME, ReferenceFacts, read_facts, read_reference
from opftird.errors import CalibrationError, OpftirdError
from opftird.formats.text_encoding import decode
from opftird.species import Species, ambiguity, find_species, fold, isomers

SUFFIXES = (".par", ".xsc", ".jdx", ".dx", ".jcamp", ".jcm", ".spc")
_MAX_FILE_BYTES = 500 * 2**20


@dataclass(frozen=True, eq=False)
class Library:
    folder: Path
    gases: Mapping[str, Gas]
    digest: str
    unused: tuple[Gas, ...] = ()
    """Reference spectra of gases that have lines too, and lines where a measured spectrum is better."""
    species: Mapping[str, Species] = field(default_factory=dict)
    """Of the gases that opftird knows, by their names here."""

    def find(self, name: str) -> Gas | None:
        """A gas by its name here, a common name, its formula or CAS number, or its file's name or title."""
        if name in self.gases:
            return self.gases[name]
        named = self._meanings(name)
        return self.gases[named[0]] if len(named) == 1 else None

    def _meanings(self, name: str) -> list[str]:
        key, species = fold(name), find_species(name)
        # A file's name or title cannot make one known gas pass for another.
        others = [own for own in self.gases if not (species and own in self.species)]
        return (
            [own for own in self.gases if fold(own) == key]
            or [own for own in self.gases if species and self.species.get(own) == species]
            or [own for own in others if key in map(fold, filter(None, self.gases[own].aliases))]
        )

    def gas(self, name: str) -> Gas:
        if gas := self.find(name):
            return gas
        if meanings := self._meanings(name) or [species.name for species in isomers(name)]:
            raise CalibrationError(ambiguity(name, meanings))
        # A gas that is known is no slip of the pen, however near methanol is to methane.
        spellings = [*self.gases, *(other for species in self.species.values() for other in species.other_names)]
        names = {} if find_species(name) else {fold(known): known.replace(" ", "_") for known in spellings}
        near = difflib.get_close_matches(fold(name), names, 1, 0.75)
        raise CalibrationError(
            f"{name}: the gas library in {self.folder} has no such gas. "
            + (f"Did you mean {names[near[0]]}? " if near else "")
            + f"It holds {', '.join(self.gases)}. Use `opftird library fetch {name}`, or add a reference spectrum. "
            + f"One in plain text must be named as PNNL's are, such as NH3_25T.TXT, or stand in {FACTS_FILE}."
        )

    @property
    def warnings(self) -> list[str]:
        return [
            f"{gas.source}: HITRAN's lines of {name} lack bands, so it will read too high. Add a measured spectrum."
            for name, gas in self.gases.items()
            if name in LINES_LACK_BANDS and isinstance(gas, LineList)
        ]


def library_files(folder: Path) -> list[Path]:
    """The files that make up the library, in a fixed order."""
    if not folder.is_dir():
        raise CalibrationError(
            f"{folder}: no such folder. Set `library`, or make a gas library there with `opftird library fetch`."
        )
    paths = sorted(path for path in folder.iterdir() if path.name[0] not in ".~" and path.is_file())
    named = {FACTS_FILE}
    # `survey_library` reports a fault in the facts.
    with contextlib.suppress(OpftirdError):
        named |= {name for path in paths if path.name.lower() == FACTS_FILE for name in read_facts(path.read_bytes())}
    return [
        path
        for path in paths
        if path.suffix.lower() in SUFFIXES or path.name.casefold() in named or PNNL_NAME.fullmatch(path.name)
    ]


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
    parts: list[Part] = []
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
    if not parts and not faults:
        faults.append(f"It holds no file ending in {', '.join(SUFFIXES)}. Fill it with `opftird library fetch`.")
    groups = group_parts(parts)
    return _gather(folder, groups), faults + [fault for group in groups for fault in _conflicts(group)]


def _read(path: Path, facts: ReferenceFacts) -> list[Part]:
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise CalibrationError(f"{path.name}: it is over {_MAX_FILE_BYTES >> 20} MB. Get a narrower range.")
    content, suffix = path.read_bytes(), path.suffix.lower()
    if suffix == ".par":
        parts = [named_part(lines, lines.name) for lines in read_lines(decode(content), path.name)]
    elif suffix == ".xsc":
        parts = [cross_section_part(gas) for gas in read_cross_sections(decode(content), path.name)]
    else:
        gas, cas = read_reference(content, path.name, facts)
        parts = [reference_part(gas, "" if facts.gas else cas)]
    if len(group_parts(parts)) > 1:
        return parts
    parts = [named_part(part.gas, facts.gas) if facts.gas else part for part in parts]
    return [replace(part, gas=replace(part.gas, aliases=(*part.gas.aliases, path.stem))) for part in parts]


def _gather(folder: Path, groups: list[list[Part]]) -> Library:
    """Join the files of each gas."""
    gases: dict[str, Gas] = {}
    species = {}
    chosen = [_preferred(group) for group in groups]
    for name, group, used in zip(distinct_names([used[0] for used in chosen]), groups, chosen, strict=True):
        lists = [part.gas for part in used if isinstance(part.gas, LineList)]
        references = [part.gas for part in used if isinstance(part.gas, ReferenceSpectra)]
        gas = _join_lines(lists) if lists else _join_references(references)
        gases[name] = replace(
            gas,
            name=name,
            source=", ".join(dict.fromkeys(part.gas.source for part in used)),
            aliases=tuple(alias for part in group for alias in (part.gas.name, *part.gas.aliases)),
        )
        if used[0].species:
            species[name] = used[0].species
    unused = tuple(part.gas for group, used in zip(groups, chosen, strict=True) for part in group if part not in used)
    ordered = {name: gases[name] for name in sorted(gases, key=fold)}
    return Library(folder, ordered, library_digest(folder), unused, species)


def _preferred(parts: list[Part]) -> list[Part]:
    """Lines hold at every temperature and pressure, but a few lists are not whole."""
    kind = ReferenceSpectra if parts[0].species and parts[0].species.name in BETTER_MEASURED else LineList
    return [part for part in parts if isinstance(part.gas, kind)] or parts


def _conflicts(parts: list[Part]) -> list[str]:
    lists = [part.gas for part in parts if isinstance(part.gas, LineList)]
    return doubtful_isomers(parts) + [
        f"{one.source} and {other.source} both hold lines of {one.name} in one range, which would count twice. "
        "Remove one of them."
        for one, other in itertools.combinations(lists, 2)
        if _overlap(one, other)
    ]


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
    spectra = tuple(spectrum for one in references for spectrum in one.spectra)
    return replace(
        references[0], spectra=spectra, error_percent=max(one.error_percent or 0 for one in references) or None
    )
