"""Jobs in threads, which start at once, and gain while kernels and NumPy let go of the interpreter."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar, copy_context
from typing import NamedTuple, TypeVar

from mxl_gym.support import core_count

Found = TypeVar("Found")
_MOST_THREADS = 8  # more only wait for the interpreter, and each holds a batch in memory


class _Crew(NamedTuple):
    """What the jobs of one call share with all jobs that they start."""

    size: int
    cores: threading.Semaphore  # a job holds one while it works
    stopping: threading.Event


class _Stopped(BaseException):
    """Another job has failed, or the user has interrupted."""


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)


def thread_count() -> int:
    """The `n_jobs` of `joblib.parallel_config`, or else one a core."""
    from joblib.parallel import effective_n_jobs, get_active_backend  # which is slow to import

    backend, configured = get_active_backend()
    is_local = not type(backend).__name__.startswith("Dask")
    return min(effective_n_jobs(configured) if configured and is_local else core_count(), _MOST_THREADS)


def at_most_threads(count: int | None) -> AbstractContextManager[object]:
    """Within it, `thread_count` is no more than `count`, if that is given."""
    from joblib import parallel_config

    return parallel_config(n_jobs=count) if count else nullcontext()


def stop_if_asked() -> None:
    """A long job calls it often, so that an error or an interrupt need not wait for its end."""
    if (crew := _crew.get()) and crew.stopping.is_set():
        raise _Stopped


def _work(crew: _Crew, job: Callable[[], Found]) -> Found:
    _crew.set(crew)
    with crew.cores:
        stop_if_asked()
        try:
            return job()
        except BaseException:
            crew.stopping.set()
            raise


def _run(crew: _Crew, jobs: Sequence[Callable[[], Found]]) -> list[Found]:
    with ThreadPoolExecutor(min(crew.size, len(jobs))) as pool:
        try:
            futures = [pool.submit(copy_context().run, _work, crew, job) for job in jobs]
            wait(futures)
        except BaseException:
            crew.stopping.set()
            raise
    for future in futures:
        if not isinstance(future.exception(), _Stopped):
            future.result()  # raises the error that stopped the others
    return [future.result() for future in futures]


def in_threads(jobs: Sequence[Callable[[], Found]]) -> list[Found]:
    """The results of `jobs`, in order. A job may call this too; no more work at once than `thread_count`."""
    crew = _crew.get()
    if len(jobs) < 2 or (size := crew.size if crew else thread_count()) == 1:
        return [job() for job in jobs]
    if crew is None:
        return _run(_Crew(size, threading.Semaphore(size), threading.Event()), jobs)
    crew.cores.release()  # this job only waits now
    try:
        return _run(crew, jobs)
    finally:
        crew.cores.acquire()
