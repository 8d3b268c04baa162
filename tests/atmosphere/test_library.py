import math

import numpy as np
import pytest

from opftird.atmosphere.absorption import depth_per_ppm_m
from opftird.atmosphere.grid import Grid
from opftird.atmosphere.library import library_digest, open_library
from opftird.atmosphere.tables import build_table
from opftird.errors import CalibrationError
from tests.atmosphere.library_files import jcamp_text, par_record, par_text, xsc_text

AT_950 = Grid(950, 0.1, 2)
MOLECULES_PER_PPM_M_CM2 = 2.479e15  # Loschmidt's number at 296 K and 1 atm.
FLAT = np.full(101, 1e-3)


def library_of(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return open_library(folder)


def test_lines_are_named_by_their_molecule_and_found_in_any_letter_case(tmp_path):
    library = library_of(
        tmp_path, {"5f3a.PAR": par_text(15, [2900]) + par_text(8, [1900]), "ammonia.par": par_text(11, [950])}
    )
    assert set(library.gases) == {"HCl", "NO", "NH3"}
    assert library.gas("hcl").wavenumber.tolist() == [2900]
    assert library.gas("Ammonia").name == "NH3"
    with pytest.raises(CalibrationError, match=r"NH33: .* Did you mean NH3"):
        library.gas("NH33")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_line_list_reads_alike_however_it_was_saved(tmp_path, encoding):
    text = f"{par_record(2, 2350.5, 3e-18, isotopologue='A')}\r\n\r\n{par_record(2, 2349.25, isotopologue='0')}"
    lines = library_of(tmp_path, {"CO2.par": text.encode(encoding)}).gas("CO2")
    assert (lines.wavenumber.tolist(), lines.isotopologue.tolist()) == ([2349.25, 2350.5], [10, 11])
    assert (lines.intensity_cm[1], lines.air_half_width[1], lines.air_shift[1]) == (3e-18, 0.07, -0.002)


def test_the_files_of_one_gas_are_joined_and_its_gaps_known(tmp_path):
    library = library_of(tmp_path, {"b.par": par_text(6, [1200, 1210]), "a.par": par_text(6, [2900, 2910])})
    assert library.gas("CH4").ranges == ((1200, 1210), (2900, 2910))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.par": par_text(6, [2900, 2910]), "b.par": par_text(6, [2905])}, "count twice"),
        ({"a.par": par_text(6, [2900, 2910])[:200]}, r"a.par:2: .* cut short"),
        ({"a.par": par_text(6, [2900]).replace("1.000E-20", "1.000E-2x")}, r"a.par:1: columns 16 to 25"),
        ({"a.par": par_record(6, 2900, isotopologue="9")}, "isotopologue 9"),
        ({"a.xsc": xsc_text("X", 900, 1000, FLAT * 1e-15)[:-200]}, "announces 101 values"),
        ({"a.jdx": jcamp_text(900, 1000, FLAT, YUNITS="ABSORBANCE")}, r"a.jdx: \{ppm: ..., path_m: ...\}"),
        ({"a.jdx": jcamp_text(900, 1000, FLAT, TEMPERATURE="23")}, "temperature_c"),
        ({"a.jdx": jcamp_text(900, 1000, FLAT, PRESSURE="101.3 Pa")}, "pressure_hpa"),
        ({"a.jdx": jcamp_text(9, 11, FLAT, XUNITS="MICROMETERS")}, "wavenumbers"),
        ({"a.jdx": jcamp_text(900, 1000, FLAT), "references.yaml": "b.jdx: {ppm: 1}"}, "no file b.jdx"),
        ({"a.jdx": jcamp_text(900, 1000, FLAT), "references.yaml": "a.jdx: {pmm: 1}"}, "references.yaml:1: a.jdx: pmm"),
        ({"notes.txt": "nothing"}, "holds no file"),
    ],
)
def test_a_fault_is_refused_with_its_place_and_cause(tmp_path, files, message):
    with pytest.raises(CalibrationError, match=message):
        library_of(tmp_path, files)


@pytest.mark.parametrize("fields", [{}, {"PRESSURE": "101.3 Pa", "$NIST SOURCE": "QUANT-IR"}, {"PRESSURE": "760 Torr"}])
def test_a_nist_spectrum_is_base_10_and_follows_the_density(tmp_path, fields):
    gas = library_of(tmp_path, {"ethyl acetate.jdx": jcamp_text(900, 1000, FLAT, **fields)}).gas("ethyl_acetate")
    expected = 1e-3 * math.log(10) * (800 / 1013) * (296.15 / 263.15)
    assert depth_per_ppm_m(gas, AT_950, -10, 800)[0] == pytest.approx(expected, rel=1e-3)
    assert build_table(gas, AT_950).depth_per_ppm_m(-10, 800)[0] == pytest.approx(expected, rel=1e-3)


def test_cross_sections_are_interpolated_between_their_temperatures(tmp_path):
    files = {f"{k}.xsc": xsc_text("SF5CF3", 900, 1000, np.full(101, v), k) for k, v in ((276, 1e-18), (316, 3e-18))}
    gas = library_of(tmp_path, files).gas("sf5cf3")
    assert depth_per_ppm_m(gas, AT_950, 22.85, 1013.25)[0] == pytest.approx(2e-18 * MOLECULES_PER_PPM_M_CM2, rel=1e-3)


def test_negative_cross_sections_that_touch_are_read_apart(tmp_path):
    values = [1e-18, -2e-21, -3e-21, 4e-18]
    assert (
        library_of(tmp_path, {"a.xsc": xsc_text("X", 900, 903, values)}).gas("X").spectra[0].values_cm2.tolist()
        == values
    )


def test_an_epa_reference_asks_for_its_cell_and_then_agrees_with_the_lines(tmp_path, data):
    files = {"197b4a_b.spc": (data / "real/spc/197b4a_b.spc").read_bytes()}
    with pytest.raises(CalibrationError, match=r"references.yaml.*901.0 ppm 11.25m"):
        library_of(tmp_path, files)
    facts = "197B4A_B.SPC: {gas: CO, ppm: 901, Path_m: '11,25', temperature_c: 25, pressure_hpa: 1013}"
    measured = library_of(tmp_path, {"references.yaml": facts}).gas("CO")
    lines = library_of(tmp_path, {"CO.par": (data / "library/CO.par").read_bytes()}).gas("CO")
    # In the band's far wing the lines are weak, so the reference's resolution does not matter.
    grid = Grid(2045, 0.02, 1500)
    areas = [np.ptp(depth_per_ppm_m(gas, grid, 25, 1013).cumsum()) for gas in (measured, lines)]
    assert 0.5 < areas[0] / areas[1] < 2
    assert lines.source == "CO.par"


def test_the_digest_follows_the_content_of_the_library_alone(tmp_path):
    before = library_of(tmp_path, {"a.par": par_text(6, [2900])}).digest
    (tmp_path / "README.txt").write_text("Fetched in June.")
    assert library_digest(tmp_path) == before
    assert library_of(tmp_path, {"a.par": par_text(6, [2901])}).digest != before
