"""Arithmetic that an `agent_kernel` can call, in forms that suit SIMD instructions."""

import numpy as np

from mxl_gym.compiled.agents import agent_helper, agent_kernel
from mxl_gym.compiled.elementary import asinh
from mxl_gym.compiled.jit import helper, inlined
from mxl_gym.compiled.linalg import clear
from mxl_gym.compiled.packs import LANES, PACK_TYPE, Pack, load, repeated, store
from mxl_gym.control.hermitian import read_coordinates, write_spectra
from mxl_gym.control.waterfilling import fill_for_target
from mxl_gym.support.arrays import Array

__all__ = [
    "compiled_asinh",
    "compiled_mode_powers",
    "compiled_product",
    "compiled_sigmoid",
    "compiled_spectrum",
]

_ROWS = 4  # of a product, which are summed at once


@inlined
def _two_packs(numbers: Array, row: int, low: int, high: int) -> Pack:
    """Those from two columns of a matrix, as the real and the imaginary parts of one."""
    return load(numbers, row * numbers.shape[1] + low) + load(numbers, row * numbers.shape[1] + high) * 1j


@helper
def _multiply_wide(left: Array, right: Array, offsets: Array, out: Array) -> None:
    """Four rows by two packs of columns at a time. At the edges these overlap, and write the same twice."""
    last_row, columns, repeats = len(out) - 1, out.shape[1], len(out) // len(offsets)
    for a in range(0, len(out), _ROWS):
        b, c, d = min(a + 1, last_row), min(a + 2, last_row), min(a + 3, last_row)
        for start in range(0, columns, 2 * LANES):
            low, high = min(start, columns - LANES), min(start + LANES, columns - LANES)
            of_a = of_b = of_c = of_d = repeated(0.0)
            for i in range(len(right)):
                both = _two_packs(right, i, low, high)
                of_a, of_b = of_a + both * left[a, i], of_b + both * left[b, i]
                of_c, of_d = of_c + both * left[c, i], of_d + both * left[d, i]
            for row, sums in ((a, of_a), (b, of_b), (c, of_c), (d, of_d)):
                sums += _two_packs(offsets, row // repeats, low, high)
                store(out, row * columns + low, sums)
                store(out, row * columns + high, sums * -1j)


@agent_helper
def compiled_product(left: Array, right: Array, offsets: Array) -> Array:
    """`left` @ `right` + `offsets` in double precision. Unlike with BLAS, a row rounds the same in any batch.

    Args:
        left: floats, (R, I).
        right: floats, (I, C), C-ordered like the next.
        offsets: (R / n, C), with one row for each n neighbouring rows of the product.
    """
    if left.shape[1] != len(right) or offsets.shape[1] != right.shape[1] or len(left) % len(offsets):
        raise ValueError("the matrices do not fit one another")
    if not (right.flags.c_contiguous and offsets.flags.c_contiguous and len(offsets)):
        raise ValueError("the matrices must be C-ordered, and the offsets need a row")
    out = np.empty((len(left), right.shape[1]))
    if right.shape[1] >= LANES:
        _multiply_wide(left, right, offsets, out)
        return out
    for row in range(len(left)):
        for column in range(right.shape[1]):
            out[row, column] = offsets[row * len(offsets) // len(left), column]
            for i in range(len(right)):
                out[row, column] += left[row, i] * right[i, column]
    return out


@agent_helper
def compiled_sigmoid(x: float) -> float:
    """1 / (1 + exp(-`x`)), to within 1e-12 and without a library call."""
    y = (40.0 if x < -40.0 else -40.0 if x > 40.0 else -x) / 256
    root = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    for _ in range(8):
        root *= root
    return 1 / (1 + root)


@agent_helper
def compiled_asinh(x: float) -> float:
    """asinh(`x`) for a magnitude under 1e150, to 10 digits and without a library call."""
    return asinh(x)


@agent_kernel
def compiled_spectrum(coordinates: Array, m: int) -> tuple[Array, Array]:
    """`control.spectrum` of matrices with `m` rows, from their `coordinates`, (E, K, M^2).

    Each of the E rows is solved by itself, so that it rounds the same in any batch.

    Returns:
        The eigenvalues, (E, K, M), and the eigenvectors, (E, K, M, M).
    """
    rows, count, entries = coordinates.shape
    if entries != m * m:
        raise ValueError("each matrix must have m^2 coordinates")
    shape = (count + LANES - 1) // LANES, m, m
    blocks, bases = np.empty(shape, PACK_TYPE), np.empty(shape, PACK_TYPE)
    values, vectors = np.empty((rows, count, m)), np.empty((rows, count, m, m), np.complex128)
    for row in range(rows):
        clear(blocks)
        read_coordinates(coordinates[row].reshape(count * entries), blocks, count, m)
        write_spectra(blocks, bases, values[row], vectors[row])
    return values, vectors


@agent_helper
def compiled_mode_powers(
    gains: Array, target_nats: float, tolerance: float, max_power_w: float, caps_w: Array
) -> Array:
    """`control.mode_powers` of one channel, with the target utility.

    Args:
        gains: (K, M) in 1/W.
        target_nats: the rate target.
        tolerance: lambda, in W/nat.
        max_power_w: the power limit.
        caps_w: the spectral mask, (K,), or an empty array.

    Returns:
        The powers, (K, M) in W.
    """
    if len(caps_w) and len(caps_w) != len(gains):
        raise ValueError("caps_w must have one cap for each subcarrier")
    powers_w = np.empty(gains.shape)
    for k in range(len(gains)):
        for i in range(gains.shape[1]):
            powers_w[k, i] = gains[k, i]
    fill_for_target(powers_w, target_nats, tolerance, max_power_w, caps_w, np.empty((2, gains.size)))
    return powers_w
