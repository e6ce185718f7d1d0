"""Lines, numbers and progress for the terminal, in which names that users chose stay plain text."""

import math
import re
import shlex
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath

import rich.progress
from rich.console import Console

from mxl_gym.support import for_stdout

_LOG_INTERVAL_S = 5.0


def printable(text: object) -> str:
    """Control characters, which could move the cursor or start a line, as their escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def say(text: object = "") -> None:
    """Print one line."""
    print(for_stdout(printable(text)), flush=True)


def command_text(*words: object) -> str:
    """A command line that means the same in a POSIX shell, in cmd.exe and in PowerShell, where it can."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w@+=:./-]+", word):
            return word
        return shlex.quote(word) if re.search(r'["$`!]|\\(\\|$)', word) else f'"{word}"'

    return " ".join(quoted(word.as_posix() if isinstance(word, PurePath) else str(word)) for word in words)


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


def number_text(value: float, sign: str = "") -> str:
    return "-" if math.isnan(value) else format(value, sign + (".3f" if abs(value) < 1e4 else ".2e"))


def percent_text(share: float, half_width: float = math.nan) -> str:
    """A share, with its interval if it has one."""
    if math.isnan(share) or share < -9.99:
        return "-" if math.isnan(share) else "< -999%"
    return f"{share:.0%}" if math.isnan(half_width) else f"{share:.0%} ± {max(half_width, 0.01):.0%}"
