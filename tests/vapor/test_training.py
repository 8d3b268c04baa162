from dataclasses import replace

import numpy as np
import pytest

from opftird.errors import CalibrationError, UnusableError
from opftird.simulator.vapor import PassiveInstrument
from opftird.vapor.bands import VaporBand
from opftird.vapor.evaluation import try_model
from opftird.vapor.training import Recipe, train
from tests.vapor.stand_in import labelled, measured

QUICK = Recipe("SF6", search=False)


@pytest.mark.parametrize("classifier", ["network", "plda"])
@pytest.mark.parametrize(
    "instrument",
    [
        PassiveInstrument(points=2048, centerburst=1024, folding_wavenumber=3949.5, phase_rad=np.pi),
        PassiveInstrument(points=512, centerburst=40, phase_rad=np.pi / 2),
        PassiveInstrument(points=1000, centerburst=900, folding_wavenumber=2633),
    ],
    ids=["double-sided, inverted and finer", "short, with two equal lobes", "long wing first"],
)
def test_other_instruments_train_without_any_setting(instrument, classifier):
    model = train(replace(QUICK, classifier=classifier), *labelled(700, 0, instrument=instrument)).model
    trial = try_model(model, *labelled(300, 1, instrument=instrument))
    assert not trial.refusals
    assert trial.correct_percent > (98 if classifier == "network" else 90)


def test_of_two_sweeps_the_forward_one_is_read():
    scans, present = labelled(400, 0)
    both = [measured(np.concatenate([scan.y, 1.1 * scan.y[::-1]]), two_sweeps=True) for scan in scans]
    assert train(QUICK, both, present).held_out.scores == pytest.approx(train(QUICK, scans, present).held_out.scores)


def test_the_search_mends_a_poor_band_and_plda_has_no_false_alarm_in_training():
    scans, present = labelled(400, 0, instrument=PassiveInstrument(points=400, noise_counts=8))
    recipe = Recipe("SF6", "plda", band=VaporBand(985, 14, "--band"))
    kept, searched = (train(replace(recipe, search=search), scans, present) for search in (False, True))
    assert searched.held_out.correct_percent > kept.held_out.correct_percent + 2
    assert try_model(searched.model, scans, present).confusion["false_alarms"] == 0


def test_an_unknown_vapors_band_is_found_in_the_labelled_scans():
    notes = train(replace(QUICK, gas="tracer"), *labelled(400, 0)).model.notes
    assert float(notes["starting band"].split()[0]) == pytest.approx(946, abs=8)


def test_a_higher_false_alarm_rate_buys_fewer_misses_and_is_kept():
    noisy = PassiveInstrument(points=512, noise_counts=25)
    training, fresh = labelled(2500, 0, instrument=noisy), labelled(1500, 1, instrument=noisy)
    strict, lax = (try_model(train(replace(QUICK, false_alarm_percent=p), *training).model, *fresh) for p in (0.5, 8))
    assert strict.false_alarm_percent <= 0.5 < lax.false_alarm_percent <= 8
    assert lax.missed_alarm_percent < strict.missed_alarm_percent


def test_dead_and_marked_scans_are_left_out_and_too_few_scans_are_pointed_out():
    scans, present = labelled(300, 0)
    noise = np.random.default_rng(0).normal(size=1024)
    scans[:3] = measured(np.zeros(1024)), measured(noise), measured(scans[2].y, flags=("instrument_error",))
    training = train(QUICK, scans, present)
    assert len(training.held_out.scores) == 297
    assert "too few to vouch for 0.5 %" in training.warnings[0]
    assert training.warnings[1].startswith("3 unusable scans were left out")


def test_labels_of_other_scans_give_a_warning_and_no_flattering_figure():
    scans, present = labelled(300, 0)
    training = train(QUICK, scans, np.roll(present, 1))
    assert training.held_out.missed_alarm_percent > 90
    assert "misses most" in training.warnings[-1]


def test_training_needs_both_classes_one_layout_and_a_band_in_range():
    scans, present = labelled(200, 0)
    with pytest.raises(CalibrationError, match="0 usable scans with SF6 and 200 without"):
        train(QUICK, scans, present & False)
    with pytest.raises(UnusableError, match="length is 512"):
        train(QUICK, [*scans[1:], measured(scans[0].y[:512])], present)
    with pytest.raises(CalibrationError, match="2950 cm⁻¹ lies beyond"):
        train(replace(QUICK, band=VaporBand(2950, 25, "--band")), scans, present)
