"""`opftird init`: a commented config for a new site."""

from pathlib import Path

import click

from opftird.cli.options import FILE, NEW_FOLDER
from opftird.errors import OpftirdError
from opftird.formats.read import read_file
from opftird.site.settings import ELEVATIONS_M
from opftird.site.template import config_text


@click.command("init")
@click.argument("folder", metavar="DIR", type=NEW_FOLDER)
@click.option("--sample", type=FILE, help="A good scan from the instrument, in the folder that it writes into.")
@click.option("--output", type=NEW_FOLDER, help="The output directory. Left out, it is DIR/output.")
@click.option("--elevation-m", type=click.FloatRange(*ELEVATIONS_M), help="The site's height above sea level.")
def command(folder: Path, sample: Path | None, output: Path | None, elevation_m: float | None) -> None:
    """Write DIR/site.yaml, with what a sample file reveals filled in."""
    config = folder / "site.yaml"
    if config.exists():
        raise OpftirdError(f"{config}: exists already, and was left as it is. Name another folder, or move it away.")
    text = config_text(config, output, sample, read_file(sample).measurements[0] if sample else None, elevation_m)
    (folder if sample else folder / "incoming").mkdir(parents=True, exist_ok=True)
    config.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {config}. Edit it, then run: opftird check -c {config}")
    if elevation_m is None:
        click.echo("How high is the site above sea level? Enter it there as site.elevation_m.")
