"""Photometry, against an ideal instrument. No scale is fitted."""

import numpy as np
import pytest

from opftird.errors import UnusableError
from opftird.spectra.prepare import make_preparation, prepare
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings
from tests.spectra.known import FOLDING, error, interferogram, noise, prepared, scan

SECONDS = np.arange(8192) / 20_000


@pytest.mark.parametrize(("before", "limit"), [(4096, 5e-5), (4089, 5e-5), (3700, 5e-5), (2048, 1e-4), (256, 3e-4)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("direction", [1, -1])
def test_chirped_scans_with_an_offset_are_right_whichever_side_is_short(before, limit, sign, direction):
    assert error(prepared(sign * interferogram(before=before)[::direction] + 7.5)) < limit


@pytest.mark.parametrize(("before", "limit"), [(4096, 4e-4), (512, 2e-3)])
def test_a_chirp_of_six_radians_is_taken_out(before, limit):
    assert error(prepared(interferogram(before=before, chirp=6))) < limit


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("before", [4096, 600])
def test_forward_and_backward_sweeps_each_get_their_own_phase(declared, before):
    forward, backward = interferogram(before=before), interferogram(before=before + 3, delay=-0.4, chirp=-2)[::-1]
    assert error(prepared(scan(np.concatenate([0.9 * forward, 1.1 * backward]), two_sweeps=declared))) < 3e-4


@pytest.mark.parametrize("before", [4096, 512])
@pytest.mark.parametrize("hertz", [10, 32, 120, 300])
def test_wind_stays_out_of_the_spectrum(before, hertz):
    shaken = interferogram(before=before) + 0.13 * np.sin(2 * np.pi * hertz * SECONDS + 1)
    assert error(prepared(shaken - 0.006 * shaken**2)) < 3e-4


@pytest.mark.parametrize("at", [0, 4200, 8191])
def test_a_bird_stays_out_of_the_spectrum(at):
    shaded = interferogram() - 0.4 * np.exp(-0.5 * ((SECONDS - SECONDS[at]) / 0.01) ** 2)
    assert error(prepared(shaded - 0.006 * shaded**2)) < 4e-4


@pytest.mark.parametrize("usual", [4096, 256, 500, 1000, 1024, 2048])
def test_the_grid_and_line_shape_do_not_follow_a_wandering_centerburst(usual):
    spectra = [prepared(interferogram(before=usual + wander)) for wander in (-9, -1, 0, 1, 9)]
    assert len({(s.line_shape, s.step_wavenumber, len(s.values)) for s in spectra}) == 1
    assert spectra[0].line_shape.max_opd_cm * 2 * FOLDING > 0.97 * (8192 - usual)


def test_one_of_the_sites_own_scans_pins_the_line_shape_wherever_the_centerburst_lies():
    for usual in range(300, 430, 6):
        example = scan(interferogram(before=usual))
        site = make_preparation(InstrumentSettings(), SpectrumSettings(), background=example)
        assert len({prepare(site, scan(interferogram(before=usual + d))).line_shape for d in (-8, 0, 8)}) == 1


def test_a_set_path_difference_cuts_the_scan():
    spectrum = prepared(interferogram(before=512), {"max_opd_cm": 0.2})
    assert spectrum.line_shape.max_opd_cm == pytest.approx(0.2, rel=1e-3)
    assert error(spectrum) < 3e-4


def test_a_set_path_difference_that_the_scan_lacks_is_refused():
    with pytest.raises(UnusableError, match=r"instrument\.max_opd_cm"):
        prepared(interferogram(), {"max_opd_cm": 1.0})


def test_a_scan_with_nothing_before_its_centerburst_is_refused():
    with pytest.raises(UnusableError, match="from the end"):
        prepared(interferogram(before=4))


def test_the_models_grid_is_every_fourth_point_of_the_default_zero_filling():
    site = make_preparation(InstrumentSettings(), SpectrumSettings())
    lean, full = (prepare(site, scan(interferogram()), zero_fill=n) for n in (2, SpectrumSettings().zero_fill))
    assert len(full.values) == 8 * 8192 // 2 + 1
    assert full.values[::4] == pytest.approx(lean.values, abs=1e-5 * float(lean.values.max()))


def test_counts_become_volts():
    assert error(prepared(interferogram() * 6400, {"volts_per_unit": 1 / 6400})) < 5e-5


@pytest.mark.parametrize("before", [4096, 512])
def test_the_stated_noise_is_the_scatter_between_two_scans(before):
    one, other = (prepared(interferogram(before=before) + noise(2e-4, seed=seed)) for seed in (1, 2))
    scatter = (one.values - other.values)[one.band(2500, 4000)].std() / np.sqrt(2)
    assert one.noise == pytest.approx(scatter, rel=0.2)
