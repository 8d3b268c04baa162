import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opftird.formats.read import read_file
from opftird.simulator.adc import AdcRig
from opftird.simulator.instrument import Spectrometer, simulate_scan
from opftird.sources.adc.fringes import Resampler
from opftird.sources.adc.samples import UNSTEADY, Samples
from tests.sources.adc.streams import CLOCKED, TWO_CHANNELS, frames_of, percent_apart, scans_of

# The chirp puts the peak one point after zero path difference: at 2048, and at 400.
SPECTROMETER = Spectrometer(4096, centerburst_at=2047)
DOUBLE = simulate_scan(SPECTROMETER).y
SINGLE = simulate_scan(Spectrometer(4096, centerburst_at=399, centerburst_v=-3)).y
SHAPES = {"double": (DOUBLE, {}), "single": (SINGLE, {"points_before_centerburst": 400})}
either_clock = pytest.mark.parametrize("signals", [TWO_CHANNELS, CLOCKED], ids=["two channels", "clocked"])
either_shape = pytest.mark.parametrize("shape", SHAPES)


@functools.cache
def clean(signals, shape):
    return frames_of(AdcRig(signals, wander=0.02, noise_v=1e-5), SHAPES[shape][0])


def wing_error_v(y, reference):
    return np.abs(y - reference)[np.abs(np.arange(len(y)) - np.abs(reference).argmax()) > 150].max()


@pytest.mark.parametrize(("per_fringe", "piece"), [(10, 30_000), (10, 77), (4.3, 1000), (48, 5000)])
def test_resampling_a_formula_gives_its_values_at_the_crossings(per_fringe, piece):
    ticks = np.arange(30_000) / per_fringe
    fringes = ticks + 0.02 * 200 / (2 * np.pi) * np.sin(2 * np.pi * ticks / 200)
    detector, laser = np.cos(2 * np.pi * 0.1903 * fringes), 2 + np.sin(2 * np.pi * fringes)
    resampler, marks = Resampler(per_fringe, 1), np.zeros(len(ticks), np.uint8)
    cuts = [slice(start, start + piece) for start in range(0, len(ticks), piece)]
    points = [resampler.resample(Samples(detector[cut], marks[cut], laser[cut])) for cut in cuts]
    found = np.concatenate([one.detector_v for one in points])
    crossings = np.arange(len(found)) / 2
    assert min(np.abs(found - np.cos(2 * np.pi * 0.1903 * (crossings + k / 2))).max() for k in range(30)) < 1e-3
    assert not np.any(np.concatenate([one.marks for one in points])[2:] & UNSTEADY)


def test_a_speed_that_wanders_by_two_percent_leaves_the_campaigns_spectrum_alone(data):
    y = read_file(min((data / "campaign/pristine").iterdir())).measurements[0].y
    steady, wandering = (
        scans_of(frames_of(AdcRig(sweeps=4, wander=wander), y), TWO_CHANNELS, points=len(y), sweeps=4)[0].y
        for wander in (0, 0.02)
    )
    assert percent_apart(wandering, steady) < 0.1
    assert percent_apart(wandering, y) < 0.1


@either_clock
@either_shape
def test_sixteen_forward_sweeps_give_the_interferogram_back(signals, shape):
    y, layout = SHAPES[shape]
    [scan] = scans_of(clean(signals, shape), signals, **layout)
    assert (scan.acquisition.scans, scan.flags) == (16, ())
    assert percent_apart(scan.y, y) < 0.1
    # The crossings lie a part of a point off the original's points, so compare at every eighth of a point.
    overlaps = 8 * np.fft.irfft(np.fft.rfft(scan.y) * np.fft.rfft(y).conj(), 8 * len(y))
    assert overlaps.max() / (y @ y) == pytest.approx(1, abs=0.005)


@either_shape
@pytest.mark.parametrize("start", [0.3, 1.0, 1.6])
def test_forward_is_the_same_wherever_the_stream_is_joined(shape, start):
    (y, layout), frames = SHAPES[shape], clean(CLOCKED, shape)
    [scan] = scans_of(frames[int(start * len(frames) / 32) :], CLOCKED, **layout)
    assert scan.acquisition.scans >= 15
    np.testing.assert_allclose(scan.y, y, atol=1e-4)


def test_a_direction_line_overrules_the_shape():
    signals = ("direction", "detector")
    [scan] = scans_of(frames_of(AdcRig(signals, noise_v=0), DOUBLE[::-1]), signals)
    np.testing.assert_allclose(scan.y[1:], DOUBLE[::-1][:-1], atol=1e-4)


@either_shape
def test_reverse_sweeps_are_turned_round_or_laid_after_the_forward_ones(shape):
    y, layout = SHAPES[shape]
    [reverse], [both] = (scans_of(clean(CLOCKED, shape), CLOCKED, co_add=way, **layout) for way in ("reverse", "both"))
    np.testing.assert_allclose(reverse.y, y, atol=1e-4)
    np.testing.assert_allclose(both.y, np.concatenate([y, y[::-1]]), atol=1e-4)
    assert (both.acquisition.two_sweeps, both.acquisition.scans) == (True, 32)


