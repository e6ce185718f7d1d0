"""The arithmetic of a small network or filter, for agents' kernels, in forms that suit SIMD instructions."""

import numpy as np

from mxl_gym.compiled.agents import agent_helper
from mxl_gym.compiled.elementary import asinh
from mxl_gym.compiled.jit import helper
from mxl_gym.compiled.packs import LANES, load, repeated, store
from mxl_gym.support.arrays import Array

_ROWS = 4  # of a product, which are summed at once


@helper
def _multiply_wide(left: Array, right: Array, out: Array) -> None:
    """Four rows by two packs of columns at a time. At the edges these overlap, and write the same twice."""
    last_row, columns = len(out) - 1, out.shape[1]
    for start in range(0, columns, 2 * LANES):
        low, high = min(start, columns - LANES), min(start + LANES, columns - LANES)
        for a in range(0, len(out), _ROWS):
            b, c, d = min(a + 1, last_row), min(a + 2, last_row), min(a + 3, last_row)
            of_a = of_b = of_c = of_d = repeated(0.0)
            for i in range(len(right)):
                both = load(right, i * columns + low) + load(right, i * columns + high) * 1j
                of_a, of_b = of_a + both * left[a, i], of_b + both * left[b, i]
                of_c, of_d = of_c + both * left[c, i], of_d + both * left[d, i]
            for row, sums in ((a, of_a), (b, of_b), (c, of_c), (d, of_d)):
                store(out, row * columns + low, sums)
                store(out, row * columns + high, sums * -1j)


@agent_helper
def compiled_product(left: Array, right: Array) -> Array:
    """`left` @ `right` in double precision, for C-ordered float matrices (R, I) and (I, C).

    Unlike with BLAS, a row of the product rounds the same in a batch of any size.
    """
    if left.shape[1] != len(right) or not right.flags.c_contiguous:
        raise ValueError("the matrices do not fit one another, or the right one is not C-ordered")
    out = np.empty((len(left), right.shape[1]))
    if right.shape[1] >= LANES:
        _multiply_wide(left, right, out)
        return out
    for row in range(len(left)):
        for column in range(right.shape[1]):
            out[row, column] = 0.0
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
