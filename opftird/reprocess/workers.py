"""What a worker is given, and what it does.

A batch carries its scans, their air and their references, so a worker needs no file and keeps no state.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from opftird.measurement import Measurement
from opftird.pipeline import Outcome, Pipeline, process
from opftird.record import Air, Record
from opftird.screening.reference import Reference

BATCH_BYTES = 4 << 20


class Task(NamedTuple):
    value: Measurement | Record
    air: Air
    reference: Reference | None


@dataclass(frozen=True)
class Workers:
    submit: Callable[[Sequence[Task]], Callable[[], list[Outcome]]]
    """Starts a batch, and returns the function that waits for its outcomes."""
    capacity: int = 0
    """How many batches should be under way, so that no worker idles. Never more than one beyond that may be."""


def work(pipeline: Pipeline, task: Task) -> Outcome:
    if isinstance(task.value, Record):
        return Outcome(task.value, task.reference)
    return replace(process(pipeline, task.value, task.air, task.reference), spectrum=None)


def this_process(pipeline: Pipeline) -> Workers:
    return Workers(lambda tasks: functools.partial(work_all, tasks, pipeline))


def work_all(tasks: Sequence[Task], pipeline: Pipeline) -> list[Outcome]:
    return [work(pipeline, task) for task in tasks]
