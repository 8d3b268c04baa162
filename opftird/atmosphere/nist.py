"""Getting a spectrum of NIST's Quantitative Infrared Database (Chu et al. 1999) from the Chemistry WebBook.

The WebBook has no interface for programs. Its catalog links to a page for each spectrum, and that page to the file.
"""

import html
import re
import time
from dataclasses import dataclass

from opftird.atmosphere.fetch import download
from opftird.atmosphere.references import ReferenceFacts, read_reference
from opftird.errors import CalibrationError, OpftirdError
from opftird.species import find_species, fold

WEBBOOK = "https://webbook.nist.gov"

_PAUSE_S = 1.0
"""Before each request for a spectrum or its page, since the WebBook turns away those who ask too fast."""
_TOO_FAST = "NIST limits the rate of requests. Try again in a few minutes"
_NAME_CELL = re.compile(r"<t[dh][^>]*\browspan[^>]*>(.*?)</t[dh]>", re.IGNORECASE | re.DOTALL)
_PAGE_LINK = re.compile(r"cbook\.cgi\?(ID=C?([\d-]+)&[^#\"'\s]*QUANT-IR[^#\"'\s]*)[^>]*>\s*(\d*\.?\d+)")
_FILE_LINK = re.compile(r"cbook\.cgi\?(JCAMP=[\w&=]*Type=IR\b[\w&=]*)")


@dataclass(frozen=True)
class Entry:
    """One spectrum in the catalog."""

    name: str
    cas: str
    resolution_wavenumber: float
    page_query: str


def read_catalog(server: str, gas: str) -> list[Entry]:
    """Every spectrum on offer. `gas` only starts the message of a fault."""
    page = html.unescape(_ask(f"{server.rstrip('/')}/chemistry/quant-ir/", gas))
    entries, name = [], ""
    for row in re.split(r"<tr\b", page, flags=re.IGNORECASE):
        # A gas has one row for each apodization, and its name spans them.
        if cell := _NAME_CELL.search(row):
            name = re.sub(r"<[^>]*>", "", cell[1]).strip()
        entries += [Entry(name, cas, float(resolution), query) for query, cas, resolution in _PAGE_LINK.findall(row)]
    if not entries:
        raise CalibrationError(
            f"{gas}: the server's page is not NIST's list of quantitative spectra. A proxy may stand in the way, or "
            "the page has changed. Get the JCAMP-DX file with a browser, and put it into the library."
        )
    return entries


def finest_entry(catalog: list[Entry], gas: str) -> Entry | None:
    """Of equally fine spectra the first, which is the one without apodization."""
    species = find_species(gas)
    key = fold(species.cas if species else gas)
    own = [entry for entry in catalog if key in (fold(entry.cas), fold(entry.name))]
    return min(own, key=lambda entry: entry.resolution_wavenumber, default=None)


def fetch_spectrum(server: str, entry: Entry, gas: str) -> bytes:
    """A whole JCAMP-DX file that states its units and the right CAS number, or `CalibrationError`."""
    script = f"{server.rstrip('/')}/cgi/cbook.cgi"
    time.sleep(_PAUSE_S)
    link = _FILE_LINK.search(html.unescape(_ask(f"{script}?{entry.page_query}", gas)))
    if not link:
        raise CalibrationError(f"{gas}: NIST's page links to no JCAMP-DX file. Get the file with a browser.")
    time.sleep(_PAUSE_S)
    content = _ask(f"{script}?{link[1]}", gas).encode("latin-1")
    try:
        _, cas = read_reference(content, "the reply", ReferenceFacts())
    except OpftirdError as error:
        raise CalibrationError(
            f"{gas}: NIST's reply is no whole quantitative spectrum; it starts {content[:40].decode('latin-1')!r}. "
            "Try again, or get the file with a browser."
        ) from error
    # A file that is cut within its last number still has all its points.
    if b"##END" not in content[-200:].upper():
        raise CalibrationError(f"{gas}: the reply was cut short. Try again.")
    if fold(cas) != fold(entry.cas):
        raise CalibrationError(f"{gas}: the server sent a spectrum of another gas ({cas}). Check --nist-server.")
    return content


def _ask(url: str, gas: str) -> str:
    text = download(url, gas, _TOO_FAST)
    if text.startswith("##TITLE=Rate limit"):
        raise CalibrationError(f"{gas}: {_TOO_FAST}.")
    return text
