"""The small, versioned JSON files that lie beside a ledger."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from opftird.errors import OpftirdError

Content = TypeVar("Content")


def read_document(path: Path, version: int, parse: Callable[[Any], Content], mend: str) -> Content | None:
    """What `parse` makes of the file, or `None` if there is none. `mend` says what to do about a damaged one."""
    try:
        document = json.loads(path.read_bytes())
        if document["version"] > version:
            raise OpftirdError(f"{path}: written by a newer opftird. Upgrade this one.")
        return parse(document)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise OpftirdError(f"{path}: cannot be read ({error}). {mend}") from None
