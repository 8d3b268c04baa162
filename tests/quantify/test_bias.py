import pytest

from opftird.quantify.bias import Bias, Correction, estimate_bias
from opftird.record import Air, Findings, GasValue

STANDARD, THIN = Air(25, 1013.25), Air(25, 1013.25 / 2)


def test_a_background_holds_a_column_so_its_bias_doubles_in_air_half_as_dense():
    bias = estimate_bias([-0.1, -0.2, -0.1], [STANDARD, THIN, STANDARD], 0.01)
    corrected = Correction({"CH4": bias}).apply(Findings({"CH4": GasValue(1.8, 0.01)}), THIN)
    assert (bias.ppm, corrected.gases["CH4"].ppm) == pytest.approx((-0.1, 2.0))


def test_scatter_beyond_the_stated_uncertainty_is_not_averaged_away():
    errors, airs = [0.09, 0.1, 0.11], [STANDARD] * 3
    assert estimate_bias(errors, airs, 0.02).sd_ppm == pytest.approx(0.01 / 3**0.5)
    assert estimate_bias(errors, airs, 0.001).sd_ppm > 0.01


def test_the_bias_adds_its_own_uncertainty_and_the_detection_flag_follows_the_new_value():
    findings = Findings({"NH3": GasValue(-0.02, 0.003, ("below_detection", "poor_fit")), "CO": GasValue(None, None)})
    corrected = Correction({"NH3": Bias(-0.12, 0.004), "CO": Bias(1, 1)}).apply(findings, STANDARD).gases
    assert (corrected["NH3"].ppm, corrected["NH3"].sd_ppm) == pytest.approx((0.1, 0.005))
    assert (corrected["NH3"].flags, corrected["CO"].ppm) == (("poor_fit",), None)
