"""Small-matrix algebra on packs. Sizes are arguments, so arrays may be larger than their matrices."""

import numpy as np

from mxl_gym.compiled.jit import helper, inlined
from mxl_gym.compiled.packs import (
    LANES,
    Pack,
    conj,
    copysign,
    lane,
    maximum,
    read,
    real,
    reciprocal,
    repeated,
    size,
    sqrt,
    write,
)
from mxl_gym.support.arrays import Array

# Sizes and indices that are constants. For a literal number, numba would compile the callee once more.
ZERO, ONE, TWO = np.arange(3, dtype=np.intp)
_TINY = 1e-300
_MAX_SWEEPS = 40


@inlined
def total(pack: Pack) -> float:
    """The sum of the lanes' real parts."""
    result = 0.0
    for index in range(LANES):
        result += lane(pack, index)
    return result


@inlined
def squared_norm(matrix: Array) -> Pack:
    """Frobenius's, of the whole array."""
    result = repeated(0.0)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result += real(matrix[i, j] * conj(matrix[i, j]))
    return result


@inlined
def set_identity(out: Array, scale: Pack, n: int) -> None:
    """out = scale x I, for an n x n matrix."""
    for i in range(n):
        for j in range(n):
            out[i, j] = repeated(0.0)
        out[i, i] = scale


@inlined
def add_congruence(out: Array, h: Array, q: Array, row: Array, n: int, m: int) -> None:
    """Lower triangle of out += H Q H^H, for an n x m H. `row` is scratch."""
    for i in range(n):
        for j in range(m):
            entry = repeated(0.0)
            for k in range(m):
                entry += h[i, k] * q[k, j]
            row[j] = entry
        for j in range(i + 1):
            entry = out[i, j]
            for k in range(m):
                entry += row[k] * conj(h[j, k])
            out[i, j] = entry


@inlined
def add_sandwich(out: Array, h: Array, d: Array, row: Array, n: int, m: int) -> None:
    """out += H^H D H, for an n x m H and a Hermitian D. `row` is scratch."""
    for i in range(m):
        for j in range(n):
            entry = repeated(0.0)
            for k in range(n):
                entry += conj(h[k, i]) * d[k, j]
            row[j] = entry
        for j in range(i + 1):
            entry = out[i, j]
            for k in range(n):
                entry += row[k] * h[k, j]
            out[j, i] = conj(entry)
            out[i, j] = entry
        out[i, i] = real(out[i, i])


@inlined
def fill_upper(a: Array, n: int) -> None:
    """Make a Hermitian matrix whole from its lower triangle."""
    for i in range(n):
        a[i, i] = real(a[i, i])
        for j in range(i):
            a[j, i] = conj(a[i, j])


@inlined
def whiten(a: Array, h: Array, out: Array, n: int, m: int) -> None:
    """out = L^-1 H, where A = L L^H >= I. A's lower triangle becomes L, with 1 / L_ii on the diagonal."""
    for i in range(n):
        pivot = real(a[i, i])
        for j in range(i):
            entry = a[i, j]
            for k in range(j):
                entry -= a[i, k] * conj(a[j, k])
            entry = entry * real(a[j, j])
            a[i, j] = entry
            pivot -= real(entry * conj(entry))
        inverse = reciprocal(sqrt(maximum(pivot, 1.0)))  # only rounding can take a pivot under 1
        a[i, i] = inverse
        for j in range(m):
            entry = h[i, j]
            for k in range(i):
                entry -= a[i, k] * out[k, j]
            out[i, j] = entry * inverse


@inlined
def gram(h: Array, out: Array, n: int, m: int) -> None:
    """out = H^H H."""
    for i in range(m):
        for j in range(i + 1):
            entry = repeated(0.0)
            for k in range(n):
                entry += conj(h[k, i]) * h[k, j]
            out[j, i] = conj(entry)
            out[i, j] = entry
        out[i, i] = real(out[i, i])


