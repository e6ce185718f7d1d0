"""One way to copy an agent's memory, for Python and for kernels."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import lower_builtin, type_callable


def copied(arrays: Any) -> Any:
    """A copy that shares no array with the original. Python and kernels can call it.

    Args:
        arrays: an array, None, or a tuple of such things.
    """
    if isinstance(arrays, tuple):
        return getattr(arrays, "_make", tuple)(map(copied, arrays))
    return None if arrays is None else arrays.copy()


@type_callable(copied)
def _type_of_copy(_: Any) -> Callable[[Any], Any]:
    return lambda arrays: arrays


def _copy_array(array: Any) -> Any:
    return array.copy()


def _emit_copy(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, numba.types.BaseTuple):
        parts = [(own, builder.extract_value(value, place)) for place, own in enumerate(kind)]
        return context.make_tuple(builder, kind, [_emit_copy(context, builder, *part) for part in parts])
    if isinstance(kind, numba.types.NoneType):
        return value
    return context.compile_internal(builder, _copy_array, kind(kind), [value])


@lower_builtin(copied, numba.types.Any)
def _lower_copy(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _emit_copy(context, builder, signature.args[0], arguments[0])
