import numpy as np
import pytest

from opftird.spectra.fourier import filtered, in_quarters, long_rfft


@pytest.mark.parametrize("size", [4, 8, 30, 160, 4320, 65536])
def test_a_long_transform_is_the_plain_one(size):
    values = np.random.default_rng(size).standard_normal(size).astype(np.float32)
    spectrum = long_rfft(values)
    assert spectrum.dtype == np.complex64
    assert np.abs(spectrum - np.fft.rfft(values.astype(float))).max() < 2e-6 * size**0.5


@pytest.mark.parametrize("size", [8, 160, 4320, 32768])
def test_filtering_multiplies_the_spectrum(size):
    random = np.random.default_rng(size)
    values = random.standard_normal(size).astype(np.float32)
    gains = np.fft.rfft(random.standard_normal(size), norm="ortho").astype(np.complex64)
    expected = np.fft.irfft(np.fft.rfft(values.astype(float)) * gains)
    assert np.abs(filtered(values, in_quarters(gains)) - expected).max() < 3e-6
