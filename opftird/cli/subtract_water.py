"""`opftird subtract-water`."""

from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np

from opftird.cli.options import FILE, FOLDER, NEW_FOLDER, json_option
from opftird.cli.printing import print_json, print_table
from opftird.errors import UnusableError
from opftird.formats.read import read_file
from opftird.formats.text_spectrum import write_spectrum_csv
from opftird.measurement import Measurement
from opftird.qa.water_procedures import csv_paths
from opftird.sources.directory.listing import Folder
from opftird.sources.directory.settings import DirectorySettings
from opftird.spectra.water import WaterReferences, WaterSubtraction, as_absorbance, subtract_water, water_references


@click.command("subtract-water")
@click.option("--references", type=FOLDER, required=True, help="A folder of water's absorbance at several humidities.")
@click.option("--output", type=NEW_FOLDER, required=True, help="The folder for the results.")
@json_option
@click.argument("files", metavar="FILE...", type=FILE, nargs=-1, required=True)
def command(references: Path, output: Path, files: tuple[Path, ...], as_json: bool) -> None:
    """Subtract water vapor from absorbance spectra, and write NAME.csv for each.

    Points over 0.3 absorbance are left empty. A sample outside the range of the references gets a warning.
    """
    names = sorted(stamp.name for stamp in Folder(DirectorySettings(path=references)).stamps())
    waters = _read(references / name for name in names)
    known = water_references([as_absorbance(each) for each in waters], [each.source for each in waters])
    samples = _read(files)
    paths = csv_paths(output, [sample.source for sample in samples], [references, *files])
    results = [_subtract(sample, known) for sample in samples]
    rows = []
    for sample, result, path in zip(samples, results, paths, strict=True):
        write_spectrum_csv(path, result.spectrum)
        rows.append(_row(sample, result, path))
        if not result.in_range:
            side = "wetter" if result.drier else "drier"
            click.echo(
                f"warning: {sample.source} lies outside the range of the references: it is {side} than "
                f"{result.wetter}, so water may be left in it. Measure a {side} reference.",
                err=True,
            )
    if as_json:
        print_json({"samples": rows})
    else:
        print_table("", list(rows[0]), [list(row.values()) for row in rows])


def _read(paths: Iterable[Path]) -> list[Measurement]:
    return [measurement for path in paths for measurement in read_file(path).measurements]


def _subtract(sample: Measurement, references: WaterReferences) -> WaterSubtraction:
    absorbance = as_absorbance(sample)
    try:
        return subtract_water(absorbance, references)
    except UnusableError as error:
        raise UnusableError(f"{sample.source}: {error}") from error


def _row(sample: Measurement, result: WaterSubtraction, path: Path) -> dict[str, object]:
    return {
        "source": sample.source,
        "drier": result.drier,
        "wetter": result.wetter,
        "fraction": result.fraction,
        "in_range": result.in_range,
        "residual_absorbance": result.residual_absorbance,
        "kept_percent": float(100 * np.isfinite(result.spectrum.values).mean()),
        "file": path.name,
    }
