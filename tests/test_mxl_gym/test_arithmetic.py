"""What agents' kernels can call, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.special import expit

from mxl_gym import arithmetic
from mxl_gym.compiled import agent_kernel, packs
from mxl_gym.compiled.jit import kernel
from mxl_gym.control import Objective, from_coordinates, mode_powers
from mxl_gym.control.waterfilling import _level


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_the_product_at_every_edge_of_its_blocks(dtype):
    rng = np.random.default_rng(0)
    for rows, repeats, columns in [
        (r, n, c) for r in (1, 3, 5) for n in (1, 2) for c in (1, 7, 8, 9, 16, 23, 48)
    ]:
        left, offsets = rng.normal(size=(rows * repeats, 6)), rng.normal(size=(rows, columns))
        right = rng.normal(size=(6, columns)).astype(dtype)
        found = arithmetic.compiled_product(left, right, offsets)
        np.testing.assert_allclose(found, left @ right + offsets.repeat(repeats, axis=0), atol=1e-12)
        np.testing.assert_array_equal(found[-1:], arithmetic.compiled_product(left[-1:], right, offsets[-1:]))


@pytest.mark.parametrize(("inner", "offsets"), [(4, (1, 8)), (3, (1, 7)), (3, (4, 8)), (3, (0, 8))])
def test_a_product_that_would_read_beyond_an_array_is_refused(inner, offsets):
    with pytest.raises(ValueError, match="matrices"):
        arithmetic.compiled_product(np.ones((6, inner)), np.ones((3, 8)), np.ones(offsets))


def test_the_activations():
    values = np.concatenate([np.linspace(-60, 60, 1201), [-1e30, 1e30, 1e-9]])
    np.testing.assert_allclose(
        list(map(arithmetic.compiled_sigmoid, values)), expit(values), rtol=0, atol=1e-12
    )
    np.testing.assert_allclose(list(map(arithmetic.compiled_asinh, values)), np.arcsinh(values), rtol=1e-10)


@kernel
def exponentiate(values):
    for first in range(0, len(values), packs.LANES):
        packs.store(values, first, packs.exp(packs.load(values, first)))


def test_the_exponential_of_a_pack():
    exponents = np.concatenate([-np.geomspace(1e-9, 699, 396), [0, 1, -701, -1e300]])
    exponentiate(found := exponents.copy())
    np.testing.assert_allclose(found[:-2], np.exp(exponents[:-2]), rtol=5e-14)
    assert found[-2:].tolist() == [0, 0]


@agent_kernel
def spectrum_in_a_kernel(coordinates, m):
    return arithmetic.compiled_spectrum(coordinates, m)


@pytest.mark.parametrize(("count", "m"), [(1, 1), (8, 2), (11, 3), (3, 7)])
def test_the_spectrum(count, m):
    coordinates = np.random.default_rng(m).normal(size=(2, count, m, m))
    values, vectors = spectrum_in_a_kernel(coordinates.reshape(2, count, -1), m)
    matrices = from_coordinates(coordinates)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    np.testing.assert_allclose(matrices @ vectors, vectors * values[..., None, :], atol=1e-12)


def test_filling_under_a_mask_is_that_of_sorted_vessels_with_lids():
    rng = np.random.default_rng(0)
    for _ in range(200):
        floors, caps_w = (
            np.exp(rng.normal(size=(6, 2))),
            np.exp(2 * rng.normal(size=6)) * (rng.random(6) < 0.9),
        )
        target_nats, tolerance, max_w = np.exp(rng.normal(1.5, 1.5, 3))
        lids = np.maximum(floors, _level(floors[:, None], None, caps_w)[:, None])
        of_target = np.exp(_level(np.log(floors), np.log(lids), target_nats))
        expected_w = np.clip(min(_level(floors, lids, max_w), of_target, tolerance), floors, lids) - floors
        found_w = arithmetic.compiled_mode_powers(1 / floors, target_nats, tolerance, max_w, caps_w)
        np.testing.assert_allclose(found_w, expected_w, atol=1e-10)
        np.testing.assert_array_equal(
            mode_powers(1 / floors, Objective(target_nats, tolerance), max_w, caps_w), found_w
        )
