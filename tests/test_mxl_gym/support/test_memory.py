"""The memory that is left."""

import subprocess
import sys
from types import SimpleNamespace

import pytest

from helpers import make
from mxl_gym import InputError

MB = 1 << 20


def test_a_batch_that_does_not_fit_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10 * MB))
    with pytest.raises(InputError, match=r"0\.0 GB is free"):
        make(connections=64, subcarriers=512, admission=False)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space_counts():
    code = f"""
import psutil, resource
from mxl_gym.support.limits import available_bytes
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + {100 * MB},) * 2)
print(available_bytes())"""
    assert 50 * MB < int(subprocess.check_output([sys.executable, "-c", code])) <= 100 * MB
