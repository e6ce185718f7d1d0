"""Arrays in a file, known by shape and type until a part of one is read."""

import copy
import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

COMPLEX, REAL = "complex", "real"
Index = tuple[slice, ...]
Variables = dict[str, "Variable"]

_SKIP = "leave it out with frames"
_PART_FIELDS = [("real", "imag"), ("r", "i"), ("re", "im")]
_PART_NAMES = [(r"real", "imag"), (r"(?<![a-z])re(?![a-z])|re$", "im"), (r"r$", "i")]


def _part_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    return next(((names[r], names[i]) for r, i in _PART_FIELDS if set(names) == {r, i}), None)


def is_delays_name(name: str) -> bool:
    """Whether a variable is named as the delays of paths usually are."""
    return bool(re.search(r"(^|[./])(path_?)?(taus?|delays?)(_[mun]?s)?$", name, re.IGNORECASE))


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


class UnevenEntry(InputError):
    """An entry of a cell or struct array whose shape is not that of most."""

    axes: tuple[int, ...] = ()  # of the whole variable: those along which it differs


class Variable(ABC):
    shape: tuple[int, ...]
    kind: str  # COMPLEX, REAL, or a word for what cannot be a channel
    cells: tuple[int, ...] = ()  # of a cell or struct array: its own axes, with which `shape` begins

    @abstractmethod
    def read(self, index: Index) -> Array:
        """The part that one slice for each axis selects."""

    def cropped(self, axis: int, length: int) -> "Variable":
        """For reading only the first `length` along an axis. A cell's entries may differ beyond it."""
        return self

    def among(self, used: Array, largest: bool) -> "Variable":
        """With the shape that most of the `used` entries have, or the `largest`. `used` spans `cells`."""
        return self

    def padded(self, axis: int, filler: float) -> "Variable":
        """For reading `filler` where a cell's entry is too short along an axis."""
        return self


def text_of(variable: Variable) -> str | bytes | None:
    """The text that a variable holds, if that is all that it holds."""
    if isinstance(variable, Unusable) or (variable.kind == "text" and math.prod(variable.shape) == 1):
        return np.asarray(variable.read(())).item()
    return None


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
        self.cells = real.cells

    def read(self, index: Index) -> Array:
        return from_parts(*(part.read(index) for part in self._parts))

    def cropped(self, axis: int, length: int) -> Variable:
        return Pair(*(part.cropped(axis, length) for part in self._parts))

    def among(self, used: Array, largest: bool) -> Variable:
        return Pair(*(part.among(used, largest) for part in self._parts))

    def padded(self, axis: int, filler: float) -> Variable:
        return Pair(*(part.padded(axis, filler) for part in self._parts))


class Stack(Variable):
    """The entries of a MATLAB cell or struct array as one array, with the cell's own axes first."""

    def __init__(self, entries: Sequence[Variable | None], shape: tuple[int, ...]) -> None:
        self._entries = [None if entry is None or 0 in entry.shape else entry for entry in entries]
        self.cells, self._places = shape, np.arange(len(entries)).reshape(shape)
        self._is_used = np.ones(len(entries), bool)
        self._cropped_axes: frozenset[int] = frozenset()  # of the entries
        self._padded_axis: int | None = None  # likewise
        self._filler = 0.0
        found = [entry for entry in self._entries if entry is not None]
        self._entry_rank = max((len(entry.shape) for entry in found), default=1)
        shapes, kinds = Counter(map(self._shape_of, found)), {entry.kind for entry in found}
        self.shape = shape + (shapes.most_common(1)[0][0] if found else (0,))
        # MATLAB stores an entry with no imaginary part as real.
        self.kind = COMPLEX if COMPLEX in kinds else kinds.pop() if len(kinds) == 1 else "mixed"

    def _shape_of(self, entry: Variable) -> tuple[int, ...]:
        """With the trailing axes of length one that MATLAB has dropped."""
        return entry.shape + (1,) * (self._entry_rank - len(entry.shape))

    def cropped(self, axis: int, length: int) -> Variable:
        inner = axis - self._places.ndim
        found = [self._shape_of(entry)[inner] for entry in self._entries if entry and inner >= 0]
        if not found:
            return self
        stack = copy.copy(self)
        stack._entries = [
            entry.cropped(inner, length) if entry and inner < len(entry.shape) else entry
            for entry in self._entries
        ]
        stack._cropped_axes |= {inner}
        stack.shape = (*self.shape[:axis], min(length, max(found)), *self.shape[axis + 1 :])
        return stack

    def among(self, used: Array, largest: bool) -> Variable:
        if used.shape != self.cells:
            return self
        entries = [
            entry if is_used else None for entry, is_used in zip(self._entries, used.flat, strict=True)
        ]
        if not any(entries):  # reading says why
            return self
        stack = Stack(entries, self.cells)
        stack._is_used = used.ravel()
        if largest:
            shapes = [stack._shape_of(entry) for entry in entries if entry]
            stack.shape = (*self.cells, *np.max(shapes, axis=0).tolist())
        return stack

    def padded(self, axis: int, filler: float) -> Variable:
        stack = copy.copy(self)
        if axis >= len(self.cells):
            stack._padded_axis, stack._filler = axis - len(self.cells), filler
        return stack

    def read(self, index: Index) -> Array:
        depth = self._places.ndim
        places = self._places[index[:depth]]
        inner = tuple(
            slice(*part.indices(n)) for part, n in zip(index[depth:], self.shape[depth:], strict=True)
        )
        parts = [self._read_entry(place, inner) for place in places.ravel().tolist()]
        return np.stack(parts).reshape(places.shape + parts[0].shape)

    def _read_entry(self, place: int, index: Index) -> Array:
        entry, depth = self._entries[place], self._places.ndim
        lengths = tuple(len(range(part.start, part.stop, part.step)) for part in index)
        if entry is None and (self._padded_axis is not None or not self._is_used[place]):
            return np.full(lengths, self._filler)
        if entry is None or entry.kind not in (COMPLEX, REAL):
            raise InputError(
                f"{self._name_of(place)} {f'holds {entry.kind}' if entry else 'is empty'}; {_SKIP}"
            )
        shape, usual = self._shape_of(entry), self.shape[depth:]
        if shape != usual and (differing := self._differing_axes(shape, usual)):
            error = UnevenEntry(
                f"{self._name_of(place)} is {shape_text(shape)} and "
                f"{'cannot give' if self._cropped_axes else 'most are'} {shape_text(usual)}; {_SKIP}"
            )
            error.axes = tuple(depth + axis for axis in differing)
            raise error
        values = entry.read(index[: len(entry.shape)])
        values = values.reshape(values.shape + (1,) * (self._entry_rank - values.ndim))
        if values.shape == lengths:
            return values
        return np.pad(
            1.0 * values, [(0, n) for n in np.subtract(lengths, values.shape)], constant_values=self._filler
        )

    def _differing_axes(self, shape: tuple[int, ...], usual: tuple[int, ...]) -> list[int]:
        return [
            axis
            for axis, (length, wanted) in enumerate(zip(shape, usual, strict=True))
            if (length < wanted and axis != self._padded_axis)
            or (length > wanted and axis not in self._cropped_axes)
        ]

    def _name_of(self, place: int) -> str:
        numbers = ", ".join(map(str, np.unravel_index(place, self._places.shape)))
        return f"entry {numbers} (from 0) of the cell or struct array"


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
