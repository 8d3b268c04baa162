import numpy as np
import pytest

from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.spectra.shift import find_shift, resample, stretch

CENTERS = np.random.default_rng(0).uniform(2905, 3095, 40)


def lines(ppm=0.0, step=0.24, first=2880.0):
    x = np.arange(first, 3120, step)
    values = 0.1 * np.exp(-0.5 * ((x[:, None] / (1 + 1e-6 * ppm) - CENTERS) / 0.36) ** 2).sum(axis=1)
    return Spectrum("absorbance", first, step, values)


@pytest.mark.parametrize("ppm", [0, 3, -45, 150, -420])
def test_a_shift_is_found_whatever_the_grid_baseline_and_height(ppm):
    shifted = lines(ppm, step=0.11, first=2890)
    sample = Spectrum("absorbance", 2890, 0.11, 0.4 * shifted.values + 1e-3 * shifted.wavenumbers)
    shift = find_shift(sample, lines(), [(2900, 3000), (3010, 3100)])
    assert shift.ppm == pytest.approx(ppm, abs=1)
    assert shift.correlation > 0.98


def test_noise_gives_a_low_correlation():
    noise = Spectrum("absorbance", 2880, 0.24, np.random.default_rng(1).normal(size=1000))
    assert find_shift(noise, lines(), [(2900, 3100)]).correlation < 0.3


def test_a_region_outside_the_spectra_is_refused():
    with pytest.raises(UnusableError, match="share no lines"):
        find_shift(lines(), lines(), [(900, 1000)])


def test_stretching_moves_lines_as_the_formula_does():
    assert stretch(lines(), 45).values == pytest.approx(lines(45).values, abs=1e-3)


def test_resampling_keeps_heights_and_leaves_nan_beyond_the_ends():
    wanted = lines(step=0.1, first=2870)
    values = resample(lines(), wanted).values
    assert np.isnan(values[:99]).all()
    assert values[101:-3] == pytest.approx(wanted.values[101:-3], abs=1e-3)
