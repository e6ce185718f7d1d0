"""Small Hermitian matrices: their eigenvalues, and the real coordinates that actions and observations use."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.arguments import to_read
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.compiled.linalg import diagonalise, pack_matrices
from mxl_gym.compiled.packs import LANES, read, write
from mxl_gym.control import checks
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, common_shape
from mxl_gym.support.limits import MAX_ANTENNAS
from mxl_gym.support.validation import whole_number

_MOST_JACOBI_ANTENNAS = 4  # LAPACK is quicker beyond
_SQUARE = ("...", "M", "M")


@cache
def _upper_triangle(m: int) -> Array:
    return np.triu(np.ones((m, m), bool))


@cache
def _identity(m: int) -> Array:
    matrix = np.eye(m)
    matrix.flags.writeable = False
    return matrix


def identity(m: int) -> Array:
    """The `m` x `m` identity matrix. It is cached, and so read-only."""
    return _identity(m if type(m) is int and m > 0 else whole_number("m", m, MAX_ANTENNAS))


def to_coordinates(matrices: ArrayLike) -> Array:
    """Hermitian matrices as real ones, the form that they have in actions and observations.

    Args:
        matrices: Hermitian A, (..., M, M).

    Returns:
        Real X, (..., M, M), with X[i, j] = Re A[i, j] for i <= j, and X[j, i] = Im A[i, j] for i < j.
    """
    matrices = checks.shaped("matrices", matrices, _SQUARE)
    return np.where(_upper_triangle(matrices.shape[-1]), matrices.real, matrices.imag.mT)


@kernel
def expand_coordinates(coordinates: Array, out: Array) -> None:
    """Write the matrices, (B, M, M), that have these `coordinates` of that shape."""
    for index in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(i, out.shape[1]):
                imaginary = coordinates[index, j, i] if i != j else 0.0
                out[index, j, i] = complex(coordinates[index, i, j], -imaginary)
                out[index, i, j] = complex(coordinates[index, i, j], imaginary)


def from_coordinates(coordinates: ArrayLike) -> Array:
    """The inverse of `to_coordinates`: real `coordinates` (..., M, M) as Hermitian (..., M, M)."""
    return unchecked_from_coordinates(checks.shaped("coordinates", coordinates, _SQUARE, real=True))


def unchecked_from_coordinates(coordinates: Array) -> Array:
    """`from_coordinates` for an observation's parts, whose decoding would notice the checks."""
    own = np.array(coordinates, float, order="C")
    matrices, flat = np.empty(own.shape, complex), (-1, *own.shape[-2:])
    expand_coordinates(own.reshape(flat), matrices.reshape(flat))
    return matrices


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of (..., N, M)."""
    return matrices.conj().mT


@helper
def write_spectra(blocks: Array, bases: Array, values: Array, vectors: Array) -> None:
    """Of the first `blocks`, as many as there are `values`. It overwrites them and the `bases`."""
    m = values.shape[1]
    diagonalise(blocks, bases, m)
    for k in range(len(values)):
        for i in range(m):
            value, rank = read(blocks, k, i, i).real, 0
            for j in range(m):
                other = read(blocks, k, j, j).real
                rank += other < value or (other == value and j < i)
            values[k, rank] = value
            for j in range(m):
                vectors[k, j, rank] = read(bases, k, j, i)


@kernel
def _diagonalise_all(matrices: Array, values: Array, vectors: Array, blocks: Array, bases: Array) -> None:
    for first in range(0, len(matrices), LANES):
        pack_matrices(matrices[first : first + LANES], blocks)
        write_spectra(blocks, bases, values[first : first + LANES], vectors[first : first + LANES])


def spectrum(matrices: ArrayLike) -> tuple[Array, Array]:
    r"""Find :math:`A = U \operatorname{diag}(a) U^H`, quicker than NumPy does on many small matrices.

    Args:
        matrices: Hermitian A, (..., M, M).

    Returns:
        The eigenvalues a, (..., M) and ascending, and the eigenvectors as the columns of U, (..., M, M).
    """
    matrices = checks.shaped("matrices", matrices, _SQUARE)
    m = matrices.shape[-1]
    if m > _MOST_JACOBI_ANTENNAS:
        return np.linalg.eigh(matrices)
    flat = to_read(matrices, complex).reshape(-1, m, m)
    values, vectors = np.zeros((len(flat), m)), np.zeros(flat.shape, complex)
    _diagonalise_all(flat, values, vectors, np.zeros((1, m, m), packs.PACK), np.zeros((1, m, m), packs.PACK))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def product(left: Array, right: Array) -> Array:
    """left @ right. NumPy calls BLAS once for each matrix, which is slow when they are tiny."""
    if left.shape[-1] > 2:
        return left @ right
    result = left[..., :, :1] * right[..., :1, :]
    return result if left.shape[-1] == 1 else result + left[..., :, 1:] * right[..., 1:, :]


@kernel
def _square_all(channels: Array, out: Array) -> None:
    for index in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(out.shape[1]):
                entry = 0j
                for row in range(channels.shape[1]):
                    entry += channels[index, row, i].conjugate() * channels[index, row, j]
                out[index, i, j] = entry


def gram_matrices(channels: Array) -> Array:
    """H^H H, (..., M, M), of `channels` (..., N, M)."""
    *batch, n, m = channels.shape
    if m > _MOST_JACOBI_ANTENNAS:
        return product(adjoint(channels), channels)
    grams = np.empty((*batch, m, m), complex)
    _square_all(to_read(channels, complex).reshape(-1, n, m), grams.reshape(-1, m, m))
    return grams


@kernel
def _compose_all(values: Array, vectors: Array, out: Array) -> None:
    m = values.shape[1]
    for index in range(len(out)):
        for i in range(m):
            for j in range(m):
                entry = 0j
                for mode in range(m):
                    entry += (
                        vectors[index, i, mode] * values[index, mode] * vectors[index, j, mode].conjugate()
                    )
                out[index, i, j] = entry


def from_spectrum(values: ArrayLike, vectors: ArrayLike) -> Array:
    """The inverse of `spectrum`: (..., M, M) from eigen-`values` (..., M) and `vectors` (..., M, M)."""
    values = checks.shaped("values", values, ("...", "M"))
    vectors = checks.shaped("vectors", vectors, _SQUARE)
    if values.shape[-1] != vectors.shape[-1]:
        raise InputError(f"values {values.shape} do not fit vectors {vectors.shape}")
    m, usual = values.shape[-1], values.dtype == float and vectors.dtype == complex
    if usual and values.shape == vectors.shape[:-1] and m <= _MOST_JACOBI_ANTENNAS:
        matrices = np.empty(vectors.shape, complex)
        _compose_all(
            to_read(values, float).reshape(-1, m),
            to_read(vectors, complex).reshape(-1, m, m),
            matrices.reshape(-1, m, m),
        )
        return matrices
    common_shape(values=values.shape[:-1], vectors=vectors.shape[:-2])
    return product(vectors * values[..., None, :], adjoint(vectors))


def matrix_function(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a scalar function to the eigenvalues of Hermitian matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return from_spectrum(function(values), vectors)


def spectral_norm(blocks: Array) -> Array:
    """The largest absolute eigenvalue of the block-diagonal matrix (..., K, M, M)."""
    return np.abs(np.linalg.eigvalsh(blocks)).max(axis=(-2, -1))


@helper
def read_coordinates(coordinates: Array, blocks: Array, count: int, m: int) -> None:
    """Flat coordinates -> blocks."""
    for i in range(m):
        for j in range(i, m):
            for k in range(count):
                imaginary = coordinates[(k * m + j) * m + i] if i != j else 0.0
                write(blocks, k, j, i, complex(coordinates[(k * m + i) * m + j], -imaginary))
                write(blocks, k, i, j, complex(coordinates[(k * m + i) * m + j], imaginary))


@helper
def write_coordinates(blocks: Array, coordinates: Array, count: int, m: int) -> None:
    """Blocks -> flat coordinates."""
    for i in range(m):
        for j in range(i, m):
            for k in range(count):
                entry = read(blocks, k, i, j)
                coordinates[(k * m + j) * m + i] = entry.imag
                coordinates[(k * m + i) * m + j] = entry.real
