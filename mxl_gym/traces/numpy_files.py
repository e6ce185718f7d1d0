"""NumPy's .npy and .npz files. Headers are read by themselves, and pickles never."""

import itertools
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import require_memory
from mxl_gym.support.stored import parsing, reading, user_path
from mxl_gym.traces.variables import Index, Unusable, Variable, Variables, as_numbers, kind_of, shape_text

_MOST_MAPPED_BYTES = 32 << 20
# What zipfile and NumPy raise at broken content. A RuntimeError is of a password or an unknown compression.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    OverflowError,
    RuntimeError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)
_SMALL_BYTES = 64 << 20


def _pieces(shape: tuple[int, ...], strides: tuple[int, ...]) -> Iterator[Index]:
    """Parts of a strided array, each of which spans little of the file whatever the order of its axes."""
    steps, span_bytes = list(shape), 0
    for axis in sorted(range(len(shape)), key=strides.__getitem__):
        room = max(_MOST_MAPPED_BYTES - span_bytes, 0) // max(strides[axis], 1)
        steps[axis] = min(room + 1, shape[axis])
        span_bytes += (steps[axis] - 1) * strides[axis]
    cuts = ([slice(i, i + step) for i in range(0, n, step)] for n, step in zip(shape, steps, strict=True))
    return itertools.product(*cuts)


class _Npy(Variable):
    """Uncompressed data at an offset in a file."""

    def __init__(self, path: Path, stream: IO[bytes], stream_bytes: int) -> None:
        with parsing(Exception):  # the header is Python's syntax, and NumPy passes on whatever that raises
            is_first_format = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first_format else npy.read_array_header_2_0
            self.shape, fortran, self.dtype = read_header(stream)
        self.path, self.offset, self.kind = path, stream.tell(), kind_of(self.dtype)
        self.order: Any = "F" if fortran else "C"
        self.bytes = math.prod(self.shape) * self.dtype.itemsize
        if min(self.shape, default=0) < 0:
            raise InputError(f"damaged: it declares a {shape_text(self.shape)} array")
        if not self.dtype.hasobject and self.bytes > stream_bytes - self.offset:
            raise InputError(
                f"truncated: it declares a {shape_text(self.shape)} array of {self.bytes:,} bytes "
                f"and holds {stream_bytes - self.offset:,}"
            )

    def _mapped(self, index: Index) -> Array:
        with parsing(*_DAMAGE):
            return np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)[index]

    def read(self, index: Index) -> Array:
        """Mapped pages count as memory in use, so each piece is copied through a map of its own."""
        view = self._mapped(index)
        out = np.empty(view.shape, self.dtype, self.order)
        for piece in _pieces(view.shape, view.strides):
            out[piece] = self._mapped(index)[piece]
        return as_numbers(out)


class _Unpacked(_Npy):
    """A member of an archive that is read whole, which checks its checksum too."""

    member: str
    _array: Array | None = None

    def read(self, index: Index) -> Array:
        if self._array is None:
            advice = "save it with numpy.save or as HDF5, which are read piece by piece"
            require_memory(self.bytes * 1.2, f"unpacking the {shape_text(self.shape)} array", advice)
            with (
                parsing(*_DAMAGE),
                zipfile.ZipFile(self.path) as archive,
                archive.open(self.member) as stream,
            ):
                self._array = npy.read_array(stream, allow_pickle=False)
        return as_numbers(self._array[index])


def _usable(variable: _Npy) -> Variable:
    return Unusable(variable.shape, "pickled objects") if variable.dtype.hasobject else variable


def npy_variables(path: Path) -> Variables:
    with path.open("rb") as stream:
        return {"array": _usable(_Npy(path, stream, path.stat().st_size))}


def _data_offset(path: Path, member: zipfile.ZipInfo) -> int:
    with path.open("rb") as stream:
        stream.seek(member.header_offset + 26)  # the lengths of the local header's name and extra field
        return member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))


@parsing(*_DAMAGE)
def npz_variables(path: Path) -> Variables:
    variables: Variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy") or member.filename.startswith("__MACOSX/"):
                continue
            with archive.open(member) as stream:
                if member.compress_type == zipfile.ZIP_STORED and member.file_size > _SMALL_BYTES:
                    variable = _Npy(path, stream, min(member.file_size, path.stat().st_size))
                    variable.offset += _data_offset(path, member)
                else:
                    variable = _Unpacked(path, stream, member.file_size)
                    variable.member = member.filename
            variables[member.filename.removesuffix(".npy")] = _usable(variable)
    if not variables:
        raise InputError("a zip archive with no NumPy arrays in it (PyTorch's pickled files are never read)")
    return variables


def read_npz(path: str | os.PathLike[str]) -> dict[str, Array]:
    """All arrays of the .npz file at `path`, by name.

    A damaged file, a pickle, or an array too large for the free memory raises an `InputError`.
    """
    with reading(Path(path).name):
        return {
            name: np.asarray(variable.read(())) for name, variable in npz_variables(user_path(path)).items()
        }
