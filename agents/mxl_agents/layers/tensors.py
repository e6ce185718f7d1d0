"""What the layers accept, and the product of many small matrices."""

from functools import reduce
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mxl_gym import InputError

TensorLike: TypeAlias = Tensor | ArrayLike
_MOST_SUMMED_ANTENNAS = 2  # torch's matmul is quicker beyond


def _tensor(name: str, value: TensorLike) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        return torch.tensor(np.array(value))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor or an array of numbers") from None


def tensors(**named: TensorLike) -> list[Tensor]:
    """In the best precision among those that are tensors. Arrays and numbers follow them, to their device."""
    given = [value for value in named.values() if isinstance(value, Tensor)]
    least = torch.float32 if given else torch.float64
    precision = reduce(torch.promote_types, (one.dtype.to_real() for one in given), least)
    converted = []
    for name, value in named.items():
        own = _tensor(name, value)
        own = own.to(precision.to_complex() if own.is_complex() else precision)
        converted.append(own.to(given[0].device) if given and not isinstance(value, Tensor) else own)
    return converted


def require_real(**named: Tensor) -> None:
    for name, value in named.items():
        if value.is_complex():
            raise InputError(f"{name} must hold real numbers, not {value.dtype}")


def require_amounts(**named: TensorLike | None) -> None:
    """A tensor's values are not read, because that would stall its device."""
    for name, value in named.items():
        if not (value is None or isinstance(value, Tensor) or np.all(np.real(value) >= 0)):
            raise InputError(f"{name} must not be negative or NaN")


def require_blocks(name: str, matrices: Tensor) -> None:
    if matrices.ndim < 3 or matrices.shape[-1] != matrices.shape[-2] or 0 in matrices.shape[-3:]:
        raise InputError(f"{name} must have shape (..., K, M, M), not {tuple(matrices.shape)}")


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, which may be one real and one complex."""
    if left.shape[-1] <= _MOST_SUMMED_ANTENNAS:
        terms = (left[..., :, i, None] * right[..., None, i, :] for i in range(left.shape[-1]))
        return reduce(torch.add, terms)
    kind = torch.promote_types(left.dtype, right.dtype)
    return left.to(kind) @ right.to(kind)


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer @ inner @ outer^H."""
    return product(product(outer, inner), outer.mH)


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def diagonals(matrices: Tensor) -> Tensor:
    """The real diagonals of (..., M, M), as (..., M)."""
    return matrices.diagonal(dim1=-2, dim2=-1).real
