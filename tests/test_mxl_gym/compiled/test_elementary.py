import numpy as np
from scipy import stats

from mxl_gym.compiled import elementary
from mxl_gym.compiled.jit import kernel


@kernel
def _apply(values, logs, asinhs, gaussians):
    for index in range(len(values)):
        logs[index], asinhs[index] = elementary.log(abs(values[index])), elementary.asinh(values[index])
        gaussians[index] = elementary.gaussian(np.uint64(7), index, 2.0)


def test_they_match_the_librarys_functions_and_the_normal_distribution():
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 1], 200_000) * 10 ** np.append(
        rng.uniform(-140, 140, 100_000), rng.uniform(-7, 2, 100_000)
    )
    logs, asinhs, gaussians = np.empty_like(values), np.empty_like(values), np.empty(len(values), complex)
    _apply(values, logs, asinhs, gaussians)
    np.testing.assert_allclose(logs, np.log(np.abs(values)), rtol=1e-14)
    np.testing.assert_allclose(asinhs, np.arcsinh(values), rtol=1e-10)
    for samples, law in (
        (gaussians.real, "norm"),
        (gaussians.imag, "norm"),
        (np.abs(gaussians) ** 2 / 2, "expon"),
    ):
        assert stats.kstest(samples, law).pvalue > 0.01
    assert abs(np.mean(gaussians**2)) < 0.03
    assert abs(np.mean(gaussians[1:] * gaussians[:-1].conj())) < 0.02
