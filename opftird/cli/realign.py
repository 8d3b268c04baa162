"""`opftird realign`."""

from datetime import UTC, datetime
from pathlib import Path

import click

from opftird.cli.options import config_options
from opftird.outputs.status import is_running
from opftird.service.requests import request_realignment, used_directory
from opftird.site.yaml_file import output_directory


@click.command("realign")
@config_options()
def command(config: Path, overrides: tuple[str, ...]) -> None:
    """Take a new screening reference: the next sound scan.

    Use it after aligning the telescope or changing the optics, whether or not the daemon is running.
    """
    directory = output_directory(config, overrides)
    with used_directory(directory):
        request_realignment(directory, datetime.now(UTC))
    when = "" if is_running(directory) else " The daemon is not running; this holds for its next start."
    click.echo(f"The next sound scan becomes the screening reference.{when}")
