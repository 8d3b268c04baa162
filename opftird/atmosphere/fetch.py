"""Getting a molecule's lines from HITRAN's web interface as HAPI does, and making sure that all are there."""

import http.client
import urllib.error
import urllib.request

from opftird.atmosphere.gases import Range
from opftird.atmosphere.hitran import RECORD_LENGTH, read_lines
from opftird.atmosphere.molecules import isotopologue_ids, molecule_names
from opftird.errors import CalibrationError
from opftird.species import same_gas

HITRAN = "https://hitran.org"

_TIMEOUT_S = 120
_MOST_BYTES = 400 * 2**20
_ROUNDING_WAVENUMBER = 1e-5


def molecule_named(name: str) -> int | None:
    """HITRAN's number for a gas, by any of its names."""
    return next((number for number, known in molecule_names().items() if same_gas(known, name)), None)


def fetch_lines(server: str, molecule: int, span: Range) -> bytes | None:
    """A whole `.par` file with every isotopologue, `None` if the range has no lines, or `CalibrationError`."""
    name = molecule_names()[molecule]
    records = _records(server, molecule, span)
    if not records:
        return None
    text = "\n".join(records) + "\n"
    found = read_lines(text, f"{name} from the server")
    low, high = found[0].wavenumber[[0, -1]].tolist()
    outside = low < span[0] - _ROUNDING_WAVENUMBER or high > span[1] + _ROUNDING_WAVENUMBER
    if [lines.molecule for lines in found] != [molecule] or outside:
        raise CalibrationError(f"{name}: the server sent lines of another gas or range. Check --server.")
    # A reply that states no length can end at a record's end and look whole. So ask for what follows its last line.
    if set(_records(server, molecule, (max(high - _ROUNDING_WAVENUMBER, span[0]), span[1]))) - set(records):
        raise CalibrationError(f"{name}: the reply stopped at {high:g} cm-1, before the last line. Try again.")
    return text.encode("ascii", "replace")


def _records(server: str, molecule: int, span: Range) -> list[str]:
    name, ids = molecule_names()[molecule], ",".join(map(str, isotopologue_ids(molecule).values()))
    url = f"{server.rstrip('/')}/lbl/api?iso_ids_list={ids}&numin={span[0]:.6f}&numax={span[1]:.6f}"
    text = download(url, name, "HITRAN's daily quota is spent. Try again tomorrow")
    records = [record for record in text.splitlines() if record]
    if records and len(records[0]) != RECORD_LENGTH:
        raise CalibrationError(
            f"{name}: the reply is no line list; it starts {records[0][:60]!r}. A proxy may stand in the way."
        )
    if any(len(record) != RECORD_LENGTH for record in records):
        raise CalibrationError(f"{name}: the reply was cut short within a line. Try again.")
    return records


def download(url: str, name: str, when_refused: str) -> str:
    """A whole reply with one character for each byte. It is empty where the server has no such page."""
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as reply:
            content, announced = reply.read(_MOST_BYTES + 1), reply.headers.get("Content-Length", "")
    except urllib.error.HTTPError as error:
        if error.code == http.HTTPStatus.NOT_FOUND:
            return ""
        spent = error.code in (http.HTTPStatus.FORBIDDEN, http.HTTPStatus.TOO_MANY_REQUESTS)
        cause = when_refused if spent else "Try again later"
        raise CalibrationError(f"{name}: the server answered {error.code}. {cause}.") from error
    except http.client.IncompleteRead as error:
        raise CalibrationError(f"{name}: the reply was cut short. Try again.") from error
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise CalibrationError(
            f"{name}: the server cannot be reached ({getattr(error, 'reason', error)}). "
            "Check the network, or fetch on another computer and copy the files."
        ) from error
    if len(content) > _MOST_BYTES:
        raise CalibrationError(f"{name}: the reply is over {_MOST_BYTES >> 20} MB. Ask for a narrower range.")
    if announced.isdigit() and len(content) < int(announced):
        raise CalibrationError(f"{name}: the reply was cut short, at {len(content)} of {announced} bytes. Try again.")
    return str(content.decode("latin-1"))
