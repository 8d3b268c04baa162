"""What `realign` and `maintenance` ask of the daemon. They write small files, so the ledger keeps its one writer."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from opftird.durable import read_document, write_document
from opftird.errors import OpftirdError
from opftird.visits import VISITS, Visit, read_visits

REALIGN = "realign.json"
VERSION = 1


@contextmanager
def used_directory(directory: Path) -> Iterator[None]:
    """Write into the daemon's directory, and leave it so that the daemon's own user can read what was written."""
    umask = os.umask(0o022)
    try:
        yield
    except PermissionError:
        raise OpftirdError(f"{directory}: not yours to write. Run this as the daemon's user, or with sudo.") from None
    except OSError as error:
        raise OpftirdError(f"{directory}: {error.strerror}. Make room or mend the disk, and run this again.") from None
    finally:
        os.umask(umask)


def request_realignment(directory: Path, now: datetime) -> None:
    write_document(directory / REALIGN, VERSION, {"requested_utc": now.isoformat()}, even_if_full=True)


def _read_realignment(directory: Path) -> str | None:
    mend = "Run `opftird realign` again."
    return read_document(directory / REALIGN, VERSION, lambda request: str(request["requested_utc"]), mend)


class Requests:
    """The daemon's view of both files. One that cannot be read leaves things as they were, with a fault."""

    def __init__(self, directory: Path) -> None:
        self.visits: list[Visit] = []
        self.realignment: str | None = None
        self.faults: dict[str, str] = {}
        self._directory = directory
        self._paths = {name: directory / name for name in (VISITS, REALIGN)}
        self._stamps: dict[str, object] = {}

    def refresh(self) -> None:
        for name, path in self._paths.items():
            stamp = _stamp(path)
            if stamp != self._stamps.get(name):
                self._stamps[name] = stamp
                self._read(name)

    def _read(self, name: str) -> None:
        self.faults.pop(name, None)
        try:
            if name == VISITS:
                self.visits = read_visits(self._directory)
            else:
                self.realignment = _read_realignment(self._directory)
        except OpftirdError as error:
            self.faults[name] = str(error)


def _stamp(path: Path) -> object:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_ino, stat.st_ctime_ns, stat.st_size
