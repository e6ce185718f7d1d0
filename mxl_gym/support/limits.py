"""The largest sizes that the package accepts, and the memory and the cores that it may use."""

import os
import sys
import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

import psutil

from mxl_gym.errors import InputError

MAX_CONNECTIONS = 2048
MAX_SUBCARRIERS = 16_384
MAX_ANTENNAS = 128
MAX_TAPS = 1024
MAX_DELAY_S = 1e-3
MAX_FRAMES = 4_000_000  # the float32 observation counts frames exactly up to here
MAX_ENVIRONMENTS = 65_536
BEST_COMPRESSION = 1100  # deflate cannot do better, so a file that claims more does not hold its array

_TRIVIAL_BYTES = 32 << 20


def available_bytes() -> int:
    """The machine's free memory, or what is left under `ulimit -v` if that is less."""
    free_bytes, process = psutil.virtual_memory().available, psutil.Process()
    if sys.platform == "linux" and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        return max(min(free_bytes, limit - process.memory_info().vms), 0)
    return free_bytes


def require_memory(needed_bytes: float, what: str, advice: str) -> None:
    """Refuse, with this `advice`, the job `what` if its `needed_bytes` do not fit in the free memory."""
    if needed_bytes > _TRIVIAL_BYTES and needed_bytes > (available := available_bytes()):
        raise InputError(
            f"{what} needs {needed_bytes / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free; "
            f"{advice}"
        )


def core_count() -> int:
    """The number of cores that this process may use, or `OMP_NUM_THREADS` if that is less.

    joblib, Dask and job schedulers set that variable for processes that share a machine.
    """
    from joblib import cpu_count  # which knows a container's quota too, and is slow to import

    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpu_count(), int(limit)) if limit.isdecimal() and int(limit) else cpu_count()


@cache
def _blas_libraries() -> Any:
    """Those that are loaded by now, NumPy's among them. The search takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread(ContextDecorator):
    """The limit is the whole process's, so it holds from the first thread's entry to the last one's exit."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _blas_libraries().limit(limits=1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


# BLAS's threads spin while they wait for one another. On a busy machine, many small products then take
# tens of times as long.
one_blas_thread = _OneBlasThread()
