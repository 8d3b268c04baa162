import numpy as np
import pytest

from opftird.quantify.linear.curve import fit_curve
from opftird.quantify.linear.regression import kernel_pls, pls_vectors
from opftird.quantify.linear.whitening import recurring


def test_with_all_its_factors_pls_nulls_an_interferent_and_is_as_quiet_as_least_squares():
    random = np.random.default_rng(0)
    shapes, amounts = 100 * random.standard_normal((3, 30)), random.uniform(0, 1, (500, 3))
    vectors = pls_vectors(amounts @ shapes, amounts[:, 0], random.standard_normal((500, 3)))
    assert len(vectors) <= 4
    assert vectors[-1] == pytest.approx(np.linalg.pinv(shapes)[:, 0], abs=1e-6)


def test_the_curve_undoes_saturation_and_density_and_rises_beyond_its_range():
    random = np.random.default_rng(0)
    ppm, water, celsius, hpa = random.uniform((0, 0.2, -10, 850), (5, 2, 40, 910), (400, 4)).T
    readings = np.log1p(0.2 * ppm * hpa / 880 * 288 / (273 + celsius))
    curve = fit_curve(np.column_stack([readings, water, celsius, hpa]), ppm, np.full(400, 0.003))
    value, slopes = curve.at(np.array([np.log1p(0.2 * 3), 1, 15, 880]))
    assert value == pytest.approx(3, abs=0.002)
    assert slopes[2:] == pytest.approx([3 / 288, -3 / 880], rel=0.02)
    beyond = curve.at(np.array([[reading, 1, 15, 880] for reading in np.geomspace(0.7, 1000, 30)]))[0]
    assert (np.diff(beyond) > 0).all()


def test_a_pattern_that_recurs_is_kept_and_noise_is_not():
    random = np.random.default_rng(0)
    pattern = np.outer(random.standard_normal(50), random.standard_normal(300))
    residuals = pattern + random.standard_normal((50, 300))
    kept = recurring(residuals, residuals, np.ones(50, bool))
    assert np.std(kept - pattern) < 0.3


def test_a_scan_that_is_held_out_leaves_no_trace_in_the_training():
    residuals, training = np.random.default_rng(0).standard_normal((20, 100)), np.arange(20) > 4
    altered = np.where(training[:, None], residuals, 1e3)
    assert np.array_equal(recurring(residuals, residuals, training), recurring(altered, altered, training))


def test_each_number_of_factors_gives_least_squares_within_its_krylov_space():
    """That is what PLS is (Helland 1988)."""
    random = np.random.default_rng(0)
    x, y = random.standard_normal((40, 12)), random.standard_normal(40)
    for factors, vector in enumerate(kernel_pls(x, y, 5), 1):
        powers = [np.linalg.matrix_power(x.T @ x, power) @ x.T @ y for power in range(factors)]
        basis = np.linalg.qr(np.column_stack(powers))[0]
        assert vector == pytest.approx(basis @ np.linalg.lstsq(x @ basis, y)[0], abs=1e-9)
