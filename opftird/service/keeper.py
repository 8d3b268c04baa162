"""Keeping the books open: through a full disk, a read-only one, or a damaged ledger."""

import time
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from opftird.alarms.outbox import Outbox
from opftird.records.codec import to_ms
from opftird.records.recovery import damaged_ledgers
from opftird.records.schema import is_damage
from opftird.records.writer import EVERY_WINDOW_MS
from opftird.service.books import Books
from opftird.service.intake import Intake
from opftird.service.plan import Plan
from opftird.service.status import booked_status
from opftird.service.storage import STORAGE_ERRORS, Opened, describe_failure, open_books
from opftird.service.tasks import in_background
from opftird.service.watch import Watch, now_utc
from opftird.sources.delivery import Source

RETRY_S = 2.0
WINDOW_GRACE = timedelta(minutes=3)
"""How long after its end a window waits for the scan that was under way."""


class Keeper:
    def __init__(self, watch: Watch, outbox: Outbox, intake: Intake) -> None:
        self.books: Books | None = None
        self.failure: BaseException | None = None
        """Why the books were closed. It stands until the work that failed has been committed."""
        self.damages = 0
        self.status = booked_status(None)
        self._watch, self._outbox, self._intake = watch, outbox, intake
        self._opening: Future[Opened] | None = None
        self._opening_since = self._retry_at = 0.0

    def open(self, plan: Plan, timeout_s: float) -> Books | None:
        """Work toward open books for at most this long."""
        if self._opening is None:
            if time.monotonic() < self._retry_at:
                time.sleep(timeout_s)
                return None
            self._opening_since, failure = time.monotonic(), self.failure
            self._opening = in_background(lambda: open_books(plan, after=failure))
        if not wait([self._opening], timeout_s).done:
            return None
        opening, self._opening = self._opening, None
        # Checking a large ledger takes a while, and a disk that stays full must not keep us at it.
        self._retry_at = time.monotonic() + 3 * (time.monotonic() - self._opening_since)
        self.books, unprocessed = opening.result()
        self._intake.replay.extend(unprocessed)
        self._resume(self.books, plan)
        return self.books

    def _resume(self, books: Books, plan: Plan) -> None:
        self._outbox.resume(books.ledger)
        self._watch.resume(books)
        self.use(plan)
        if self.failure and is_damage(self.failure):
            self.failure = None
        if story := books.ledger.state("recovery"):
            mend = " Move the damaged file out of the output directory to clear this alarm."
            self._watch.raise_("ledger_damaged", story + (mend if damaged_ledgers(plan.directory) else ""))
            books.ledger.set_state("recovery", None)
        self.status = booked_status(books)

    def use(self, plan: Plan) -> None:
        if books := self.books:
            books.plan, books.writer.layout = plan, plan.layout
            qa_is_off = not plan.site.qa.enabled

            def unwatched(alarm: str) -> bool:
                return qa_is_off if alarm.startswith("qa_") else not plan.rules.watches(alarm)

            books.panel.clear_where(unwatched, now_utc(), "the settings no longer watch it")

    def commit(self, source: Source | None, *, calibrated: bool, final: bool) -> None:
        """With `final`, the averages of unfinished windows are written too."""
        books = self.books
        if books is None:
            return
        books.ledger.check_in_place()
        books.enter_records(self._watch.outages)
        if calibrated and not self._intake.busy and books.ledger.state("replay"):
            books.ledger.set_state("replay", False)
        self._watch.save(books)
        books.commit(self._outbox, self._close_windows(books, final))
        self._watch.saved()
        self._intake.committed(source)
        self.status = booked_status(books)
        books.write_files()

    def _close_windows(self, books: Books, final: bool) -> int:
        """Up to when windows have ended: to the last record, or when all is quiet, to a little before now."""
        if final:
            books.judge_ended_averages(datetime.now(UTC))
            return EVERY_WINDOW_MS
        if self._intake.busy or self._intake.in_batch:
            return books.tally.last_ms or 0
        settled = datetime.now(UTC) - WINDOW_GRACE
        if self._watch.silent_s > WINDOW_GRACE.total_seconds():
            books.judge_ended_averages(settled)
        return max(books.tally.last_ms or 0, to_ms(settled))

    def note_health(self, plan: Plan) -> None:
        """Clear the alarms about storage. Call it when a commit and the status have both been written."""
        if self.books and not self._intake.holding:
            self.failure = None
            self._watch.clear("disk_unwritable", "the disk can be written again, and the work goes on")
            if "ledger_damaged" in self._watch.panel.active and not damaged_ledgers(plan.directory):
                self._watch.clear("ledger_damaged", "the new ledger is complete")

    def fail(self, plan: Plan, error: BaseException) -> None:
        """Drop what is not committed, and try again later."""
        self.close()
        self.failure = error.with_traceback(None)
        # A disk that spoils each new ledger must not be filled with them.
        self.damages += is_damage(error)
        pause_s = RETRY_S * 4 ** min(self.damages - 1, 5) if is_damage(error) else RETRY_S
        self._retry_at = max(self._retry_at, time.monotonic() + pause_s)
        if not is_damage(error):
            self._watch.raise_("disk_unwritable", describe_failure(error, plan.directory))

    def close(self) -> None:
        books, self.books = self.books, None
        self._intake.rolled_back()
        if books:
            with suppress(*STORAGE_ERRORS):
                books.writer.close()
