"""What the serial and ADC sources share: a thread that fills the spool, and its outages."""

import threading
import time
from collections.abc import Callable

import structlog

from opftird.errors import Grade, OpftirdError
from opftird.sources.delivery import Delivery, Health, SourceContext
from opftird.sources.spool import RETRY_S, Spool

REPEAT_IN_LOG_S = 60
log = structlog.get_logger()


class OutageError(OpftirdError):
    """The device cannot be reached, or makes no sense. A later try may succeed."""

    grade: Grade = "fault"


class BusyError(OutageError):
    """Another program holds the device, which may be the daemon itself."""

    grade = "warning"


class Stopped(Exception):
    """The source is being closed."""


class OutageLog:
    """The cause of the present outage. It is logged when it changes, and otherwise once a minute."""

    def __init__(self, event: str) -> None:
        self.cause: str | None = None
        self._event = event
        self._logged_s = 0.0

    def report(self, cause: str) -> None:
        if cause != self.cause or time.monotonic() - self._logged_s >= REPEAT_IN_LOG_S:
            log.warning(self._event, cause=cause)
            self._logged_s = time.monotonic()
        self.cause = cause

    def end(self) -> None:
        if self.cause:
            log.info(f"{self._event}_no_more")
        self.cause = None


class LiveSource:
    """Runs `acquire`, which puts scans into `spool` until it is told to stop, or under `once` has had all."""

    def __init__(self, context: SourceContext, failure_event: str, acquire: Callable[["LiveSource"], None]) -> None:
        self.spool = Spool(context.spool / "scans")
        self.outage = OutageLog(failure_event)
        self.suspicion: str | None = None
        self.stop = threading.Event()
        self._once = context.once
        self._thread = threading.Thread(target=self._run, args=(acquire,), name="source", daemon=True)
        self._thread.start()

    def _run(self, acquire: Callable[["LiveSource"], None]) -> None:
        while not self.stop.is_set():
            try:
                acquire(self)
                while not self.spool.save():
                    self.pause_until(time.monotonic() + RETRY_S)
            except Stopped:
                return
            except Exception as error:  # Nobody is there to start a dead thread again.
                log.exception("source_crashed")
                self.outage.report(f"the source failed with {error!r}, which is a fault in opftird")
            if self._once:
                return
            self.stop.wait(5 * RETRY_S)

    def pause_until(self, monotonic_s: float) -> None:
        """Wait, and meanwhile offer the disk the scans that it refused."""
        while not self.stop.wait(min(max(monotonic_s - time.monotonic(), 0), RETRY_S)):
            self.spool.save()
            if time.monotonic() >= monotonic_s:
                return
        raise Stopped

    def take(self, timeout_s: float) -> Delivery | None:
        return self.spool.take(timeout_s)

    def done(self, delivery: Delivery) -> None:
        self.spool.done(delivery)

    def health(self) -> Health:
        exhausted = self._once and not self._thread.is_alive() and not self.spool.undelivered
        return Health(self.spool.backlog, self.spool.fault or self.outage.cause, self.suspicion, exhausted)

    def close(self) -> None:
        self.stop.set()
        self._thread.join(timeout=5)
        self.spool.close()
