"""`opftird simulate`."""

import importlib
import itertools
from contextlib import suppress
from pathlib import Path

import click

from opftird.cli.options import FOLDER, NEW_FOLDER

_ELSEWHERE = ("serial", "adc")


class StandIns(click.Group):
    """Finds the stand-ins for wires in `cli/simulate_NAME.py`, when they are asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*super().list_commands(ctx), *_ELSEWHERE]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _ELSEWHERE:
            return super().get_command(ctx, cmd_name)
        stand_in: click.Command = importlib.import_module(f"opftird.cli.simulate_{cmd_name}").command
        return stand_in


@click.group("simulate", cls=StandIns)
def command() -> None:
    """Run a stand-in spectrometer."""


@command.command("directory")
@click.argument("folder", type=NEW_FOLDER)
@click.option("--replay", type=FOLDER, help="Copy this folder's files, in name order, instead of simulating scans.")
@click.option("--interval-s", type=click.FloatRange(0, 86_400), default=5.0, show_default=True, help="Between files.")
@click.option("--count", type=click.IntRange(1), help="Stop after this many files.")
@click.option(
    "--fault-share",
    type=click.FloatRange(0, 1),
    default=0.1,
    show_default=True,
    help="The share of simulated scans that are disturbed. Four of the seven kinds call for a rejection.",
)
@click.option("--seed", type=click.IntRange(0), help="Make the same scans each time.")
def directory(
    folder: Path, replay: Path | None, interval_s: float, count: int | None, fault_share: float, seed: int | None
) -> None:
    """Write scans into FOLDER as GRAMS does, until Ctrl-C.

    Simulated scans show synthetic air, which only the gas library that `opftird demo` writes can measure.
    """
    from opftird.simulator.directory import replayed_files, simulated_files, write_files
    from opftird.simulator.instrument import Spectrometer

    files = replayed_files(replay) if replay else simulated_files(Spectrometer(), fault_share, seed)
    with suppress(KeyboardInterrupt):
        for path in itertools.islice(write_files(folder, files, interval_s), count):
            click.echo(path)
