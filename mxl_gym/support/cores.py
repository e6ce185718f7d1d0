"""How many cores this process may keep busy, and how few BLAS should."""

import os
import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any


def core_count() -> int:
    """The number of cores that this process may use, or `OMP_NUM_THREADS` if that is less.

    joblib, Dask and job schedulers set that variable for processes that share a machine.
    """
    from joblib import cpu_count  # which knows a container's quota too, and is slow to import

    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpu_count(), int(limit)) if limit.isdecimal() and int(limit) else cpu_count()


@cache
def _blas_libraries() -> list[Any]:
    """Those that are loaded by now, NumPy's among them. The search takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneBlasThread(ContextDecorator):
    """The limit is the whole process's, so it holds from the first thread's entry to the last one's exit."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._before = [(library, library.num_threads) for library in _blas_libraries()]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            for library, count in () if self._holders else self._before:
                library.set_num_threads(count)


# BLAS's threads spin while they wait for one another. On a busy machine, many small products then take
# tens of times as long.
one_blas_thread = _OneBlasThread()
