import numpy as np
import pytest

from opftird.errors import UnusableError
from opftird.measurement import LineShape, Spectrum
from opftird.spectra.backgrounds import average_background, remove_baseline, synthetic_background

X = np.arange(800, 1200, 0.25)
LINES = sum(0.2 * np.exp(-0.5 * ((X - center) / 0.4) ** 2) for center in range(810, 1200, 9))
NOISE = np.random.default_rng(0).normal(0, 3e-4, len(X))
CURVE = 0.3 + 0.1 * ((X - 950) / 200) ** 2


@pytest.mark.parametrize("method", ["arpls", "asls", "polynomial"])
def test_a_curved_baseline_goes_and_the_lines_and_gaps_stay(method):
    values = np.where(np.abs(X - 1000) < 2, np.nan, LINES + CURVE + NOISE)
    left = remove_baseline(Spectrum("absorbance", 800, 0.25, values), method).values - LINES
    assert (np.isnan(left) == np.isnan(values)).all()
    assert np.sqrt(np.nanmean(left**2)) < 1.5e-3


def test_only_the_regions_are_touched():
    values = remove_baseline(Spectrum("absorbance", 800, 0.25, LINES + CURVE), "arpls", [(900, 1000)]).values
    assert (values[X < 900] == (LINES + CURVE)[X < 900]).all()
    assert values[(X >= 900) & (X <= 1000)].min() == pytest.approx(0, abs=2e-3)


def test_a_synthetic_background_is_the_beam_without_its_lines():
    beam = Spectrum("single_beam", 800, 0.25, 7 * 10 ** -(LINES + CURVE + NOISE))
    assert synthetic_background(beam).values == pytest.approx(7 * 10**-CURVE, rel=2e-3)


def test_averaging_four_halves_the_noise():
    random = np.random.default_rng(1)
    mean = average_background([Spectrum("single_beam", 0, 1, random.normal(5, 0.1, 4000), noise=0.1) for _ in range(4)])
    assert (mean.values.mean(), mean.values.std(), mean.noise) == pytest.approx((5, 0.05, 0.05), rel=0.05)


def test_beams_of_different_resolution_are_not_averaged():
    with pytest.raises(UnusableError, match="different resolution"):
        average_background([Spectrum("single_beam", 0, 1, np.ones(9), LineShape("boxcar", cm)) for cm in (1, 2)])
