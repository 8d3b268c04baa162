"""The folder source: each finished file is delivered once, oldest first."""

import heapq
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from opftird.errors import Check, TruncatedError, UnreadableError
from opftird.formats.contents import FileContents
from opftird.formats.read import read_bytes
from opftird.measurement import Measurement
from opftird.record import Record, format_time
from opftird.sources.delivery import Delivery, Health, SourceContext, Stamp
from opftird.sources.directory.listing import Folder, unicode_name
from opftird.sources.directory.scanner import Scanner, Sighting, WaitingFiles, folder_fault
from opftird.sources.directory.settings import DirectorySettings
from opftird.sources.files import deliver_contents, deliver_refusal, read_content, read_delivery
from opftird.sources.timing import Timing

HANG_S = 20.0
RECHECK_S = 0.25
GROWING_S = 3.0
ONCE_PATIENCE_S = 5.0
READ_AHEAD_FILES = 32
LARGE_FILE_BYTES = 4 << 20


class DirectorySource:
    """A scanner thread finds files, and a reader thread reads those that have stopped changing."""

    def __init__(self, settings: DirectorySettings, context: SourceContext) -> None:
        self._settings, self._once, self._quarantine = settings, context.once, context.quarantine
        self._timing = Timing(context.timezone, settings.time_from, settings.kind)
        self._folder = Folder(settings, output=context.spool.parent)
        self._waiting = WaitingFiles(context.known_stamps())
        self._in_hand = 0
        self._large_taken, self._large_done = False, threading.Event()
        self._large_done.set()
        self._ready: list[tuple[float, int, str, Sighting]] = []
        self._deliveries: queue.Queue[Delivery] = queue.Queue(READ_AHEAD_FILES)
        self._stop, self._drained = threading.Event(), threading.Event()
        self._answered_at = time.monotonic()
        self._fault: str | None = None
        self._scanner = Scanner(self._folder, self._waiting.add, self._touch, settings.scan_interval_s)
        self._scanner.start(context.once)
        self._reader = threading.Thread(target=self._run, name="folder reader", daemon=True)
        self._reader.start()

    def take(self, timeout_s: float) -> Delivery | None:
        if self._large_taken:  # Asking for the next means that it is worked off, even if no commit can be made.
            self._large_taken = False
            self._large_done.set()
        if self._deliveries.empty():
            self._drained.set()
        try:
            delivery = self._deliveries.get(timeout=timeout_s)
        except queue.Empty:
            return None
        self._in_hand += 1
        self._large_taken = _is_large(delivery)
        return delivery

    def done(self, delivery: Delivery) -> None:
        self._in_hand -= 1

    def health(self) -> Health:
        # In this order, since a file joins the deliveries before it leaves the waiting.
        listed = self._scanner.listed.is_set()
        backlog = len(self._waiting) + self._deliveries.qsize()
        silent_s = time.monotonic() - min(self._answered_at, self._scanner.answered_at)
        hung = f"the folder {self._folder.root} does not answer. Check the share and the network."
        empty = listed and self._scanner.files == 0
        return Health(
            backlog=backlog + self._in_hand,
            fault=hung if silent_s > HANG_S else self._scanner.fault or self._fault,
            suspicion=f"the folder {self._folder.root} is empty. Check that the share is mounted." if empty else None,
            exhausted=self._once and ((listed and backlog == 0) or silent_s > HANG_S),
        )

    def close(self) -> None:
        self._stop.set()
        self._scanner.stop()

    def _touch(self, name: str) -> None:
        with suppress(OSError):  # The next listing meets the same fault, and reports it.
            if self._folder.covers(name) and (stamp := self._folder.stamp(name)):
                self._waiting.add(stamp)

    def _run(self) -> None:
        while not self._stop.is_set():
            self._answered_at = time.monotonic()
            # Until the first listing is whole, a file could jump the queue.
            if self._scanner.listed.wait(0.2):
                self._sort_in_new_files()
                if self._ready:
                    self._attempt(heapq.heappop(self._ready)[-1])
                else:
                    self._stop.wait(0.05 if len(self._waiting) else 0.25)

    def _sort_in_new_files(self) -> None:
        for sighting in self._waiting.due():
            stamp = sighting.stamp
            sighting.taken_at = sighting.taken_at or self._folder.taken_at(stamp, self._timing)
            heapq.heappush(self._ready, (sighting.taken_at, stamp.mtime_ns, stamp.name, sighting))
            self._answered_at = time.monotonic()

    def _attempt(self, sighting: Sighting) -> None:
        # Only one large file is in memory at a time.
        while not self._large_done.wait(0.25) and not self._stop.is_set():
            self._answered_at = time.monotonic()
        # The oldest file is waited for, so that a burst of files keeps its order.
        settle_s = self._settings.settle_s
        for _ in range(2):
            self._pause(min(sighting.changed_at, sighting.first_seen_at + settle_s) + settle_s - time.monotonic())
        try:
            stamp = self._folder.stamp(sighting.stamp.name)
            delivery = self._read_if_finished(sighting, stamp) if stamp else None
            self._fault = None
        except OSError as error:
            self._fault = folder_fault(error, self._folder)
            stamp = delivery = None
        if delivery:
            self._hand_over(delivery)
            self._waiting.remove(sighting, delivery.stamp)
            self._touch(sighting.stamp.name)  # Any event since it was read found it waiting, and was dropped.
        elif stamp:
            self._waiting.look_again(sighting, time.monotonic() + RECHECK_S)
        else:
            self._waiting.remove(sighting)

    def _read_if_finished(self, sighting: Sighting, stamp: Stamp) -> Delivery | None:
        self._waiting.add(stamp)
        now = time.monotonic()
        settled = now - sighting.changed_at >= self._settings.settle_s
        if not settled and now - sighting.first_seen_at < GROWING_S:
            return None
        name, content, grows = unicode_name(stamp.name), b"", False
        try:
            content = read_content(self._folder.root / stamp.name, stamp.size)
            contents = self._quarantine.run("read", name, lambda: _read(content, name))
        except PermissionError:
            cause = f"{name}: permission denied. Let the daemon's user read it; it then gets its record."
            # Without a stamp it is tried again, as a change of permission leaves the stamp alone.
            waited = self._unchanged_for(sighting, self._settings.incomplete_wait_s)
            return deliver_refusal(name, b"", stamp.mtime_ns, self._timing, cause) if waited else None
        except UnreadableError as error:
            unfinished = isinstance(error, TruncatedError) or not content[:512].strip(b"\0")
            finished = self._unchanged_for(sighting, self._settings.incomplete_wait_s if unfinished else 0)
            delivery = deliver_refusal(name, content, stamp.mtime_ns, self._timing, str(error))
        else:
            wait_s = self._settings.text_settle_s if contents.format == "text" or contents.unfinished else 0
            finished = self._unchanged_for(sighting, wait_s)
            delivery, grows = deliver_contents(name, content, stamp.mtime_ns, self._timing, contents), contents.grows
        if grows or (finished and self._folder.stamp(stamp.name) == stamp):
            return replace(delivery, stamp=stamp._replace(name=name))
        return None

    def _unchanged_for(self, sighting: Sighting, wait_s: float) -> bool:
        wait_s = min(wait_s, ONCE_PATIENCE_S) if self._once else wait_s
        return time.monotonic() - sighting.changed_at >= max(wait_s, self._settings.settle_s)

    def _hand_over(self, delivery: Delivery) -> None:
        if _is_large(delivery):
            self._large_done.clear()
        while not self._stop.is_set():
            self._answered_at = time.monotonic()
            self._drained.clear()
            with suppress(queue.Full):
                self._deliveries.put_nowait(delivery)
                return
            # Reading in bursts spares both threads a switch, and cold caches, for each file.
            self._drained.wait(0.25)

    def _pause(self, seconds: float) -> None:
        if seconds > 0:
            self._answered_at = time.monotonic() + seconds
            self._stop.wait(seconds)


