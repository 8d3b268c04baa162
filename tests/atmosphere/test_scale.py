"""The doubt of scale that a library states."""

import numpy as np
import pytest

from opftird.atmosphere.gases import scale_percent
from opftird.atmosphere.library import open_library
from tests.atmosphere.library_files import jcamp_text, par_record


def test_hitrans_codes_are_weighted_by_intensity_within_the_regions(tmp_path):
    lines = [(950, 3e-20, "7"), (960, 1e-20, "5"), (1100, 1e-20, "0")]
    records = [(row := par_record(11, x, intensity))[:128] + code + row[129:] for x, intensity, code in lines]
    (tmp_path / "NH3.par").write_text("\n".join(records))
    gas = open_library(tmp_path).gas("NH3")
    assert scale_percent(gas, [(900, 1000)]) == (3 * 2 + 10) / 4
    assert scale_percent(gas, [(1050, 1150)]) is None


@pytest.mark.parametrize(
    ("header", "facts", "percent"),
    [("2.1 % relative (B=1.1E-04)", "", 2.1), (None, "", None), (None, "ether.jdx: {error_percent: 3}", 3)],
)
def test_a_reference_has_what_its_maker_or_the_user_states(tmp_path, header, facts, percent):
    (tmp_path / "ether.jdx").write_text(jcamp_text(900, 1000, np.full(50, 1e-4), **{"$UNCERTAINTY IN Y": header}))
    (tmp_path / "references.yaml").write_text(facts)
    assert scale_percent(open_library(tmp_path).gas("ether"), [(900, 1000)]) == percent
