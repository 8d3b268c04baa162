import re

import pytest

from opftird.outputs.export_netcdf import number_attributes
from opftird.records.columns import molar_masses
from opftird.records.settings import OutputSettings
from opftird.species import all_species, column_spelling, find_species, isomers

# IUPAC's conventional atomic weights.
WEIGHTS = {"H": 1.008, "C": 12.011, "N": 14.007, "O": 15.999, "F": 18.9984, "Si": 28.085, "P": 30.974, "S": 32.06}
WEIGHTS |= {"Cl": 35.45, "Ge": 72.630, "As": 74.922, "Br": 79.904, "I": 126.904}


def test_every_cas_number_has_its_check_digit():
    for species in all_species():
        assert re.fullmatch(r"[1-9]\d{1,6}-\d\d-\d", species.cas), species
        check, *digits = map(int, species.cas.replace("-", "")[::-1])
        assert sum(place * digit for place, digit in enumerate(digits, 1)) % 10 == check, species


def test_every_molar_mass_is_that_of_its_formula():
    for species in all_species():
        atoms = re.findall(r"([A-Z][a-z]?)(\d*)", species.formula)
        mass = sum(WEIGHTS[element] * int(count or 1) for element, count in atoms)
        assert species.molar_mass_g_mol == pytest.approx(mass, abs=0.002), species


def test_no_name_means_two_gases_and_no_formula_of_isomers_is_a_name():
    for species in all_species():
        assert {find_species(name) for name in species.names} == {species}
        if sum(other.formula == species.formula for other in all_species()) > 1:
            assert find_species(species.formula) is None


@pytest.mark.parametrize("name", ["SF6", "sf₆", "Sulphur Hexafluoride", "sulfur_hexafluoride", "2551-62-4"])
def test_a_gas_is_known_however_it_is_written(name):
    assert find_species(name).name == "SF6"


def test_a_family_means_each_of_its_members():
    assert [species.name for species in isomers("Xylene")] == ["o-xylene", "m-xylene", "p-xylene"]


def test_columns_keep_the_spelling_of_the_first_release():
    written = ["nh3", "hcl", "ch3oh", "ammonia", "Methane", "ph3", "cf4", "hcho", "mek", "cfc-12"]
    assert [column_spelling(name) for name in written] == ["NH3", "HCl", "CH3OH", *written[3:]]


def test_mass_and_standard_name_follow_the_gas_and_not_its_spelling():
    output = OutputSettings(extra_units=["mg_m3"], molar_mass_g_mol={"NH3": 17.0})
    masses = molar_masses(["methane", "C3H6", "ammonia"], output)
    assert masses == {"methane": 16.043, "C3H6": 42.081, "ammonia": 17.0}
    assert number_attributes("ethylene_ppm")["standard_name"] == "mole_fraction_of_ethene_in_air"
    assert "standard_name" not in number_attributes("MTBE_ppm")
