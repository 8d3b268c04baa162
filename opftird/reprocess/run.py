"""One run over stored measurements. This process reads and writes, in order, and the workers only compute."""

import os
import sqlite3
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from opftird.alarms.panel import Panel
from opftird.alarms.rules import Rules, judge_record
from opftird.calibration.current import build_pipeline
from opftird.errors import OpftirdError
from opftird.measurement import Measurement
from opftird.pipeline import Outcome, Pipeline
from opftird.progress import Progress, silent
from opftird.record import Record
from opftird.records.codec import LedgerDamagedError, to_ms
from opftird.records.lock import exclusive
from opftird.records.reading import count_records
from opftird.records.schema import LEDGER, is_damage
from opftird.records.writer import EVERY_WINDOW_MS, RecordWriter, open_writer
from opftird.reprocess.cluster import open_cluster
from opftird.reprocess.destination import claim
from opftird.reprocess.inputs import Inputs, Selection, Stored
from opftird.reprocess.processes import open_processes
from opftird.reprocess.references import Place, References
from opftird.reprocess.workers import BATCH_BYTES, Task, Workers, this_process, work
from opftird.scans import open_site_weather
from opftird.service.checkup import layout_for
from opftird.site.average_alarms import judge_ended_windows, judge_left_windows
from opftird.site.settings import SiteSettings
from opftird.visits import marked, read_visits
from opftird.weather.lookup import WeatherSource

BATCH_SCANS = 256
COMMIT_S = 1.0


@dataclass(frozen=True)
class Summary:
    accepted: int
    rejected: int
    new: int
    """Of those; the others were made before the run was resumed."""
    calibration: str
    warnings: list[str]


class _Job(NamedTuple):
    stored: Stored
    place: Place
    task: Task
    weather_fault: str


