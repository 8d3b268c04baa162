"""`opftird demo`: an hour at a simulated dairy, from scans to alarms."""

import shlex
import shutil
import statistics
import subprocess
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import click

from opftird.calibration.current import ensure_calibration
from opftird.cli.printing import print_table, progress_bars
from opftird.errors import OpftirdError
from opftird.plots.demo import plot_demo
from opftird.record import Record
from opftird.records.reading import read_events, read_records
from opftird.simulator.site import ALARM_PPM, Moment, write_site
from opftird.site.loader import load_site


def run_dairy_demo(folder: Path) -> None:
    """Fill a new or empty folder with the site, the daemon's output and a plot."""
    config = folder / "site.yaml"
    click.echo(f"1/3 Simulating an hour at a dairy in {folder}. The air and the gas library are synthetic.")
    with progress_bars() as progress:
        moments = write_site(folder, datetime.now(UTC).replace(second=0, microsecond=0), progress=progress)
    click.echo("2/3 Calibrating NH3, CH4 and N2O on scans of clean air.")
    with progress_bars() as progress:
        ensure_calibration(load_site(config), progress)
    click.echo("3/3 Running the daemon on the hour's scans.\n")
    _run_daemon(config)
    records, events = list(read_records(folder / "output")), list(read_events(folder / "output"))
    _show_verdicts(records, moments)
    _show_gases(records, moments)
    rows = [(f"{event.time_utc:%H:%M}", event.alarm, event.event, event.detail) for event in events]
    print_table("Alarms", ["UTC", "alarm", "event", "detail"], rows)
    plot_demo(records, {moment.time_utc: moment.ppm for moment in moments}, {"NH3": ALARM_PPM}, folder / "demo.png")
    _show_next_steps(folder)


def _run_daemon(config: Path) -> None:
    daemon = [sys.executable, "-m", "opftird", "run", "--once", f"--config={config}"]
    done = subprocess.run(daemon, capture_output=True, text=True, check=False)
    if done.returncode:
        raise OpftirdError(f"The daemon failed on {config}:\n{done.stderr.strip()[-2000:]}")


def _show_verdicts(records: Sequence[Record], moments: Sequence[Moment]) -> None:
    faults = {moment.time_utc: moment.fault for moment in moments}
    rows = [
        (
            f"{record.time_utc:%H:%M}",
            fault.replace("_", " "),
            "accepted" if record.accepted else "rejected",
            "; ".join(reason.detail for reason in record.reasons) or "it does no harm to the spectrum",
        )
        for record in records
        if (fault := faults.get(record.time_utc, "foreign file") or ("" if record.accepted else "nothing"))
    ]
    accepted = sum(record.accepted for record in records)
    title = f"Screening: {accepted} accepted, {len(records) - accepted} rejected"
    print_table(title, ["UTC", "simulated", "verdict", "why"], rows)


def _show_gases(records: Sequence[Record], moments: Sequence[Moment]) -> None:
    truth = {moment.time_utc: moment.ppm for moment in moments}
    rows = []
    for gas in next((record.gases for record in records if record.accepted), ()):
        found = [
            (value.ppm, value.sd_ppm, truth[record.time_utc][gas])
            for record in records
            if (value := record.gases.get(gas)) and value.ppm is not None and value.sd_ppm is not None
        ]
        if found:
            ppm, sd_ppm, true_ppm = max(found)
            error_ppb = 1e3 * statistics.fmean((value - true) ** 2 for value, _, true in found) ** 0.5
            rows.append((gas, f"{ppm:.4f} ± {sd_ppm:.4f}", f"{true_ppm:.4f}", f"{error_ppb:.1f}"))
    print_table("The plume", ["gas", "peak, ppm", "simulated, ppm", "rms error over the hour, ppb"], rows)


def _show_next_steps(folder: Path) -> None:
    output = folder / "output"
    places = {
        folder / "demo.png": "the plume and the verdicts, drawn",
        output / "index.html": "the operator's page",
        output / "records": "the daily CSV files",
        output / "opftird.log": "the log",
        folder / "site.yaml": "the settings",
    }
    width = max(len(str(path)) for path in places)
    click.secho("Look at", bold=True)
    for path, what in places.items():
        if path.exists():
            click.echo(f"  {path!s:{width}}  {what}")
    # After `make demo` the command lies in a virtual environment that is not on the path.
    beside = Path(sys.executable).with_name("opftird")
    program = "opftird" if shutil.which("opftird") or not beside.exists() else shlex.quote(str(beside))
    click.secho("\nTo watch it live, run these in two terminals", bold=True)
    click.echo(f"  {program} run -c {shlex.quote(str(folder / 'site.yaml'))}")
    click.echo(f"  {program} simulate directory {shlex.quote(str(folder / 'scans'))}")
    click.secho("\nFor a site of your own", bold=True)
    click.echo(f"  {program} init my-site --sample ONE_OF_YOUR_SCANS")
