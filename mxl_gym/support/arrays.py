"""The array types used in annotations, and their leading axes. Docstrings give shapes and units."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mxl_gym.errors import InputError

Array: TypeAlias = NDArray[Any]
Numbers: TypeAlias = float | Array  # one number, or one for each leading index


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that these `shapes` of leading axes broadcast to. Their keys name them in errors."""
    distinct = set(shapes.values()) - {()}
    if len(distinct) <= 1:
        return next(iter(distinct), ())
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(f"these leading axes do not broadcast: {listed}") from None
