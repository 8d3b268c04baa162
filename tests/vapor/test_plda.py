import numpy as np

from opftird.vapor.patterns import block_folds, spanning_subset
from opftird.vapor.plda import fit_discriminants


def test_planes_enclose_the_backgrounds_where_no_single_plane_can():
    rng = np.random.default_rng(0)
    patterns = rng.normal(size=(1400, 12))
    present = np.arange(1400) < 400
    patterns[:400] += np.repeat([[9, 0], [-9, 0], [0, 9], [0, -9]], 100, axis=0) @ np.eye(2, 12)
    # Half of the backgrounds are outside the subset, and must not alarm either.
    weights, offsets = fit_discriminants(patterns, present, subset=np.arange(1400) < 900)
    alarms = np.max(patterns @ weights.T + offsets, axis=1) > 0
    assert not alarms[~present].any()
    assert alarms[present].mean() > 0.98


def test_a_small_subset_holds_every_rare_scene():
    rng = np.random.default_rng(1)
    patterns = rng.normal(size=(3000, 20))
    rare = [5, 700, 2999]
    patterns[rare, :3] += 60 * np.eye(3)
    chosen = spanning_subset(patterns, 10)
    assert len(set(chosen)) == 10
    assert set(rare) <= set(chosen)


def test_a_single_release_is_shared_among_all_folds_in_unbroken_runs():
    present = np.array([0, 0, 0, 1, 1, 1, 0, 0, 0], dtype=bool)
    assert block_folds(present, 3).tolist() == [0, 0, 1, 0, 1, 2, 1, 2, 2]