@either_shape
def test_a_gated_clock_that_gives_forward_sweeps_end_to_end(shape):
    y, layout = SHAPES[shape]
    [scan] = scans_of(np.tile(y * 2**31 / 10, 16).astype("<i4"), CLOCKED, one_way=True, **layout)
    assert scan.acquisition.scans == 16
    np.testing.assert_allclose(scan.y, y, atol=1e-5)


def test_fewer_points_than_the_mirror_offers_are_cut_around_the_centerburst():
    [scan] = scans_of(clean(CLOCKED, "double"), CLOCKED, points=1024, points_before_centerburst=100)
    np.testing.assert_allclose(scan.y, DOUBLE[1948:2972], atol=1e-4)


@either_clock
def test_more_points_than_the_mirror_offers_are_refused(signals):
    [scan] = scans_of(clean(signals, "single"), signals, points=4096)
    assert scan.flags == ("too_few_sweeps",)
    assert "points_before_centerburst" in scan.notes["sweeps"]


@pytest.mark.parametrize("per_fringe", [2, 0.5])
def test_other_samplings_are_taken_from_the_crossings(per_fringe):
    band = (680, 5000 if per_fringe > 1 else 2800)
    y = simulate_scan(Spectrometer(4096, samples_per_fringe=per_fringe, band_wavenumbers=band)).y
    frames = frames_of(AdcRig(sweeps=4, points_per_fringe=per_fringe, wander=0.02), y)
    [scan] = scans_of(frames, TWO_CHANNELS, {"samples_per_fringe": per_fringe}, sweeps=4)
    assert (scan.acquisition.scans, scan.acquisition.folding_wavenumber) == (4, 7899 * per_fringe)
    assert percent_apart(scan.y, y) < 0.03


@either_clock
@pytest.mark.parametrize("fault", ["spike", "bird", "noise", "lost"])
def test_a_fault_in_one_sweep_costs_that_sweep(signals, fault):
    [scan] = scans_of(frames_of(AdcRig(signals, wander=0.02, fault=fault), DOUBLE), signals)
    assert (scan.acquisition.scans, scan.flags) == (15, ())
    assert percent_apart(scan.y, DOUBLE) < 0.02


def test_a_bird_that_misses_the_centerburst_is_found_in_the_wing():
    frames = clean(CLOCKED, "double").copy()
    frames[8 * len(frames) // 32 + 2600 :][:1000] //= 4
    [scan] = scans_of(frames, CLOCKED)
    assert scan.acquisition.scans == 15


def test_a_puff_of_gas_and_wind_in_a_few_sweeps_are_kept():
    puff, windy = simulate_scan(SPECTROMETER, {"NH3": 1, "CH4": 6}).y, simulate_scan(SPECTROMETER, fault="vibration").y
    sweeps = [DOUBLE] * 6 + [puff] * 3 + [windy] * 2 + [0.8 * DOUBLE] + [DOUBLE] * 4
    [scan] = scans_of(frames_of(AdcRig(CLOCKED, sweeps=1, noise_v=6e-4), *sweeps), CLOCKED)
    assert scan.acquisition.scans == 16


def test_fog_gives_scans_to_reject_and_the_sweeps_after_it_count_again():
    fog = np.zeros(4096)
    scans = scans_of(frames_of(AdcRig(CLOCKED), fog, DOUBLE, fog, DOUBLE), CLOCKED)
    assert [scan.acquisition.scans for scan in scans] == [0, 16, 0, 16]
    assert [scan.flags for scan in scans] == [("too_few_sweeps",), ()] * 2


def test_a_beam_that_never_comes_still_gives_scans_to_reject():
    scans = scans_of(frames_of(AdcRig(CLOCKED), *[np.zeros(4096)] * 6), CLOCKED)
    assert [scan.flags for scan in scans] == [("too_few_sweeps",)] * 6


def test_sweeps_that_clip_the_adc_are_not_sound():
    frames = frames_of(AdcRig(CLOCKED), 3 * DOUBLE)
    [scan] = scans_of(frames, CLOCKED, full_scale_v=4)
    assert "16 × clipped" in scan.notes["sweeps"]


@either_clock
@either_shape
@settings(max_examples=6)
@given(where=st.floats(0.01, 0.9), power=st.floats(0, 3.8), whole_fringes=st.booleans())
def test_no_loss_of_samples_gets_into_a_scan(signals, shape, where, power, whole_fringes):
    (_, layout), frames = SHAPES[shape], clean(signals, shape)
    start, count = int(where * len(frames)), int(10**power) * (10 if whole_fringes and "laser" in signals else 1)
    [scan] = scans_of(np.delete(frames, slice(start, start + count), axis=0), signals, **layout)
    assert scan.acquisition.scans >= 10
    assert wing_error_v(scan.y, undisturbed(signals, shape)) < 4e-5


@functools.cache
def undisturbed(signals, shape):
    return scans_of(clean(signals, shape), signals, **SHAPES[shape][1])[0].y


def test_a_counter_reveals_a_loss_that_nothing_else_could():
    signals = ("detector", "counter")
    frames = frames_of(AdcRig(signals), DOUBLE, DOUBLE)
    cycle = len(frames) // 32
    spliced = np.delete(frames, slice(3 * cycle + 1000, 4 * cycle + 1000), axis=0)
    assert [scan.acquisition.scans for scan in scans_of(spliced, signals)] == [15, 15]
