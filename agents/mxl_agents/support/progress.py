"""Progress on standard error: a live bar in a terminal, and a line now and then in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import rich.progress
from rich.console import Console

from mxl_agents.support.terminal import printable

_LOG_INTERVAL_S = 5.0


class Bar:
    def __init__(self, live: rich.progress.Progress, description: str, total: float, log: bool) -> None:
        self._live, self._log, self._logged_s = live, log, -_LOG_INTERVAL_S
        self._task = live.add_task(printable(description), total=total)
        self._advancing = threading.Lock()

    def describe(self, description: str) -> None:
        self._live.update(self._task, description=printable(description))

    def advance(self, amount: float = 1.0) -> None:
        with self._advancing:
            self.move_to(self._live.tasks[0].completed + amount)

    def move_to(self, completed: float) -> None:
        self._live.update(self._task, completed=completed)
        if self._log and time.monotonic() - self._logged_s > _LOG_INTERVAL_S:
            self._logged_s, task = time.monotonic(), self._live.tasks[0]
            print(f"{task.percentage:3.0f}% {task.description}", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Progress:
    """Makes bars, which show nothing if `quiet`."""

    quiet: bool = False

    @contextmanager
    def bar(self, description: str, total: float) -> Iterator[Bar]:
        console = Console(stderr=True)
        columns = (
            rich.progress.BarColumn(),
            rich.progress.TaskProgressColumn(),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("{task.description}", markup=False),
        )
        hidden = self.quiet or not console.is_terminal
        live = rich.progress.Progress(*columns, console=console, transient=True, disable=hidden)
        with live:
            yield Bar(live, description, total, log=hidden and not self.quiet)
