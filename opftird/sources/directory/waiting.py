"""The files that have been seen and not yet delivered: those that may still change, and those that are ready."""

import heapq
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass

from opftird.sources.delivery import Stamp
from opftird.sources.directory.listing import printable


@dataclass(slots=True)
class Sighting:
    stamp: Stamp
    first_seen_at: float
    changed_at: float
    taken_at: float | None = None


class Waiting:
    """Shared by the scanner, which adds to it, and the reader. Times are monotonic."""

    def __init__(self, known: Iterable[tuple[str, int, int]]) -> None:
        # Hashes in place of names keep years of files in a few megabytes.
        self._known = {hash(tuple(stamp)) for stamp in known}
        self._sightings: dict[str, Sighting] = {}
        self._looks: list[tuple[float, str]] = []
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._sightings)

    def add(self, stamp: Stamp) -> None:
        """Note a file, unless it has been delivered as it is now."""
        if hash((printable(stamp.name), stamp.size, stamp.mtime_ns)) in self._known:
            return
        with self._lock:
            now = time.monotonic()
            if sighting := self._sightings.get(stamp.name):
                if sighting.stamp != stamp:
                    sighting.stamp, sighting.changed_at = stamp, now
            else:
                self._sightings[stamp.name] = Sighting(stamp, now, now)
                heapq.heappush(self._looks, (now, stamp.name))

    def due(self) -> list[Sighting]:
        """The files whose next look has come. Each must then get `look_again` or `remove`."""
        now, found = time.monotonic(), []
        with self._lock:
            while self._looks and self._looks[0][0] <= now:
                found.append(self._sightings[heapq.heappop(self._looks)[1]])
        return found

    def look_again(self, sighting: Sighting, at: float) -> None:
        with self._lock:
            heapq.heappush(self._looks, (at, sighting.stamp.name))

    def remove(self, sighting: Sighting, delivered: Stamp | None = None) -> None:
        with self._lock:
            if delivered:
                self._known.add(hash(tuple(delivered)))
            del self._sightings[sighting.stamp.name]
