"""`opftird library`."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.fetch import HITRAN
from opftird.atmosphere.filling import Filler
from opftird.atmosphere.gases import Gas, LineList, Range, ReferenceSpectra
from opftird.atmosphere.library import Library, survey_library
from opftird.atmosphere.nist import WEBBOOK
from opftird.cli.options import NEW_FOLDER, json_option, site_options
from opftird.cli.printing import print_json, print_table, progress_bars
from opftird.errors import CalibrationError
from opftird.species import listed_as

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
        print_json({"gases": gases, "unused": unused, "warnings": library.warnings, "faults": faults})
    else:
        rows = [(g["name"], g["source"], g["holds"], _spans([g["range"]]), _spans(g["gaps"])) for g in gases]
        print_table(str(library.folder), ("gas", "source", "holds", "range, cm-1", "gaps"), rows)
        for gas in library.unused:
            better = "a measured spectrum" if isinstance(gas, LineList) else "lines"
            click.echo(f"{gas.source} is not used, since its gas has {better} too.")
        for warning in library.warnings:
            click.echo(warning)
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
@click.option("--replace", is_flag=True, help="Fetch a gas again, and overwrite its GAS.par or GAS.jdx.")
@click.option("--server", default=HITRAN, show_default=True, metavar="URL", help="HITRAN, or a mirror of it.")
@click.option("--nist-server", default=WEBBOOK, show_default=True, metavar="URL", help="NIST's WebBook, or a mirror.")
def fetch(
    gases: tuple[str, ...],
    site: SiteSettings | None,
    folder: Path | None,
    low: float,
    high: float,
    replace: bool,
    server: str,
    nist_server: str,
) -> None:
    """Get HITRAN's lines or NIST's spectrum for GASES, given by name, formula or CAS number.

    By default: the gases of ordinary air, and the site's own.
    """
    if not low < high:
        raise click.UsageError("--from must be less than --to.")
    for flag, address in (("--server", server), ("--nist-server", nist_server)):
        if not address.startswith(("http://", "https://")):
            raise click.UsageError(f"{flag} must start with https:// or http://.")
    folder = _folder(site, folder)
    library = survey_library(folder)[0] if folder.is_dir() else Library(folder, {}, "")
    filler = Filler(library, server, nist_server, (low, high), replace)
    needed = gases or (*(site.gases if site else ()), "H2O")
    names = gases or (*USUAL_PPM, *needed)
    wanted = list(dict.fromkeys(listed_as(name, needed) or name for name in names))
    faults = []
    with progress_bars() as progress:
        for done, name in enumerate(wanted):
            progress("Fetching", done, len(wanted))
            try:
                click.echo(_fetch_one(filler, name, named=bool(gases), needed=name in needed))
            except CalibrationError as error:
                faults.append(str(error))
    click.echo("HITRAN and NIST ask to be cited in work that uses their data.")
    if faults:
        raise CalibrationError("\n".join(faults))


def _fetch_one(filler: Filler, name: str, named: bool, needed: bool) -> str:
    # Lines would displace a reference spectrum, so they are fetched for such a gas only when it is named.
    if not named and isinstance(held := filler.library.find(name), ReferenceSpectra):
        return f"{name}: kept {held.source}."
    if needed:
        return filler.fill(name)
    return filler.lines(name) or f"{name}: left out, since {filler.why_no_lines(name)}."
