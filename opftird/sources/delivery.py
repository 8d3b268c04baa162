"""What every source hands to the daemon, and the protocol that it meets."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo

from opftird.measurement import Measurement
from opftird.quarantine import UNGUARDED, Quarantine
from opftird.record import Record
from opftird.screening.settings import ScreeningSettings
from opftird.spectra.settings import InstrumentSettings


class Stamp(NamedTuple):
    """One state of one file in a folder. A file with a known stamp need not be read again."""

    name: str
    size: int
    mtime_ns: int


class Item(NamedTuple):
    """A measurement with its time set, or the rejected record of a file that could not be read."""

    key: str
    """Its identity. The ledger holds at most one record for a key, so delivering twice is harmless."""
    value: Measurement | Record


@dataclass(frozen=True)
class Delivery:
    """One file from a folder, or one polled scan that is already safe on disk."""

    name: str
    """Its path below the source's folder."""
    content: bytes
    """The bytes to archive, from which the same measurements can be read again."""
    mtime_ns: int
    items: tuple[Item, ...]
    stamp: Stamp | None = None
    """For the ledger to remember, where the source could meet the file again."""

    @property
    def written_ns(self) -> int | None:
        """When its measurement was written, if it holds only one."""
        return self.mtime_ns if len(self.items) == 1 else None


@dataclass(frozen=True)
class Health:
    backlog: int = 0
    """Files or scans that are known and not yet done."""
    fault: str | None = None
    """Why nothing can arrive now, for the no-data alarm."""
    suspicion: str | None = None
    """What may be wrong. It raises no alarm, but is named as the cause if no data come."""
    exhausted: bool = False
    """Under `once`: all that was there has been delivered."""


@dataclass(frozen=True)
class SourceContext:
    """What a source needs from the rest of the site."""

    timezone: ZoneInfo
    instrument: InstrumentSettings
    screening: ScreeningSettings
    spool: Path
    """A folder on the local disk, for scans that cannot be read again."""
    known_stamps: Callable[[], Iterable[tuple[str, int, int]]]
    """The ledger's stamps. Called only while the source is being opened, on the caller's thread."""
    once: bool = False
    quarantine: Quarantine = UNGUARDED
    """For reading files that others wrote."""


class Source(Protocol):
    """All that can hang runs on the source's own thread, so none of these calls blocks for long."""

    def take(self, timeout_s: float) -> Delivery | None:
        """The next delivery, oldest first."""

    def done(self, delivery: Delivery) -> None:
        """Its records are in the ledger. What is never called done is delivered again after a restart."""

    def health(self) -> Health: ...

    def close(self) -> None: ...