@inlined
def _rotate(a: Array, vectors: Array, p: int, q: int, m: int) -> None:
    """The Jacobi rotation that zeroes A[p, q]."""
    off = a[p, q]
    half_gap = real(a[q, q]) * 0.5 - real(a[p, p]) * 0.5
    unit = reciprocal(size(half_gap) + size(off) + _TINY)  # so that no square overflows
    gap, coupling = half_gap * unit, off * unit
    radius = sqrt(gap * gap + real(coupling * conj(coupling)))
    tangent = coupling * reciprocal(gap + copysign(radius + _TINY, gap))
    cosine = reciprocal(sqrt(real(tangent * conj(tangent)) + 1.0))
    sine = tangent * cosine
    shift = real(conj(tangent) * off)
    a[p, p] -= shift
    a[q, q] += shift
    a[p, q] = a[q, p] = repeated(0.0)
    for i in range(m):
        left, right = vectors[i, p], vectors[i, q]
        vectors[i, p], vectors[i, q] = cosine * left - conj(sine) * right, sine * left + cosine * right
        if i != p and i != q:
            left, right = a[i, p], a[i, q]
            left, right = cosine * left - conj(sine) * right, sine * left + cosine * right
            a[i, p], a[i, q], a[p, i], a[q, i] = left, right, conj(left), conj(right)


@helper
def diagonalise(blocks: Array, vectors: Array, m: int) -> None:
    """Leave Hermitian blocks' eigenvalues on their diagonals and their eigenvectors in `vectors`.

    Closed form for one antenna and for two (a single rotation); cyclic Jacobi sweeps for more.
    """
    for group in range(len(blocks)):
        a, basis = blocks[group], vectors[group]
        if m == 2:
            set_identity(basis, repeated(1.0), TWO)
            _rotate(a, basis, ZERO, ONE, TWO)
            continue
        set_identity(basis, repeated(1.0), m)
        for _ in range(_MAX_SWEEPS):
            excess = repeated(0.0)
            for p in range(m):
                excess -= size(a[p, p]) * 1e-15
                for q in range(p):
                    excess += size(a[p, q])
            if total(maximum(excess, 0.0)) == 0.0:
                break
            for p in range(m):
                for q in range(p + 1, m):
                    _rotate(a, basis, p, q, m)


@inlined
def _compose(values: Array, vectors: Array, out: Array, m: int) -> None:
    for group in range(len(values)):
        for i in range(m):
            for j in range(i + 1):
                entry = repeated(0.0)
                for k in range(m):
                    entry += vectors[group, i, k] * conj(vectors[group, j, k]) * real(values[group, k, k])
                out[group, j, i] = conj(entry)
                out[group, i, j] = entry
            out[group, i, i] = real(out[group, i, i])


@helper
def compose(values: Array, vectors: Array, out: Array, m: int) -> None:
    """out = U diag(values) U^H: the inverse of `diagonalise`."""
    if m == 2:
        _compose(values, vectors, out, TWO)
    else:
        _compose(values, vectors, out, m)


@helper
def scale_and_shift(blocks: Array, scale: float, shift: float, out: Array, m: int) -> None:
    """out = scale x blocks + shift x I."""
    for group in range(len(blocks)):
        for i in range(m):
            for j in range(m):
                out[group, i, j] = blocks[group, i, j] * scale
            out[group, i, i] += shift


@helper
def clear(blocks: Array) -> None:
    """blocks = 0."""
    for group in range(len(blocks)):
        for i in range(blocks.shape[1]):
            for j in range(blocks.shape[2]):
                blocks[group, i, j] = repeated(0.0)


@helper
def accumulate(out: Array, scale: float, blocks: Array, n: int, m: int) -> None:
    """out += scale x blocks."""
    for group in range(len(blocks)):
        for i in range(n):
            for j in range(m):
                out[group, i, j] += blocks[group, i, j] * scale


@helper
def trace(blocks: Array, m: int) -> float:
    """The sum of all blocks' traces."""
    result = repeated(0.0)
    for group in range(len(blocks)):
        for i in range(m):
            result += blocks[group, i, i]
    return total(result)


@helper
def mean_square(blocks: Array, count: int, n: int, m: int) -> float:
    """The mean of |entry|^2 over the first `count` subcarriers."""
    result = 0.0
    for i in range(n):
        for j in range(m):
            for k in range(count):
                entry = read(blocks, k, i, j)
                result += entry.real**2 + entry.imag**2
    return result / (count * n * m)


@helper
def pack_matrices(matrices: Array, blocks: Array) -> None:
    """(K, rows, columns) numbers into blocks."""
    count, rows, columns = matrices.shape
    for k in range(count):
        for i in range(rows):
            for j in range(columns):
                write(blocks, k, i, j, matrices[k, i, j])


@helper
def unpack_matrices(blocks: Array, matrices: Array) -> None:
    """Blocks into (K, rows, columns) numbers."""
    count, rows, columns = matrices.shape
    for i in range(rows):
        for j in range(columns):
            for k in range(count):
                matrices[k, i, j] = read(blocks, k, i, j)
