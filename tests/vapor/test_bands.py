import numpy as np
import pytest

from opftird.atmosphere.library import open_library
from opftird.errors import CalibrationError
from opftird.vapor.bands import library_band, parse_band, report_band


@pytest.mark.parametrize("text", ["1200", "1200.0", "1185-1215", "1215 – 1185", "1185:1215", "1185,1215"])
def test_a_band_is_a_position_or_two_edges(text):
    assert parse_band(text).position_wavenumber == 1200


@pytest.mark.parametrize("text", ["", "wide", "-5", "0", "nan", "inf", "1195,5", "1-2-3"])
def test_what_is_no_band_is_refused(text):
    with pytest.raises(ValueError, match="no band"):
        parse_band(text)


def test_the_reports_vapors_are_known_by_their_other_names():
    assert report_band("Methyl ethyl ketone").position_wavenumber == 1169
    assert report_band("NH3") is None


def test_the_library_gives_the_strongest_band_that_the_instrument_sees(data):
    library = open_library(data / "library")
    wavenumbers = np.arange(780.0, 1300, 8)
    light = np.ones(len(wavenumbers))
    # Table 2 of the report; acetone's band at 1740 cm⁻¹ is stronger, and out of sight.
    for gas, position in {"acetone": 1217, "MEK": 1175, "SF6": 947}.items():
        assert library_band(library.gas(gas), wavenumbers, light).position_wavenumber == pytest.approx(position, abs=5)
    assert 925 < library_band(library.gas("NH3"), wavenumbers, light).position_wavenumber < 970
    with pytest.raises(CalibrationError, match="CO has no band from 780"):
        library_band(library.gas("CO"), wavenumbers, light)
