"""The noise and the instrument's state in rows, in averages and in netCDF."""

import math
from dataclasses import replace

import netCDF4
import pytest

from opftird.outputs.export_netcdf import write_netcdf
from opftird.record import INSTRUMENT_STATE, GasValue
from opftird.records.averages import WindowSums, average_row, terms_of
from opftird.records.codec import decode_record, encode_record
from opftird.records.columns import Layout, accepted_row, record_of_row
from tests.outputs.planted import record_at

LAYOUT = Layout(("NH3",), ppm_m=True)


def record(noise_ppm):
    gases, state = {"NH3": GasValue(0.3, 0.005, (), "pls", noise_ppm)}, dict.fromkeys(INSTRUMENT_STATE, 1.5)
    return replace(record_at(0, NH3=0.3), gases=gases, diagnostics=state, path_length_m=200)


def average(records):
    window = WindowSums()
    for one in records:
        window.add(one, terms_of(one))
    return average_row("1h", 0, window, LAYOUT, 60)


def test_noise_averages_out_and_the_rest_does_not():
    row = average([record(0.004)] * 16)
    assert float(row["NH3_noise_ppm"]) == pytest.approx(0.001)
    assert float(row["NH3_sd_ppm"]) == pytest.approx(math.hypot(0.003, 0.001), rel=1e-3)
    assert float(row["NH3_sd_ppm_m"]) == pytest.approx(200 * math.hypot(0.003, 0.001), rel=1e-3)


def test_a_record_that_states_no_noise_keeps_its_whole_sd_in_an_average():
    assert average([record(None)] * 4)["NH3_sd_ppm"] == "0.005"
    row = average([record(None)] * 4 + [record(0.004)] * 4)
    assert float(row["NH3_sd_ppm"]) == pytest.approx(math.hypot(0.004, 0.001), rel=1e-3)
    assert row["NH3_noise_ppm"] == ""


def test_the_ledger_and_a_row_give_the_noise_and_the_state_back():
    one = record(0.004)
    for again in (decode_record(encode_record(one)), record_of_row(accepted_row(one, LAYOUT))):
        assert (again.gases, again.diagnostics) == (one.gases, one.diagnostics)


def test_netcdf_has_their_units_and_the_doubt_of_scale(tmp_path):
    row = accepted_row(record(0.004), LAYOUT)
    write_netcdf(tmp_path / "a.nc", list(row), iter([list(row.values())]), {"NH3_scale_percent": 2.1})
    with netCDF4.Dataset(tmp_path / "a.nc") as dataset:
        assert all(dataset[name].units and dataset[name][0] == 1.5 for name in INSTRUMENT_STATE)
        assert (dataset["NH3_noise_ppm"].units, dataset["NH3_ppm"].scale_percent) == ("ppm", 2.1)
