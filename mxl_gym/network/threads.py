"""Threads for kernels that release the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any


class Threads:
    """Runs job(0) .. job(count - 1) at once. A forked or unpickled copy starts threads of its own."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None
        self._pid = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Threads, (self.count,)

    def run(self, job: Callable[[int], None]) -> None:
        if self.count == 1:
            return job(0)
        if self._pool is None or self._pid != os.getpid():
            self._pool, self._pid = ThreadPoolExecutor(self.count - 1), os.getpid()
        others = [self._pool.submit(job, index) for index in range(1, self.count)]
        try:
            job(0)
        finally:
            wait(others)
        for other in others:
            other.result()

    def close(self) -> None:
        if self._pool is not None and self._pid == os.getpid():
            self._pool.shutdown()
        self._pool = None
