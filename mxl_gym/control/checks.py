"""The arguments of the public functions, as arrays, or an `InputError` that says what is wrong with them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.jit import kernel
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers

ROUNDING = 1e-3  # of the largest entry: far more than single precision rounds by
_FEW = 8  # numbers, as an agent in one environment has, which Python scans quicker than NumPy starts to


def numbers(name: str, value: ArrayLike, real: bool = False) -> Array:
    """An array of any shape."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # ragged, or a tensor that needs a gradient
        array = np.array(None)
    if array.dtype.kind not in ("fiub" if real else "cfiub"):
        found = f"{array.dtype} values" if array.dtype != object else f"this {type(value).__name__}"
        raise InputError(f"{name} must be {'real ' * real}numbers, not {found}")
    return array


def shaped(name: str, value: ArrayLike, axes: tuple[str, ...], real: bool = False) -> Array:
    """An array with these `axes`, of which the first may be "..." for any. A last two alike are square."""
    array, is_open = numbers(name, value, real), axes[0] == "..."
    rank = len(axes) - is_open
    if (
        (array.ndim < rank if is_open else array.ndim != rank)
        or 0 in array.shape[-rank:]
        or (rank > 1 and axes[-1] == axes[-2] and array.shape[-1] != array.shape[-2])
    ):
        raise InputError(f"{name} must have shape ({', '.join(axes)}), not {array.shape}")
    return array


def finite(name: str, value: ArrayLike, axes: tuple[str, ...], real: bool = False) -> Array:
    """As `shaped`, with no NaN or infinity."""
    array = shaped(name, value, axes, real)
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise InputError(f"{name} holds NaN or infinite values")
    return array


@kernel
def _skew(matrices: Array) -> float:
    """The largest entry of A - A^H over that of A; NaN if any is not finite."""
    largest = skew = 0.0
    is_finite = True
    for index in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(matrices.shape[1]):
                entry, mirror = matrices[index, i, j], matrices[index, j, i]
                size = abs(entry.real) + abs(entry.imag)
                largest, is_finite = max(largest, size), is_finite and math.isfinite(size)
                skew = max(skew, abs(entry.real - mirror.real) + abs(entry.imag + mirror.imag))
    return skew / max(largest, 1e-300) if is_finite else math.nan


def hermitian(name: str, value: ArrayLike) -> Array:
    """A complex, C-ordered copy of finite Hermitian blocks (..., K, M, M)."""
    blocks = np.array(shaped(name, value, ("...", "K", "M", "M")), complex, order="C")
    skew = _skew(blocks.reshape(-1, *blocks.shape[-2:]))
    if not skew <= ROUNDING:
        raise InputError(
            f"{name} {'holds NaN or infinite values' if math.isnan(skew) else 'is not Hermitian'}"
        )
    return blocks


def _extremes(array: Array) -> tuple[float, float]:
    """The least and the largest entry, or NaN if any is."""
    if array.size > _FEW:
        return array.min(), array.max()
    values = array.ravel().tolist() or [1.0]
    if len(values) == 1:
        return values[0], values[0]
    return (math.nan, math.nan) if any(map(math.isnan, values)) else (min(values), max(values))


def amounts(name: str, value: ArrayLike, positive: bool = False, unbounded: bool = False) -> Numbers:
    """Real numbers that are at least 0, or over it if `positive`, and finite unless `unbounded`."""
    if isinstance(value, float):  # the usual case, and much quicker
        checked: Numbers = value
        least = most = value
    else:
        checked = array = numbers(name, value, real=True)
        least, most = _extremes(array)
    if not (least > 0 if positive else least >= 0) or (most == math.inf and not unbounded):
        wanted = ("over 0" if positive else "at least 0") + " and finite" * (not unbounded)
        raise InputError(f"{name} must be {wanted}, not {most if least > 0 else least}")
    return checked


def one_amount(name: str, value: ArrayLike, positive: bool = False) -> float:
    """As `amounts`, for a single number."""
    checked = amounts(name, value, positive)
    if np.ndim(checked):
        raise InputError(f"{name} must be one number, not of shape {np.shape(checked)}")
    return float(checked)


def caps(value: ArrayLike | None, subcarriers: int) -> Array | None:
    """A spectral mask (..., K), from one cap or one for each subcarrier."""
    if value is None:
        return None
    caps_w = np.asarray(amounts("caps_w", value, unbounded=True), float)
    if caps_w.shape[-1:] == (subcarriers,):
        return caps_w
    if caps_w.shape[-1:] not in ((), (1,)):
        raise InputError(f"caps_w must be one number or {subcarriers} (the subcarriers), not {caps_w.shape}")
    return caps_w * np.ones(subcarriers)


def one_mask(value: ArrayLike | None, subcarriers: int) -> Array:
    """As `caps`, as a new array of just (K,), and infinite where there is no mask."""
    caps_w = caps(value, subcarriers)
    if caps_w is not None and caps_w.size != subcarriers:
        raise InputError(f"caps_w must be one mask for all, of shape ({subcarriers},), not {caps_w.shape}")
    return np.full(subcarriers, np.inf) if caps_w is None else caps_w.flatten()
