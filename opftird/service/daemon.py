"""The daemon's loop. Each turn does one small piece of work, so neither a signal nor the watchdog is kept waiting."""

import signal
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from datetime import UTC, datetime

import structlog

from opftird.alarms.outbox import Outbox
from opftird.errors import OpftirdError, SettingsError
from opftird.pipeline import Pipeline
from opftird.progress import Progress, silent
from opftird.records.lock import exclusive
from opftird.records.schema import is_damage
from opftird.service.books import Books
from opftird.service.calendar import Calendar
from opftird.service.calibrating import Builder, Built
from opftird.service.checkup import command_fault, missing_extras
from opftird.service.feeds import Feeds
from opftird.service.intake import IDLE_WAIT_S, Intake
from opftird.service.jobs import Jobs
from opftird.service.keeper import Keeper
from opftird.service.log import configure_log
from opftird.service.plan import Plan, make_plan
from opftird.service.reporter import Reporter
from opftird.service.requests import Requests
from opftird.service.status import Moment, make_status, pipeline_status
from opftird.service.storage import STORAGE_ERRORS, describe_failure, free_mb
from opftird.service.systemd import Notifier
from opftird.service.watch import Watch, now_utc
from opftird.site.settings import SiteSettings
from opftird.visits import visit_at

ROUND_S = 0.5

log = structlog.get_logger()


