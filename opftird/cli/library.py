"""`opftird library`."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.fetch import HITRAN, fetch_lines, molecule_named
from opftird.atmosphere.gases import Gas, LineList, Range
from opftird.atmosphere.library import survey_library
from opftird.atmosphere.molecules import molecule_names
from opftird.cli.options import NEW_FOLDER, json_option, site_options
from opftird.cli.printing import print_json, print_table, progress_bars
from opftird.durable import replace_file
from opftird.errors import CalibrationError

if TYPE_CHECKING:
    from opftird.site.settings import SiteSettings

_folder_option = click.option("--folder", type=NEW_FOLDER, help="The library. By default the site's, or ./library.")
_WAVENUMBER = click.FloatRange(0, 100_000)


@click.group("library")
def command() -> None:
    """List or fetch the gas library."""


def _folder(site: SiteSettings | None, folder: Path | None) -> Path:
    return folder or (site.library if site else Path("library"))


@command.command("list")
@site_options(required=False)
@_folder_option
@json_option
def list_gases(site: SiteSettings | None, folder: Path | None, as_json: bool) -> None:
    """Show each gas, its source, its range and its gaps."""
    library, faults = survey_library(_folder(site, folder))
    gases = [_describe(gas) for gas in library.gases.values()]
    unused = [gas.source for gas in library.unused]
    if as_json:
        print_json({"gases": gases, "unused": unused, "faults": faults})
    else:
        rows = [(g["name"], g["source"], g["holds"], _spans([g["range"]]), _spans(g["gaps"])) for g in gases]
        print_table(str(library.folder), ("gas", "source", "holds", "range, cm-1", "gaps"), rows)
        for source in unused:
            click.echo(f"{source} is not used, since its gas has lines too.")
    if faults:
        raise CalibrationError("\n".join(faults))


def _describe(gas: Gas) -> dict[str, Any]:
    if isinstance(gas, LineList):
        holds = f"{len(gas.wavenumber)} lines"
    else:
        holds = "measured at " + ", ".join(f"{c} °C" for c in sorted({round(s.temperature_c) for s in gas.spectra}))
    return {
        "name": gas.name,
        "source": gas.source,
        "holds": holds,
        "range": (gas.ranges[0][0], gas.ranges[-1][1]),
        "gaps": [(before[1], after[0]) for before, after in itertools.pairwise(gas.ranges)],
    }


def _spans(ranges: list[Range]) -> str:
    return ", ".join(f"{low:.0f}–{high:.0f}" for low, high in ranges)


@command.command("fetch")
@click.argument("gases", nargs=-1)
@site_options(required=False)
@_folder_option
@click.option("--from", "low", type=_WAVENUMBER, default=650, show_default=True, help="The first wavenumber.")
@click.option("--to", "high", type=_WAVENUMBER, default=4500, show_default=True, help="The last wavenumber.")
@click.option("--replace", is_flag=True, help="Fetch a gas again, and overwrite its GAS.par.")
@click.option("--server", default=HITRAN, show_default=True, metavar="URL", help="HITRAN, or a mirror of it.")
def fetch(
    gases: tuple[str, ...],
    site: SiteSettings | None,
    folder: Path | None,
    low: float,
    high: float,
    replace: bool,
    server: str,
) -> None:
    """Get HITRAN's lines for GASES, given by formula. By default: those of ordinary air, and the site's own."""
    if not low < high:
        raise click.UsageError("--from must be less than --to.")
    if not server.startswith(("http://", "https://")):
        raise click.UsageError("--server must start with https:// or http://.")
    if unknown := [name for name in gases if molecule_named(name) is None]:
        raise click.UsageError(
            f"HITRAN has no lines for {', '.join(unknown)}; add a reference spectrum instead. "
            f"It has {', '.join(molecule_names().values())}."
        )
    folder = _folder(site, folder)
    present = survey_library(folder)[0].gases if folder.is_dir() else {}
    # Lines would displace a reference spectrum, so they are fetched for such a gas only when it is named.
    wanted = gases or [
        name for name in (*USUAL_PPM, *(site.gases if site else ())) if not _is_measured(present.get(name))
    ]
    molecules = list(dict.fromkeys(filter(None, map(molecule_named, wanted))))
    with progress_bars() as progress:
        for done, molecule in enumerate(molecules):
            progress("Fetching", done, len(molecules))
            name = molecule_names()[molecule]
            path, held = folder / f"{name}.par", present.get(name)
            holder = held.source if isinstance(held, LineList) else path.name if path.exists() else None
            if holder and not (replace and holder == path.name):
                mend = "Use --replace" if holder == path.name else "Remove that"
                click.echo(f"{name}: kept {holder}. {mend} to fetch it again.")
                continue
            content = fetch_lines(server, molecule, (low, high))
            replace_file(path, content)
            click.echo(f"{name}: {len(content.splitlines())} lines in {path}")
    click.echo("HITRAN asks to be cited in work that uses its lines.")


def _is_measured(gas: Gas | None) -> bool:
    return gas is not None and not isinstance(gas, LineList)
