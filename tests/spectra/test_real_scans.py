"""Files that instruments wrote, against their makers' spectra and the known places of lines."""

import brukeropus
import numpy as np
import pytest

from opftird.formats.read import read_file
from opftird.spectra.prepare import spectrum_as_filed
from tests.running import opftird
from tests.spectra.known import prepared

HITRAN_WATER_LINES = [1387.523, 1436.818, 1616.712, 1684.835, 1869.346, 1889.569, 1942.516]


def rms_percent(wavenumbers, values, vendor):
    ours = np.interp(vendor.x, wavenumbers, values)
    scaled = ours * (ours @ vendor.y) / (ours @ ours)
    return 100 * np.sqrt(np.mean((scaled - vendor.y) ** 2)) / vendor.y.max()


@pytest.mark.parametrize("name", ["peach_juice.0", "test.0000", "file.0", "so20170608.ifg.000"])
def test_inspect_computes_the_single_beam_that_opus_did(data, tmp_path, name):
    path = data / "real/interferograms" / name
    opftird("inspect", path, "--spectrum", tmp_path / "out.csv")
    wavenumbers, values = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1, unpack=True)
    assert rms_percent(wavenumbers, values, brukeropus.read_opus(path).sm) < 0.1


def test_the_second_channel_matches_too(data):
    path = data / "real/interferograms/so20170608.ifg.000"
    spectrum = spectrum_as_filed(read_file(path).measurements[1])
    assert rms_percent(spectrum.wavenumbers, spectrum.values, brukeropus.read_opus(path).sm_2ch) < 0.1


def test_water_lines_in_a_single_sided_gas_cell_scan_lie_where_hitran_has_them(data):
    spectrum = spectrum_as_filed(read_file(data / "real/interferograms/087b4ana.spc").measurements[0])
    for line in HITRAN_WATER_LINES:
        near = spectrum.band(line - 1, line + 1)
        assert spectrum.wavenumbers[near][spectrum.values[near].argmin()] == pytest.approx(line, rel=1e-4)


@pytest.mark.parametrize("name", ["IG_SAMP.SPC", "IG_MULTI.SPC"])
def test_a_negative_centerburst_gives_positive_light_with_carbon_dioxide_in_it(data, name):
    spectra = [prepared(scan) for scan in read_file(data / "real/interferograms" / name).measurements]
    assert len({spectrum.line_shape for spectrum in spectra}) == 1
    for spectrum in spectra:
        near = spectrum.band(2100, 2600)
        assert spectrum.values[near].min() > 0
        assert spectrum.wavenumbers[near][spectrum.values[near].argmin()] == pytest.approx(2361, abs=4)


def test_a_midac_single_beam_gets_the_line_shape_of_its_log(data):
    line_shape = prepared(read_file(data / "real/midac/self_sbm.spc").measurements[0]).line_shape
    assert line_shape.apodization == "triangular"
    assert line_shape.max_opd_cm == pytest.approx((32768 - 256) / 15798.04, rel=1e-3)


def test_the_opaque_band_of_the_campaign_is_empty_once_corrected(data):
    stray = read_file(data / "campaign/background/stray_light.spc").measurements[0]
    offsets = []
    for path in sorted((data / "campaign/back_to_back").iterdir()):
        spectrum = prepared(read_file(path).measurements[0], stray_light=stray)
        offsets.append(
            spectrum.values[spectrum.band(2320, 2375)].mean() / spectrum.values[spectrum.band(800, 3000)].max()
        )
    assert abs(np.mean(offsets)) < 3e-4
