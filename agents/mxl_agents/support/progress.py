"""Progress on the standard error: bars in a terminal, and elsewhere a line every few seconds."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass

import rich.progress
import rich.text
from rich.console import Console

from mxl_agents.support.terminal import printable

Advance = Callable[[float], None]  # hears how much more is done
_UNNOTICED_S, _LINE_INTERVAL_S = 3.0, 5.0
_display: ContextVar[rich.progress.Progress | None] = ContextVar("display", default=None)  # of the outer bar


class Bar:
    """Any thread may move it. Once it is closed that raises, which ends a thread that outlives Ctrl-C."""

    def __init__(self, display: rich.progress.Progress, task: rich.progress.TaskID) -> None:
        self._display, self._task = display, task

    def describe(self, description: str) -> None:
        self._display.update(self._task, description=printable(description))

    def advance(self, amount: float = 1.0) -> None:
        self._display.update(self._task, advance=amount)

    def move_to(self, completed: float) -> None:
        self._display.update(self._task, completed=completed)


def _task_text(task: rich.progress.Task) -> str:
    """A task without a total counts episodes, if anything."""
    if task.total is not None:
        return f"{task.percentage:.0f}% {task.description}"
    return task.description + f": {task.completed:,.0f} episodes" * bool(task.completed)


class _TextColumn(rich.progress.ProgressColumn):
    def render(self, task: rich.progress.Task) -> rich.text.Text:
        return rich.text.Text(_task_text(task))


def _show(display: rich.progress.Progress, delay_s: float, is_over: threading.Event) -> None:
    if is_over.wait(delay_s if display.console.is_terminal else _UNNOTICED_S):
        return
    if display.console.is_terminal:
        with display:
            is_over.wait()
    while not is_over.is_set():
        if tasks := display.tasks:
            print(
                f"{tasks[0].elapsed:4.0f} s:", "; ".join(map(_task_text, tasks)), file=sys.stderr, flush=True
            )
        is_over.wait(_LINE_INTERVAL_S)


@contextmanager
def _showing(display: rich.progress.Progress, delay_s: float) -> Iterator[None]:
    """From a thread of its own, so that the time goes on while the work reports nothing."""
    is_over = threading.Event()
    thread = threading.Thread(target=_show, args=(display, delay_s, is_over), daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


@dataclass(frozen=True)
class Progress:
    """Makes bars that are `shown`, or not.

    None shows a bar once it has lasted a few seconds, but never in a worker process. Within another bar, it
    is shown if that one is.
    """

    shown: bool | None = True

    @contextmanager
    def bar(self, description: str, total: float | None) -> Iterator[Bar]:
        outer = None if self.shown is False else _display.get()
        columns = rich.progress.BarColumn(), rich.progress.TimeElapsedColumn(), _TextColumn()
        display = outer or rich.progress.Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        is_shown = not multiprocessing.parent_process() if self.shown is None else self.shown
        task, token = display.add_task(printable(description), total=total), _display.set(display)
        try:
            with (
                _showing(display, 0.0 if self.shown else _UNNOTICED_S)
                if is_shown and not outer
                else nullcontext()
            ):
                yield Bar(display, task)
        finally:
            _display.reset(token)
            display.remove_task(task)


@contextmanager
def advancing(progress: Advance | bool | None, description: str, total: float | None) -> Iterator[Advance]:
    """For a public function's `progress`: a user's function, or else as `Progress` takes it."""
    if not callable(progress):
        with Progress(progress).bar(description, total) as bar:
            yield bar.advance
        return
    lock = threading.Lock()  # batches may be played on several threads

    def one_at_a_time(done: float) -> None:
        with lock:
            progress(done)

    yield one_at_a_time
