import numpy as np
import pytest

from opftird.spectra.prepare import make_preparation, preparation_flags, prepare
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings
from tests.spectra.known import error, interferogram, light, noise, prepared, scan


def bent(volts, a=0.006):
    return volts - a * volts**2


@pytest.mark.parametrize("before", [4096, 256])
@pytest.mark.parametrize("cutoff", [450, 600, 750, 1800])
def test_the_dark_band_is_found_wherever_the_detector_cuts_off(cutoff, before):
    y = bent(interferogram(light(cutoff), before=before))
    assert error(prepared(y, correct_nonlinearity=False), light(cutoff)) > 5e-3
    assert error(prepared(y), light(cutoff)) < (3e-4 if before == 4096 else 8e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("a", [0, 0.002, 0.012])
def test_the_share_of_the_centerburst_that_was_lost_is_reported(a, sign):
    y = bent(interferogram(), a)
    lost = prepared(sign * y + noise(1.6e-4)).diagnostics["nonlinearity"]
    assert lost == pytest.approx(a * y.max(), rel=0.02, abs=2e-4)


@pytest.mark.parametrize(("wanted", "flags"), [(True, ("nonlinearity_unknown",)), (False, ())])
def test_a_detector_with_no_dark_band_is_left_alone_and_flagged(wanted, flags):
    site = make_preparation(InstrumentSettings(), SpectrumSettings(correct_nonlinearity=wanted))
    measurement = scan(interferogram(light(-500)))
    spectrum = prepare(site, measurement)
    assert preparation_flags(site, measurement, spectrum) == flags
    assert error(spectrum, light(-500)) < 5e-5


def test_faint_light_below_the_edge_is_not_taken_for_a_correction_that_harms():
    assert error(prepared(interferogram(light(250))), light(250)) < 5e-4


def test_a_dim_and_noisy_scan_is_corrected_every_time():
    y = bent(0.3 * interferogram())
    lost = [prepared(y + noise(1e-3, seed=seed)).diagnostics["nonlinearity"] for seed in range(20)]
    assert np.mean(lost) == pytest.approx(0.006 * y.max(), rel=0.15)
