"""BLAS has one thread while our small products run, and the user's number afterwards."""

import numpy as np
import pytest
import threadpoolctl

from helpers import blas_threads, rayleigh
from mxl_gym import Utility
from mxl_gym.control import Objective, best_fixed
from mxl_gym.support import one_blas_thread


@pytest.fixture(autouse=True)
def two_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield
        assert blas_threads() == 2


def test_the_limit_holds_until_the_last_holder_leaves():
    with one_blas_thread:
        with pytest.raises(ZeroDivisionError):
            one_blas_thread(lambda: 1 / 0)()
        assert blas_threads() == 1


def test_best_fixed_has_one():
    seen = []

    def value(rate_nats):
        seen[:] = seen or [blas_threads()]
        return np.log1p(rate_nats)

    best_fixed(rayleigh(3, 2, 2, 2), Objective(1.0, 1.0, Utility(value, lambda rate: 1 / (1 + rate))), 4.0)
    assert seen == [1]
