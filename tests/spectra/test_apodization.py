from typing import get_args

import numpy as np
import pytest

from opftird.measurement import Apodization
from opftird.spectra.apodization import window


def line_width(name):
    line = np.fft.rfft(window(name, np.fft.fftfreq(2**17) * 2**17 / 256)).real
    return np.argmax(line < line[0] / 2)


@pytest.mark.parametrize("name", get_args(Apodization))
def test_a_window_is_one_at_the_centerburst_even_and_shut_beyond_the_end(name):
    at_zero, left, right, beyond = window(name, np.array([0, -0.4, 0.4, 1.001]))
    assert (at_zero, left, beyond) == pytest.approx((1, right, 0), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "ratio"),
    [
        ("norton_beer_weak", 1.2),
        ("norton_beer_medium", 1.4),
        ("norton_beer_strong", 1.6),
        ("triangular", 1.47),
        ("happ_genzel", 1.5),
        ("blackman_harris_3", 1.89),
        ("blackman_harris_4", 2.21),
    ],
)
def test_lines_are_as_much_wider_than_the_boxcars_as_the_textbooks_say(name, ratio):
    assert line_width(name) / line_width("boxcar") == pytest.approx(ratio, abs=0.02)
