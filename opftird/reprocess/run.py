"""One run over stored measurements. This process reads and writes, in order, and the workers only compute."""

import os
import sqlite3
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from opftird.calibration.current import build_pipeline
from opftird.errors import OpftirdError
from opftird.measurement import Measurement
from opftird.pipeline import Outcome, Pipeline, Task
from opftird.progress import Progress, silent
from opftird.recorder import Recorder
from opftird.records.codec import LedgerDamagedError, to_ms
from opftird.records.ledger import LEDGER, exclusive, is_damage
from opftird.records.reading import count_records
from opftird.records.writer import EVERY_WINDOW_MS, open_writer
from opftird.reprocess.destination import claim
from opftird.reprocess.inputs import Inputs, Selection, Stored
from opftird.reprocess.references import Place, References
from opftird.reprocess.workers import BATCH_BYTES, Workers, open_cluster, open_processes, this_process
from opftird.scans import open_site_weather
from opftird.site.settings import SiteSettings
from opftird.visits import read_visits
from opftird.weather.lookup import WeatherSource

BATCH_SCANS = 256
COMMIT_S = 1.0


@dataclass(frozen=True)
class RunSummary:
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
) -> RunSummary:
    """Give each selected measurement its record in the directory, unless it has one there."""
    layout, pipeline = site.layout, _pipeline(site, directory, progress)
    try:
        with ExitStack() as stack:
            workers = stack.enter_context(_open_workers(pipeline, jobs, scheduler))
            stack.enter_context(exclusive(directory, "--output"))
            claim(site, directory, selection, pipeline.identity)
            writer = stack.enter_context(closing(open_writer(directory, layout)))
            recorder = Recorder(writer, site.alarm_rules)
            recorder.pipeline, recorder.visits = pipeline, read_visits(site.output.directory)
            run = _Run(recorder, site.output.directory, stack.enter_context(closing(open_site_weather(site))))
            inputs = Inputs(site, writer.ledger, progress)
            run.find_first_reference(replace(inputs, progress=silent, troubles=Counter()), selection)
            run.work_off(inputs.read(selection), workers)
    except (sqlite3.Error, LedgerDamagedError) as error:
        mend = "Name a new folder with --output" if is_damage(error) else "See to the disk, and run this again"
        raise OpftirdError(f"{directory / LEDGER}: {error}. {mend}.") from None
    warnings = [f"Files that were {trouble}: {count}." for trouble, count in inputs.troubles.items()]
    warnings += [f"Some records lack weather, and are flagged: {run.weather_fault}"] * bool(run.weather_fault)
    warnings += _shortfall(site.output.directory, selection, writer.tally.records)
    return RunSummary(writer.tally.accepted, writer.tally.rejected, run.new, pipeline.identity, warnings)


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


def _shortfall(site_output: Path, selection: Selection, made: int) -> Iterator[str]:
    if (site_output / LEDGER).exists():
        daemons = count_records(site_output, selection.start, selection.end)
        if daemons > made:
            yield f"The daemon has {daemons} records in this period, and the {selection.origin} gave only {made}."


class _Run:
    """Feeds the recorder in order, each scan with the reference of its place in the daemon's history."""

    def __init__(self, recorder: Recorder, site_output: Path, weather: WeatherSource) -> None:
        self._recorder, self._writer, self._weather = recorder, recorder.writer, weather
        self._references = References(site_output, self._writer.state("references", {}))
        self._committed_at = time.monotonic()
        self.weather_fault = ""
        self.new = 0

    def find_first_reference(self, inputs: Inputs, selection: Selection) -> None:
        """Where the daemon has none to offer, it is the first sound scan of all, and not that of the period."""
        if selection.start is None or self._writer.tally.records or self._references.place(selection.start).alignment:
            return
        for stored in inputs.read(Selection(selection.origin, None, selection.start)):
            if self._measure(self._jobs([stored])[0]).record.ambient:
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
        self._commit(EVERY_WINDOW_MS, silent_grace=timedelta(0))

    def _jobs(self, batch: list[Stored]) -> list[_Job]:
        jobs = []
        for stored, place in zip(batch, self._references.places(batch), strict=True):
            air, reference = self._weather.air_at(stored.time_utc), self._references.at(place)
            task = Task(stored.value, air, reference, self._recorder.visits, stored.written_ns)
            jobs.append(_Job(stored, place, task, self._weather.fault or ""))
        return jobs

    def _measure(self, job: _Job, ahead: Outcome | None = None) -> Outcome:
        self._recorder.reference = self._references.at(job.place)
        outcome = self._recorder.measure(job.task, ahead)
        if "maintenance" not in outcome.record.flags:
            self._references.follow(job.place, outcome.reference)
        return outcome

    def _enter(self, jobs: list[_Job], outcomes: Callable[[], list[Outcome]]) -> None:
        for job, ahead in zip(jobs, outcomes(), strict=True):
            stored = job.stored
            if self._recorder.is_new(stored.key, stored.time_utc, stored.value.source):
                outcome = self._measure(job, ahead)
                self._recorder.record(stored.key, outcome, job.weather_fault, None)
                self.new += 1
                if outcome.record.air and outcome.record.air.flags:
                    self.weather_fault = self.weather_fault or job.weather_fault
            if stored.stamp:
                self._writer.remember_stamp(stored.stamp)
        if time.monotonic() - self._committed_at >= COMMIT_S:
            self._commit(to_ms(jobs[-1].stored.time_utc))

    def _commit(self, windows_until_ms: int, silent_grace: timedelta | None = None) -> None:
        self._recorder.judge(datetime.now(UTC), silent_grace=silent_grace)
        self._recorder.news.clear()
        self._writer.set_state("references", self._references.to_json())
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
