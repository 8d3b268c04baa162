import csv
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from opftird.errors import NewerFormatError, UnreadableError, UnusableError
from opftird.formats.read import read_file
from opftird.measurement import Acquisition, Measurement
from opftird.screening.reference import Reference
from opftird.screening.screen import screen
from opftird.screening.settings import ScreeningSettings
from opftird.spectra.settings import InstrumentSettings
from tests.spectra.known import FINE, interferogram, light, noise, prepared, scan

POINTS = np.arange(8192)
NOON = datetime(2026, 6, 10, 12, tzinfo=UTC)


def clean(seed=1, brightness=1.0, before=4096, **air):
    return brightness * interferogram(light(**air), before=before) + noise(2e-5, seed=seed)


def judged(y, reference=None, instrument=None, **limits):
    measurement = y if isinstance(y, Measurement) else scan(y)
    return screen(measurement, reference, ScreeningSettings(**limits), InstrumentSettings(**instrument or {}))


def names(verdict):
    return [reason.name for reason in verdict.reasons]


def wing_sd(y):
    return y[-2048:].std()


@pytest.fixture(scope="module")
def reference():
    return judged(replace(scan(clean(0)), time_utc=NOON)).reference


def test_the_first_sound_scan_becomes_the_reference_and_stays(reference):
    assert reference.centerburst_v == pytest.approx(clean(0).max(), rel=1e-4)
    verdict = judged(clean(), reference)
    assert (verdict.reasons, verdict.flags) == ((), ())
    assert verdict.reference is reference


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("volts", "expected"), [(0.98, ["low_centerburst"]), (1.02, []), (5.18, []), (5.22, ["high_centerburst"])]
)
def test_the_centerburst_must_lie_between_its_limits_whatever_its_sign_and_offset(reference, sign, volts, expected):
    verdict = judged(sign * clean() * volts / clean().max() + 2.0, reference)
    assert names(verdict) == expected
    assert verdict.centerburst_v == pytest.approx(volts, rel=1e-3)


@pytest.mark.parametrize(("share", "detail"), [(0.2, "20 % of the reference is under 25"), (1.3, "130 % of the refer")])
def test_the_papers_relative_limits_can_be_switched_on(reference, share, detail):
    off = {"min_centerburst_v": None, "max_centerburst_v": None}
    assert not judged(share * clean(), reference, **off).reasons
    (reason,) = judged(
        share * clean(), reference, min_centerburst_percent=25, max_centerburst_percent=125, **off
    ).reasons
    assert detail in reason.detail


@pytest.mark.parametrize(("index", "expected"), [(1.2, []), (1.4, ["noise"])])
@pytest.mark.parametrize("before", [4096, 300, 7900])
def test_the_noise_level_index_is_equation_two(index, expected, before):
    first = clean(0, before=before)
    added = wing_sd(first[::-1] if before > 4096 else first) * np.sqrt(index**2 - 1)
    verdict = judged(clean(before=before) + noise(added, seed=5), judged(first).reference)
    assert verdict.nli == pytest.approx(index, rel=0.05)
    assert names(verdict) == expected


@pytest.mark.parametrize("wing", [slice(0, 2048), slice(-2048, None)])
def test_noise_in_either_wing_alone_is_enough(reference, wing):
    y = clean()
    y[wing] += noise(2 * wing_sd(y), 2048)
    assert "noise" in names(judged(y, reference))


@pytest.mark.parametrize(
    ("hertz", "scan_rate_hz", "expected"),
    [(10, 20_000, []), (500, 20_000, []), (900, 20_000, ["noise"]), (500, 5_000, []), (900, 80_000, ["noise"])],
)
def test_only_vibration_above_633_hz_is_noise_at_any_scan_rate(hertz, scan_rate_hz, expected):
    instrument = {"scan_rate_hz": scan_rate_hz}
    first = judged(clean(0), None, instrument).reference
    shaken = clean() + 0.1 * np.sin(2 * np.pi * hertz * POINTS / scan_rate_hz + 1)
    assert names(judged(shaken, first, instrument)) == expected


@pytest.mark.parametrize("at", [0, 900, 4096, 8191])
def test_a_bird_is_accepted(reference, at):
    assert not judged(clean() - 0.6 * np.exp(-0.5 * ((POINTS - at) / 200) ** 2), reference).reasons


