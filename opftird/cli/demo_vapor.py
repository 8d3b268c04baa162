"""`opftird demo --vapor`: simulate a passive spectrometer, train on it, and run the real daemon."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import click
import numpy as np

from opftird.cli.printing import print_table, progress_bars
from opftird.errors import OpftirdError
from opftird.plots.models import plot_run, plot_trial
from opftird.record import Record, format_time
from opftird.records.reading import read_events, read_records
from opftird.simulator.vapor_site import TRAINING_SCANS, VaporSite, make_vapor_site
from opftird.vapor.evaluation import Trial
from opftird.vapor.labels import read_labelled
from opftird.vapor.model import save_model
from opftird.vapor.training import Recipe, train

CLASSIFIERS: dict[str, Literal["network", "plda"]] = {"acetone": "network", "MEK": "network", "SF6": "plda"}


def run_vapor_demo(folder: Path) -> None:
    """Fill a new or empty folder with the site, its models, the daemon's output and the plots."""
    click.echo(f"Simulating a passive spectrometer in {folder}. Its scans and the vapors' bands are synthetic.")
    site = make_vapor_site(folder)
    click.echo(f"Training three detectors on {TRAINING_SCANS} labelled scans.")
    _train(site, folder)
    click.echo("Running the daemon on a run with one release of each vapor.")
    daemon = [sys.executable, "-m", "opftird", "run", "--once", "-c", str(site.config)]
    done = subprocess.run(daemon, capture_output=True, text=True, check=False)
    if done.returncode:
        raise OpftirdError(f"The daemon failed on {site.config}:\n{done.stderr.strip()}")
    _show(site, list(read_records(folder / "output")), folder / "vapor.png")
    events = [(format_time(e.time_utc), e.alarm, e.event, e.detail) for e in read_events(folder / "output")]
    print_table("Alarms", ["time", "alarm", "event", "detail"], events)
    click.echo(f"Records: {folder / 'output' / 'records'}")
    click.echo(f"Plots: {folder / 'vapor.png'}, and beside it one for each model")


def _train(site: VaporSite, folder: Path) -> None:
    with progress_bars() as progress:
        for gas, classifier in CLASSIFIERS.items():
            labelled = read_labelled([site.training_file], gas, progress)
            recipe = Recipe(gas, classifier, search=classifier == "network")
            training = train(recipe, labelled.scans, labelled.present, progress)
            save_model(training.model, folder / f"{gas}.npz")
            plot_trial(training.model, training.held_out, folder / f"{gas}.png")


def _show(site: VaporSite, records: Sequence[Record], plot: Path) -> None:
    trials = {
        f"{gas} ({CLASSIFIERS[gas]})": Trial(np.array([record.vapors[gas].score for record in records]), present)
        for gas, present in site.run_presence.items()
    }
    columns = ["detections", "missed_alarms", "false_alarms", "correct_silences"]
    rows = [(title, *(trial.confusion[column] for column in columns)) for title, trial in trials.items()]
    header = ["vapor", *(column.replace("_", " ") for column in columns)]
    print_table(f"The daemon's verdicts on {len(records)} scans", header, rows)
    plot_run(trials, plot)
