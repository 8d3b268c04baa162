"""Which gas a file holds, and PNNL's references."""

import math

import numpy as np
import pytest

from opftird.atmosphere.absorption import depth_per_ppm_m
from opftird.atmosphere.gases import ReferenceSpectra
from opftird.atmosphere.library import library_digest
from opftird.errors import CalibrationError
from opftird.species import find_species
from tests.atmosphere.library_files import jcamp_text, par_text, pnnl_text, xsc_text
from tests.atmosphere.test_library import AT_950, FLAT, MOLECULES_PER_PPM_M_CM2, library_of


def nist_text(cas):
    return jcamp_text(900, 1000, FLAT, **{"CAS REGISTRY NO": cas})


def cross_section(formula, common, value, kelvin=296.0):
    return xsc_text(formula, 900, 1000, np.full(101, value), kelvin, common=common)


def test_a_gas_is_found_by_name_formula_and_cas_number(tmp_path):
    library = library_of(tmp_path, {"a.par": par_text(11, [950]), "106.jdx": nist_text("106-99-0")})
    assert [library.gas(name).source for name in ("ammonia", "7664-41-7", "1,3-Butadiene")] == [
        *["a.par"] * 2,
        "106.jdx",
    ]
    with pytest.raises(CalibrationError, match=r"C4H6: this can mean more than one gas, such as 1,3-butadiene"):
        library.gas("C4H6")
    with pytest.raises(CalibrationError, match="Did you mean ammonia"):
        library.gas("amonia")


def test_every_nist_file_is_known_by_its_own_title_and_cas_number(data):
    for path in (data / "fence/library").glob("*.jdx"):
        header = dict(line[2:].split("=", 1) for line in path.read_text().splitlines()[:30] if line.startswith("##"))
        assert find_species(header["TITLE"]).cas == header["CAS REGISTRY NO"].strip()


def test_lines_and_a_spectrum_under_another_name_are_one_gas(tmp_path):
    library = library_of(tmp_path, {"CH4.par": par_text(6, [950]), "methane.jdx": jcamp_text(900, 1000, FLAT)})
    assert (list(library.gases), [gas.source for gas in library.unused]) == (["CH4"], ["methane.jdx"])
    with pytest.raises(CalibrationError, match=r"no such gas\. It holds"):
        library.gas("methanol")


def test_a_file_that_is_named_for_another_gas_than_it_states_is_refused(tmp_path):
    with pytest.raises(CalibrationError, match=r"toluene.jdx: .* states the CAS number 71-43-2"):
        library_of(tmp_path, {"toluene.jdx": nist_text("71-43-2")})
    assert list(library_of(tmp_path, {"references.yaml": "toluene.jdx: {gas: benzene}"}).gases) == ["benzene"]


def test_lines_that_lack_bands_are_warned_of_and_give_way_to_a_spectrum(tmp_path):
    assert "lack bands" in library_of(tmp_path, {"SF6.par": par_text(30, [947])}).warnings[0]
    library = library_of(tmp_path, {"nist.jdx": nist_text("2551-62-4")})
    assert isinstance(library.gas("SF6"), ReferenceSpectra)
    assert (library.warnings, [gas.source for gas in library.unused]) == ([], ["SF6.par"])


def test_isomers_stay_apart_and_their_formula_is_not_guessed(tmp_path):
    held = {"Acetone": 1e-18, "Propanal": 2e-18, "Allyl alcohol": 3e-18}
    files = {f"{number}.xsc": cross_section("C3H6O", *one) for number, one in enumerate(held.items())}
    files["warm.xsc"] = cross_section("CH3COCH3", "Acetone", 1e-18, 323)
    files["o.xsc"] = cross_section("C8H10", "1,2-Dimethylbenzene", 4e-18)
    library = library_of(tmp_path, files)
    values = {name: [one.values_cm2[0] for one in library.gas(name).spectra] for name in (*held, "o-xylene")}
    assert values == {"Acetone": [1e-18] * 2, "Propanal": [2e-18], "Allyl alcohol": [3e-18], "o-xylene": [4e-18]}
    with pytest.raises(CalibrationError, match="C3H6O: this can mean more than one gas"):
        library.gas("C3H6O")


def test_isomers_without_names_must_be_named(tmp_path):
    files = {"a.xsc": cross_section("C3H6O", "", 1e-18), "b.xsc": cross_section("C3H6O", "", 2e-18)}
    with pytest.raises(CalibrationError, match="same isomer"):
        library_of(tmp_path, files)
    library = library_of(tmp_path, {"references.yaml": "a.xsc: {gas: acetone}\nb.xsc: {gas: propanal}"})
    assert library.gas("propanal").spectra[0].values_cm2[0] == 2e-18


def test_pnnl_spectra_of_any_temperature_are_for_the_column_at_296_k(tmp_path):
    files = {"NH3_5T.TXT": pnnl_text(1e-3), "NH3_25T.TXT": pnnl_text(2e-3), "nh3_50t.txt": pnnl_text(3e-3)}
    gas = library_of(tmp_path, files).gas("ammonia")
    for celsius, absorbance in ((5, 1e-3), (25, 2e-3), (50, 3e-3)):
        expected = absorbance * math.log(10) * 296 / (273.15 + celsius)
        assert depth_per_ppm_m(gas, AT_950, celsius, 1013.25)[0] == pytest.approx(expected, rel=1e-3)
    assert gas.spectra[0].values_cm2[0] == 0
    assert gas.spectra[0].values_cm2.max() == pytest.approx(2e-3 * math.log(10) / MOLECULES_PER_PPM_M_CM2, rel=1e-3)


def test_other_text_counts_once_its_facts_are_stated(tmp_path):
    before = library_of(tmp_path, {"WATER_25T.TXT": pnnl_text(1e-6), "cell.txt": pnnl_text(0.5)}).digest
    facts = "cell.txt: {gas: benzene, values: absorbance, ppb: 5000, path_m: 100, temperature_c: 20, pressure_hpa: 900}"
    library = library_of(tmp_path, {"references.yaml": facts})
    assert list(library.gases) == ["benzene", "H2O"]
    assert depth_per_ppm_m(library.gas("C6H6"), AT_950, 20, 900)[0] == pytest.approx(1e-3 * math.log(10))
    (tmp_path / "cell.txt").write_text(pnnl_text(0.6))
    assert len({before, library.digest, library_digest(tmp_path)}) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [(pnnl_text(0.9), "does not state how it was measured"), ("0.001\n0.002\n" * 500, "no column of wavenumbers")],
    ids=["a cell's absorbance", "one column"],
)
def test_text_that_only_has_the_name_of_pnnls_is_refused(tmp_path, text, message):
    with pytest.raises(CalibrationError, match=message):
        library_of(tmp_path, {"NH3_25T.TXT": text})
