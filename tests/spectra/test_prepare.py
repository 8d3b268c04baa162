from dataclasses import replace

import numpy as np
import pytest

from opftird.errors import UnusableError
from opftird.measurement import Acquisition, LineShape, Measurement, Spectrum
from opftird.spectra.prepare import absorbance, make_preparation, prepare
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings
from tests.spectra.known import error, ideal, interferogram, light, noise, prepared, scan

STRAY = 0.04 * light(water=0.05)
X = np.linspace(500, 4500, 4001)


def bent(volts):
    return volts - 0.006 * volts**2


def filed(y, kind="single_beam", x=X, **fields):
    return Measurement("filed", kind, y, x[0], x[-1], **fields)


@pytest.mark.parametrize("before", [4096, 512])
def test_stray_light_is_subtracted_although_the_detector_bends_the_sum(before):
    field = bent(interferogram(light() + STRAY, before=before))
    stray = scan(bent(interferogram(STRAY, before=before + 5, delay=-0.2)))
    assert error(prepared(field)) > 0.03
    assert error(prepared(field, stray_light=stray)) < 3e-4


def test_stray_light_taken_at_another_gain_and_length_is_scaled():
    stray = scan(4 * interferogram(STRAY, points=16384, before=8192))
    assert error(prepared(interferogram(light() + STRAY), stray_light=stray, stray_light_scale=0.25)) < 1e-4


def test_the_noise_of_the_stray_light_scan_is_not_stamped_on_every_spectrum():
    smooth = 0.04 * light(water=0)
    stray = scan(interferogram(smooth) + noise(2e-4))
    found = prepared(interferogram(light() + smooth), stray_light=stray)
    assert (found.values - ideal(found))[found.band(800, 4000)].std() < 0.6 * prepared(stray).noise


def test_a_short_path_background_keeps_its_light():
    site = make_preparation(InstrumentSettings(), SpectrumSettings(), scan(interferogram(STRAY)))
    assert error(prepare(site, scan(interferogram()), subtract=False)) < 1e-4


def test_stray_light_and_emission_in_single_beams_are_both_subtracted_across_grids():
    coarse = X[::-4]
    found = prepared(filed(100 + X), stray_light=filed(0.1 * coarse, x=coarse), blackbody=filed(0.2 * X))
    assert found.values == pytest.approx(100 + 0.7 * X, rel=1e-5)


def test_a_single_beam_is_subtracted_from_an_interferogram_only_at_a_stated_scale():
    beam = prepared(interferogram(STRAY))
    emission, field = filed(beam.values, x=beam.wavenumbers), interferogram(light() + STRAY)
    with pytest.raises(UnusableError, match=r"set spectrum\.blackbody_scale"):
        prepared(field, blackbody=emission)
    assert error(prepared(field, blackbody=emission, blackbody_scale=1)) < 1e-4


def test_a_stray_light_scan_that_misses_part_of_the_range_is_refused():
    with pytest.raises(UnusableError, match=r"spectrum\.stray_light covers only 500 to 2499"):
        prepared(filed(100 + X), stray_light=filed(X[:2000], x=X[:2000]))


@pytest.mark.parametrize("stray", [filed(X, "absorbance"), scan(np.zeros(8192))])
def test_an_unfit_stray_light_scan_is_refused_by_its_setting(stray):
    with pytest.raises(UnusableError, match=r"spectrum\.stray_light: "):
        make_preparation(InstrumentSettings(), SpectrumSettings(), stray)


def test_nothing_is_subtracted_from_an_absorbance_in_silence():
    with pytest.raises(UnusableError, match="cannot be subtracted"):
        prepared(filed(X, "absorbance"), stray_light=filed(X))


def test_spectra_in_files_come_out_even_and_ascending():
    uneven = X[::-1] + 0.3 * np.sin(X)
    for measurement in (filed(X[::-1], x=X[::-1]), filed(uneven, x=uneven, uneven_x=uneven)):
        spectrum = prepared(measurement)
        assert spectrum.step_wavenumber > 0
        assert spectrum.values == pytest.approx(spectrum.wavenumbers)


@pytest.mark.parametrize("full_scale", [1, 100])
def test_a_transmittance_becomes_a_fraction(full_scale):
    assert prepared(filed(full_scale * X / 4500, "transmittance")).values[-1] == pytest.approx(1)


def test_the_settings_override_the_line_shape_that_a_file_names():
    beam = filed(X, acquisition=Acquisition(apodization="triangular", max_opd_cm=2.0))
    assert prepared(beam).line_shape == LineShape("triangular", 2.0)
    assert prepared(beam, {"apodization": "boxcar"}).line_shape == LineShape("boxcar", 2.0)
    assert prepared(replace(beam, acquisition=Acquisition()), {"max_opd_cm": 1}).line_shape == LineShape(None, 1)


def test_a_calibrated_laser_stretches_the_scale_of_scans_and_spectra_alike():
    laser = {"laser_wavenumber": 15798 * 1.00015}
    assert prepared(interferogram(), laser).last_wavenumber == pytest.approx(7899 * 1.00015)
    beam = filed(X, acquisition=Acquisition(laser_wavenumber=15798))
    assert prepared(beam, laser).last_wavenumber == pytest.approx(4500 * 1.00015)


def test_absorbance_is_decadic_and_finite_where_there_is_no_light():
    beam = Spectrum("single_beam", 1000, 1, np.array([1, 0.1, 0, -0.2, 1, 1]))
    background = Spectrum("single_beam", 1000, 1, np.array([1, 1, 1, 1, 0.0]))
    assert absorbance(beam, background).values == pytest.approx([0, 1, 6, 6, 6, 6])
