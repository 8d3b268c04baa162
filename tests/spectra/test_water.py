import numpy as np
import pytest

from opftird.errors import UnusableError
from opftird.measurement import Spectrum
from opftird.spectra.water import subtract_water, water_references

_RANDOM = np.random.default_rng(0)
CENTERS, HEIGHTS = _RANDOM.uniform(1250, 2000, 200), 0.2 * _RANDOM.uniform(0, 1, 200) ** 2


def water(amount, seed, *, step=0.5, extra=lambda x: 0 * x):
    """Lines that saturate, so that no one reference can be scaled to another."""
    x = np.arange(1200, 2250, step)
    linear = amount * (HEIGHTS * np.exp(-0.5 * ((x[:, None] - CENTERS) / 0.7) ** 2)).sum(axis=1)
    noise = np.random.default_rng(seed).normal(0, 3e-4, len(x))
    return Spectrum("absorbance", 1200, step, linear / (1 + linear) + noise + extra(x))


def pollutant(x):
    return 0.05 * np.exp(-(((x - 1370) / 30) ** 2)) + 0.03 * np.exp(-(((x - 1629) / 2) ** 2))


AMOUNTS = (1.44, 1.0, 2.07, 1.2, 1.73)
REFERENCES = water_references([water(a, n) for n, a in enumerate(AMOUNTS)], [str(a) for a in AMOUNTS])


def test_references_are_ordered_by_their_water_and_not_by_name():
    assert REFERENCES.names == ("1.0", "1.2", "1.44", "1.73", "2.07")


@pytest.mark.parametrize("offset", [0, -0.2, 0.03])
@pytest.mark.parametrize("step", [0.5, 0.31])
def test_the_pollutant_is_left_whatever_the_baseline_and_the_grid(offset, step):
    result = subtract_water(water(1.3, 9, step=step, extra=lambda x: pollutant(x) + offset), REFERENCES)
    left = result.spectrum.values - pollutant(result.spectrum.wavenumbers) - offset
    assert (result.drier, result.wetter, result.in_range) == ("1.2", "1.44", True)
    assert np.sqrt(np.nanmean(left**2)) < 5e-4


def test_points_over_three_tenths_are_empty_unless_a_model_needs_them():
    sample = water(2, 9)
    assert (np.isnan(subtract_water(sample, REFERENCES).spectrum.values) == (sample.values > 0.3)).all()
    assert (sample.values > 0.3).any()
    assert np.isfinite(subtract_water(sample, REFERENCES, blank=False).spectrum.values).all()


@pytest.mark.parametrize(("amount", "in_range"), [(0, False), (0.95, False), (1, True), (2.07, True), (2.15, False)])
def test_the_range_ends_at_the_driest_and_the_wettest(amount, in_range):
    assert subtract_water(water(amount, 9), REFERENCES).in_range == in_range


def test_a_blank_among_the_references_is_named():
    with pytest.raises(UnusableError, match="blank: no water lines"):
        water_references([water(1, 1), water(0, 2), water(2, 3)], ["one", "blank", "two"])


def test_a_sample_from_another_part_of_the_spectrum_is_refused():
    with pytest.raises(UnusableError, match="no range of wavenumbers in common"):
        subtract_water(Spectrum("absorbance", 3000, 0.5, np.zeros(500)), REFERENCES)
