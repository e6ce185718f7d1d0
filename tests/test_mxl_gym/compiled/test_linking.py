"""A shared kernel's callers use its machine code, whatever has become of its cache or its source."""

import os
import subprocess
import sys

import numpy as np
import pytest

from mxl_gym.compiled import agent_kernel, shared_kernel, shortcuts

CALLEE = """
from mxl_gym.compiled import shared_kernel
@shared_kernel
def scaled(value):
    return {factor} * value
"""
CALLER = """
from mxl_gym.compiled import agent_kernel, shortcuts
{change}
from callee.scaling import scaled
@agent_kernel
def twice(value):
    return scaled(scaled(value))
print(twice(1.0))
"""


@shared_kernel
def doubled(values, place):
    return 2 * values, values[place]


@agent_kernel
def from_a_kernel(values, place):
    return doubled(values, place)[1] + doubled(doubled(values, 0)[0], 1)[1]


def test_python_and_kernels_share_one_compilation_and_its_errors():
    values = np.array([1.0, 10.0, 100.0])
    assert (doubled(values, 2)[1], from_a_kernel(values, 2)) == (100, 120)
    with pytest.raises(IndexError):
        from_a_kernel(values, 3)
    if shortcuts.helper_options():
        assert len(doubled._compiled) == 1
        assert "_for_kernels" not in vars(doubled)


@pytest.mark.slow
def test_a_cached_caller_survives_a_lost_callee_and_follows_an_edited_one(tmp_path):
    def printed(change=""):
        (tmp_path / "caller.py").write_text(CALLER.format(change=change))
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "caller.py"]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        return done.stdout.strip() or done.stderr

    source = tmp_path / "callee/scaling.py"
    source.parent.mkdir()
    source.write_text(CALLEE.format(factor=3))
    assert printed() == "9.0"
    (code,) = tmp_path.glob("cache/*/*/callee.scaling.scaled*/*/*.nbc")
    code.write_bytes(bytes(100))
    assert printed() == "9.0"
    source.write_text(CALLEE.format(factor=40))
    assert printed() == "1600.0"
    assert printed("shortcuts.link = lambda _: False") == "1600.0"