def test_a_humid_day_is_not_noise_beside_a_dry_reference_but_noise_on_that_day_is():
    dry = judged(clean(0, water=0.2)).reference
    humid = judged(clean(), dry)
    assert humid.nli > 2
    assert (humid.reasons, humid.flags) == ((), ("nli_explained",))
    assert names(judged(clean() + noise(wing_sd(clean())), dry)) == ["noise"]
    assert names(judged(clean() + 3 * wing_sd(clean()) * np.sin(POINTS), dry)) == ["noise"]


def test_a_humid_day_is_not_noise_where_the_broad_lines_are_saturated_and_the_narrow_ones_still_grow():
    def depth(width):
        centers = np.random.default_rng(round(10 * width)).uniform(750, 4000, 60)
        return sum(1 / (1 + ((FINE - center) / width) ** 2) for center in centers)

    def day(narrow):
        return interferogram(light(water=0) * np.exp(-depth(8.0) - narrow * depth(0.2)), before=300) + noise(2e-5)

    humid = judged(day(0.3), judged(day(0.12)).reference)
    assert humid.nli > 2
    assert (humid.reasons, humid.flags) == ((), ("nli_explained",))


def test_a_dim_scan_is_sound_where_the_wings_are_all_noise():
    first = judged(clean(0, water=0) + noise(3e-4, seed=7)).reference
    dim = judged(clean(brightness=0.4, water=0) + noise(3e-4, seed=8), first)
    assert dim.nli == pytest.approx(2.5, rel=0.1)
    assert not dim.reasons


@pytest.mark.parametrize(
    ("at", "volts"), [(20, 0.02), (900, 0.003), (3700, -0.02), (4200, 0.1), (4098, -1.5), (8170, 0.02), (7000, 5.0)]
)
def test_a_single_spike_is_found_and_placed_near_the_centerburst_and_the_ends_too(reference, at, volts):
    (reason,) = judged(clean() + volts * (at == POINTS), reference, max_nli=None).reasons
    assert reason.name == "spike"
    assert f"at point {at} is over 10" in reason.detail


@pytest.mark.parametrize("top", [2500, 5000, 6700])
@pytest.mark.parametrize("before", [4096, 200, 7900])
def test_each_instruments_own_dark_band_shows_spikes_and_not_its_nonlinearity(top, before):
    def bent(seed):
        y = clean(seed, before=before, top=top)
        return -(y - 0.02 * y * y)

    first = judged(bent(0)).reference
    assert first.dark_from_wavenumber > min(top, 6500)
    assert not judged(bent(1), first).reasons
    assert "at point 2000 " in judged(bent(1) + 0.02 * (POINTS == 2000), first).reasons[-1].detail


@pytest.mark.parametrize("offset", [-60, -25, 18, 40])
@pytest.mark.parametrize(("before", "chirp"), [(4096, 1.0), (200, 4.0), (7900, 2.0)])
def test_a_small_spike_beside_the_centerburst_is_told_from_the_detectors_nonlinearity(offset, before, chirp):
    def bent(delay, brightness):
        y = brightness * interferogram(before=before, delay=delay, chirp=chirp)
        return y - 0.02 * y * y + 0.001 * y**3 + noise(2e-5, seed=round(10 * delay))

    first = judged(bent(0.0, 0.9)).reference
    assert not judged(bent(0.5, 1.1), first).reasons
    (reason,) = judged(bent(0.3, 0.9) + 0.05 * (before + offset == POINTS), first).reasons
    assert int(reason.detail.split("at point ")[1].split()[0]) == pytest.approx(before + offset, abs=6)


def test_an_instrument_whose_centerburst_always_leaks_is_not_taken_for_spiked():
    def ghostly(delay):
        return interferogram(light() + 0.008 * light().max(), delay=delay) + noise(2e-5)

    first = judged(ghostly(0.0)).reference
    assert first.burst_leak > 0.01
    assert not judged(ghostly(0.5), first).reasons


def test_a_clipped_centerburst_is_one_fault(reference):
    assert names(judged(np.minimum(5.9 * clean() / clean().max(), 5.6), reference)) == ["high_centerburst"]