def _read(content: bytes, name: str) -> FileContents:
    """A reader's own fault costs one record. Want of memory may not be the file's fault, so the quarantine decides."""
    try:
        return read_bytes(content, name)
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:
        raise UnreadableError(f"{name}: {error!r}. This is a fault in opftird; please report it.") from error


def _is_large(delivery: Delivery) -> bool:
    """A compressed file can be small, and its values large."""
    values = sum(value.y.nbytes for _, value in delivery.items if isinstance(value, Measurement))
    return len(delivery.content) + values > LARGE_FILE_BYTES


def open_source(settings: DirectorySettings, context: SourceContext) -> DirectorySource:
    return DirectorySource(settings, context)


def check_source(settings: DirectorySettings, context: SourceContext) -> Iterator[Check]:
    """The folder can be listed, and its newest file read and dated."""
    folder = Folder(settings, context.spool.parent)
    try:
        stamps = list(folder.stamps())
        if not stamps:
            yield "warning", f"{folder.root} holds no file yet. Check source.pattern, and that the share is mounted."
            return
        newest = max(stamps, key=lambda stamp: (stamp.mtime_ns, stamp.name))
        name = unicode_name(newest.name)
        delivery = read_delivery(
            folder.root / newest.name, name, Timing(context.timezone, settings.time_from, settings.kind)
        )
    except OSError as error:
        yield "fault", folder_fault(error, folder)
        return
    yield "ok", f"{folder.root} holds {len(stamps)} files."
    for _, value in delivery.items[-1:]:
        if isinstance(value, Record):
            yield "warning", f"the newest file would be rejected: {value.reasons[0].detail}"
        elif value.time_utc:
            yield "ok", f"the newest file, {name}, is dated {format_time(value.time_utc)} by its {value.time_from}."
            yield from _check_zone((value.time_utc.timestamp() - newest.mtime_ns / 1e9) / 3600)


def _check_zone(hours_ahead: float) -> Iterator[Check]:
    whole_hours = round(2 * hours_ahead) / 2
    if hours_ahead > 0.25 or (0 < abs(whole_hours) <= 14 and abs(hours_ahead - whole_hours) < 0.05):
        side = "after" if hours_ahead > 0 else "before"
        yield "warning", f"that is {abs(hours_ahead):.1f} h {side} it was written. Check site.timezone and the clocks."
