"""Workers on the cores of this machine."""

import itertools
import mmap
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opftird.errors import OpftirdError
from opftird.measurement import Floats, Measurement
from opftird.pipeline import Outcome, Pipeline
from opftird.reprocess.workers import BATCH_BYTES, Task, Workers, work_all


class _Lent(NamedTuple):
    """Where a scan's values lie in shared memory. A pipe would copy them five times, at a tenth of a scan's cost."""

    offset: int
    points: int
    dtype: str


_of_this_process: list[tuple[Pipeline, mmap.mmap]] = []


@contextmanager
def open_processes(pipeline: Pipeline, jobs: int) -> Iterator[Workers]:
    capacity, slot_bytes = 2 * jobs, 2 * BATCH_BYTES
    memory = mmap.mmap(-1, (capacity + 1) * slot_bytes)
    slots = itertools.cycle(range(0, len(memory), slot_bytes))
    # Forked workers are ready at once, and share the calibration's memory.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("fork"), _settle_in, (pipeline, memory))

    def submit(tasks: Sequence[Task]) -> Callable[[], list[Outcome]]:
        start = next(slots)
        return pool.submit(_work_here, list(_lend(tasks, memory, start, start + slot_bytes))).result

    try:
        pool.submit(int).result()  # They all start now, before the ledger is opened.
        yield Workers(submit, capacity)
    except BrokenExecutor:
        raise OpftirdError("A worker was killed, perhaps for want of memory. Resume with fewer --jobs.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _lend(tasks: Sequence[Task], memory: mmap.mmap, offset: int, end: int) -> Iterator[tuple[Task, _Lent | None]]:
    for task in tasks:
        if isinstance(scan := task.value, Measurement) and offset + scan.y.nbytes <= end:
            lent = _Lent(offset, len(scan.y), scan.y.dtype.str)
            _values(memory, lent)[:] = scan.y
            offset += -(-scan.y.nbytes // 64) * 64
            yield task._replace(value=replace(scan, y=np.empty(0))), lent
        else:
            yield task, None


def _values(memory: mmap.mmap, lent: _Lent) -> Floats:
    return np.frombuffer(memory, lent.dtype, lent.points, lent.offset)


def _work_here(batch: Sequence[tuple[Task, _Lent | None]]) -> list[Outcome]:
    pipeline, memory = _of_this_process[0]
    tasks = [
        task._replace(value=replace(task.value, y=_values(memory, lent)))
        if lent and isinstance(task.value, Measurement)
        else task
        for task, lent in batch
    ]
    return work_all(tasks, pipeline)


def _settle_in(pipeline: Pipeline, memory: mmap.mmap) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.nice(5)  # All workers wait for the one process that reads and writes, so it goes first.
    _of_this_process.append((pipeline, memory))
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever once their parent is killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
