"""`opftird demo`."""

from pathlib import Path

import click

from opftird.cli.demo_folder import demo_folder
from opftird.cli.options import NEW_FOLDER


@click.command("demo")
@click.argument("folder", metavar="[DIR]", type=NEW_FOLDER, default="opftird-demo")
@click.option("--vapor", is_flag=True, help="Show the vapor detectors of a passive spectrometer instead.")
def command(folder: Path, vapor: bool) -> None:
    """Simulate a site in DIR (opftird-demo), calibrate, and run the real daemon on it.

    It needs no network and no data. DIR must be new or empty, or hold an earlier demo, which is replaced.
    """
    with demo_folder(folder):
        if vapor:
            from opftird.cli.demo_vapor import run_vapor_demo

            run_vapor_demo(folder)
        else:
            from opftird.cli.demo_dairy import run_dairy_demo

            run_dairy_demo(folder)
