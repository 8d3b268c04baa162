"""What was published stays as it is, and is described as it was made, whatever the settings have become."""

import re
from dataclasses import replace

import pytest
import xarray

from opftird.records.columns import path_length_of_row
from opftird.records.recovery import open_or_recover
from opftird.site.loader import load_site
from tests.outputs.planted import plant, record_at
from tests.running import opftird, rows
from tests.service.rig import published

IN_PPM_M = {"extra_units": ["ppm_m", "mg_m3"], "mg_m3_at_c": 20}


@pytest.fixture
def shortened(tmp_path):
    """Half an hour over 200 m, and then settings that say 100 m and 0 °C."""
    plant(tmp_path, [record_at(minute, NH3=0.1) for minute in range(30)], output=IN_PPM_M)
    return lambda *records: plant(
        tmp_path, records, site={"name": "dairy", "path_length_m": 100}, output=IN_PPM_M | {"mg_m3_at_c": 0}
    )


def without_ledger(config):
    output = config.with_name("output")
    for path in output.glob("ledger.sqlite*"):
        path.unlink()
    open_or_recover(output, load_site(config).layout).close()
    return output


def test_a_rebuilt_ledger_changes_no_published_row(shortened):
    config = shortened()
    before = published(config.with_name("output"))
    assert published(without_ledger(config)) == before
    assert rows(config.with_name("output"), "averages/1h")[0]["NH3_ppm_m"] == "20"


def test_a_late_scan_joins_a_rebuilt_average_with_its_own_length(shortened):
    output = without_ledger(shortened())
    shortened(replace(record_at(31, NH3=0.1), path_length_m=100))
    (hour,) = rows(output, "averages/1h")
    assert float(hour["NH3_ppm_m"]) == pytest.approx((30 * 20 + 10) / 31)


def test_the_report_and_netcdf_state_the_records_own_settings(shortened, tmp_path):
    def stated(config):
        opftird("export", "-c", config, "-o", tmp_path / "all.nc")
        said = opftird("report", "-c", config, "-o", tmp_path / "report.html").stdout
        path = re.search(r"Optical path</dt><dd>(.*?)<", (tmp_path / "report.html").read_text())[1]
        return xarray.load_dataset(tmp_path / "all.nc"), path, said

    data, path, said = stated(shortened())
    assert (data.attrs["path_length_m"], data.attrs["mg_m3_at_c"], path) == (200, 20, "200 m")
    assert "changed" not in said
    data, path, said = stated(shortened(replace(record_at(40, NH3=0.2), path_length_m=100)))
    assert {"path_length_m", "mg_m3_at_c"}.isdisjoint(data.attrs)
    assert list(data["path_length_m"]) == [200] * 30 + [100]
    assert path == "200 m, then 100 m"
    assert "site.path_length_m changed at 2026-06-10 23:42 UTC" in said


def test_a_row_of_the_first_release_tells_its_length_only_by_ppm_m():
    assert path_length_of_row({"NH3_ppm": "0.123457", "NH3_ppm_m": "24.6913"}) == 200
    assert path_length_of_row({"NH3_ppm": "0.123457"}) is None
