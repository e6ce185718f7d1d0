"""Where jobs run: in joblib's threads or processes, or on a Dask cluster."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias, TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config
from joblib.parallel import effective_n_jobs, get_active_backend

from mxl_gym import InputError
from mxl_gym.support import core_count, one_blas_thread, require_extra

Job: TypeAlias = Callable[[], Any]
# Gives each job's place and result, as that job ends.
Runner: TypeAlias = Callable[[Sequence[Job]], Iterator[tuple[int, Any]]]
_POLL_S = 0.1  # between two looks at a cluster
_PATIENCE_S = 20.0  # with one that has no worker

Found = TypeVar("Found")
_MOST_THREADS = 8  # more only wait for the interpreter, and each holds a batch in memory


def thread_count() -> int:
    """The `n_jobs` of `joblib.parallel_config`, or else one a core."""

    backend, configured = get_active_backend()
    is_local = not type(backend).__name__.startswith("Dask")
    return min(effective_n_jobs(configured) if configured and is_local else core_count(), _MOST_THREADS)


def at_most_threads(count: int | None) -> AbstractContextManager[object]:
    """Within it, `thread_count` is no more than `count`, if that is given."""

    return parallel_config(n_jobs=count) if count else nullcontext()


def in_threads(jobs: Sequence[Callable[[], Found]]) -> list[Found]:
    """Their results in order. Threads start at once, and gain while kernels and NumPy release the GIL."""
    with one_blas_thread:
        return Parallel(min(thread_count(), len(jobs)) or 1, backend="threading")(
            delayed(job)() for job in jobs
        )


def _numbered(place: int, job: Job) -> tuple[int, Any]:
    return place, job()


def _with_joblib(processes: int, jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
    return_as = "generator_unordered" if get_active_backend()[0].supports_return_generator else "list"
    parallel = Parallel(processes, return_as=return_as, batch_size=1, pre_dispatch="all")
    yield from parallel(delayed(_numbered)(*pair) for pair in enumerate(jobs))


def _with_dask(client: Any, jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
    """In place of joblib's backend, which waits for ever on a lost job and skips a cluster of one thread."""
    from distributed import KilledWorker, as_completed

    try:
        futures = [client.submit(_numbered, *pair, pure=False) for pair in enumerate(jobs)]
        ending = as_completed(futures, loop=client.loop)
        while not ending.is_empty():
            client.wait_for_workers(1, timeout=_PATIENCE_S)
            time.sleep(_POLL_S)
            yield from (future.result() for future in ending.next_batch(block=False))
    except TimeoutError:
        raise BrokenExecutor(f"the Dask cluster has had no worker for {_PATIENCE_S:g} s") from None
    except KilledWorker as error:
        raise BrokenExecutor("a Dask worker died while it ran a job, perhaps for lack of memory") from error
    except (CancelledError, asyncio.CancelledError) as error:
        raise BrokenExecutor("the Dask scheduler was lost, or has cancelled the jobs") from error


def processes_for(equal_jobs: int) -> int:
    """So many that no core idles while the last job runs. Three jobs share two cores, for example."""
    return math.ceil(equal_jobs / max(equal_jobs // cpu_count(), 1))


@contextmanager
def workers(scheduler: str | None, jobs: int | None, usual_jobs: int | None = None) -> Iterator[Runner]:
    """With no `scheduler` or `jobs`: as `joblib.parallel_config` says, or `usual_jobs`, or one a core."""
    if scheduler is None:
        backend, configured = get_active_backend()
        if jobs is None and configured != 1 and type(backend).__name__ == "DaskDistributedBackend":
            yield partial(_with_dask, backend.client)
        else:
            yield partial(_with_joblib, jobs or configured or usual_jobs or cpu_count())
        return
    if jobs is not None:
        raise InputError("jobs counts local processes, so it cannot go with a scheduler; leave one out")
    require_extra("distributed", "dask")
    from distributed import Client

    try:
        client = Client(scheduler, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"no Dask scheduler answers at {scheduler} ({cause})") from None
    with client:
        yield partial(_with_dask, client)


def results_of(
    jobs: Sequence[Job], done: Callable[[], None] = lambda: None, most_jobs: int | None = None
) -> list[Any]:
    """In order, from `workers` with neither a scheduler nor a number. `done` hears of each."""
    results = {}
    with workers(None, None, min(cpu_count(), most_jobs or cpu_count())) as run:
        for place, result in run(jobs):
            results[place] = result
            done()
    return [results[place] for place in range(len(jobs))]
