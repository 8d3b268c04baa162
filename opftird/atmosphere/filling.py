"""Filling the library: for each gas, whether to keep what is there, or to ask HITRAN or NIST."""

import re
from dataclasses import dataclass, field

from opftird.atmosphere.fetch import fetch_lines, molecule_named
from opftird.atmosphere.gases import BETTER_MEASURED, LINES_LACK_BANDS, Gas, LineList, Range, ReferenceSpectra
from opftird.atmosphere.library import Library
from opftird.atmosphere.molecules import molecule_names
from opftird.atmosphere.nist import Entry, fetch_spectrum, finest_entry, read_catalog
from opftird.durable import replace_file
from opftird.errors import CalibrationError
from opftird.species import ambiguity, find_species, isomers


@dataclass
class Filler:
    """`lines` and `spectrum` return a line for the user, or `None` where their server has nothing for the gas."""

    library: Library
    """As it was before anything was fetched."""
    hitran_server: str
    nist_server: str
    span: Range
    replace: bool
    _catalog: list[Entry] = field(default_factory=list)

    def fill(self, name: str) -> str:
        """Get a gas from the best source that has it, or raise `CalibrationError`."""
        if meanings := isomers(name):
            raise CalibrationError(ambiguity(name, (species.name for species in meanings)))
        formula = species.name if (species := find_species(name)) else name
        if formula in BETTER_MEASURED:
            done = self.spectrum(name) or (None if formula in LINES_LACK_BANDS else self.lines(name))
        else:
            done = self.lines(name) or self.spectrum(name)
        if done:
            return done
        raise CalibrationError(
            f"{name}: {self.why_no_lines(formula)}, and NIST has no quantitative spectrum of it. "
            + ("" if species else "Check the spelling, or give its CAS number. ")
            + "Add a cross-section from hitran.org/xsc or another reference spectrum to the library."
        )

    def why_no_lines(self, formula: str) -> str:
        if formula in LINES_LACK_BANDS:
            return "HITRAN's lines lack bands"
        if molecule_named(formula) is None:
            return f"HITRAN has no lines for {formula}"
        return f"the server has no lines from {self.span[0]:g} to {self.span[1]:g} cm-1"

    def lines(self, name: str) -> str | None:
        if (molecule := molecule_named(name)) is None:
            return None
        path = self.library.folder / f"{molecule_names()[molecule]}.par"
        if kept := self._kept(name, LineList, path.name):
            return kept
        if (content := fetch_lines(self.hitran_server, molecule, self.span)) is None:
            return None
        replace_file(path, content)
        return f"{name}: {len(content.splitlines())} lines in {path}"

    def spectrum(self, name: str) -> str | None:
        stem = species.name if (species := find_species(name)) else re.sub(r"[^\w,()-]+", "_", name)
        path = self.library.folder / f"{stem}.jdx"
        if kept := self._kept(name, ReferenceSpectra, path.name):
            return kept
        self._catalog = self._catalog or read_catalog(self.nist_server, name)
        if (entry := finest_entry(self._catalog, name)) is None:
            return None
        replace_file(path, fetch_spectrum(self.nist_server, entry, name))
        return f"{name}: NIST's spectrum at {entry.resolution_wavenumber:g} cm-1 in {path}"

    def _kept(self, name: str, kind: type[Gas], file: str) -> str | None:
        held = self.library.find(name)
        exists = (self.library.folder / file).exists()
        holder = held.source if held and isinstance(held, kind) else file if exists else None
        if holder is None or (self.replace and holder == file):
            return None
        return f"{name}: kept {holder}. {'Use --replace' if holder == file else 'Remove that'} to fetch it again."
