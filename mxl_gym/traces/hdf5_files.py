"""HDF5 files, and MATLAB's v7.3, which is HDF5 with the axes reversed."""

from pathlib import Path
from typing import Any

import h5py

from mxl_gym.arrays import Array
from mxl_gym.errors import InputError
from mxl_gym.limits import BEST_COMPRESSION
from mxl_gym.traces.variables import (
    Index,
    Unusable,
    Variable,
    Variables,
    as_numbers,
    kind_of,
    shape_text,
    stacked,
    under,
)

_SMALL_BYTES = 64 << 20


class _Dataset(Variable):
    """The file is open only during a read, so copies and forks of an environment share no handle."""

    def __init__(self, dataset: Any, matlab: bool) -> None:
        self._path, self._name, self._matlab = dataset.file.filename, dataset.name, matlab
        self.shape, self.kind = dataset.shape[::-1] if matlab else dataset.shape, kind_of(dataset.dtype)
        most_bytes = max(BEST_COMPRESSION * dataset.id.get_storage_size(), _SMALL_BYTES)
        self._hollow = dataset.nbytes > most_bytes and not dataset.is_virtual

    def read(self, index: Index) -> Array:
        if self._hollow:
            raise InputError(f"it declares a {shape_text(self.shape)} array, but holds next to none of it")
        with h5py.File(self._path, "r", locking=False) as file:
            dataset = file[self._name]
            return as_numbers(dataset[index[::-1]].T if self._matlab else dataset[index])


def _contents(node: Any, matlab: bool, ancestors: tuple[Any, ...]) -> Variables:
    if node is None or node in ancestors:  # a dangling or circular link
        return {}
    ancestors += (node,)
    if isinstance(node, h5py.Group):
        names = [name for name in node if not (matlab and name.startswith("#"))]
        members = [under(n, _contents(node.get(n), matlab, ancestors), "." if matlab else "/") for n in names]
        return {name: variable for member in members for name, variable in member.items()}
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.attrs.get("MATLAB_empty"):
        return {"": Unusable((0,), "nothing")}
    if matlab and node.attrs.get("MATLAB_class") in (b"char", "char"):
        return {"": Unusable(node.shape[::-1], "text")}
    if matlab and h5py.check_ref_dtype(node.dtype):  # a cell, or one field of a struct array
        if node.size > node.file.id.get_filesize():
            raise InputError(f"it declares {node.size:,} cells in {node.name}, far more than it holds")
        references = node[...].T
        entries = [_contents(node.file[r] if r else None, matlab, ancestors) for r in references.flat]
        return stacked(entries, references.shape)
    return {"": _Dataset(node, matlab)}


def hdf5_variables(path: Path, matlab: bool) -> Variables:
    with h5py.File(path, "r", locking=False) as file:
        return _contents(file, matlab, ())
