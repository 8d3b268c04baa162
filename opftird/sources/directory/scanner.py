"""Finding new files: by listing the folder now and then, and by the kernel's events in between."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from opftird.sources.delivery import Stamp
from opftird.sources.directory.listing import Folder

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
        listening = self._observer is None or all(emitter.is_alive() for emitter in self._observer.emitters)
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
