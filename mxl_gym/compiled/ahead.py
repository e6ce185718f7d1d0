"""A second process that fills the compile cache with what this one will need later.

numba compiles on one core. Code that knows what is coming says so with `expect`, which costs nothing while
the cache has all. The process is only a help: whatever it has not compiled in time, its parent compiles.
"""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress

from mxl_gym.support.limits import core_count

Rehearsal = Callable[[], object]  # runs kernels for the sake of compiling them; it must survive a pickle

_PROGRAM = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from mxl_gym.compiled import ahead
ahead.rehearse_all(*pickle.load(sys.stdin.buffer))
"""
_expected: dict[Hashable, Rehearsal] = {}
_process: subprocess.Popen[bytes] | None = None
_is_second_process = False


def expect(key: Hashable, rehearsal: Rehearsal) -> None:
    """Have it run in the second process, should this one have to compile. The oldest runs first."""
    _expected[key] = rehearsal


def forget(key: Hashable) -> None:
    """Undo `expect`."""
    _expected.pop(key, None)


@contextmanager
def compiling_ahead(rehearsals: Sequence[Callable[[], object]]) -> Iterator[None]:
    """A context in which a second process helps to compile, if the cache is empty.

    Args:
        rehearsals: functions that call the kernels which the block will need, in the order of that need.
            If anything has to be compiled, another process calls them in reverse order. They must be
            picklable, and their errors are ignored.
    """
    for rehearsal in reversed(rehearsals):
        expect(rehearsal, rehearsal)
    try:
        yield
    finally:
        for rehearsal in rehearsals:
            forget(rehearsal)


def _pickled_rehearsals() -> list[bytes]:
    """Each by itself, so that one which cannot travel does not stop the others."""
    pickled = []
    for key in list(_expected):
        with suppress(Exception):
            pickled.append(pickle.dumps(_expected.pop(key)))
    return pickled


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


def start() -> None:
    """Hand all that is expected to a second process, if there is a core for one."""
    global _process
    is_busy = _is_second_process or (_process is not None and _process.poll() is None)
    if is_busy or not _expected or getattr(sys, "frozen", False) or core_count() < 2:
        return
    with suppress(OSError), tempfile.TemporaryFile() as orders:
        orders.write(pickle.dumps(sys.path) + pickle.dumps((os.getpid(), _pickled_rehearsals())))
        orders.seek(0)
        # -P, or a file in the user's folder could stand in for a module.
        command = [sys.executable, "-P", "-c", _PROGRAM]
        _process = subprocess.Popen(
            command, stdin=orders, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        atexit.register(_stop, _process)


def rehearse_all(parent: int, rehearsals: list[bytes]) -> None:
    """The work of the second process. It stops early if its `parent` has been killed."""
    import psutil

    global _is_second_process
    _is_second_process = True
    for rehearsal in rehearsals:
        if psutil.pid_exists(parent):
            with suppress(Exception):  # the parent meets the same error, and reports it
                pickle.loads(rehearsal)()
