"""Where jobs run: in joblib's processes, or on a Dask cluster."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

from joblib import Parallel, cpu_count, delayed
from joblib.parallel import get_active_backend

from mxl_gym import InputError
from mxl_gym.support import require_extra

Job: TypeAlias = Callable[[], Any]
# Gives each job's place and result, as that job ends.
Runner: TypeAlias = Callable[[Sequence[Job]], Iterator[tuple[int, Any]]]
_POLL_S, _CENSUS_S = 0.02, 1.0  # between two looks at the jobs, and at the workers
_PATIENCE_S = 20.0  # with a cluster that has no worker


def _numbered(place: int, job: Job) -> tuple[int, Any]:
    return place, job()


def _with_joblib(processes: int, jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
    return_as = "generator_unordered" if get_active_backend()[0].supports_return_generator else "list"
    parallel = Parallel(processes, return_as=return_as, batch_size=1, pre_dispatch="all")
    yield from parallel(delayed(_numbered)(*pair) for pair in enumerate(jobs))


class _OnDask:
    """In place of joblib's backend, which waits for ever on a lost job and skips a cluster of one thread."""

    def __init__(self, client: Any) -> None:
        self._client, self._staffed_at_s = client, time.monotonic()

    def _wait_for_any(self, futures: list[Any]) -> None:
        """Not with `distributed.wait`, which knows only the default client."""
        until_s = time.monotonic() + _CENSUS_S
        while time.monotonic() < until_s and not any(future.done() for future in futures):
            time.sleep(_POLL_S)
        if self._client.nthreads():
            self._staffed_at_s = time.monotonic()
        elif time.monotonic() - self._staffed_at_s > _PATIENCE_S:
            raise BrokenExecutor(f"the Dask cluster has had no worker for {_PATIENCE_S:g} s")

    def __call__(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
        from distributed import KilledWorker

        pending, lost = [self._client.submit(_numbered, *pair, pure=False) for pair in enumerate(jobs)], None
        try:
            while pending:
                self._wait_for_any(pending)
                for future in [future for future in pending if future.done()]:
                    pending.remove(future)
                    try:
                        yield future.result()
                    except KilledWorker as error:  # the other jobs may still end well
                        lost = error
        except (CancelledError, asyncio.CancelledError) as error:
            raise BrokenExecutor("the Dask scheduler was lost, or has cancelled the jobs") from error
        finally:
            for future in pending:
                future.release()
        if lost:
            raise BrokenExecutor(
                "a Dask worker died while it ran a job, perhaps for lack of memory"
            ) from lost


def processes_for(equal_jobs: int) -> int:
    """So many that no core idles while the last job runs. Three jobs share two cores, for example."""
    return math.ceil(equal_jobs / max(equal_jobs // cpu_count(), 1))


@contextmanager
def workers(scheduler: str | None, jobs: int | None, usual_jobs: int | None = None) -> Iterator[Runner]:
    """With no `scheduler` or `jobs`: as `joblib.parallel_config` says, or `usual_jobs`, or one a core."""
    if scheduler is None:
        backend, configured = get_active_backend()
        if jobs is None and configured != 1 and type(backend).__name__ == "DaskDistributedBackend":
            yield _OnDask(backend.client)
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
        yield _OnDask(client)


def results_of(jobs: Sequence[Job], done: Callable[[], None], most_jobs: int | None = None) -> list[Any]:
    """In order, from `workers` with neither a scheduler nor a number. `done` hears of each."""
    results = {}
    with workers(None, None, min(cpu_count(), most_jobs or cpu_count())) as run:
        for place, result in run(jobs):
            results[place] = result
            done()
    return [results[place] for place in range(len(jobs))]
