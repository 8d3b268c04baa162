"""Any file that opftird reads, known by its content and never by its name."""

import os
import re
from pathlib import Path

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats import omnic, scan
from opftird.formats.contents import MAX_FILE_BYTES, MAX_TEXT_BYTES, FileContents, check_limit
from opftird.formats.jcamp import is_jcamp, read_jcamp
from opftird.formats.midcol import is_midcol, read_midcol
from opftird.formats.spc import is_spc, read_spc
from opftird.formats.table import split_lines
from opftird.formats.text_encoding import decode, encoding_of
from opftird.formats.text_spectrum import read_text

_OPUS_MAGIC = b"\n\n\xfe\xfe"
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet's workbook. Unpack it, or save the sheet as CSV.",
    b"\x1f\x8b": "a gzip archive. Unpack it first.",
    b"Spectral Exte File": "a Thermo OMNIC series or map. Split it into .spa files.",
    b"PEPE": "a PerkinElmer file. Export it as GRAMS SPC or JCAMP-DX.",
}
# These have no published signature, so a name explains a refusal. It never causes one.
_MAKERS = {".spe": "Gasmet", **dict.fromkeys((".a2r", ".bsp", ".dmd", ".dms", ".dmt", ".drd", ".seq"), "Agilent")}


def read_file(path: Path | str) -> FileContents:
    """Read a file as `read_bytes` does, with its size checked first."""
    path = Path(path)
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            check_limit(size, MAX_FILE_BYTES, "bytes")
        except UnreadableError as error:
            raise UnreadableError(f"{path.name}: {error}") from None
        # A pipe has no size.
        return read_bytes(file.read(size or MAX_TEXT_BYTES + 1), path.name)


def read_bytes(content: bytes, name: str) -> FileContents:
    """The measurements in a file's bytes: at least one. `name` becomes their source, and starts every message.

    Raises `TruncatedError` where more bytes could make the file whole, and `UnreadableError` where they could not.
    """
    try:
        check_limit(len(content), MAX_FILE_BYTES, "bytes")
        return _read(content, name)
    except UnreadableError as error:
        maker = None if isinstance(error, TruncatedError) else _MAKERS.get(Path(name).suffix.lower())
        cause = f"by its name it is a file of {maker}'s software. Export it as GRAMS SPC, JCAMP-DX or text."
        raise type(error)(f"{name}: {cause if maker else error}") from error.__cause__


def _read(content: bytes, name: str) -> FileContents:
    if content.startswith(scan.MAGIC):
        return scan.read_scan(content, name)
    if content.startswith(_OPUS_MAGIC):
        from opftird.formats.opus import read_opus

        return read_opus(content, name)
    if content.startswith(omnic.MAGIC):
        return omnic.read_omnic(content, name)
    if is_midcol(content):
        return read_midcol(content, name)
    for magic, what in _FOREIGN.items():
        if content.startswith(magic):
            raise UnreadableError(f"it is {what}")
    if is_spc(content):
        return read_spc(content, name)
    if not any(content[:4096]):
        raise TruncatedError(f"it {'starts with zeros only' if content else 'is empty'}, so it was not written yet.")
    if len(content) < 32:
        raise TruncatedError(f"it has only {len(content)} bytes, too few for a measurement. Copy it again.")
    if _CONTROL_CHARACTERS.search(decode(content[:4096], encoding_of(content)).rstrip("\0")):
        raise UnreadableError(_not_a_measurement(content, name))
    return _read_text(content, name)


def _read_text(content: bytes, name: str) -> FileContents:
    check_limit(len(content), MAX_TEXT_BYTES, "bytes of text")
    text = decode(content)
    if is_jcamp(text):
        return read_jcamp(split_lines(text.rstrip("\0")), name)
    if text.endswith("\0\0"):
        raise TruncatedError("its text ends in zeros, so it was not written to its end. Copy it again.")
    return read_text(split_lines(text.rstrip("\0")), name)


def _not_a_measurement(content: bytes, name: str) -> str:
    if name.lower().endswith(".spc"):
        return f'not a GRAMS file (version byte 0x{content[1]:02X}). Shimadzu also uses ".spc"; export it as JCAMP-DX.'
    hint = ' Agilent uses ".dat" for images.' if name.lower().endswith(".dat") else ""
    return (
        f"not a GRAMS SPC, OPUS, OMNIC, JCAMP-DX, MIDCOL or text file.{hint} "
        "If it is a measurement, export it as one of these."
    )
