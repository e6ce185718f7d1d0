"""The stages of a frame, and the threads that share them."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from mxl_gym.simulator.state import Share
from mxl_gym.support.arrays import Array


class Stage(NamedTuple):
    """One step of a frame. It is given which networks play, (E,), and a share of the networks."""

    run: Callable[[Array, Share], None]
    is_split: bool = False  # a kernel, which each thread runs on its own share; otherwise it runs once


def run_stages(stages: Iterable[Stage], playing: Array, share: Share) -> None:
    for stage in stages:
        stage.run(playing, share)


class Threads:
    """They last from frame to frame. A forked or unpickled copy starts threads of its own."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None
        self._pid = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Threads, (self.count,)

    def run(self, stages: Sequence[Stage], playing: Array, shares: Sequence[Share]) -> None:
        """The `stages` in order, with a thread for each of the `shares`."""
        if self._pool is None or self._pid != os.getpid():
            self._pool, self._pid = ThreadPoolExecutor(self.count - 1), os.getpid()
        for is_split, neighbours in groupby(stages, lambda stage: stage.is_split):
            job = partial(run_stages, list(neighbours), playing)
            others = [self._pool.submit(job, share) for share in shares[1:] if is_split]
            try:
                job(shares[0])
            finally:
                wait(others)
            for other in others:
                other.result()

    def close(self) -> None:
        if self._pool is not None and self._pid == os.getpid():
            self._pool.shutdown()
        self._pool = None
