"""The daily jobs' timer. It only says which are due; the loop does the work, as the ledger has one writer."""

import time
from collections import deque
from datetime import UTC
from typing import Any

import structlog

from opftird.site.service_settings import ScheduleSettings

CLOCK_STEP_S = 30.0
LEAP_S = 30 * 86_400

log = structlog.get_logger()


class Calendar:
    def __init__(self, schedule: ScheduleSettings) -> None:
        self._schedule = schedule
        self._due: deque[str] = deque()
        self._offset_s = time.time() - time.monotonic()
        self._scheduler = self._start()

    def _start(self) -> Any:
        from apscheduler.schedulers.background import BackgroundScheduler

        schedule = self._schedule
        scheduler = BackgroundScheduler(timezone=UTC, job_defaults={"coalesce": True, "misfire_grace_time": None})
        jobs = [("housekeeping", schedule.housekeeping_utc), ("summary", schedule.summary_utc)]
        for name, when in [*jobs, *(("qa", when) for when in schedule.qa_utc)]:
            scheduler.add_job(self._due.append, "cron", [name], name=name, hour=when.hour, minute=when.minute)
        scheduler.start()
        return scheduler

    def due(self) -> list[str]:
        """The jobs whose time has come since the last call."""
        offset_s = time.time() - time.monotonic()
        step_s, self._offset_s = offset_s - self._offset_s, offset_s
        if abs(step_s) > CLOCK_STEP_S:
            log.warning("clock_stepped", seconds=round(step_s))
            # APScheduler sleeps until a time that it reckoned by the old clock. Woken, it runs what was skipped; but
            # after a step back it would stall, and after a leap of years it would count through every day.
            if 0 < step_s < LEAP_S:
                self._scheduler.wakeup()
            else:
                self.close()
                self._scheduler = self._start()
        return [self._due.popleft() for _ in range(len(self._due))]

    def close(self) -> None:
        self._scheduler.shutdown(wait=False)
