"""The demo's folder, which it may fill again without ever removing what someone else put there."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from opftird.errors import OpftirdError
from opftird.records.ledger import exclusive

MARKER = "made-by-opftird-demo.txt"
_HEADING = "The next `opftird demo` in this folder replaces these, with all that they hold:"


@contextmanager
def demo_folder(folder: Path) -> Iterator[None]:
    """Clear what an earlier demo made, and afterwards note what this one made, even if it was interrupted."""
    folder.mkdir(parents=True, exist_ok=True)
    with exclusive(folder):
        _clear(folder)
        try:
            yield
        finally:
            names = sorted(path.name for path in folder.iterdir() if path.name != MARKER)
            (folder / MARKER).write_text("\n".join([_HEADING, *names, ""]), encoding="utf-8", errors="replace")


def _clear(folder: Path) -> None:
    held = sorted(folder.iterdir())
    marker = folder / MARKER
    made = marker.read_text(encoding="utf-8", errors="replace").splitlines() if marker.is_file() else []
    if foreign := [path.name for path in held if path.name not in (*made, MARKER)]:
        raise OpftirdError(
            f"{folder}: it holds {foreign[0]}, which the demo did not make, so nothing was changed. "
            "Name a new or empty folder: opftird demo DIR"
        )
    if (folder / "output").is_dir():
        try:
            with exclusive(folder / "output"):
                pass
        except OpftirdError:
            raise OpftirdError(
                f"{folder}: a daemon is running on this demo. Stop it, or name another folder."
            ) from None
    for path in held:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path != marker:
            path.unlink()
