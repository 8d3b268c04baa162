import csv
import shutil

import numpy as np
import pytest

from opftird.formats.read import read_file
from tests.qa.bench import run
from tests.running import opftird


@pytest.fixture(scope="module")
def subtracted(data, tmp_path_factory):
    output, cell = tmp_path_factory.mktemp("water"), data / "water_cell"
    done = opftird(
        "subtract-water", "--references", cell / "water", "--output", output, *sorted(cell.glob("samples/*"))
    )
    return output, done.stderr


def table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1).T


def fit_so2(data, path):
    """The ppm of SO2 in the 10 m cell, the rms of what is left beside it, and the share of points kept."""
    x, values = table(path)
    so2 = read_file(data / "library/SO2.jdx").measurements[0]
    order = np.argsort(so2.x)
    # NIST's spectrum at 23 °C, seen at 25 °C through the medium Norton-Beer window of a 1 cm scan.
    opd = np.linspace(0, 1, 201)
    window = 0.152442 - 0.136176 * (1 - opd**2) + 0.983734 * (1 - opd**2) ** 2
    kernel = np.trapezoid(window * np.cos(2 * np.pi * np.outer(np.arange(-99, 100) * (so2.x[1] - so2.x[0]), opd)))
    unit = 10 * 296.15 / 298.15 * np.interp(x, so2.x[order], np.convolve(so2.y[order], kernel / kernel.sum(), "same"))
    band = (x >= 1300) & (x <= 2000)
    kept = band & np.isfinite(values)
    ppm = values[kept] @ unit[kept] / (unit[kept] @ unit[kept])
    return ppm, np.sqrt(np.mean((values - ppm * unit)[kept] ** 2)), kept.sum() / band.sum()


@pytest.mark.parametrize("number", range(1, 13))
def test_water_goes_and_so2_stays(data, subtracted, number):
    with (data / "water_cell/truth.csv").open() as file:
        truth = {row["file"]: float(row["SO2_ppm"]) for row in csv.DictReader(file)}[f"samples/sample_{number:02}.spc"]
    ppm, rms, kept = fit_so2(data, subtracted[0] / f"sample_{number:02}.csv")
    assert rms < 1e-3
    assert kept >= 0.7
    assert ppm == pytest.approx(truth, abs=0.02 * max(truth, 2))


def test_only_samples_outside_the_range_get_the_warning(subtracted):
    drier, wetter = subtracted[1].splitlines()
    assert "sample_13.spc lies outside the range of the references: it is drier" in drier
    assert "sample_14.spc lies outside the range of the references: it is wetter" in wetter


def test_a_descending_table_of_percent_transmittance_gives_the_same(data, subtracted, tmp_path):
    sample = read_file(data / "water_cell/samples/sample_07.spc").measurements[0]
    rows = [f"{x:.6f};{100 * 10 ** -float(y):.8f}" for x, y in zip(sample.x, sample.y, strict=True)][::-1]
    (tmp_path / "s.txt").write_text("\r\n".join(["Wavenumber;Transmittance", *rows, ""]).replace(".", ","), "utf-16")
    run("subtract-water", "--references", data / "water_cell/water", "--output", tmp_path / "out", tmp_path / "s.txt")
    assert table(tmp_path / "out/s.csv") == pytest.approx(table(subtracted[0] / "sample_07.csv"), abs=1e-5, nan_ok=True)


def test_no_input_and_no_other_result_is_overwritten(data, subtracted, tmp_path):
    command = ["subtract-water", "--references", data / "water_cell/water", "--output", tmp_path]
    table_file = shutil.copy(subtracted[0] / "sample_01.csv", tmp_path)
    assert "Choose another --output" in run(*command, table_file, exit_code=1).stderr
    twins = [data / "water_cell/samples/sample_01.spc", subtracted[0] / "sample_01.csv"]
    assert "Rename one" in run(*command, *twins, exit_code=1).stderr


def test_an_interferogram_is_refused_by_name(data, tmp_path):
    arguments = [
        "--references",
        data / "water_cell/water",
        "--output",
        tmp_path,
        data / "campaign/background/short_path.spc",
    ]
    assert (
        "short_path.spc: water is subtracted from absorbance" in run("subtract-water", *arguments, exit_code=1).stderr
    )