def reprocess(
    site: SiteSettings,
    directory: Path,
    selection: Selection,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Summary:
    """Give each selected measurement its record in the directory, unless it has one there."""
    layout, pipeline = layout_for(site), _pipeline(site, directory, progress)
    try:
        with ExitStack() as stack:
            workers = stack.enter_context(_open_workers(pipeline, jobs, scheduler))
            stack.enter_context(exclusive(directory, "--output"))
            claim(site, directory, selection, pipeline.identity)
            writer = stack.enter_context(closing(open_writer(directory, layout)))
            run = _Run(site, pipeline, writer, stack.enter_context(closing(open_site_weather(site))))
            inputs = Inputs(site, writer.ledger, progress)
            run.find_first_reference(replace(inputs, progress=silent, troubles=Counter()), selection)
            run.work_off(inputs.read(selection), workers)
    except (sqlite3.Error, LedgerDamagedError) as error:
        mend = "Name a new folder with --output" if is_damage(error) else "See to the disk, and run this again"
        raise OpftirdError(f"{directory / LEDGER}: {error}. {mend}.") from None
    warnings = [f"Files that were {trouble}: {count}." for trouble, count in inputs.troubles.items()]
    warnings += [*run.warnings(), *_shortfall(site, selection, run.counts.total())]
    return Summary(run.counts["accepted"], run.counts["rejected"], run.new, pipeline.identity, warnings)


def _pipeline(site: SiteSettings, directory: Path, progress: Progress) -> Pipeline:
    """A calibration is kept with the site's others. A site that has never run may have nowhere to keep one."""
    home = site.output.directory.absolute()
    if not home.exists() and not os.access(next(parent for parent in home.parents if parent.exists()), os.W_OK):
        site = site.model_copy(update={"output": site.output.model_copy(update={"directory": directory.absolute()})})
    try:
        return build_pipeline(site, progress)
    except PermissionError as error:
        mend = "Calibrating writes there, so run this as the daemon's user"
        raise OpftirdError(f"{error.filename}: {error.strerror}. {mend}.") from None


def _open_workers(pipeline: Pipeline, jobs: int, scheduler: str | None) -> AbstractContextManager[Workers]:
    if scheduler:
        return open_cluster(pipeline, scheduler)
    return open_processes(pipeline, jobs) if jobs > 1 else nullcontext(this_process(pipeline))


def _shortfall(site: SiteSettings, selection: Selection, made: int) -> Iterator[str]:
    if (site.output.directory / LEDGER).exists():
        daemons = count_records(site.output.directory, selection.start, selection.end)
        if daemons > made:
            yield f"The daemon has {daemons} records in this period, and the {selection.origin} gave only {made}."


class _Run:
    """All that depends on the order of the scans. It commits with the records, so a run resumes where it was."""

    def __init__(self, site: SiteSettings, pipeline: Pipeline, writer: RecordWriter, weather: WeatherSource) -> None:
        self._pipeline, self._writer, self._weather = pipeline, writer, weather
        self._rules = Rules(site.alarms, site.gases, site.vapors, has_weather=site.weather is not None)
        self._visits = read_visits(site.output.directory)
        self._references = References(site.output.directory, writer.ledger.state("references", {}))
        self._panel = Panel(**writer.ledger.state("panel", {}))
        self._committed_at = time.monotonic()
        self._weather_fault = ""
        self.counts: Counter[str] = Counter(writer.ledger.state("counts", {}))
        self.new = 0

    def find_first_reference(self, inputs: Inputs, selection: Selection) -> None:
        """Where the daemon has none to offer, it is the first sound scan of all, and not that of the period."""
        if selection.start is None or self.counts or self._references.place(selection.start).alignment:
            return
        for stored in inputs.read(Selection(selection.origin, None, selection.start)):
            (job,) = self._jobs([stored])
            record = self._settle(job, work(self._pipeline, job.task)).record
            if record.accepted and "maintenance" not in record.flags:
                return

    def work_off(self, scans: Iterable[Stored], workers: Workers) -> None:
        under_way: deque[tuple[list[_Job], Callable[[], list[Outcome]]]] = deque()
        for batch in _batches(scans):
            jobs = self._jobs(batch)
            under_way.append((jobs, workers.submit([job.task for job in jobs])))
            if len(under_way) > workers.capacity or not self.new:
                self._enter(*under_way.popleft())
        while under_way:
            self._enter(*under_way.popleft())
        judge_ended_windows(self._panel, self._rules, self._writer, datetime.now(UTC))
        self._commit(EVERY_WINDOW_MS)

    def warnings(self) -> list[str]:
        return [f"Some records lack weather, and are flagged: {self._weather_fault}"] * bool(self._weather_fault)

    def _jobs(self, batch: list[Stored]) -> list[_Job]:
        jobs = []
        for stored, place in zip(batch, self._references.places(batch), strict=True):
            task = Task(stored.value, self._weather.air_at(stored.time_utc), self._references.at(place))
            jobs.append(_Job(stored, place, task, self._weather.fault or ""))
        return jobs

    def _settle(self, job: _Job, outcome: Outcome) -> Outcome:
        """A worker took the reference as it was when the batch left. If that has changed, the scan is done again."""
        if (reference := self._references.at(job.place)) != job.task.reference:
            outcome = work(self._pipeline, job.task._replace(reference=reference))
        record = marked(outcome.record, self._visits, job.stored.written_ns)
        if "maintenance" not in record.flags:
            self._references.follow(job.place, outcome.reference)
        return outcome if record is outcome.record else replace(outcome, record=record)

    def _enter(self, jobs: list[_Job], outcomes: Callable[[], list[Outcome]]) -> None:
        for job, outcome in zip(jobs, outcomes(), strict=True):
            if not self._writer.ledger.holds(job.stored.key):
                settled = self._settle(job, outcome)
                self._add(job, settled.record)
                judge_record(self._panel, self._rules, settled.record, settled.faults, job.weather_fault)
            if job.stored.stamp:
                self._writer.ledger.remember_stamp(*job.stored.stamp)
        if time.monotonic() - self._committed_at >= COMMIT_S:
            self._commit(to_ms(jobs[-1].stored.time_utc))

    def _add(self, job: _Job, record: Record) -> None:
        self._writer.add(job.stored.key, record)
        judge_left_windows(self._panel, self._rules, self._writer, to_ms(record.time_utc), datetime.now(UTC))
        self.counts["accepted" if record.accepted else "rejected"] += 1
        self.new += 1
        if record.air and record.air.flags:
            self._weather_fault = self._weather_fault or job.weather_fault

    def _commit(self, windows_until_ms: int) -> None:
        for event in self._panel.take_events():
            self._writer.add_event(replace(event, past=True))
        states = {"references": self._references.to_json(), "panel": vars(self._panel), "counts": self.counts}
        for name, value in states.items():
            self._writer.ledger.set_state(name, value)
        self._writer.commit(windows_until_ms)
        self._committed_at = time.monotonic()


def _batches(scans: Iterable[Stored]) -> Iterator[list[Stored]]:
    """The first is one scan. That mostly becomes the reference, which all the others need."""
    batch: list[Stored] = []
    size = BATCH_BYTES
    for stored in scans:
        batch.append(stored)
        size += stored.value.y.nbytes if isinstance(stored.value, Measurement) else 0
        if size >= BATCH_BYTES or len(batch) >= BATCH_SCANS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
