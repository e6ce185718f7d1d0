"""A drop, and its file."""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.stored import (
    VERSION_KEY,
    Stored,
    json_object,
    reading,
    user_path,
    write_text,
)

MOST_GAIN = 1e60


class _StoredDrop(Stored):
    FORMAT = "drop"
    format_version: int = 2  # in format 1, all gains are (U, U)
    cells: list[Any]
    positions_m: list[Any]
    gains: list[Any]
    nominal_power_w: list[Any]
    line_of_sight: list[Any]


class Drop(NamedTuple):
    """An episode's placement of the U handsets, with their links' path loss and shadowing.

    Attributes:
        cells: (U,) the serving cells, numbered from the central one. With sectors, mast c has 3c to 3c + 2.
        positions_m: (U, 2) from the central base station. With layout="pairs" it is (U, 4) from the middle of
            the square: each receiver's place, and then its transmitter's.
        gains: (receiver, transmitter): the mean received power over a subcarrier's noise, for 1 W. Those are
            (U, U), unless stations are shared.
        nominal_power_w: (U,) the uniform powers that meet all targets on average.
        line_of_sight: (receiver, transmitter) booleans; the gains already include their effect. All are False
            if the path loss model has no line of sight, or if you leave them out.
    """

    cells: Array
    positions_m: Array
    gains: Array
    nominal_power_w: Array
    line_of_sight: Array = np.zeros((0, 0), bool)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to `path` as JSON, with nothing rounded."""
        write_text(path, json.dumps(drop_document(self)) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Drop":
        """The drop that `save` wrote to `path`."""
        with reading(str(path)):
            return _of_document(json_object(user_path(path).read_bytes()))


DropLike = Drop | str | os.PathLike[str] | Mapping[str, Any]


def drop_document(drop: Drop) -> dict[str, Any]:
    """In JSON's types, as its file and an environment's `spec` hold it."""
    fields = {name: values.tolist() for name, values in checked_drop(drop)._asdict().items()}
    return dict(_StoredDrop(**fields))


def _of_document(document: dict[str, Any]) -> Drop:
    stored = _StoredDrop.of(document)
    return checked_drop(Drop(*(getattr(stored, name) for name in Drop._fields)))


def _finite(name: str, values: object) -> Array:
    try:
        array = np.array(values, order="C")
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in ("fiub" if name == "line_of_sight" else "fiu") or not np.isfinite(array).all():
        raise InputError(f"the drop's {name} must be an array of finite real numbers")
    return array.astype(float)


def checked_drop(drop: DropLike) -> Drop:
    """A copy of the drop or of the one in this file, in arrays that kernels take."""
    if isinstance(drop, str | os.PathLike):
        return Drop.load(drop)
    if isinstance(drop, Mapping) and VERSION_KEY in drop:
        return _of_document(dict(drop))
    if not isinstance(drop, Drop):
        raise InputError(f"drop must be a Drop or the path of a saved one, not {type(drop).__name__}")
    own = Drop(*(_finite(name, values) for name, values in drop._asdict().items()))
    users = own.cells.size
    ends = own.gains.shape if own.gains.ndim == 2 and users in own.gains.shape else (users, users)
    if not own.line_of_sight.size:
        own = own._replace(line_of_sight=np.zeros(ends))
    shapes = {
        "cells": (users,),
        "positions_m": (users, 4 if own.positions_m.shape[1:] == (4,) else 2),
        "gains": ends,
        "nominal_power_w": (users,),
        "line_of_sight": ends,
    }
    for name, values in own._asdict().items():
        if values.shape != shapes[name]:
            raise InputError(f"the drop's {name} must have shape {shapes[name]}, not {values.shape}")
    if ((own.cells < 0) | (own.cells > 2**31) | (own.cells % 1 != 0)).any():
        raise InputError("the drop's cells must be whole numbers from 0")
    if ((own.gains < 0) | (own.gains > MOST_GAIN)).any():
        raise InputError("the drop's gains are ratios of powers, not dB: at least 0")
    return own._replace(cells=own.cells.astype(np.intp), line_of_sight=own.line_of_sight != 0)
