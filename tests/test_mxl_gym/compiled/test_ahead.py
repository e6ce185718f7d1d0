"""Compiling in a second process, and in one process at a time."""

import subprocess
import sys
import threading

import pytest

from mxl_gym.compiled import cache

KERNELS = """
from mxl_gym.compiled import agent_kernel

@agent_kernel
def first(x):
    return x + 1

@agent_kernel
def second(x):
    return 2 * x
"""
PROGRAM = """
import sys
from functools import partial
from mxl_gym.compiled import ahead, compiling_ahead
from kernels import first, second

ahead.core_count = lambda: int(sys.argv[1])
with compiling_ahead([partial(second, 1), partial(int, "an error"), lambda: "cannot be pickled"]):
    first(1)
    if ahead._process:
        ahead._process.wait()
    print(second(21), sum(second._dispatchers[-1].stats.cache_misses.values()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("cores", "compiled_here"), [(1, 1), (2, 0)])
def test_a_second_core_compiles_what_is_expected(cores, compiled_here, tmp_path, monkeypatch):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "main.py").write_text(PROGRAM)
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "pickle.py").write_text(
        "raise SystemExit"
    )  # a user's file, which is no module of ours
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    command = [sys.executable, tmp_path / "main.py", str(cores)]
    done = subprocess.run(command, cwd=tmp_path / "work", capture_output=True, text=True)
    assert done.stdout == f"42 {compiled_here}\n", done.stderr
    assert all("compiling" in line for line in done.stderr.splitlines())


def test_a_kernel_is_compiled_by_one_at_a_time_and_a_stuck_one_is_passed(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_NOTICED_WAIT_S", 0.01)
    events, is_waiting = [], threading.Event()

    def compile_too():
        with cache.KernelCache(tmp_path).locked(on_wait=is_waiting.set):
            events.append("second")

    with cache.KernelCache(tmp_path).locked(on_wait=pytest.fail):
        (other := threading.Thread(target=compile_too)).start()
        assert is_waiting.wait(20)
        events.append("first")
    other.join()
    assert events == ["first", "second"]

    monkeypatch.setattr(cache, "_MOST_WAIT_S", 0.01)
    with cache.KernelCache(tmp_path).locked(on_wait=pytest.fail):
        compile_too()
    assert len(events) == 3
