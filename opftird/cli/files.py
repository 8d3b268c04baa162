"""`opftird files`: the unit, the udev rule and the example configs, out of the installed package."""

from pathlib import Path

import click

from opftird.cli.options import NEW_FOLDER
from opftird.errors import OpftirdError

FOLDERS = ("config", "hardware", "systemd")


@click.command("files")
@click.argument("folder", metavar="DIR", type=NEW_FOLDER)
def command(folder: Path) -> None:
    """Copy the systemd unit, the hardware notes with the udev rule, and the example configs into DIR."""
    package = Path(__file__).resolve().parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    root = package / "shipped" if (package / "shipped").is_dir() else package.parent
    files = sorted(path for name in FOLDERS for path in (root / name).rglob("*") if path.is_file())
    copies = {folder / path.relative_to(root): path.read_bytes() for path in files}
    for target, content in copies.items():
        if target.exists() and target.read_bytes() != content:
            raise OpftirdError(f"{target}: exists with other content, and nothing was copied. Name a new folder.")
    for target, content in copies.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
        click.echo(target)
