"""Arrays in a file, known by shape and type until a part of one is read."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mxl_gym.arrays import Array
from mxl_gym.errors import InputError

COMPLEX, REAL = "complex", "real"
Index = tuple[slice, ...]
Variables = dict[str, "Variable"]

_PART_FIELDS = [("real", "imag"), ("r", "i"), ("re", "im")]
_PART_NAMES = [(r"real", "imag"), (r"(?<![a-z])re(?![a-z])|re$", "im"), (r"r$", "i")]


def _part_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    return next(((names[r], names[i]) for r, i in _PART_FIELDS if set(names) == {r, i}), None)


def kind_of(dtype: np.dtype[Any]) -> str:
    if dtype.hasobject:
        return "objects"
    if dtype.kind == "c" or _part_fields(dtype):
        return COMPLEX
    return REAL if dtype.kind in "fiu" else "text" if dtype.kind in "SU" else "other"


def as_numbers(array: Array) -> Array:
    """Records of a real and an imaginary part become complex; other arrays stay as they are."""
    fields = _part_fields(array.dtype)
    return array if fields is None else from_parts(array[fields[0]], array[fields[1]])


def from_parts(real: Array, imaginary: Array) -> Array:
    numbers = np.empty(real.shape, complex)
    numbers.real, numbers.imag = real, imaginary
    return numbers


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


class Variable(ABC):
    shape: tuple[int, ...]
    kind: str  # COMPLEX, REAL, or a word for what cannot be a channel

    @abstractmethod
    def read(self, index: Index) -> Array:
        """The part that one slice for each axis selects."""


class InMemory(Variable):
    def __init__(self, array: Array) -> None:
        self.shape, self.kind, self._array = array.shape, kind_of(array.dtype), array

    def read(self, index: Index) -> Array:
        return as_numbers(self._array[index])


class Unusable(Variable):
    def __init__(self, shape: tuple[int, ...], kind: str) -> None:
        self.shape, self.kind = shape, kind

    def read(self, index: Index) -> Array:
        raise InputError(f"the variable holds {self.kind}, not numbers")


class Pair(Variable):
    """A complex array saved as two real ones."""

    def __init__(self, real: Variable, imaginary: Variable) -> None:
        if (real.kind, imaginary.kind) != (REAL, REAL) or real.shape != imaginary.shape:
            found = " and ".join(f"{shape_text(part.shape)} {part.kind}" for part in (real, imaginary))
            raise InputError(f"real and imaginary parts must be real arrays of one shape, not {found}")
        self.shape, self.kind, self._parts = real.shape, COMPLEX, (real, imaginary)

    def read(self, index: Index) -> Array:
        return from_parts(*(part.read(index) for part in self._parts))


class Stack(Variable):
    """The entries of a MATLAB cell or struct array as one array, with the cell's own axes first."""

    def __init__(self, entries: Sequence[Variable | None], shape: tuple[int, ...]) -> None:
        found = [entry for entry in entries if entry is not None and 0 not in entry.shape]
        shapes, kinds = Counter(entry.shape for entry in found), {entry.kind for entry in found}
        self._entries, self._places = entries, np.arange(len(entries)).reshape(shape)
        self.shape = shape + (shapes.most_common(1)[0][0] if found else (0,))
        # MATLAB stores an entry with no imaginary part as real.
        self.kind = COMPLEX if COMPLEX in kinds else kinds.pop() if len(kinds) == 1 else "mixed"

    def read(self, index: Index) -> Array:
        depth = self._places.ndim
        places, parts = self._places[index[:depth]], []
        for place in places.ravel().tolist():
            entry = self._entries[place]
            if entry is None or entry.shape != self.shape[depth:]:
                found = "empty" if entry is None or 0 in entry.shape else shape_text(entry.shape)
                raise InputError(
                    f"entry {place} (from 0) of the cell or struct array is {found} and most are "
                    f"{shape_text(self.shape[depth:])}; leave it out with frames"
                )
            parts.append(entry.read(index[depth:]))
        return np.stack(parts).reshape(places.shape + parts[0].shape)


def stacked(entries: Sequence[Variables], shape: tuple[int, ...]) -> Variables:
    """What a cell or struct array holds, from what its entries hold in row-major order."""
    if len(entries) == 1:
        return entries[0]
    axes = tuple(length for length in shape if length != 1)
    names = dict.fromkeys(name for entry in entries for name in entry)
    return {name: Stack([entry.get(name) for entry in entries], axes) for name in names}


def under(name: str, variables: Variables, separator: str = ".") -> Variables:
    """The same variables as members of `name`. The empty name stands for the array itself."""
    return {f"{name}{separator}{inner}" if inner else name: variable for inner, variable in variables.items()}


def named_pairs(variables: Variables) -> Variables:
    """Pairs such as H_re and H_im, under the key that names both."""
    real = {name.lower(): name for name, variable in variables.items() if variable.kind == REAL}
    pairs: Variables = {}
    for lower, name in real.items():
        for pattern, replacement in _PART_NAMES:
            other = real.get(re.sub(pattern, replacement, lower), name)
            if other != name and variables[name].shape == variables[other].shape:
                pairs[f"{name},{other}"] = Pair(variables[name], variables[other])
    return pairs
