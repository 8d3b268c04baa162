"""Files that last: written so that a power cut leaves the old content or the new, and JSON that bears its version."""

import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from opftird.errors import NewerFormatError, UnreadableError

Content = TypeVar("Content")


def replace_file(path: Path, content: bytes, *, sync: bool = True) -> None:
    """Replace a file atomically. Without `sync` readers still never see half of it, but a power cut may lose it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError:
        temporary.unlink(missing_ok=True)
        raise
    if sync:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def refuse_newer(place: object, found: int, known: int) -> None:
    if found > known:
        raise NewerFormatError(f"{place}: written by a newer opftird (format {found}, not {known}). Upgrade this one.")


def document_text(version: int, content: Mapping[str, Any], indent: int | None = None) -> str:
    return json.dumps({"version": version, **content}, indent=indent)


def parse_document(
    text: str | bytes, version: int, parse: Callable[[Any], Content], place: object, mend: str
) -> Content:
    """What `parse` makes of versioned JSON. `mend` says what to do about a damaged document."""
    try:
        document = json.loads(text)
        refuse_newer(place, document["version"], version)
        return parse(document)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = str(error).partition("\n")[0]
        raise UnreadableError(f"{place}: it is damaged, and cannot be read ({cause}). {mend}") from None


def read_document(path: Path, version: int, parse: Callable[[Any], Content], mend: str) -> Content | None:
    """As `parse_document`, or `None` if there is no such file."""
    try:
        return parse_document(path.read_bytes(), version, parse, path, mend)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise UnreadableError(f"{path}: cannot be read ({error.strerror}). {mend}") from None


def write_document(path: Path, version: int, content: Mapping[str, Any], *, even_if_full: bool = False) -> None:
    try:
        replace_file(path, f"{document_text(version, content, indent=1)}\n".encode())
    except OSError:
        if not (even_if_full and overwrite_text(path, document_text(version, content).encode())):
            raise


def overwrite_text(path: Path, content: bytes) -> bool:
    """Where a full disk allows no new file, write into the room that the old one has. False if that is too little."""
    with suppress(OSError), path.open("r+b", buffering=0) as file:
        held = os.fstat(file.fileno())
        fits = len(content) <= max(held.st_size, 512 * held.st_blocks)
        return fits and file.write(content.ljust(held.st_size)) >= len(content)
    return False


def read_dataclass(path: Path, version: int, kind: type[Content]) -> Content:
    """A document whose keys are the fields of `kind`. Where there is no file, all have their defaults."""
    from pydantic import TypeAdapter  # `status` has no time to load it.

    mend = "Restore it from a backup, or move it away to start anew."
    return read_document(path, version, TypeAdapter(kind).validate_python, mend) or kind()


def write_dataclass(path: Path, version: int, value: object) -> None:
    from pydantic import TypeAdapter

    write_document(path, version, TypeAdapter(type(value)).dump_python(value, mode="json"))
