"""From deliveries to records, one measurement at a time, in batches where there is a backlog."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from opftird.archive.index import ArchivedItem
from opftird.archive.reading import Entry, read_values
from opftird.errors import UnreadableError
from opftird.measurement import Measurement, Spectrum
from opftird.pipeline import Outcome, Pipeline, process
from opftird.record import Record
from opftird.records.codec import EPOCH
from opftird.service.books import Books
from opftird.service.requests import Requests
from opftird.service.watch import Watch
from opftird.sources.delivery import Delivery, Item, Source
from opftird.visits import marked
from opftird.weather.lookup import WeatherSource

BATCH_S = 1.0
BATCH_BYTES = 12 << 20
BATCH_FILES = 256
IDLE_WAIT_S = 0.25
BATCH_WAIT_S = 0.05


@dataclass
class _InHand:
    items: deque[Item]
    """Those still without a record."""
    written_ns: int | None
    delivery: Delivery | None
    """`None` for a file from the archive."""


class Intake:
    """A delivery is held until its records are committed, so that after a failure it can be done again."""

    def __init__(self, requests: Requests, watch: Watch) -> None:
        self.spectrum: Spectrum | None = None
        self.files_done = 0
        self.replay: deque[Entry] = deque()
        self._requests, self._watch = requests, watch
        self._again: deque[Delivery] = deque()
        self._hand: _InHand | None = None
        self._finished: list[Delivery] = []
        self._batch_started: float | None = None
        self._batch_bytes = 0

    @property
    def busy(self) -> bool:
        return self.holding or bool(self.replay)

    @property
    def holding(self) -> bool:
        """Whether something has been taken that a commit now would leave unfinished."""
        return bool(self._hand or self._again)

    @property
    def in_batch(self) -> bool:
        return self._batch_started is not None

    def step(self, books: Books, source: Source, weather: WeatherSource, pipeline: Pipeline | None) -> bool:
        """Do a little, and say whether there was anything to do. Without a pipeline, files are only archived."""
        if self._hand is None:
            self._hand = self._next(books, source, replay=pipeline is not None)
        hand = self._hand
        if hand is None:
            return False
        self._batch_started = self._batch_started or time.monotonic()
        if hand.items and pipeline is None:
            books.ledger.set_state("replay", True)
            hand.items.clear()
        elif hand.items and pipeline:
            if not weather.ready(hand.items[0].value.time_utc or EPOCH):
                time.sleep(BATCH_WAIT_S)
                return False
            self._record(books, weather, pipeline, hand.items.popleft(), hand.written_ns)
        if not hand.items:
            self._finish(books, hand.delivery)
        return True

    def commit_is_due(self, source: Source) -> bool:
        if self._batch_started is None:
            return False
        full = self._batch_bytes >= BATCH_BYTES or len(self._finished) >= BATCH_FILES
        if full or time.monotonic() - self._batch_started >= BATCH_S:
            return True
        return not self.busy and source.health().backlog <= len(self._finished)

    def committed(self, source: Source | None) -> None:
        finished, self._finished = self._finished, []
        self._batch_started, self._batch_bytes = None, 0
        self.files_done += len(finished)
        for delivery in finished:
            if source:
                source.done(delivery)

    def rolled_back(self) -> None:
        """The books were closed: what they had not committed must be done again."""
        held = [*self._finished, *([self._hand.delivery] if self._hand and self._hand.delivery else [])]
        self._again.extendleft(reversed(held))
        self._finished, self._hand, self._batch_started, self._batch_bytes = [], None, None, 0
        self.replay.clear()

    def _next(self, books: Books, source: Source, *, replay: bool) -> _InHand | None:
        if replay and self.replay:
            return self._from_archive(books, self.replay.popleft())
        wait_s = BATCH_WAIT_S if self._batch_started else IDLE_WAIT_S
        delivery = self._again.popleft() if self._again else source.take(wait_s)
        if delivery is None:
            return None
        # In hand before anything can fail, so that a failure does not lose it.
        self._hand = hand = _InHand(deque(), delivery.mtime_ns if len(delivery.items) == 1 else None, delivery)
        new = _new_items(books, enumerate(delivery.items))
        if new:
            self._watch.data_came()
            books.store(delivery, [_archived(position, item) for position, item in new])
        elif delivery.items:
            books.note("info", "duplicate", source=delivery.name, detail="it holds nothing that has no record")
        hand.items.extend(item for _, item in new)
        return hand

    def _from_archive(self, books: Books, entry: Entry) -> _InHand:
        try:
            items = [Item(item.key, value) for item, value in zip(entry.items, read_values(entry), strict=True)]
        except UnreadableError as error:
            books.note("error", "archive_unreadable", cause=str(error))
            items = []
        new = deque(item for _, item in _new_items(books, enumerate(items)))
        return _InHand(new, entry.written_ns, None)

    def _record(
        self, books: Books, weather: WeatherSource, pipeline: Pipeline, item: Item, written_ns: int | None
    ) -> None:
        self._requests.refresh()
        books.realign(self._requests.realignment)
        value = item.value
        if isinstance(value, Measurement):
            outcome = process(pipeline, value, weather.air_at(value.time_utc or EPOCH), books.reference)
        else:
            outcome = Outcome(value, books.reference)
        record = marked(outcome.record, self._requests.visits, written_ns)
        # A cell in the beam, or optics half aligned, would make a poor reference for the months to come.
        if "maintenance" not in record.flags:
            books.use_reference(outcome.reference)
        books.add(item.key, record, outcome.faults, weather.fault or "")
        self.spectrum = outcome.spectrum or self.spectrum

    def _finish(self, books: Books, delivery: Delivery | None) -> None:
        if delivery:
            if delivery.stamp:
                books.remember_stamp(delivery.stamp)
            self._finished.append(delivery)
            self._batch_bytes += len(delivery.content)
        self._hand = None


def _new_items(books: Books, items: Iterable[tuple[int, Item]]) -> list[tuple[int, Item]]:
    return [(n, item) for n, item in items if books.is_new(item.key, item.value.time_utc or EPOCH, item.value.source)]


def _archived(position: int, item: Item) -> ArchivedItem:
    value = item.value
    reasons = value.reasons if isinstance(value, Record) else ()
    return ArchivedItem(
        item.key, position, value.source, value.time_utc or EPOCH, value.time_from, value.flags, reasons
    )
