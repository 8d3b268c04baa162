import numpy as np
import pytest

from opftird.errors import CalibrationError, UnusableError
from opftird.formats.arrays import read_arrays, write_arrays
from opftird.vapor.evaluation import try_model
from opftird.vapor.model import KIND, VERSION, judge, load_model, save_model
from opftird.vapor.training import Recipe, train
from tests.vapor.stand_in import labelled, measured


@pytest.fixture(scope="module", params=["network", "plda"])
def model(request):
    return train(Recipe("SF6", request.param, search=False), *labelled(500, seed=0)).model


@pytest.fixture(scope="module")
def y():
    scans, present = labelled(20, seed=1)
    return scans[present.argmax()].y


def test_a_score_ignores_gain_sign_offset_and_a_moved_centerburst(model, y):
    expected = judge(model, measured(y)).score
    for changed in (-0.01 * y + 7, np.roll(y, 9), np.roll(y, -20), y.astype(np.float32)):
        assert judge(model, measured(changed)).score == pytest.approx(expected, rel=1e-3)


def test_a_saved_model_is_plain_arrays_and_judges_alike(model, y, tmp_path):
    save_model(model, tmp_path / "m.npz")
    with np.load(tmp_path / "m.npz", allow_pickle=False) as arrays:
        assert arrays["instrument.points"] == 1024
    loaded = load_model(tmp_path / "m.npz")
    assert loaded.identity == model.identity
    assert judge(loaded, measured(y)) == judge(model, measured(y))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: measured(y[:512]), "length is 512 points.*1024"),
        (lambda y: measured(y, 3949.5), "sampling folds at 3949.5.*1974.75"),
        (lambda y: measured(y, None), "does not state its sampling"),
        (lambda y: measured(y, kind="single_beam"), "needs interferograms"),
        (lambda y: measured(0 * y + 3), "flat"),
        (lambda y: measured(np.append(y[:-1], np.nan)), "not finite"),
        (lambda y: measured(np.random.default_rng(0).normal(size=1024)), "no centerburst"),
        (lambda y: measured(y + 1e6 * (np.arange(1024) == 400)), "no centerburst"),
        (lambda y: measured(np.roll(y, 800)), "too near an end"),
    ],
)
def test_a_scan_that_the_model_cannot_read_gets_no_verdict(model, y, spoil, message):
    with pytest.raises(UnusableError, match=f"RUN#1: .*{message}"):
        judge(model, spoil(y))


def test_a_refused_scan_never_counts_as_correct(model, y):
    trial = try_model(model, [measured(y), measured(0 * y)], np.array([True, True]))
    assert (trial.correct_percent, trial.missed_alarm_percent, trial.false_alarm_percent) == (50, 50, None)
    assert trial.confusion["refused"] == 1


def test_missing_damaged_and_newer_models_are_refused(model, tmp_path):
    path = tmp_path / "m.npz"
    with pytest.raises(CalibrationError, match="vapor train"):
        load_model(path)
    save_model(model, path)
    arrays, meta = read_arrays(path, KIND, VERSION)
    write_arrays(path, KIND, VERSION + 1, arrays, meta)
    with pytest.raises(CalibrationError, match="Upgrade"):
        load_model(path)
    write_arrays(path, KIND, VERSION, {**arrays, "instrument.least_likeness": np.nan}, meta)
    with pytest.raises(CalibrationError, match="damaged"):
        load_model(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(CalibrationError, match="damaged"):
        load_model(path)
