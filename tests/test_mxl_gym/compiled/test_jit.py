"""Kernels get only what they were compiled for, and start whatever state their cache or numba is in."""

import ctypes
import os
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from helpers import make
from mxl_gym.compiled import jit, packs
from mxl_gym.compiled.arguments import fit_for_kernels
from mxl_gym.compiled.jit import Kernel

SMALL = """
import numpy as np
from mxl_gym.compiled import jit
from mxl_gym.control.hermitian import spectrum
jit._NOTICE.due_s = 0
print(spectrum(np.array([[2, 1j], [-1j, 2]]))[0].round(6))
"""


def run(code, folder, **variables):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder), **variables}
    return subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True, text=True)


def test_only_long_compiling_is_announced_and_then_every_few_seconds(monkeypatch, capsys):
    notice, clock = jit._CompileNotice(), SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(jit, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    for seconds, announced in ((1, []), (12, ["2", "7", "12"])):
        clock.now_s += 3600  # of other work, which does not count
        with notice.listening():
            for _ in range(seconds):
                clock.now_s += 1
                notice.on_start()
        assert re.findall(r"compiling, (\d+) s", capsys.readouterr().err) == announced


def test_the_time_of_a_kernel_that_is_compiled_within_another_counts_once(monkeypatch):
    notice, clock = jit._CompileNotice(), SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(jit, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    with notice.listening():
        clock.now_s += 1
        with notice.listening():
            clock.now_s += 5
    assert notice._spent_s == 6


def unfit_arrays():
    read_only = np.arange(6.0)
    read_only.flags.writeable = False
    misaligned = np.zeros(49, np.uint8)[1:].view(float)
    misaligned[:] = range(6)
    masked = np.ma.array(np.arange(6.0))
    return [read_only, misaligned, np.arange(0, 6, 0.5)[::2], np.arange(6.0).astype(">f8"), masked]


def total(values):
    result = 0.0
    for value in values:
        result += value
    return result


def test_a_kernel_checks_every_call():
    compiled = Kernel(total)
    assert compiled(np.arange(6.0)) == compiled(np.arange(6, dtype=np.float32)) == 15
    for array in unfit_arrays():
        with pytest.raises(TypeError, match="plain arrays"):
            compiled(array)
        assert compiled(fit_for_kernels(array)) == 15


def test_packs_are_aligned_on_arrival():
    moved = np.zeros(3 * packs.PACK.itemsize + 64, np.uint8)
    start = (1 - moved.ctypes.data) % 64
    moved = moved[start : start + 3 * packs.PACK.itemsize].view(packs.PACK)
    assert fit_for_kernels(([moved],))[0][0].ctypes.data % 64 == 0


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again(tmp_path):
    first = run(SMALL, tmp_path)
    assert (first.returncode, "compiling" in first.stderr) == (0, True), first.stderr
    for suffix, damage in [
        ("nbc", lambda content: content[:200] + bytes(len(content) - 200)),  # would crash the loader
        ("nbi", lambda content: content[:20]),
    ]:
        paths = list(tmp_path.rglob(f"*.{suffix}"))
        assert paths
        for path in paths:
            path.write_bytes(damage(path.read_bytes()))
        again = run(SMALL, tmp_path)
        assert (again.stdout, "compiling" in again.stderr) == (first.stdout, True), again.stderr
    assert run(SMALL, tmp_path).stderr == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "shortcuts.TRIED_RELEASES = (); shortcuts._known_options = set",
        "sys.modules['mxl_gym.compiled.deferred'] = None; shortcuts.load_cached = lambda *_: None",
    ],
    ids=["an untried numba", "hooks that are gone"],
)
def test_numbas_public_way_gives_the_same_and_keeps_its_cache(change, tmp_path):
    """The change must come before the package's own imports, so its `__init__` is run afterwards."""
    code = f"""
import importlib.util, sys
spec = importlib.util.find_spec("mxl_gym")
sys.modules["mxl_gym"] = package = importlib.util.module_from_spec(spec)
from mxl_gym.compiled import shortcuts
{change}
spec.loader.exec_module(package)
assert not shortcuts.helper_options()
{SMALL}"""
    cold, warm = run(code, tmp_path), run(code, tmp_path)
    assert cold.stdout == "[1. 3.]\n", cold.stderr
    assert (warm.stdout, warm.stderr) == (cold.stdout, "")


@pytest.mark.slow
def test_numba_disable_jit_is_named(tmp_path):
    done = run("import mxl_gym; mxl_gym.PowerControlEnv().reset()", tmp_path, NUMBA_DISABLE_JIT="1")
    assert "InputError" in done.stderr.splitlines()[-1]
    assert "NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_while_numba_takes_in_a_generator_is_an_ordinary_interrupt(monkeypatch):
    env, cast = make(), ctypes.cast
    expected = env.reset(seed=0)[0]

    def interrupted_cast(*arguments):
        signal.raise_signal(signal.SIGINT)
        return cast(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "cast", interrupted_cast)
        with pytest.raises(KeyboardInterrupt):
            env.reset()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    np.testing.assert_array_equal(env.reset(seed=0)[0], expected)
