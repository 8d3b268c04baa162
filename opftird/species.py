"""Which gas a name means. `species.csv` holds each gas's names, formula, CAS number, molar mass and CF name."""

import csv
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources


@dataclass(frozen=True)
class Species:
    name: str
    """HITRAN's formula where HITRAN has lines."""
    capitals: bool
    """Whether a site's columns get these capitals, however the site writes them. Changing it would rename columns."""
    formula: str
    """It names the gas only if it is among the names too, which it is where no isomer is met in air."""
    cas: str
    molar_mass_g_mol: float
    cf_name: str
    """As in CF's table of standard names (version 93), or empty, since a standard name may not be made up."""
    other_names: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, self.cas, *self.other_names)


def fold(name: str) -> str:
    """A name without what differs between writers: case, spaces, dashes, commas, subscripts and the ph of sulphur."""
    return re.sub(r"[\s_,\u2010-\u2015-]", "", unicodedata.normalize("NFKC", name)).casefold().replace("sulph", "sulf")


@functools.cache
def all_species() -> tuple[Species, ...]:
    _, *rows = csv.reader(resources.files("opftird").joinpath("species.csv").read_text("utf-8").splitlines())
    return tuple(
        Species(name, bool(capitals), formula, cas, float(mass), cf_name, tuple(filter(None, others.split(";"))))
        for name, capitals, formula, cas, mass, cf_name, others in rows
    )


@functools.cache
def _by_name() -> dict[str, Species]:
    return {fold(name): species for species in all_species() for name in species.names}


def find_species(name: str) -> Species | None:
    """`None` for a name that is unknown, or that could mean several gases."""
    return _by_name().get(fold(name))


def isomers(name: str) -> list[Species]:
    """The known gases that an ambiguous name could mean: a formula such as C3H6O, or a family such as xylene."""
    if find_species(name):
        return []
    return [
        species
        for species in all_species()
        if fold(name) in map(fold, (species.formula, *(re.sub(r"^([\d,]+|[omp])-", "", one) for one in species.names)))
        and not fold(name).isdigit()
    ]


def ambiguity(name: str, meanings: Iterable[str]) -> str:
    return f"{name}: this can mean more than one gas, such as {' or '.join(meanings)}. Give its own name or CAS number."


def same_gas(one: str, other: str) -> bool:
    return (find_species(one) or fold(one)) == (find_species(other) or fold(other))


def listed_as(gas: str, names: Iterable[str]) -> str | None:
    """The one of `names` that means this gas: `methane` for CH4, at a site that lists it so."""
    return next((name for name in names if same_gas(name, gas)), None)


def molar_mass_g_mol(name: str) -> float | None:
    """Isomers weigh the same, so an ambiguous name will do."""
    species = find_species(name) or next(iter(isomers(name)), None)
    return species.molar_mass_g_mol if species else None


def column_spelling(name: str) -> str:
    """A name as it is written, but for the capitals of the commonest formulas."""
    species = find_species(name)
    return species.name if species and species.capitals and species.name.lower() == name.lower() else name