class Daemon:
    def __init__(self, load: Callable[[], SiteSettings], plan: Plan, once: bool, progress: Progress) -> None:
        self._stopping = self._reloading = False
        self._load, self._plan, self._once, self._progress = load, plan, once, progress
        self._started = now_utc()
        self._notifier = Notifier()
        self._requests = Requests(plan.directory)
        self._outbox = Outbox(plan.addresses)
        self._watch = Watch(self._outbox)
        self._intake = Intake(self._requests, self._watch)
        self._keeper = Keeper(self._watch, self._outbox, self._intake)
        self._builder = Builder(progress)
        self._jobs = Jobs(self._outbox)
        self._reporter = Reporter(plan, self._notifier)
        self._feeds = Feeds(once)
        self._calendar: Calendar | None = None
        self._pipeline: Pipeline | None = None
        self._built: Built | None = None
        self._uncalibrated = False
        self._of_pipeline = pipeline_status(plan, None)
        self._doubts: list[str] = []
        self._refusal: str | None = None
        self._round_at = 0.0

    def on_signal(self, number: int, frame: object) -> None:
        if number == signal.SIGHUP:
            self._reloading = True
        else:
            self._stopping = True

    def run(self) -> str:
        """Run until told to stop or, under `once`, until all is done. Returns a line on the records."""
        self._watch.note_start(self._plan)
        self._adopt(self._plan)
        self._builder.build(self._plan)
        self._notifier.send("READY=1")
        try:
            while not self._stopping:
                self._notifier.ping()
                self._guarded(self._turn)
        except OpftirdError as error:
            log.error("failed", cause=str(error))
            raise
        except Exception:
            log.exception("crashed")
            self._keeper.close()  # Half a record's work may be in the transaction.
            raise
        finally:
            self._shut_down()
        if self._once and self._keeper.failure:
            raise OpftirdError(describe_failure(self._keeper.failure, self._plan.directory))
        counts = self._keeper.status["counts"]
        return f"{self._plan.directory} holds {counts['accepted']} accepted and {counts['rejected']} rejected records."

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except STORAGE_ERRORS as error:
            self._keeper.fail(self._plan, error)
            self._jobs.forget_files()
            self._stopping |= self._once and (not is_damage(error) or self._keeper.damages > 1)
            with suppress(OSError):
                self._report()

    def _turn(self) -> None:
        books = self._keeper.books or self._keeper.open(self._plan, IDLE_WAIT_S)
        if books:
            self._work(books)
        if books is None or self._intake.holding or (self._pipeline and self._intake.replay):
            self._watch.excuse_silence()
        if time.monotonic() >= self._round_at:
            self._round_at = time.monotonic() + ROUND_S
            self._round()

    def _work(self, books: Books) -> None:
        source, weather = self._feeds.open(self._plan.site, books)
        self._built = self._built or self._builder.poll(self._plan, self._pipeline)
        if self._built and not self._intake.holding:
            self._commit()
            built, self._built = self._built, None
            self._take_on(built)
        elif self._pipeline is None and not self._uncalibrated:
            self._watch.excuse_silence()
            self._builder.wait(IDLE_WAIT_S)
            self._commit()
        else:
            exhausted = self._once and source.health().exhausted
            worked = self._intake.step(books, source, weather, self._pipeline)
            if not worked or self._intake.commit_is_due(source):
                self._commit()
            if exhausted and not worked and not self._intake.busy:
                self._finish_once(books)

    def _commit(self, *, final: bool = False) -> None:
        self._keeper.commit(self._feeds.source, calibrated=self._pipeline is not None, final=final)

    def _round(self) -> None:
        """All that goes by the clock and not by the data."""
        self._requests.refresh()
        if self._reloading:
            self._reloading = False
            self._reload()
        if not self._once:
            self._watch.check_source(
                self._plan, self._feeds.health(), visit_at(self._requests.visits, datetime.now(UTC))
            )
        if self._keeper.failure:
            self._watch.outage("the disk could not be written")
        books = self._keeper.books
        if books or self._keeper.failure:  # Until then we do not know whether its alarm stands already.
            self._watch.check_disk(self._plan, free_mb(self._plan.directory))
        if books:
            books.realign(self._requests.realignment)
            self._jobs.collect(books)
            self._commit()
            self._jobs.mend_some(books)
            for job in self._calendar.due() if self._calendar else ():
                self._jobs.start(job, books, self._pipeline, self._reporter.status)
        try:
            self._report()
        except OSError:
            if books:
                raise
        else:
            self._keeper.note_health(self._plan)

    def _reload(self) -> None:
        try:
            plan = make_plan(self._load())
            if plan.directory != self._plan.directory:
                raise SettingsError("output.directory cannot change while the daemon runs. Restart it.")
        except OpftirdError as error:
            self._refuse(error)
        else:
            log.info("reloading")
            self._built = None
            self._builder.build(plan)

    def _refuse(self, error: Exception) -> None:
        self._refusal = f"the new settings were refused, and the old ones hold: {error}"
        log.error("reload_refused", cause=str(error))

    def _take_on(self, built: Built) -> None:
        """Use a new pipeline, or deal with the failure to make one."""
        if built.error and (self._pipeline or (built.plan is not self._plan and not self._uncalibrated)):
            self._refuse(built.error)
            if self._pipeline is None:  # The reload came before the first calibration was done.
                self._builder.build(self._plan)
            return
        if built.plan is not self._plan and not self._switch_to(built.plan):
            return
        if built.error:
            self._watch.raise_("calibration_failed", f"scans are archived, but get no records yet: {built.error}")
            if self._once or (isinstance(built.error, SettingsError) and not self._uncalibrated):
                raise built.error if isinstance(built.error, OpftirdError) else OpftirdError(str(built.error))
            self._uncalibrated = True
            return
        self._watch.clear("calibration_failed", "the models are ready, and the scans that waited get their records")
        if self._uncalibrated:
            self._keeper.close()  # Opening the books again finds the scans that were only archived.
        self._pipeline, self._uncalibrated = built.pipeline, False
        self._of_pipeline = pipeline_status(self._plan, self._pipeline)
        log.info("ready", calibration=built.pipeline.identity if built.pipeline else "")

    def _switch_to(self, plan: Plan) -> bool:
        if self._keeper.books:
            try:
                self._feeds.open(plan.site, self._keeper.books)
            except (OpftirdError, OSError) as error:
                self._refuse(error)
                return False
        configure_log(plan.directory, plan.site.log, once=self._once)
        self._adopt(plan)
        log.info("reloaded")
        return True

    def _adopt(self, plan: Plan) -> None:
        if not self._once and not (self._calendar and plan.site.schedule == self._plan.site.schedule):
            if self._calendar:
                self._calendar.close()
            self._calendar = Calendar(plan.site.schedule)
        self._plan, self._outbox.addresses, self._refusal = plan, plan.addresses, None
        self._doubts = list(filter(None, [*missing_extras(plan.site), command_fault(plan.site)]))
        self._keeper.use(plan)
        self._reporter.use(plan)

    def _finish_once(self, books: Books) -> None:
        self._commit(final=True)
        if self._pipeline:
            self._jobs.start_quality(books, self._pipeline)
        self._jobs.start_retention(books)
        while wait(self._jobs.running, IDLE_WAIT_S).not_done and not self._stopping:
            self._notifier.ping()
        self._round()
        self._stopping = True
        if fault := self._feeds.health().fault:
            self._watch.raise_("no_data", f"no scan can arrive: {fault}")
            raise OpftirdError(f"source: {fault}")

    def _state(self) -> str:
        if self._keeper.failure and not is_damage(self._keeper.failure):
            return "waiting_for_disk"
        if self._pipeline is None:
            return "calibrating" if self._builder.step else "uncalibrated" if self._uncalibrated else "starting"
        return "catching_up" if self._feeds.health().backlog + len(self._intake.replay) > 2 else "running"

    def _report(self, state: str | None = None) -> None:
        now, builder = now_utc(), self._builder
        stale = builder.out_of_date and f"the calibration is out of date: {builder.out_of_date} Reload to renew it."
        warnings = [self._refusal, stale, *self._doubts, *self._feeds.faults(), *self._outbox.faults()]
        warnings += [*self._requests.faults.values(), *self._jobs.faults.values(), *self._reporter.faults]
        backlog = self._feeds.health().backlog + len(self._intake.replay)
        moment = Moment(
            now=now,
            started=self._started,
            state=state or self._state(),
            clock_alarms=self._watch.panel,
            warnings=list(filter(None, warnings)),
            backlog=backlog,
            visit=visit_at(self._requests.visits, datetime.now(UTC)),
            disk_free_mb=free_mb(self._plan.directory),
            notices_waiting=self._outbox.waiting,
        )
        if self._once and self._pipeline:
            self._progress("Processing", self._intake.files_done, self._intake.files_done + backlog)
        status = make_status(self._plan, moment, self._keeper.status, self._of_pipeline)
        self._reporter.report(status, self._intake.spectrum)

    def _shut_down(self) -> None:
        self._notifier.send("STOPPING=1")
        self._builder.close()
        if self._calendar:
            self._calendar.close()
        self._guarded(self._commit)
        self._outbox.close(drain=self._once)
        self._guarded(self._commit)
        with suppress(OSError):
            self._report("stopped")
        self._feeds.close()
        self._reporter.close()
        self._keeper.close()
        log.info("stopped")


def run_daemon(load: Callable[[], SiteSettings], *, once: bool = False, progress: Progress = silent) -> str:
    """Run on the main thread. `load` gives the settings, at start and at each SIGHUP."""
    plan = make_plan(load())
    with exclusive(plan.directory):
        configure_log(plan.directory, plan.site.log, once=once)
        daemon = Daemon(load, plan, once, progress)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, daemon.on_signal)
        return daemon.run()
