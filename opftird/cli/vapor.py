"""`opftird vapor train` and `opftird vapor test`."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from opftird.cli.options import FILE, FOLDER, NEW_FILE, json_option
from opftird.cli.printing import print_json, print_table, progress_bars
from opftird.durable import replace_file
from opftird.records.cells import csv_line, number_cell, source_cell

if TYPE_CHECKING:
    from opftird.measurement import Measurement
    from opftird.vapor.evaluation import Trial
    from opftird.vapor.model import VaporModel


def _picture(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.BadParameter("its name must end in .png, .svg or .pdf.")
    return path


files_argument = click.argument("files", nargs=-1, required=True, type=FILE, metavar="FILE...")
plot_option = click.option(
    "--plot", type=NEW_FILE, callback=_picture, metavar="OUT.png", help="Draw the scores and the frequency response."
)


@click.group("vapor")
def command() -> None:
    """Train or test a vapor detector.

    Labels stand beside each FILE in FILE.labels.csv: a column `scan`, counted from 1, and for each vapor a column of
    1 (present) or 0.
    """


@command.command("train")
@click.option("--gas", required=True, metavar="NAME", help="The vapor, as the labels name it.")
@click.option("--output", required=True, type=NEW_FILE, metavar="MODEL", help="The model file to write.")
@click.option(
    "--classifier",
    type=click.Choice(["network", "plda"], case_sensitive=False),
    default="network",
    show_default=True,
    help="plda is the published method: a FIRM filter and piecewise linear discriminants.",
)
@click.option(
    "--false-alarm-percent",
    type=click.FloatRange(0, 50, min_open=True),
    metavar="PERCENT",
    help="The most false alarms allowed, of scans without the vapor. Not for plda.  [default: 0.5]",
)
@click.option("--band", metavar="CM-1", help="The vapor's band: its position, as in 1195, or edges, as in 1180-1230.")
@click.option("--library", type=FOLDER, help="A gas library to take the band from.")
@click.option("--no-search", is_flag=True, help="Keep the filter and segment at which the search would start.")
@plot_option
@files_argument
def train_command(
    gas: str,
    output: Path,
    classifier: Literal["network", "plda"],
    false_alarm_percent: float | None,
    band: str | None,
    library: Path | None,
    no_search: bool,
    plot: Path | None,
    files: tuple[Path, ...],
) -> None:
    """Train a detector on labelled scans, and show how it does on those held out."""
    from opftird.atmosphere.library import open_library
    from opftird.vapor.bands import parse_band, report_band
    from opftird.vapor.labels import read_labelled
    from opftird.vapor.model import save_model
    from opftird.vapor.training import Recipe, train

    if false_alarm_percent and (classifier == "plda" or math.isnan(false_alarm_percent)):
        raise click.UsageError("--false-alarm-percent takes a number, and is not for plda, which has no threshold.")
    _protect_scans(output, files, "--output")
    try:
        given_band = None if band is None else parse_band(band)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--band") from error
    reference = None
    if library and not given_band:
        gases = open_library(library)
        reference = gases.find(gas) if report_band(gas) else gases.gas(gas)
    recipe = Recipe(
        gas, classifier, false_alarm_percent or Recipe.false_alarm_percent, given_band, reference, not no_search
    )
    with progress_bars() as progress:
        labelled = read_labelled(files, gas, progress)
        training = train(recipe, labelled.scans, labelled.present, progress)
    save_model(training.model, output)
    _print_model(training.model)
    _print_trial("Training scans, each judged while it was held out", gas, training.held_out)
    click.echo(f"Wrote {output}.")
    _warn([*labelled.warnings, *training.warnings])
    _draw(training.model, training.held_out, plot)


@command.command("test")
@click.option("--model", "model_path", required=True, type=FILE, metavar="MODEL", help="What `vapor train` wrote.")
@click.option("--verdicts", type=NEW_FILE, metavar="OUT.csv", help="Write each scan's label, score and verdict.")
@plot_option
@json_option
@files_argument
def test_command(
    model_path: Path, verdicts: Path | None, plot: Path | None, as_json: bool, files: tuple[Path, ...]
) -> None:
    """Judge labelled scans as the daemon would, and count the errors."""
    from opftird.vapor.evaluation import try_model
    from opftird.vapor.labels import read_labelled
    from opftird.vapor.model import load_model

    _protect_scans(verdicts, (model_path, *files), "--verdicts")
    model = load_model(model_path)
    with progress_bars() as progress:
        labelled = read_labelled(files, model.gas, progress)
        trial = try_model(model, labelled.scans, labelled.present, progress)
    if as_json:
        about = {"gas": model.gas, "classifier": model.classifier_name, "model": model.identity}
        rates = {
            name: getattr(trial, name) for name in ("correct_percent", "false_alarm_percent", "missed_alarm_percent")
        }
        print_json({**about, "scans": len(trial.scores), **rates, "confusion": trial.confusion})
    else:
        _print_model(model)
        _print_trial("Test scans", model.gas, trial)
    refusals = [f"{len(trial.refusals)} scans were refused. The first: {first}" for first in trial.refusals[:1]]
    _warn([*labelled.warnings, *refusals])
    if verdicts:
        replace_file(verdicts, _verdict_table(labelled.scans, trial))
    _draw(model, trial, plot)


def _protect_scans(output: Path | None, inputs: Iterable[Path], option: str) -> None:
    """`--output TRN*`, with the output's name forgotten, must not cost the first file."""
    from opftird.vapor.labels import SUFFIX

    if not output or not output.exists():
        return
    has_labels = output.name.lower().endswith(SUFFIX) or output.with_name(output.name + SUFFIX).exists()
    if has_labels or any(output.samefile(path) for path in inputs):
        raise click.BadParameter(f"{output} is an input, which would be overwritten.", param_hint=option)


def _print_model(model: "VaporModel") -> None:
    print_table("", ["model", f"{model.gas}, {model.classifier_name}, {model.identity}"], model.notes.items())


def _print_trial(title: str, gas: str, trial: "Trial") -> None:
    counts = trial.confusion
    rows = [
        ("present", counts["detections"], counts["missed_alarms"]),
        ("absent", counts["false_alarms"], counts["correct_silences"]),
    ]
    click.secho(title, bold=True)
    print_table("", [gas, "alarm", "no alarm"], rows)
    rates = {
        "correct": trial.correct_percent,
        "false alarms": trial.false_alarm_percent,
        "missed alarms": trial.missed_alarm_percent,
    }
    known = (f"{rate:.2f} % {name}" for name, rate in rates.items() if rate is not None)
    click.echo(f"{len(trial.scores)} scans: {', '.join(known)}.")


def _verdict_table(scans: Iterable["Measurement"], trial: "Trial") -> bytes:
    rows = [["source", "label", "score", "present"]]
    for scan, label, score in zip(scans, trial.present, trial.scores.tolist(), strict=True):
        verdict = "" if math.isnan(score) else str(int(score > 0))
        rows.append([source_cell(scan.source), str(int(label)), number_cell(score), verdict])
    return b"".join(map(csv_line, rows))


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)


def _draw(model: "VaporModel", trial: "Trial", path: Path | None) -> None:
    if path:
        from opftird.plots.models import plot_trial

        plot_trial(model, trial, path)
