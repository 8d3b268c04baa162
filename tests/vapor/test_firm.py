import numpy as np
import pytest
from scipy import stats

from opftird.vapor.alignment import AlignedScans
from opftird.vapor.firm import FilterDesign, attenuation_db, fit_firm, ideal_segments, stepwise_regression

FOLDING = 2000.0
DESIGN = FilterDesign(position_wavenumber=950, width_wavenumber=20, first_point=120, points=30)


def stepwise(terms, target):
    table = np.column_stack([terms, target])
    freedom = len(table) - 1 - np.arange(terms.shape[1])
    return stepwise_regression(table.T @ table, freedom, stats.f.ppf(0.9999, 1, freedom))


def test_stepwise_regression_keeps_only_the_true_terms_at_their_least_squares_values():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(300, 40))
    target = terms[:, [3, 17, 30]] @ [2, -1, 0.5] + rng.normal(0, 0.2, 300)
    found = stepwise(terms, target)
    assert np.flatnonzero(found).tolist() == [3, 17, 30]
    assert found[[3, 17, 30]] == pytest.approx(np.linalg.lstsq(terms[:, [3, 17, 30]], target)[0])


def test_stepwise_regression_drops_an_early_term_that_later_ones_make_needless():
    rng = np.random.default_rng(1)
    first, second, noise, error = rng.normal(size=(4, 300))
    proxy = first + second + 0.5 * noise
    found = stepwise(np.column_stack([proxy, first, second]), first + second + 0.1 * error)
    assert found == pytest.approx([0, 1, 1], abs=0.02)
    assert found[0] == 0


def test_the_ideal_filter_multiplies_the_spectrum_by_a_gaussian():
    rows = np.random.default_rng(2).normal(size=(3, 600))
    gaussian = np.exp(-0.5 * ((np.linspace(0, FOLDING, 2049) - 950) / 20) ** 2)
    expected = np.fft.irfft(np.fft.rfft(rows, 4096) * gaussian)[:, 220:250]
    assert ideal_segments(AlignedScans(rows, 100, FOLDING), DESIGN) == pytest.approx(expected, abs=1e-9)


def test_each_point_is_filtered_from_itself_and_the_hundred_before_into_a_band_pass():
    firm = fit_firm(AlignedScans(np.random.default_rng(3).normal(size=(800, 400)), 50, FOLDING), DESIGN)
    point, raw = np.nonzero(firm.coefficients)
    lags = (DESIGN.first_point + point) - (raw - firm.before)
    assert lags.min() == 0
    assert lags.max() <= 100
    wavenumbers = np.arange(100.0, 1900, 5)
    response = attenuation_db(firm.coefficients, firm.before, wavenumbers, FOLDING)
    assert wavenumbers[response.argmin()] == pytest.approx(950, abs=10)
    assert np.median(response) > response.min() + 30


def test_attenuation_follows_appendix_d():
    halving = 0.5 * np.eye(30)
    assert attenuation_db(halving, -100, np.array([700.0]), FOLDING) == pytest.approx(-20 * np.log10(0.25))