@pytest.mark.parametrize(("top", "width"), [(2000, 1.5), (5000, 1.0)])
def test_a_spike_that_the_amplifier_has_rounded_is_found(top, width):
    first = judged(clean(0, top=top)).reference
    rounded = 0.08 * np.exp(-0.5 * ((POINTS - 700) / width) ** 2)
    assert names(judged(clean(top=top) + rounded, first, max_nli=None)) == ["spike"]


def test_an_instrument_with_no_dark_band_skips_the_spike_test_and_says_so():
    bright = interferogram(light(top=9000) + 0.1) + noise(2e-5)
    verdict = judged(bright, judged(bright).reference)
    assert (verdict.reasons, verdict.flags) == ((), ("no_spike_test",))


@pytest.mark.parametrize(
    ("y", "name"),
    [(clean() + noise(0.03), "noise"), (clean() + 0.05 * (POINTS == 700), "spike"), (0.1 * clean(), "low_centerburst")],
)
def test_a_faulty_first_scan_does_not_become_the_reference(y, name):
    verdict = judged(y)
    assert (names(verdict), verdict.reference) == ([name], None)


def test_a_reference_that_was_somewhat_noisy_is_noticed():
    assert judged(clean(), judged(clean(0) + noise(5e-4)).reference).flags == ("noisy_reference",)


def test_every_reason_is_given_and_a_limit_of_null_is_off(reference):
    y = 0.2 * clean() + noise(0.003) + 0.4 * (POINTS == 700)
    assert names(judged(y, reference)) == ["low_centerburst", "noise", "spike"]
    assert not judged(y, reference, min_centerburst_v=None, max_nli=None, max_spike_sd=None).reasons
    off = judged(y, enabled=False)
    assert (off.reasons, off.reference) == ((), None)


def test_without_the_highpass_wind_is_noise():
    first = judged(clean(0), highpass_hz=None).reference
    assert names(judged(clean() + 0.1 * np.sin(POINTS / 100), first, highpass_hz=None)) == ["noise"]


def test_a_spike_in_the_backward_sweep_is_found():
    y = np.concatenate([clean(), clean(2)[::-1]])
    first = judged(scan(y, two_sweeps=True)).reference
    y[15_000] += 0.01
    assert "at point 15000 " in judged(scan(y, two_sweeps=True), first).reasons[0].detail


@pytest.mark.parametrize("kind", ["interferogram", "single_beam", "absorbance"])
@pytest.mark.parametrize("enabled", [True, False])
@pytest.mark.parametrize(
    ("y", "name"),
    [
        (np.full(8192, 2.5), "blank"),
        (np.array([]), "blank"),
        (np.where(POINTS == 9, np.nan, clean()), "not_finite"),
        (np.where(POINTS == 9, -np.inf, clean()), "not_finite"),
    ],
)
def test_blank_and_broken_values_are_always_rejected(reference, kind, enabled, y, name):
    verdict = judged(replace(scan(y), kind=kind), reference, enabled=enabled)
    assert (names(verdict), verdict.reference) == ([name], reference)


def test_a_spectrum_too_short_to_screen_says_so(reference):
    verdict = judged(Measurement("beam", "single_beam", np.hanning(300), 0, 7899), reference)
    assert (verdict.reasons, verdict.flags, verdict.nli) == ((), ("spectrum_not_screened",), None)


@pytest.mark.parametrize("other", [scan(clean()[2048:-2048]), scan(clean(), folding_wavenumber=15798.0)])
def test_a_scan_of_another_length_or_sampling_is_flagged_and_leaves_the_reference_alone(reference, other):
    verdict = judged(other, reference)
    assert (verdict.flags, verdict.nli, verdict.reference) == (("unlike_reference",), None, reference)


def test_a_change_of_units_takes_a_new_reference(reference):
    verdict = judged(clean() * 1000, reference, {"volts_per_unit": 1e-3})
    assert (verdict.reasons, verdict.flags) == ((), ("new_reference",))
    assert verdict.reference.volts_per_unit == 1e-3


