"""What a calibration says about spectra that it was not made for."""

from dataclasses import replace

import numpy as np
import pytest

from opftird.calibration.current import ensure_calibration
from opftird.formats.text_spectrum import write_spectrum_csv
from opftird.quantify.calibration import Calibration
from opftird.quantify.storage import from_arrays, to_arrays
from opftird.record import Air, Findings
from opftird.scans import preparation_for, read_scans
from opftird.simulator.instrument import Spectrometer
from opftird.site.loader import load_site
from opftird.spectra.prepare import absorbance, prepare
from tests.quantify.small_site import SPECTROMETER, scan_at, temperature_c, write_small_site

HOUR = 21
AIR = Air(temperature_c(HOUR), 1013.25)
CHANGES = ["gases.CH4={method: cls, max_ppm: 6}", "gases.N2O={method: pls, regions: [7000, 7100]}"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return load_site(write_small_site(tmp_path_factory.mktemp("site")), [*CHANGES, "calibration.pristine_ppm.CH4=1.95"])


@pytest.fixture(scope="module")
def calibration(site):
    return ensure_calibration(site)


@pytest.fixture(scope="module")
def spectrum(site):
    preparation = preparation_for(site)
    return lambda **ppm: prepare(preparation, scan_at(HOUR, **ppm))


def assert_right(value, ppm):
    assert not value.doubted
    assert abs(value.ppm - ppm) < 4 * value.sd_ppm < 0.1 * ppm


def test_a_gas_whose_model_cannot_be_built_leaves_the_others(calibration, spectrum):
    findings = calibration.measure(spectrum(NH3=0.3, CH4=3.0), AIR)
    assert_right(findings.gases["NH3"], 0.3)
    assert_right(findings.gases["CH4"], 3.0)
    assert (findings.gases["N2O"].ppm, findings.gases["N2O"].flags) == (None, ("no_value",))
    assert "gases.N2O" in findings.faults["N2O"]


def test_empty_points_cost_only_the_gas_whose_region_they_are_in(calibration, spectrum):
    holed = spectrum(NH3=0.3)
    values = holed.values.copy()
    values[holed.band(2950, 2960)] = np.nan
    findings = calibration.measure(replace(holed, values=values), AIR)
    assert_right(findings.gases["NH3"], 0.3)
    assert findings.gases["CH4"].doubted
    assert "empty points" in findings.faults["CH4"]
    assert not findings.unknown_bands


def test_no_gas_is_below_detection_which_is_no_doubt_and_is_not_clipped(calibration, site):
    preparation = preparation_for(site)
    spectra = {hour: prepare(preparation, scan_at(hour)) for hour in range(20, 32)}
    values = [calibration.measure(one, Air(temperature_c(h), 1013.25)).gases["NH3"] for h, one in spectra.items()]
    assert {value.flags for value in values} == {("below_detection",)}
    assert min(value.ppm for value in values) < 0


@pytest.mark.parametrize("ppm", [1.5, 10, 100, 1000])
def test_a_gas_far_over_its_range_is_flagged_and_still_reads_high(calibration, spectrum, ppm):
    value = calibration.measure(spectrum(NH3=ppm), AIR).gases["NH3"]
    assert "outside_calibration" in value.flags
    assert value.ppm > max(1.1, ppm / 10)


def test_weather_that_was_never_trained_for_is_flagged(calibration, spectrum):
    assert "outside_calibration" in calibration.measure(spectrum(NH3=0.3), Air(-30, 1013.25)).gases["NH3"].flags
    assert "outside_calibration" in calibration.measure(spectrum(NH3=0.3), Air(15, 850)).gases["NH3"].flags


def test_default_weather_widens_the_uncertainty(calibration, spectrum):
    default = Air(AIR.temperature_c + 8, 1005, temperature_measured=False, pressure_measured=False)
    known, guessed = (calibration.measure(spectrum(NH3=0.8), air).gases["NH3"] for air in (AIR, default))
    assert guessed.sd_ppm > 1.2 * known.sd_ppm
    assert abs(guessed.ppm - 0.8) < 3 * guessed.sd_ppm


@pytest.mark.parametrize("shift_ppm", [-250, 45])
def test_a_shifted_laser_is_followed(calibration, site, shift_ppm):
    moved = replace(SPECTROMETER, laser_wavenumber=SPECTROMETER.laser_wavenumber * (1 + 1e-6 * shift_ppm))
    scan = replace(scan_at(HOUR, None, moved, NH3=0.3, CH4=3.0), acquisition=scan_at(HOUR).acquisition)
    findings = calibration.measure(prepare(preparation_for(site), scan), AIR)
    assert_right(findings.gases["NH3"], 0.3)
    assert_right(findings.gases["CH4"], 3.0)


@pytest.mark.parametrize("ppm", [0.2, 2])
def test_an_unlisted_gas_of_the_library_is_named_and_kept_out(calibration, spectrum, ppm):
    findings = calibration.measure(spectrum(NH3=0.3, solvent=ppm), AIR)
    assert findings.unexpected_ppm == {"solvent": pytest.approx(ppm, rel=0.1)}
    assert_right(findings.gases["NH3"], 0.3)
    assert_right(findings.gases["CH4"], 1.95)


def test_a_band_that_the_library_lacks_is_a_poor_fit(calibration, spectrum):
    clean = spectrum(NH3=0.3)
    band = 0.03 * np.exp(-(((clean.wavenumbers - 948) / 3) ** 2))
    findings = calibration.measure(replace(clean, values=clean.values * 10**-band), AIR)
    assert "poor_fit" in findings.gases["NH3"].flags
    assert not findings.gases["CH4"].doubted


@pytest.mark.parametrize(
    "other",
    [Spectrometer(points=8_192), Spectrometer(points=15_000), Spectrometer(points=32_768, samples_per_fringe=2)],
    ids=["resolution", "length", "sampling"],
)
def test_another_sampling_never_gives_an_unflagged_number(calibration, site, other):
    findings = calibration.measure(prepare(preparation_for(site), scan_at(HOUR, None, other, NH3=0.8)), AIR)
    assert "other_sampling" in findings.flags
    assert all(value.doubted for value in findings.gases.values())
    assert findings.gases["NH3"].ppm > 0.5


def test_the_gain_does_not_matter(calibration, spectrum):
    usual = spectrum(NH3=0.3)
    louder = replace(usual, values=4 * usual.values, noise=4 * usual.noise)
    one, other = (calibration.measure(each, AIR).gases["NH3"] for each in (usual, louder))
    assert other.ppm == pytest.approx(one.ppm, abs=0.05 * one.sd_ppm)
    assert other.sd_ppm == pytest.approx(one.sd_ppm, rel=0.01)


def test_ordinary_air_needs_no_fit(calibration, spectrum, monkeypatch):
    monkeypatch.setattr("opftird.quantify.quantifier.fit_scan", lambda *_: pytest.fail("the fit was run"))
    assert_right(calibration.measure(spectrum(NH3=0.9, CH4=5), AIR).gases["NH3"], 0.9)


def test_storing_changes_no_number(calibration, spectrum):
    one = spectrum(NH3=0.3, solvent=0.5)
    assert from_arrays(*to_arrays(calibration)).measure(one, AIR) == calibration.measure(one, AIR)


def test_water_and_baseline_can_be_taken_out_first(site, spectrum, tmp_path):
    preparation = preparation_for(site)
    background = prepare(preparation, next(read_scans(site, site.library.parent / "short.spc")))
    (tmp_path / "water").mkdir()
    for ppm in (5_000, 9_000, 13_000):
        reference = absorbance(spectrum(H2O=ppm), background)
        write_spectrum_csv(tmp_path / f"water/{ppm}.csv", reference, column="absorbance")
    steps = f"{{baseline: arpls, water_references: {tmp_path}/water, background: {site.library.parent}/short.spc}}"
    stepped = ensure_calibration(
        load_site(site.library.parent / "site.yaml", [f"spectrum={steps}", f"output.directory={tmp_path}"])
    )
    assert_right(stepped.measure(spectrum(NH3=0.5), AIR).gases["NH3"], 0.5)
    wet = stepped.measure(spectrum(NH3=0.5, H2O=25_000), AIR)
    assert "outside_water_range" in wet.flags
    assert wet.gases["NH3"].doubted


def test_no_gases_give_no_findings(spectrum):
    assert Calibration().measure(spectrum(), AIR) == Findings()
