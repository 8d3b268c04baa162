import numpy as np
import pytest

from opftird.atmosphere.line_shape import first_terms


@pytest.mark.parametrize("points", [256, 1009, 9375, 16200])
@pytest.mark.parametrize("count", [2, 9, 40, 129])
def test_the_first_terms_are_those_of_the_whole_transform(points, count):
    rows = np.random.default_rng(count).standard_normal((5, points)).astype(np.float32)
    expected = np.fft.rfft(rows.astype(float), norm="forward")[:, :count]
    assert np.abs(first_terms(rows, count) - expected).max() < 3e-6 / points**0.5
