"""Which gas each file of the library holds, so that the files of one gas are joined and isomers stay apart."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace

from opftird.atmosphere.gases import Gas, ReferenceSpectra
from opftird.atmosphere.references import FACTS_FILE
from opftird.errors import CalibrationError
from opftird.species import Species, find_species, fold, isomers

_XSC_NAME_LENGTH = 15
"""An `.xsc` header cuts the common name off after so many characters."""


@dataclass(frozen=True, eq=False)
class Part:
    """What one file holds of one gas."""

    gas: Gas
    species: Species | None
    common_name: str | None = None
    """Of a cross-section, whose own name is a formula that isomers share."""

    @property
    def label(self) -> tuple[str, str]:
        return fold(self.gas.name), fold(self.common_name or "")


def named_part(gas: Gas, name: str) -> Part:
    return Part(replace(gas, name=name), find_species(name))


def reference_part(gas: ReferenceSpectra, cas: str) -> Part:
    """By the CAS number in the file, else by the file's name, else by its title."""
    by_name = find_species(gas.name)
    if not re.fullmatch(r"[1-9]\d+-\d\d-\d", cas := cas.lstrip("0")):
        return Part(gas, by_name or find_species(gas.aliases[0]))
    if by_name and by_name.cas != cas:
        raise CalibrationError(
            f"{gas.source}: it is named for {by_name.name} ({by_name.cas}), but states the CAS number {cas}. "
            f"Rename it, or name its gas in {FACTS_FILE}: {gas.source}: {{gas: NAME}}"
        )
    return Part(replace(gas, aliases=(*gas.aliases, cas)), find_species(cas))


def cross_section_part(gas: ReferenceSpectra) -> Part:
    """By the header's common name, else by its formula if no isomer shares that."""
    common = gas.aliases[0]
    begun = [one for one in isomers(gas.name) if any(fold(name).startswith(fold(common)) for name in one.names)]
    cut_short = begun[0] if len(begun) == 1 and len(common) == _XSC_NAME_LENGTH else None
    return Part(gas, find_species(common) or find_species(gas.name) or cut_short, common)


def group_parts(parts: list[Part]) -> list[list[Part]]:
    """The parts of each gas, in the order of their names."""
    known = {part.label: part.species for part in parts if part.species}
    groups: dict[object, list[Part]] = {}
    for part in sorted(parts, key=lambda part: part.label):
        species = part.species or (known.get(part.label) if part.common_name is None else None)
        groups.setdefault(species or part.label, []).append(replace(part, species=species))
    return list(groups.values())


def distinct_names(parts: list[Part]) -> list[str]:
    """A name for each of these gases: its file's, unless another gas has that too."""
    counts = Counter(fold(part.gas.name) for part in parts)
    names: list[str] = []
    for part in parts:
        own = part.species.name if part.species else part.common_name or part.gas.source.rpartition(".")[0]
        # The methods know water, which they treat apart, by its formula.
        name = own if counts[fold(part.gas.name)] > 1 or own == "H2O" else part.gas.name
        # Names go into lists that are separated by spaces, as NAME=AMOUNT.
        name = re.sub(r"[\s=]+", "_", name)
        names.append(f"{name}_{len(names)}" if name in names else name)
    return names


def doubtful_isomers(parts: list[Part]) -> list[str]:
    """Cross-sections with no whole name may be of two gases, if both were measured under the same conditions."""
    nameless = [
        (part.gas, part.gas.spectra[0])
        for part in parts
        if isinstance(part.gas, ReferenceSpectra)
        and part.species is None
        and part.common_name is not None
        and len(part.common_name) in (0, _XSC_NAME_LENGTH)
    ]
    return [
        f"{one.source} and {other.source} both hold {one.name}, and their headers do not tell whether it is the same "
        f"isomer. Name the gas of each in {FACTS_FILE}, as in {one.source}: {{gas: NAME}}"
        for (one, first), (other, second) in itertools.combinations(nameless, 2)
        if one.source != other.source
        and abs(first.temperature_c - second.temperature_c) < 1
        and abs(first.pressure_hpa - second.pressure_hpa) < 1
        and one.ranges[0][0] < other.ranges[0][1]
        and other.ranges[0][0] < one.ranges[0][1]
    ]
