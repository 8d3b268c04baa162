"""From a source's deliveries to the recorder, one measurement at a time, in batches where there is a backlog."""

import time
from collections import deque
from collections.abc import Iterable

from opftird.archive.index import ArchivedItem
from opftird.archive.reading import Entry, read_values
from opftird.archive.writing import Archive
from opftird.errors import UnreadableError
from opftird.measurement import Spectrum
from opftird.record import Record
from opftird.recorder import Recorder, Remark
from opftird.records.codec import EPOCH
from opftird.records.ledger import Ledger
from opftird.scans import open_site_weather, source_context
from opftird.service.health import HealthMonitor
from opftird.service.requests import Requests
from opftird.site.settings import SiteSettings
from opftird.sources.delivery import Delivery, Health, Item, Source
from opftird.sources.registry import open_source
from opftird.weather.lookup import WeatherSource

BATCH_S = 1.0
BATCH_BYTES = 12 << 20
BATCH_FILES = 256
IDLE_WAIT_S = 0.25
BATCH_WAIT_S = 0.05


class Intake:
    """A delivery is held until it is archived and its records are committed. Only then is its source told."""

    def __init__(self, requests: Requests, health: HealthMonitor, once: bool) -> None:
        self.spectrum: Spectrum | None = None
        self.files_done = 0
        self.replay: deque[Entry] = deque()
        """Files in the archive with measurements that have no record."""
        self._requests, self._health, self._once = requests, health, once
        self._site: SiteSettings | None = None
        self._source: Source | None = None
        self._weather: WeatherSource | None = None
        self._in_hand: Delivery | None = None
        self._items: deque[Item] = deque()
        """Those of the file in hand that are still without a record."""
        self._written_ns: int | None = None
        self._unarchived: list[tuple[Delivery, list[ArchivedItem]]] = []
        self._finished: list[Delivery] = []
        self._batch_started: float | None = None

    def open(self, site: SiteSettings, ledger: Ledger) -> None:
        """The source and the weather stay open while their settings stay. Before a change, all must be committed."""
        if self._site and site is not self._site:
            if self._source and _of_source(site) != _of_source(self._site):
                self._source.close()
                self._source = None
            if self._weather and (site.weather, site.site) != (self._site.weather, self._site.site):
                self._weather.close()
                self._weather = None
        self._site = site
        self._weather = self._weather or open_site_weather(site, live=not self._once)
        self._source = self._source or open_source(site.source, source_context(site, ledger.stamps, self._once))

    def close(self) -> None:
        for feed in (self._source, self._weather):
            if feed:
                feed.close()

    def health(self) -> Health:
        return self._source.health() if self._source else Health()

    def faults(self) -> list[str | None]:
        return [self.health().fault, self._weather.fault if self._weather else None]

    @property
    def backlog(self) -> int:
        return self.health().backlog + len(self.replay)

    @property
    def holding(self) -> bool:
        """Whether something has been taken that a commit now would leave unfinished."""
        return bool(self._in_hand or self._items)

    @property
    def busy(self) -> bool:
        return self.holding or bool(self.replay)

    @property
    def in_batch(self) -> bool:
        return self._batch_started is not None

    def step(self, recorder: Recorder) -> bool:
        """Do a little, and say whether there was anything to do. Without a pipeline, files are only archived."""
        if not self._items and not self._take(recorder):
            return False
        self._batch_started = self._batch_started or time.monotonic()
        if self._items and recorder.pipeline is None:
            recorder.writer.set_state("replay", True)
            self._items.clear()
        elif self._items and not self._record(recorder):
            time.sleep(BATCH_WAIT_S)
            return False
        if self._in_hand and not self._items:
            if self._in_hand.stamp:
                recorder.writer.remember_stamp(self._in_hand.stamp)
            self._finished.append(self._in_hand)
            self._in_hand = None
        return True

    def commit_is_due(self) -> bool:
        if self._batch_started is None:
            return False
        full = len(self._finished) >= BATCH_FILES or sum(len(one.content) for one in self._finished) >= BATCH_BYTES
        if full or time.monotonic() - self._batch_started >= BATCH_S:
            return True
        return not self.busy and self.health().backlog <= len(self._finished)

    def archive(self, archive: Archive) -> None:
        for delivery, new in self._unarchived:
            archive.store(delivery.name, delivery.content, delivery.mtime_ns, [key for key, _ in delivery.items], new)
        archive.flush()
        self._unarchived = []

    def committed(self) -> None:
        finished, self._finished, self._batch_started = self._finished, [], None
        self.files_done += len(finished)
        for delivery in finished:
            if self._source:
                self._source.done(delivery)

    def _take(self, recorder: Recorder) -> bool:
        if self.replay and recorder.pipeline and not self._in_hand:
            entry = self.replay.popleft()
            self._items.extend(item for _, item in _new_items(recorder, _archived_items(recorder, entry)))
            self._written_ns = entry.written_ns
            return True
        assert self._source is not None
        # In hand before anything can fail, so that a failure does not lose it.
        self._in_hand = delivery = self._in_hand or self._source.take(BATCH_WAIT_S if self.in_batch else IDLE_WAIT_S)
        if delivery is None:
            return False
        if new := _new_items(recorder, delivery.items):
            self._health.data_came()
            self._unarchived.append((delivery, [_to_archive(position, item) for position, item in new]))
        elif delivery.items:
            fields = {"source": delivery.name, "detail": "it holds nothing that has no record"}
            recorder.news.append(Remark("info", "duplicate", fields))
        self._items.extend(item for _, item in new)
        self._written_ns = delivery.written_ns
        return True

    def _record(self, recorder: Recorder) -> bool:
        """False while the weather of the next measurement is awaited."""
        assert self._weather is not None
        time_utc = self._items[0].value.time_utc or EPOCH
        if not self._weather.ready(time_utc):
            return False
        self._requests.refresh()
        recorder.visits = self._requests.visits
        recorder.realign(self._requests.realignment)
        key, value = self._items[0]
        outcome = recorder.measure(recorder.task(value, self._weather.air_at(time_utc), self._written_ns))
        recorder.record(key, outcome, self._weather.fault or "")
        self._items.popleft()
        self.spectrum = outcome.spectrum or self.spectrum
        return True


def _of_source(site: SiteSettings) -> object:
    return site.source, site.site.timezone, site.instrument, site.screening


def _archived_items(recorder: Recorder, entry: Entry) -> list[Item]:
    try:
        return [Item(item.key, value) for item, value in zip(entry.items, read_values(entry), strict=True)]
    except UnreadableError as error:
        recorder.news.append(Remark("error", "archive_unreadable", {"cause": str(error)}))
        return []


def _new_items(recorder: Recorder, items: Iterable[Item]) -> list[tuple[int, Item]]:
    return [
        (position, item)
        for position, item in enumerate(items)
        if recorder.is_new(item.key, item.value.time_utc or EPOCH, item.value.source)
    ]


def _to_archive(position: int, item: Item) -> ArchivedItem:
    value = item.value
    reasons = value.reasons if isinstance(value, Record) else ()
    return ArchivedItem(
        item.key, position, value.source, value.time_utc or EPOCH, value.time_from, value.flags, reasons
    )
