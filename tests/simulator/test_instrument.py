import numpy as np
import pytest

from opftird.atmosphere.library import open_library
from opftird.screening.screen import screen
from opftird.screening.settings import ScreeningSettings
from opftird.simulator.instrument import FAULTS, Spectrometer, simulate_scan
from opftird.simulator.library import GASES, write_library
from opftird.spectra.prepare import absorbance
from opftird.spectra.settings import InstrumentSettings
from tests.simulator.small import SMALL
from tests.spectra.known import prepared

ODD = Spectrometer(
    points=9000, centerburst_at=8500, centerburst_v=-3.7, chirp_rad=3, samples_per_fringe=2, scan_rate_hz=40_000
)


@pytest.mark.parametrize("spectrometer", [SMALL, ODD, Spectrometer()])
@pytest.mark.parametrize("fault", FAULTS)
def test_each_harmful_fault_is_rejected_by_its_name_and_no_other_is(spectrometer, fault):
    settings = ScreeningSettings(), InstrumentSettings()
    reference = screen(simulate_scan(spectrometer), None, *settings).reference
    for seed in range(1, 4):
        verdict = screen(simulate_scan(spectrometer, fault=fault, seed=seed), reference, *settings)
        assert [reason.name for reason in verdict.reasons] == (
            [fault] if fault in ("low_centerburst", "high_centerburst", "noise", "spike") else []
        )


def test_a_seed_decides_the_scan():
    first, again, other = (simulate_scan(SMALL, seed=seed).y for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_broad_band_absorbs_as_beers_law_says():
    clean, tainted = (prepared(simulate_scan(SMALL, {"solvent": ppm}, temperature_c=22.85)) for ppm in (0, 1))
    found = absorbance(tainted, clean)
    assert found.values[found.band(1190, 1230)].max() == pytest.approx(9e-4 * 200, rel=0.04)


def test_the_library_is_readable_and_each_file_says_that_it_is_synthetic(tmp_path):
    write_library(tmp_path)
    assert set(open_library(tmp_path).gases) == set(GASES)
    assert all("SYNTHETIC" in path.read_text() for path in tmp_path.iterdir())
