"""Dataclasses kept as JSON files that carry a version."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter

from opftird.durable import replace_file
from opftird.errors import UnreadableError

Stored = TypeVar("Stored")


def read_stored(path: Path, kind: type[Stored], version: int) -> Stored:
    """What the file holds, or an empty `kind` if there is no file."""
    try:
        content = json.loads(path.read_bytes())
        if content["version"] > version:
            raise UnreadableError(
                f"{path}: written by a newer opftird (version {content['version']} of the format; this one knows "
                f"{version}). Update opftird."
            )
        return TypeAdapter(kind).validate_python(content)
    except FileNotFoundError:
        return kind()
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise UnreadableError(f"{path}: damaged. Restore it from a backup, or move it away to start anew.") from error


def write_stored(path: Path, value: object, version: int) -> None:
    content = {"version": version, **TypeAdapter(type(value)).dump_python(value, mode="json")}
    replace_file(path, json.dumps(content, indent=1).encode() + b"\n")
