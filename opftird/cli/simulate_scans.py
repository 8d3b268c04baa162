"""The scans that `simulate serial` and `simulate adc` send, and the options that choose them."""

import itertools
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from opftird.cli.options import FOLDER, Command
from opftird.errors import OpftirdError, UnreadableError
from opftird.formats.read import read_file
from opftird.measurement import Measurement
from opftird.simulator.instrument import Spectrometer, simulate_scan
from opftird.sources.directory.listing import Folder
from opftird.sources.directory.settings import DirectorySettings
from opftird.sources.timing import Timing


def scan_options(command: Command) -> Command:
    """Add `--replay`, `--count`, `--points` and `--seed`."""
    options = (
        click.option("--replay", type=FOLDER, help="Send this folder's scans, each once and in time order."),
        click.option("--count", type=click.IntRange(1), help="Have no more than this many scans."),
        click.option("--points", type=click.IntRange(1024, 2**18), default=32768, help="Of a simulated scan."),
        click.option("--seed", type=click.IntRange(0), default=0, help="For noise and faults."),
    )
    for option in reversed(options):
        command = option(command)
    return command


def chosen_scans(replay: Path | None, count: int | None, points: int, seed: int) -> Iterator[Measurement]:
    if replay is None:
        scans = (simulate_scan(Spectrometer(points), seed=(seed << 32) + number) for number in itertools.count())
        return itertools.islice(scans, count)
    folder = Folder(DirectorySettings(path=replay))
    stamps = sorted(folder.stamps(), key=lambda stamp: (folder.taken_at(stamp, Timing()), stamp.name))
    if not stamps:
        raise OpftirdError(f"{replay}: there are no files to replay. Name a folder of scans.")
    return itertools.islice((scan for stamp in stamps for scan in _sendable(replay / stamp.name)), count)


def _sendable(path: Path) -> Iterator[Measurement]:
    try:
        scans = read_file(path).measurements
    except (UnreadableError, OSError) as error:
        click.echo(f"Left out: {error}", err=True)
        return
    for scan in scans:
        if scan.uneven_x is None or scan.kind == "interferogram":
            yield scan
        else:
            click.echo(f"Left out: {scan.source}: its points are not evenly spaced.", err=True)


def exit_on_sigterm() -> None:
    """So that links are removed."""
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(0))
