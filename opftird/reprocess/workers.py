"""Where the pipeline runs: in this process, in several on this machine, or on a Dask cluster.

A batch carries its scans, their air and their references, so a worker needs no file and keeps no state.
"""

import functools
import importlib.util
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from opftird.errors import OpftirdError
from opftird.measurement import Measurement
from opftird.pipeline import Outcome, Pipeline, process
from opftird.record import Air, Record
from opftird.screening.reference import Reference

CONNECT_S = 10
FIRST_WORKER_S = 120
MOST_BATCHES = 64


class Task(NamedTuple):
    value: Measurement | Record
    air: Air
    reference: Reference | None


@dataclass(frozen=True)
class Workers:
    submit: Callable[[Sequence[Task]], Callable[[], list[Outcome]]]
    """Starts a batch, and returns the function that waits for its outcomes."""
    capacity: int = 0
    """How many batches should be under way, so that no worker idles."""


def work(pipeline: Pipeline, task: Task) -> Outcome:
    if isinstance(task.value, Record):
        return Outcome(task.value, task.reference)
    return replace(process(pipeline, task.value, task.air, task.reference), spectrum=None)


def open_workers(pipeline: Pipeline, jobs: int, scheduler: str | None) -> AbstractContextManager[Workers]:
    if scheduler:
        return _cluster(pipeline, scheduler)
    if jobs > 1:
        return _processes(pipeline, jobs)
    return nullcontext(Workers(lambda tasks: functools.partial(_work_all, tasks, pipeline)))


def _work_all(tasks: Sequence[Task], pipeline: Pipeline) -> list[Outcome]:
    return [work(pipeline, task) for task in tasks]


_of_this_process: list[Pipeline] = []


@contextmanager
def _processes(pipeline: Pipeline, jobs: int) -> Iterator[Workers]:
    # Forked workers are ready at once, and share the calibration's memory.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("fork"), _settle_in, (pipeline,))
    try:
        pool.submit(int).result()  # They all start now, before the ledger is opened.
        yield Workers(lambda tasks: pool.submit(_work_here, tasks).result, 2 * jobs)
    except BrokenExecutor:
        raise OpftirdError("A worker was killed, perhaps for want of memory. Resume with fewer --jobs.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _settle_in(pipeline: Pipeline) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _of_this_process.append(pipeline)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever once their parent is killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work_here(tasks: Sequence[Task]) -> list[Outcome]:
    return _work_all(tasks, _of_this_process[0])


def require_dask() -> None:
    if importlib.util.find_spec("distributed") is None:
        raise OpftirdError("--scheduler: Dask is not installed. Install the extra: pip install 'opftird[dask]'.")


@contextmanager
def _cluster(pipeline: Pipeline, address: str) -> Iterator[Workers]:
    from distributed import Client, KilledWorker
    from distributed.client import FutureCancelledError

    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        mend = "Give the address that `dask scheduler` prints, such as tcp://HOST:8786"
        raise OpftirdError(f"--scheduler {address}: no connection ({error}). {mend}.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=FIRST_WORKER_S)
            _refuse_other_versions(client.run(version, "opftird", on_error="return"))
            threads = sum(client.nthreads().values())  # type: ignore[no-untyped-call]
            # As a task's result, and not scattered, it is made again if the workers that hold it are lost.
            shared = client.submit(functools.partial(replace, pipeline), pure=False)
            yield Workers(
                # Within a partial, Dask does not search the scans for tasks of its own.
                lambda tasks: client.submit(functools.partial(_work_there, tasks), shared, pure=False).result,
                min(2 * threads, MOST_BATCHES),
            )
        except (TimeoutError, KilledWorker, FutureCancelledError) as error:
            raise OpftirdError(f"--scheduler {address}: {error}\nSee to the cluster, and run this again.") from None


def _refuse_other_versions(versions: Mapping[str, object]) -> None:
    own = version("opftird")
    for worker, found in versions.items():
        if found != own:
            has = f"opftird {found}" if isinstance(found, str) else "no opftird"
            raise OpftirdError(f"The worker {worker} has {has}. Install opftird {own} on the whole cluster.")


def _work_there(tasks: Sequence[Task], pipeline: Pipeline) -> list[Outcome]:
    _use_one_thread()
    return _work_all(tasks, pipeline)


@functools.cache
def _use_one_thread() -> None:
    """As every command does: with more, the last digits of a sum would depend on the worker's cores."""
    threadpool_limits(1)
