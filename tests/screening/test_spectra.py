"""Files that hold spectra are screened for light and noise."""

import json
from dataclasses import replace

import numpy as np
import pytest

from opftird.formats.read import read_file
from opftird.screening.reference import Reference
from opftird.screening.screen import screen
from opftird.screening.settings import ScreeningSettings
from opftird.simulator.instrument import simulate_scan
from opftird.spectra.settings import InstrumentSettings
from tests.simulator.small import SMALL

KINDS = ["single_beam", "transmittance", "percent", "absorbance"]


def judged(scan, reference=None, **limits):
    return screen(scan, reference, ScreeningSettings(**limits), InstrumentSettings())


def names(verdict):
    return [reason.name for reason in verdict.reasons]


def read(folder, pattern="*"):
    return [read_file(path).measurements[0] for path in sorted(folder.glob(pattern))]


@pytest.fixture(scope="module")
def series(data):
    return read(data / "real/midac/series")


@pytest.fixture(scope="module")
def blocked(data):
    return read(data / "real/midac", "self_sbm.spc")[0]


@pytest.fixture(params=KINDS)
def saved(request, data):
    """A single beam, as the instrument's software would save it."""
    background = read(data / "real/midac/spiked", "*0217_43*")[0].y

    def save(beam):
        ratio = beam.y / background
        forms = beam.y, ratio, 100 * ratio, -np.log10(np.abs(ratio) + 1e-6)
        return replace(
            beam, kind=request.param.replace("percent", "transmittance"), y=forms[KINDS.index(request.param)]
        )

    return save


def test_every_scan_of_the_real_series_is_accepted_in_every_form(series, saved):
    reference = judged(saved(series[0])).reference
    verdicts = [judged(saved(scan), reference) for scan in series]
    assert [(names(one), one.nli > 0, one.reference) for one in verdicts] == [([], True, reference)] * 66


@pytest.mark.parametrize("folder", ["real/midac/spiked", "real/cell/pnnl"])
def test_real_gas_is_taken_for_neither_darkness_nor_noise(data, folder):
    scans = read(data / folder)
    reference = judged(scans[0]).reference
    assert reference
    assert {judged(scan, reference).reasons for scan in scans} == {()}


def test_a_blocked_beam_is_rejected_and_never_becomes_the_reference(series, blocked, saved):
    first = judged(saved(blocked))
    assert (names(first)[0], first.reference, first.nli) == ("low_signal", None, None)
    assert "low_signal" in names(judged(saved(blocked), judged(saved(series[0])).reference))


def test_light_and_noise_are_judged_against_the_reference(series, saved):
    reference, scan, noise = judged(saved(series[0])).reference, series[0], np.random.default_rng(0).normal(size=16595)
    dim = judged(saved(replace(scan, y=0.2 * scan.y)), reference)
    assert (names(dim), dim.signal_percent) == (["low_signal"], pytest.approx(20, rel=0.01))
    assert names(judged(saved(replace(scan, y=0.2 * scan.y)), reference, min_signal_percent=None)) == []
    if saved(scan).kind == "transmittance":  # So much noise in its dark bands would pass for percent.
        noise *= scan.y > 15000
    assert names(judged(saved(replace(scan, y=scan.y + 5000 * noise)), reference)) == ["noise"]


def test_a_release_that_blackens_the_brightest_window_is_accepted(series, saved):
    scan = series[0]
    dark = np.where(scan.x < 1400, np.random.default_rng(0).normal(0, 170, len(scan.y)), scan.y)
    assert names(judged(saved(replace(scan, y=dark)), judged(saved(scan)).reference)) == []


def test_a_reference_of_mere_stray_light_gives_way_and_one_at_another_gain_does_not(series):
    scan, noise = series[0], np.random.default_rng(0).normal(0, 170, 16595)
    stray = replace(scan, y=0.1 * scan.y + noise, source="stray")
    verdict = judged(scan, judged(stray).reference)
    assert (verdict.flags, verdict.reference.source) == (("new_reference",), scan.source)
    assert "low_signal" in names(judged(stray, verdict.reference))
    assert judged(replace(scan, y=8 * scan.y, source="gain"), verdict.reference).reference == verdict.reference


def test_a_stray_spectrum_neither_takes_nor_keeps_the_place_of_an_interferogram(series):
    verdict = judged(simulate_scan(SMALL), judged(series[0]).reference)
    assert ("new_reference" in verdict.flags, verdict.reference.spectrum) == (True, None)
    stray = judged(series[0], verdict.reference)
    assert (stray.flags, stray.nli, stray.reference) == (("unlike_reference",), None, verdict.reference)


def test_both_versions_of_a_reference_open(series):
    for version, scan in ((1, simulate_scan(SMALL)), (2, series[0])):
        text = (reference := judged(scan).reference).to_json()
        assert (json.loads(text)["version"], "spectrum" in json.loads(text)) == (version, version == 2)
        assert Reference.from_json(text) == reference
