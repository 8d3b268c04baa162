import csv
import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import xarray
from click.testing import CliRunner

from opftird.cli.main import main
from tests.outputs.planted import START, plant, record_at, rejected_at
from tests.running import opftird, rows

AMOUNTS = [0.001 * minute - 0.01 for minute in range(120)]


@pytest.fixture
def config(tmp_path):
    records = [record_at(minute, NH3=ppm) for minute, ppm in enumerate(AMOUNTS)]
    return plant(tmp_path, [*records[::-1], rejected_at(120, "noise")], output={"extra_units": ["mg_m3", "ppm_m"]})


def export(config, name, *arguments, exit_code=0):
    path = config.with_name(name)
    done = CliRunner().invoke(main, ["export", "-c", str(config), "-o", str(path), *arguments])
    assert done.exit_code == exit_code, (done.output, done.exception)
    if exit_code:
        assert not path.exists()
        return done.output
    return xarray.load_dataset(path) if path.suffix == ".nc" else list(csv.DictReader(path.read_text().splitlines()))


def test_with_no_options_all_accepted_records_go_to_a_file_that_it_names(config, tmp_path):
    said = opftird("export", "-c", config, cwd=tmp_path).stdout
    path = tmp_path / "dairy-2026-06-10-to-2026-06-11-accepted.csv"
    assert str(path) in said
    assert list(csv.DictReader(path.read_text().splitlines())) == rows(tmp_path / "output", "accepted")


@pytest.mark.parametrize(
    ("table", "folder"), [("rejected", "rejected"), ("5min", "averages/5min"), ("1H", "averages/1h")]
)
def test_each_table_is_whole_though_its_files_are_lost(config, tmp_path, table, folder):
    published = rows(tmp_path / "output", folder)
    for path in tmp_path.glob("output/records/**/*.csv"):
        path.unlink()
    assert export(config, "out.csv", "--table", table) == published != []


def test_xarray_reads_the_times_the_values_and_the_units(config):
    found = export(config, "out.nc")
    assert (found.time == np.datetime64("2026-06-10T23:02:05") + np.arange(120) * np.timedelta64(1, "m")).all()
    assert found.NH3_ppm.values == pytest.approx(AMOUNTS)
    assert found.NH3_ppm.standard_name == "mole_fraction_of_ammonia_in_air"
    assert found.NH3_sd_ppm.standard_name == "mole_fraction_of_ammonia_in_air standard_error"
    units = {"NH3_ppm": "ppm", "NH3_mg_m3": "mg m-3", "NH3_ppm_m": "ppm m", "pressure_hpa": "hPa"}
    assert {name: found[name].units for name in units} == units
    assert found.source.values[3] == "op3.spc"
    assert found.wind_speed_m_s.isnull().all()


def test_averages_carry_their_bounds(config):
    found = export(config, "out.nc", "--table", "1h")
    assert list(found.time_bounds.values[1]) == [np.datetime64("2026-06-11T00"), np.datetime64("2026-06-11T01")]
    assert found.NH3_ppm.values[1] == pytest.approx(np.mean(AMOUNTS[58:118]))


def test_a_gas_added_later_flags_and_records_that_share_a_time_all_survive(tmp_path):
    first = replace(record_at(0, NH3=0.1), source="größe.0#1", time_utc=START + timedelta(milliseconds=123))
    later = replace(record_at(0, gas_flags=("poor_fit",), **{"CFC-12": 0.3}), time_utc=first.time_utc)
    plant(tmp_path, [first])
    found = export(plant(tmp_path, [later], gases=["CFC-12"]), "out.nc")
    assert list(found.time.values) == [np.datetime64("2026-06-10T23:02:05.123")] * 2
    np.testing.assert_equal([found.NH3_ppm.values, found.CFC_12_ppm.values], [[0.1, np.nan], [np.nan, 0.3]])
    assert [*found.CFC_12_flags.values, found.source.values[0]] == ["", "poor_fit", "größe.0#1"]


@pytest.mark.parametrize(
    ("period", "count"),
    [
        ("--end=2026-06-10", 58),
        ("--start=11 June 2026", 62),
        ("--end=2026-06", 120),
        ("--end=2026-05", 0),
        ("--start=2027-01-01", 0),
        ("--end=2026-06-10T23:04:05Z", 2),
        ("--end=2026-06-10 17:04:06-06:00", 3),
        ("--start=13.06.2026", 0),
    ],
)
def test_a_period_is_read_as_people_write_it(config, period, count):
    assert len(export(config, "out.csv", period)) == export(config, "out.nc", period).sizes["time"] == count


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (["--start=03/04/2026"], "2026-03-04 or 2026-04-03"),
        (["--start=soon"], "is no date"),
        (["--start=2026-02-30"], "is no date"),
        (["--start=2026-06-11", "--end=2026-06-10"], "does not lie after"),
    ],
)
def test_a_period_that_is_unclear_is_refused(config, period, message):
    assert message in export(config, "out.csv", *period, exit_code=2)


def test_without_the_extra_netcdf_names_it_and_csv_works(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert "opftird[netcdf]" in export(config, "out.nc", exit_code=1)
    assert len(export(config, "out.csv")) == 120


def test_an_export_never_replaces_the_ledger(config):
    done = CliRunner().invoke(main, ["export", "-c", str(config), "-o", str(config.parent / "output/ledger.sqlite")])
    assert done.exit_code == 1
    assert len(export(config, "out.csv")) == 120
