"""The daily jobs. Their reading runs in the background; what they write goes through the loop's books."""

from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from datetime import date
from pathlib import Path
from typing import Any

import structlog

from opftird.alarms.outbox import Outbox
from opftird.archive.retention import apply_retention
from opftird.pipeline import Pipeline
from opftird.records.codec import from_ms
from opftird.service.books import Books
from opftird.service.quality import book_quality, measure_quality
from opftird.service.summary import daily_summary
from opftird.service.tasks import in_background
from opftird.service.watch import now_utc

FILES_PER_TURN = 20

log = structlog.get_logger()


class Jobs:
    def __init__(self, outbox: Outbox) -> None:
        self.faults: dict[str, str] = {}
        self._outbox = outbox
        self._running: dict[str, tuple[Future[Any], Callable[[Books, Any], None]]] = {}
        self._to_mend: deque[int] = deque()

    @property
    def running(self) -> list[Future[Any]]:
        return [task for task, _ in self._running.values()]

    def start(self, name: str, books: Books, pipeline: Pipeline | None, status: Mapping[str, Any]) -> None:
        if name == "housekeeping":
            self._to_mend = deque(books.writer.files.file_ids())
            self.start_retention(books)
        elif name == "qa" and pipeline:
            self.start_quality(books, pipeline)
        elif name == "summary" and books.plan.site.notices.daily_summary:
            self._start(name, lambda: daily_summary(books.plan.directory, status, now_utc()), self._send_summary)

    def start_retention(self, books: Books) -> None:
        keep_days = books.plan.site.archive.keep_days
        # While the archive holds scans that have no record yet, it is their only copy.
        if keep_days and not books.ledger.state("replay"):
            days = books.ledger.days_written()
            self._start("retention", lambda: _prune(books.plan.directory, keep_days, days), lambda *_: None)

    def start_quality(self, books: Books, pipeline: Pipeline) -> None:
        site, last_ms, records = books.plan.site, books.tally.last_ms, books.tally.records
        if not site.qa.enabled or last_ms is None or records == books.ledger.state("qa_after"):
            return
        reference_utc = books.reference.time_utc if books.reference else None

        def book(books: Books, rows: Any) -> None:
            book_quality(books, rows)
            books.ledger.set_state("qa_after", records)

        self._start("qa", lambda: measure_quality(site, from_ms(last_ms), reference_utc, pipeline.identity), book)

    def mend_some(self, books: Books) -> None:
        """A few files at a time, so that years of them hold up no record. Nothing may be waiting for a commit."""
        for _ in range(min(FILES_PER_TURN, len(self._to_mend))):
            books.writer.files.mend(self._to_mend.popleft())

    def forget_files(self) -> None:
        self._to_mend.clear()

    def collect(self, books: Books) -> None:
        for name, (task, finish) in list(self._running.items()):
            if task.done():
                del self._running[name]
                self.faults.pop(name, None)
                if error := task.exception():
                    self.faults[name] = f"the daily job {name} failed: {error}"
                    log.error("job_failed", job=name, exc_info=error)
                else:
                    finish(books, task.result())

    def _start(self, name: str, work: Callable[[], Any], finish: Callable[[Books, Any], None]) -> None:
        if name not in self._running:
            self._running[name] = (in_background(work), finish)

    def _send_summary(self, books: Books, summary: tuple[str, str]) -> None:
        self._outbox.send(self._outbox.of_message(*summary))
        log.info("summary", title=summary[0])


def _prune(directory: Path, keep_days: int, days_written: list[date]) -> None:
    for day in apply_retention(directory, keep_days, now_utc().date(), days_written):
        log.info("archive_pruned", day=day.isoformat(), keep_days=keep_days)