@pytest.mark.parametrize(
    ("filed", "instrument", "reasons", "flags"),
    [
        (Acquisition(15798, 7899.02), {"laser_wavenumber": 15798.04}, [], ()),
        (Acquisition(15798, 7899), {"laser_wavenumber": 15800.4}, [], ("laser_corrected",)),
        (Acquisition(None, 5266), {"laser_wavenumber": 15800.4}, [], ("laser_corrected",)),
        (Acquisition(15798, 7899), {"laser_wavenumber": 11750}, ["settings_mismatch"], ()),
        (Acquisition(None, 7899), {"laser_wavenumber": 11750}, ["settings_mismatch"], ()),
        (Acquisition(15798, 7899), {"samples_per_fringe": 2}, ["settings_mismatch"], ()),
        (Acquisition(), {}, [], ("assumed_sampling",)),
        (Acquisition(), {"samples_per_fringe": 1}, [], ()),
    ],
)
def test_settings_and_file_never_disagree_in_silence(filed, instrument, reasons, flags):
    verdict = judged(replace(scan(clean()), acquisition=filed), None, instrument)
    assert (names(verdict), verdict.flags) == (reasons, flags)


@pytest.mark.parametrize(("days", "limit", "flags"), [(89, 90, ()), (91, 90, ("stale_reference",)), (900, None, ())])
def test_an_old_reference_is_flagged(reference, days, limit, flags):
    later = replace(scan(clean()), time_utc=NOON + timedelta(days=days))
    assert judged(later, reference, max_reference_age_days=limit).flags == flags


def test_a_reference_survives_being_stored_and_a_newer_or_damaged_one_is_refused(reference):
    text = reference.to_json()
    assert Reference.from_json(text) == reference
    with pytest.raises(NewerFormatError, match="format 3"):
        Reference.from_json(text.replace('"version": 1', '"version": 3'))
    for damaged in (text[:40], "[]", '{"version": 1}'):
        with pytest.raises(UnreadableError, match="damaged"):
            Reference.from_json(damaged)


@pytest.mark.filterwarnings("error")
@given(
    arrays(float, st.sampled_from([3, 127, 128, 129, 300, 1025]), elements=st.floats(-1e14, 1e14)),
    st.sampled_from([100.0, 1975.0, 7899.0, 63192.0]),
    st.booleans(),
)
def test_any_values_get_a_verdict_and_a_finite_spectrum_or_a_clear_refusal(y, folding, two_sweeps):
    measurement = scan(y, folding_wavenumber=folding, two_sweeps=two_sweeps)
    off = {"min_centerburst_v": None, "max_centerburst_v": None, "min_reference_snr": None}
    verdict = judged(measurement, judged(measurement, **off, max_spike_sd=None).reference, **off)
    assert verdict.nli in (None, pytest.approx(1))
    try:
        values = prepared(measurement).values
    except UnusableError:
        return
    assert np.isfinite(values).all()


@pytest.fixture(scope="module")
def campaign(data):
    with (data / "campaign/truth.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith("field/")]
    return [(read_file(data / "campaign" / row["file"]).measurements[0], row) for row in rows]


@pytest.mark.parametrize("first", ["as it comes", "driest", "wettest", "dim", "noise", "single_spike", "spike_group"])
def test_all_150_verdicts_of_the_campaign_hold_whichever_scan_comes_first(campaign, first):
    orders = {
        "driest": lambda row: float(row["H2O_ppm"]),
        "wettest": lambda row: -float(row["H2O_ppm"]),
    }
    order = orders.get(first, lambda row: row["fault"] != first)
    reference, wrong = None, []
    for measurement, row in sorted(campaign, key=lambda entry: order(entry[1])):
        verdict = judged(measurement, reference)
        reference = verdict.reference
        expected = "spike" if "spike" in row["fault"] else row["fault"]
        right = expected in names(verdict) if row["verdict"] == "reject" else not verdict.reasons
        wrong += [] if right else [row["file"]]
    assert (len(campaign), wrong) == (150, [])


def test_no_real_instruments_scan_is_taken_for_noisy_or_spiked(data):
    verdicts = []
    for path in sorted((data / "real/interferograms").iterdir()):
        reference = None
        for measurement in read_file(path).measurements:
            alike = reference if path.name == "IG_MULTI.SPC" else None
            verdicts.append(judged(measurement, alike, min_centerburst_v=None, max_centerburst_v=None))
            reference = verdicts[-1].reference
    assert [verdict.reasons for verdict in verdicts] == [()] * 18
