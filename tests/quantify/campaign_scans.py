"""Scans of the shared campaign, measured with a calibration that a run has stored."""

import statistics
from dataclasses import replace

from opftird.calibration.store import load_calibration, read_summaries
from opftird.scans import open_site_weather, preparation_for, read_scans
from opftird.site.loader import load_site
from opftird.spectra.prepare import prepare


def back_to_back(data, output, barometer_error_hpa=0):
    """The findings of 16 scans of constant air."""
    site, calibration = load_site(data / "campaign/pls.yaml"), load_calibration(output, read_summaries(output)[-1])
    preparation, weather, found = preparation_for(site), open_site_weather(site), []
    for scan in read_scans(site, data / "campaign/back_to_back"):
        air = weather.air_at(scan.time_utc)
        air = replace(air, pressure_hpa=air.pressure_hpa + barometer_error_hpa)
        found.append(calibration.measure(prepare(preparation, scan), air))
    return found


def assert_scatter_is_the_noise(found):
    # The water follows the weather.
    for gas in found[0].gases.keys() - {"H2O"}:
        values = [findings.gases[gas] for findings in found]
        ratio = statistics.stdev(one.ppm for one in values) / statistics.median(one.noise_ppm for one in values)
        assert 1 / 1.7 < ratio < 1.7, gas
        assert all(one.noise_ppm <= one.sd_ppm for one in values)
