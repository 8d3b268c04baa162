"""The alarms that come from the clock and the machine. They live in memory, so they work when the disk does not."""

import time
from contextlib import suppress
from datetime import UTC, datetime

import structlog

from opftird.alarms.outbox import Outbox
from opftird.alarms.panel import Panel
from opftird.errors import OpftirdError
from opftird.outputs.status import read_status
from opftird.record import AlarmEvent, format_time
from opftird.records.codec import to_ms
from opftird.service.books import Books
from opftird.service.gaps import Outage
from opftird.service.log import event_line, write_line
from opftird.service.plan import Plan
from opftird.sources.delivery import Health
from opftird.visits import Visit

CLOCK_ALARMS = ("no_data", "low_disk", "disk_unwritable", "calibration_failed", "ledger_damaged")
DISK_CLEARS_AT = 1.2
OUTAGES_KEPT = 50

log = structlog.get_logger()


def now_utc() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


class Watch:
    def __init__(self, outbox: Outbox) -> None:
        self.panel = Panel()
        self.outages: list[Outage] = []
        self._outbox = outbox
        self._unsaved: list[AlarmEvent] = []
        self._resumed = False
        self._outages_changed = False
        self._silent_since = time.monotonic()
        self._fault: tuple[str, float] | None = None
        self._visit: Visit | None = None

    def note_start(self, plan: Plan) -> None:
        """The last status tells since when, and why, the daemon was away."""
        previous = {}
        with suppress(OpftirdError):
            if status := read_status(plan.directory):
                how = "was stopped" if status.get("state") == "stopped" else "ended unasked: a kill, crash or power cut"
                self.outage(f"the daemon {how}", datetime.fromisoformat(status["updated_utc"]))
                previous = {"last_run": how, "last_seen_utc": status["updated_utc"]}
        log.info("started", site=plan.site.site.name, **previous)

    def raise_(self, alarm: str, detail: str) -> None:
        """If it stands already, only its detail in the status is renewed."""
        self.panel.raise_(alarm, now_utc(), detail)
        self.panel.active[alarm]["detail"] = detail
        self._announce()

    def clear(self, alarm: str, detail: str) -> None:
        self.panel.clear(alarm, now_utc(), detail)
        self._announce()

    def _announce(self) -> None:
        for event in self.panel.take_events():
            self._unsaved.append(event)
            write_line(event_line(event))
            self._outbox.send(self._outbox.of_event(event))

    def resume(self, books: Books) -> None:
        """Take on the alarms that stood when the daemon last ran. One raised again meanwhile is the same alarm."""
        if not self._resumed:
            stored = books.ledger.state("watch", {})
            self._unsaved = [event for event in self._unsaved if event.alarm not in stored.get("active", {})]
            self.panel.active |= stored.get("active", {})
            self.outages[:0] = [(start, end, cause) for start, end, cause in stored.get("outages", [])]
        self._resumed = self._outages_changed = True

    def save(self, books: Books) -> None:
        """Write the changes into the open transaction. Call `saved` after the commit."""
        for event in self._unsaved:
            books.writer.add_event(event)
        if self._unsaved or self._outages_changed:
            books.ledger.set_state("watch", {"active": self.panel.active, "outages": self.outages})

    def saved(self) -> None:
        self._unsaved, self._outages_changed = [], False

    def outage(self, cause: str, since: datetime | None = None) -> None:
        """Note that scans may be missed now, for a reason that a gap can later be given."""
        now_ms = to_ms(datetime.now(UTC))
        if self.outages and self.outages[-1][2] == cause and now_ms - self.outages[-1][1] < 30_000:
            self.outages[-1] = (self.outages[-1][0], now_ms, cause)
        else:
            self.outages = [*self.outages[1 - OUTAGES_KEPT :], (to_ms(since) if since else now_ms, now_ms, cause)]
            self._outages_changed = True

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._silent_since

    def data_came(self) -> None:
        self._silent_since = time.monotonic()
        if self._fault:
            self._fault = (self._fault[0], time.monotonic())
        if "no_data" in self.panel.active:
            self.clear("no_data", "scans arrive again")

    def excuse_silence(self) -> None:
        """The daemon itself is not taking scans, or a technician has stopped them."""
        self._silent_since = time.monotonic()

    def check_source(self, plan: Plan, health: Health, visit: Visit | None) -> None:
        """A known fault and a long silence are one alarm, which only new data clear."""
        self._note_fault(health.fault)
        self._note_visit(visit)
        if visit:
            self.excuse_silence()
            return
        alarms = plan.site.alarms
        patience_s = alarms.no_data_minutes and max(60 * alarms.no_data_minutes, 3 * (plan.layout.scan_interval_s or 0))
        if self._fault and time.monotonic() - self._fault[1] >= alarms.source_fault_s:
            self.raise_("no_data", f"no scan can arrive: {self._fault[0]}")
        elif patience_s and self.silent_s >= patience_s:
            cause = health.fault or health.suspicion or "the source shows no fault. Check the spectrometer."
            self.raise_("no_data", f"no new scan for {patience_s / 60:.3g} minutes or more: {cause}")
            self.outage(cause)
        elif "no_data" in self.panel.active and not self._fault:
            self.raise_("no_data", f"still no new scan: {health.suspicion or 'the source shows no fault now.'}")

    def _note_fault(self, fault: str | None) -> None:
        if fault:
            if not self._fault:
                log.warning("source_fault", cause=fault)
            self._fault = (fault, self._fault[1] if self._fault else time.monotonic())
            self.outage(fault)
        elif self._fault:
            log.info("source_back")
            self._fault = None

    def _note_visit(self, visit: Visit | None) -> None:
        if visit and visit != self._visit:
            log.info("maintenance_on", until_utc=format_time(visit.end_utc), qa_cell=visit.qa_cell, note=visit.note)
        elif self._visit and not visit:
            log.info("maintenance_off", lapsed=datetime.now(UTC) >= self._visit.end_utc)
        if visit:
            self.outage("a service visit")
        self._visit = visit

    def check_disk(self, plan: Plan, free_mb: float | None) -> None:
        limit_mb = plan.site.alarms.low_disk_mb
        if free_mb is None:
            return
        if limit_mb and free_mb < limit_mb:
            mend = "Make room, or set archive.keep_days"
            self.raise_("low_disk", f"{free_mb:.0f} MB are free at {plan.directory}, under {limit_mb:g}. {mend}.")
        elif not limit_mb or free_mb > DISK_CLEARS_AT * limit_mb:
            self.clear("low_disk", f"{free_mb:.0f} MB are free")
