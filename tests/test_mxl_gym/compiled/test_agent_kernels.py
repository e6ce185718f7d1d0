"""The decorators that an agent's author compiles with."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from mxl_gym.compiled import agent_helper, agent_kernel


@agent_helper
def entry(values, index):
    return values[index]


@agent_kernel
def doubled(values, index):
    return 2 * entry(values, index)


def test_an_index_out_of_bounds_is_an_error():
    with pytest.raises(IndexError):
        doubled(np.zeros(3), 3)


def test_python_can_call_a_helper_and_its_copy():
    for helper in (entry, pickle.loads(pickle.dumps(entry))):
        assert helper(np.arange(3.0), index=2) == 2
        with pytest.raises(IndexError):
            helper(np.zeros(3), 3)


def test_views_and_read_only_arrays_are_read_right():
    values = np.arange(10.0)
    assert doubled(values[::-3], 1) == doubled.py_func(values[::-3], 1) == 12
    assert doubled(np.broadcast_to(4.0, 5), 4) == 8


@pytest.mark.parametrize(("module", "kind"), [("factor", "agent_helper"), ("other.factor", "agent_kernel")])
def test_an_edit_to_a_callee_in_another_file_or_folder_is_noticed(module, kind, tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "main.py").write_text(
        f"from mxl_gym.compiled import agent_kernel\nfrom {module} import factor\n"
        "@agent_kernel\ndef scaled(x):\n    return factor() * x\nprint(scaled(10))\n"
    )
    for value in (2, 3):
        (tmp_path / f"{module.replace('.', '/')}.py").write_text(
            f"from mxl_gym.compiled import {kind}\n@{kind}\ndef factor():\n    return {value}\n"
        )
        printed = subprocess.run(
            [sys.executable, "-B", tmp_path / "main.py"], capture_output=True, check=True
        )
        assert int(printed.stdout) == 10 * value
