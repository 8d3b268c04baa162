"""Which files in a folder are measurements, and in what order they were taken."""

import fnmatch
import os
import re
import sqlite3
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from opftird.errors import UnreadableError
from opftird.formats.dates import time_in_name
from opftird.formats.read import read_bytes
from opftird.progress import Progress, silent
from opftird.sources.delivery import Stamp
from opftird.sources.directory.settings import DirectorySettings
from opftird.sources.files import read_content
from opftird.sources.timing import Timing, choose_time

TEMPORARY = (".*", "~*", "*~", "*.tmp", "*.temp", "*.part", "*.partial", "*.filepart", "*.crdownload", "*.lock")
BYSTANDERS = ("thumbs.db", "desktop.ini", "$recycle.bin", "system volume information", "lost+found", "*.labels.csv")


def unicode_name(name: str) -> str:
    """A file's name as valid Unicode, with any bytes of another encoding written as escapes."""
    return name if name.isascii() else os.fsencode(name).decode("utf-8", "backslashreplace")


class Folder:
    """A source folder as the settings see it. Names are paths below its root, as the system spells them."""

    def __init__(self, settings: DirectorySettings, output: Path | None = None) -> None:
        self.root = settings.path
        self._subfolders = settings.subfolders
        self._wanted = _matcher(settings.pattern)
        self._ignored = _matcher((*TEMPORARY, *BYSTANDERS, *settings.ignore))
        # An output directory inside the source folder would feed the daemon its own archive.
        self._output = os.path.relpath(output, self.root) + "/" if output else "\0"

    def stamps(self, on_error: Callable[[OSError], None] | None = None, below: str = "") -> Iterator[Stamp]:
        """Every file of interest. A subfolder that cannot be listed goes to `on_error`, or else raises."""
        with os.scandir(self.root / below) as entries:
            for entry in entries:
                name = below + entry.name
                if self._ignored(entry.name):
                    continue
                try:
                    if entry.is_file():
                        if self._wanted(entry.name):
                            status = entry.stat()
                            yield Stamp(name, status.st_size, status.st_mtime_ns)
                    elif self._subfolders and entry.is_dir(follow_symlinks=False) and f"{name}/" != self._output:
                        yield from self.stamps(on_error, f"{name}/")
                except FileNotFoundError:
                    continue
                except OSError as error:
                    if on_error is None:
                        raise
                    on_error(error)

    def covers(self, name: str) -> bool:
        """Whether a listing would hold a file of this name."""
        parts = name.split("/")
        if name.startswith(self._output) or (len(parts) > 1 and not self._subfolders):
            return False
        return bool(self._wanted(parts[-1])) and not any(map(self._ignored, parts))

    def stamp(self, name: str) -> Stamp | None:
        """A file's stamp now; `None` if it is gone, or is no regular file."""
        try:
            status = (self.root / name).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Stamp(name, status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None

    def taken_at(self, stamp: Stamp, timing: Timing) -> float:
        """When a file was measured, as a POSIX time to sort by. It is opened only if its name does not say."""
        named = time_in_name(stamp.name) if timing.choice in ("auto", "name") else None
        header = None
        if named is None and timing.choice in ("auto", "header"):
            with suppress(OSError, UnreadableError):
                contents = read_bytes(read_content(self.root / stamp.name, stamp.size), stamp.name)
                header = next((scan.time_utc or scan.header_time for scan in contents.measurements), None)
        time, origin, _ = choose_time(named, header, stamp.mtime_ns, timing)
        # A GRAMS header has no seconds. At the end of its minute, a renamed copy comes after its original.
        return time.timestamp() + (59.999 if origin == "header" else 0)

    def in_time_order(self, timing: Timing, progress: Progress = silent) -> Iterator[tuple[float, Stamp]]:
        """Every file with its `taken_at`, in the order in which the daemon works off a backlog."""
        # SQLite sorts a temporary table on disk, so a year of names costs no more memory than a day's.
        with closing(sqlite3.connect("")) as table:
            table.executescript("PRAGMA cache_size = -500; CREATE TABLE files (taken_at, mtime_ns, name, size)")
            total = 0
            for total, stamp in enumerate(self.stamps(), 1):
                mtime_ns = max(-(2**63), min(stamp.mtime_ns, 2**63 - 1))
                row = (self.taken_at(stamp, timing), mtime_ns, os.fsencode(stamp.name), stamp.size)
                table.execute("INSERT INTO files VALUES (?, ?, ?, ?)", row)
                if total % 1000 == 0:
                    progress("Listing files", total, 0)
            progress("Listing files", total, total)
            rows = table.execute("SELECT * FROM files ORDER BY 1, 2, 3")
            for done, (taken_at, mtime_ns, name, size) in enumerate(rows):
                progress("Files", done, total)
                yield taken_at, Stamp(os.fsdecode(name), size, mtime_ns)


def _matcher(patterns: tuple[str, ...]) -> Callable[[str], re.Match[str] | None]:
    return re.compile("|".join(map(fnmatch.translate, patterns)), re.IGNORECASE).match
