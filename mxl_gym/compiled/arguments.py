"""What a kernel may be given. Compiled code checks nothing, so a wrong array would corrupt memory."""

from typing import Any, Self

import numba
import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.support.arrays import Array

_CACHE_LINE_BYTES = 64


def fingerprint(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """A hashable key that is equal for two tuples only if the same compiled code suits both."""
    key: list[Any] = [type(values)]
    for value in values:  # one plain loop, since every call of a kernel waits for it
        if type(value) is np.ndarray:
            key += value.dtype, value.ndim, value.flags.carray
        else:
            key.append(fingerprint(value) if isinstance(value, tuple) else type(value))
    return tuple(key)


def numba_type(value: Any) -> Any:
    """The type that a kernel is compiled for, to take this value."""
    if isinstance(value, np.ndarray):
        if type(value) is not np.ndarray or not value.flags.carray or not value.dtype.isnative:
            raise TypeError(
                "kernels take plain arrays: C-contiguous, aligned, writeable, in native byte order"
            )
        entry_type = packs.PACK_TYPES.get(value.dtype) or numba.from_dtype(value.dtype)
        return numba.types.Array(entry_type, value.ndim, "C")
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types([numba_type(item) for item in value], type(value))
    return numba.typeof(value)


def to_read(array: Array, dtype: type) -> Array:
    """For a kernel that only reads it: the `array` if it is fit and of this `dtype`, or else a copy."""
    is_fit = type(array) is np.ndarray and array.dtype == dtype and array.flags.carray
    return array if is_fit else np.array(array, dtype, order="C")


def fit_for_kernels(value: Any) -> Any:
    """`value` itself, or a copy in which every array, also within containers, is one that kernels take."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        # NumPy asks no alignment of records, but compiled code does of the numbers in them.
        boundary = _CACHE_LINE_BYTES if value.dtype.names and value.size else 1
        plain = type(value) is np.ndarray and value.flags.carray and value.dtype.isnative
        if plain and value.ctypes.data % boundary == 0:
            return value
        own = packs.zeros(value.shape, value.dtype.newbyteorder("="))
        own[...] = value
        return own
    if type(value) is dict:  # in place, since several owners may share it
        value.update({key: fit_for_kernels(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        items = [fit_for_kernels(item) for item in value]
        if any(new is not old for new, old in zip(items, value, strict=True)):
            return getattr(value, "_make", type(value))(items)
    return value


class OwnsArrays:
    """A base for objects that write to their arrays or hand them to kernels.

    joblib and Dask deliver arrays as read-only maps or buffers. These are copied on arrival.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: fit_for_kernels(value) for name, value in state.items()})

    def __copy__(self) -> Self:
        """Its arrays are fit already."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
