"""Finding new files, by listings and the kernel's events, and holding them until they are delivered."""

import heapq
import os
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from opftird.sources.delivery import Stamp
from opftird.sources.directory.listing import Folder, unicode_name

LISTING_SHARE_OF_A_CORE = 0.01
LOOK_INTERVAL_S = 1.0
EVENTS: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileModifiedEvent,
    events.FileMovedEvent,
    events.DirCreatedEvent,
    events.DirMovedEvent,
    events.DirDeletedEvent,
    events.EventsLostEvent,
]


class Scanner(events.FileSystemEventHandler):
    """Reports stamps from a thread of its own, as any call on a share can block for minutes.

    inotify never reports another machine's writes to a share, so the listing decides and events only hasten.
    """

    def __init__(
        self, folder: Folder, found: Callable[[Stamp], None], touched: Callable[[str], None], interval_s: float
    ) -> None:
        self._folder, self._found, self._touched, self._interval_s = folder, found, touched, interval_s
        self._observer: BaseObserver | None = None
        self._watched: tuple[int, int] | None = None
        self._next_listing = 0.0
        self._stop = threading.Event()
        self.listed = threading.Event()
        """Set once the first listing has ended, well or not."""
        self.files = 0
        self.fault: str | None = None
        self.answered_at = time.monotonic()

    def start(self, once: bool) -> None:
        threading.Thread(target=self._run, args=(once,), name="folder scanner", daemon=True).start()

    def stop(self) -> None:
        self._stop.set()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        if not event.is_directory:
            self._touched(os.path.relpath(os.fsdecode(event.dest_path or event.src_path), self._folder.root))

    def on_events_lost(self, event: events.EventsLostEvent) -> None:
        self._next_listing = 0.0

    def _run(self, once: bool) -> None:
        while not self._stop.is_set():
            try:
                if not once:
                    self._keep_watching()
                if time.monotonic() >= self._next_listing:
                    self._list()
            except OSError as error:
                self._note(error)
                self._watched, self._next_listing = None, 0.0
            self.answered_at = time.monotonic()
            self.listed.set()
            if once:
                self.answered_at = float("inf")
                return
            self._stop.wait(min(LOOK_INTERVAL_S, self._interval_s))
        self._unwatch()

    def _list(self) -> None:
        started, files = time.thread_time(), 0
        errors: list[OSError] = []
        self._next_listing = float("inf")
        for stamp in self._folder.stamps(errors.append):
            self._found(stamp)
            self.answered_at = time.monotonic()
            files += 1
        self.files, self.fault = files, None
        if errors:
            self._note(errors[0])
        pause_s = max(self._interval_s, (time.thread_time() - started) / LISTING_SHARE_OF_A_CORE)
        self._next_listing = min(self._next_listing, time.monotonic() + pause_s)

    def _keep_watching(self) -> None:
        """An observer goes deaf for good, and without a sign, when its folder is made anew or mounted over."""
        status = self._folder.root.stat()
        threads = [self._observer, *self._observer.emitters] if self._observer else []
        listening = all(thread.is_alive() for thread in threads)
        if listening and self._watched == (status.st_dev, status.st_ino):
            return
        self._unwatch()
        self._watched, self._next_listing = (status.st_dev, status.st_ino), 0.0
        # Past the kernel's limit on watches, the listings still find every file.
        with suppress(OSError):
            observer = Observer()
            observer.schedule(self, str(self._folder.root), recursive=True, event_filter=EVENTS)
            observer.start()
            self._observer = observer

    def _unwatch(self) -> None:
        observer, self._observer = self._observer, None
        if observer is not None:
            with suppress(OSError):
                observer.stop()

    def _note(self, error: OSError) -> None:
        self.fault = folder_fault(error, self._folder)


def folder_fault(error: OSError, folder: Folder) -> str:
    if isinstance(error, FileNotFoundError):
        return f"the folder {folder.root} is missing. Check source.path, and that the share is mounted."
    return f"{error.filename or folder.root} cannot be read: {error.strerror}. Check the share and its permissions."


@dataclass(slots=True)
class Sighting:
    stamp: Stamp
    first_seen_at: float
    changed_at: float
    taken_at: float | None = None


class WaitingFiles:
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
        if hash((unicode_name(stamp.name), stamp.size, stamp.mtime_ns)) in self._known:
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
