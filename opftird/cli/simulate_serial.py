"""`opftird simulate serial`."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args

import click

from opftird.cli.options import NEW_FILE
from opftird.cli.simulate_scans import chosen_scans, exit_on_sigterm, scan_options
from opftird.simulator.serial import Faults, LineFault, serve
from opftird.simulator.serial_instrument import BlockInstrument, PlainInstrument, PlainReply


@click.command("serial", context_settings={"show_default": True})
@click.option("--link", type=NEW_FILE, required=True, help="Where to link the pseudo-terminal: the source's port.")
@scan_options
@click.option(
    "--protocol",
    type=click.Choice(["blocks", *get_args(PlainReply)]),
    default="blocks",
    help="opftird's own, or a maker's that answers the line SCAN? with text or with big-endian float32.",
)
@click.option("--corrupt", type=click.FloatRange(0, 1), default=0.0, help="The fraction of blocks to damage.")
@click.option("--fault", type=click.Choice(get_args(LineFault)), help="An outage to stage.")
@click.option("--fault-every", type=click.IntRange(1), default=10, help="Stage it at every so many polls.")
@click.option("--fault-s", type=click.FloatRange(0, 86_400), default=10.0, help="How long it lasts.")
def command(
    link: Path,
    protocol: Literal["blocks"] | PlainReply,
    corrupt: float,
    fault: LineFault | None,
    fault_every: int,
    fault_s: float,
    **choice: Any,
) -> None:
    """Answer polls on a pseudo-terminal at once, until Ctrl-C.

    After the last scan of a replay, it answers that it has no scan.
    """
    scans, replay = chosen_scans(**choice), choice["replay"] is not None
    instrument = BlockInstrument(scans, replay=replay) if protocol == "blocks" else PlainInstrument(scans, protocol)
    exit_on_sigterm()
    click.echo(f"Answering at {link}.")
    with suppress(KeyboardInterrupt):
        serve(instrument, link, Faults(corrupt, fault, fault_every, fault_s, choice["seed"]), threading.Event())
