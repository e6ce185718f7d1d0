"""What kernels do with a batch: matrices, (E, K, M, M), their coordinates, (E, K, M^2), and parameters."""

from functools import cache

import numpy as np

from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper
from mxl_gym.support import Array

Spectra = tuple[Array, Array]  # eigenvalues, (E, K, M), and eigenvectors as columns, (E, K, M, M)


@lean_helper
def of_row(values: Array, row: int) -> float:
    """One `row`'s value of a parameter that came `by_row`."""
    return values[row % len(values)]


@cache
def coordinate_norms(m: int) -> Array:
    """(M^2,): the weights with which a dot product of coordinates is tr(A B)."""
    return (2.0 - np.eye(m)).ravel()


@agent_kernel
def as_coordinates(values: Array, vectors: Array) -> Array:
    """The coordinates, (E, K, M^2), of the matrices with these eigenvalues and eigenvectors."""
    count, subcarriers, m = values.shape
    coordinates = np.empty((count, subcarriers, m * m))
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                for j in range(i, m):
                    entry = 0j
                    for mode in range(m):
                        term = vectors[row, k, i, mode] * vectors[row, k, j, mode].conjugate()
                        entry += values[row, k, mode] * term
                    coordinates[row, k, j * m + i] = entry.imag
                    coordinates[row, k, i * m + j] = entry.real
    return coordinates


@agent_helper
def overwrite(out: Array, values: Array) -> None:
    """`out[...] = values` for C-ordered arrays of one size, in a form that is quick to compile."""
    flat_out, flat = out.reshape(out.size), values.reshape(values.size)
    for place in range(len(flat)):
        flat_out[place] = flat[place]


@agent_helper
def composed(values: Array, vectors: Array) -> Array:
    """The matrices with these eigenvalues and eigenvectors."""
    (count, subcarriers, m), out = values.shape, np.zeros(vectors.shape, np.complex128)
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                for j in range(m):
                    for mode in range(m):
                        term = vectors[row, k, i, mode] * vectors[row, k, j, mode].conjugate()
                        out[row, k, i, j] += values[row, k, mode] * term
    return out


@agent_helper
def multiplied(left: Array, right: Array) -> Array:
    """`left` @ `right`."""
    (count, subcarriers, m, _), out = left.shape, np.zeros(left.shape, np.complex128)
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                for j in range(m):
                    for p in range(m):
                        out[row, k, i, j] += left[row, k, i, p] * right[row, k, p, j]
    return out
