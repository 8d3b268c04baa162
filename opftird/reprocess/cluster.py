"""Workers on a Dask cluster."""

import functools
import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from opftird.errors import OpftirdError
from opftird.pipeline import Outcome, Pipeline
from opftird.reprocess.workers import Task, Workers, work_all

CONNECT_S = 10
FIRST_WORKER_S = 120
MOST_BATCHES = 64


def require_dask() -> None:
    if importlib.util.find_spec("distributed") is None:
        raise OpftirdError("--scheduler: Dask is not installed. Install the extra: pip install 'opftird[dask]'.")


@contextmanager
def open_cluster(pipeline: Pipeline, address: str) -> Iterator[Workers]:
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
    return work_all(tasks, pipeline)


@functools.cache
def _use_one_thread() -> None:
    """As every command does: with more, the last digits of a sum would depend on the worker's cores."""
    threadpool_limits(1)
