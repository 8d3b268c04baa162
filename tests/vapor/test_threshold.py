import numpy as np
import pytest

from opftird.vapor.evaluation import raised_for_free, scans_needed, threshold_for


@pytest.mark.parametrize("percent", [0.5, 3])
def test_the_rate_holds_on_nearly_every_fresh_set_without_being_needlessly_strict(percent):
    above = 4999 - int(threshold_for(np.arange(5000.0), percent).value)
    rng = np.random.default_rng(0)
    thresholds = np.sort(rng.random((1000, 5000)), axis=1)[:, -1 - above]
    fresh_percent = 100 * np.mean(rng.random((1000, 2500)) > thresholds[:, None], axis=1)
    assert np.mean(fresh_percent <= percent) >= 0.98
    assert fresh_percent.mean() > percent / 4


def test_too_few_scans_put_the_threshold_above_them_all_and_vouch_for_less():
    threshold = threshold_for(np.arange(200.0), 0.5)
    assert threshold.value == 199
    assert threshold.assured_percent > 0.5


@pytest.mark.parametrize("percent", [0.1, 0.5, 2])
def test_the_advised_number_of_scans_is_just_enough(percent):
    needed = scans_needed(percent)
    assert threshold_for(np.arange(float(needed)), percent).assured_percent <= percent
    assert threshold_for(np.arange(0.9 * needed), percent).assured_percent > percent


def test_the_threshold_rises_into_a_gap_but_never_past_a_detection():
    assert 3 < raised_for_free(1.0, np.array([-2.0, 5.0, 9.0])) < 5
    assert 1 <= raised_for_free(1.0, np.array([1.001, 9.0])) < 1.001
    assert raised_for_free(1.0, np.array([-2.0])) == 1
