"""HDF5 files: plain ones, and those of MATLAB (v7.3) and Octave, which store their axes in reverse."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import BEST_COMPRESSION
from mxl_gym.support.stored import parsing
from mxl_gym.traces.variables import (
    COMPLEX,
    REAL,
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
_MOST_DEPTH = 64
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)  # what h5py makes of HDF5's errors
_FILL_ATTRIBUTES = ("_FillValue", "missing_value")  # of netCDF and xarray
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_MATLAB_WORDS = {"char": "text", "logical": "true/false values"}
_OCTAVE_MARK = "OCTAVE_NEW_FORMAT"
_OCTAVE_WORDS = {"string": "text", "sq_string": "text", "bool": "true/false values"}
_OCTAVE_SPECIAL = ("bool", "sparse", "diagonal", "permutation", "null")
# Within a process, HDF5 opens a file again only in the way in which it is open already.
_WAYS_TO_OPEN: tuple[dict[str, Any], ...] = (
    {"locking": False},
    {},
    {"locking": True},
    {"locking": False, "swmr": True},
    {"swmr": True},
)

Ancestors = tuple[Any, ...]


def _open(path: str | Path) -> Any:
    """For reading, also while this or another program has the file open."""
    errors = []
    for way in _WAYS_TO_OPEN:
        try:
            return h5py.File(path, "r", **way)
        except OSError as error:
            errors.append(error)
    if any("already open for write" in str(error) for error in errors):
        raise InputError(
            "a program is writing to it, or crashed while it did; close it there, or run h5clear -s"
        )
    cause = " ".join(str(errors[0]).split())
    if errors[0].errno:
        raise InputError(f"cannot read the file: {cause}")
    raise InputError(f"damaged or truncated, unless a program has yet to flush or close it ({cause})")


def _missing_filter(dataset: Any) -> str | None:
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        number, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            return name.decode(errors="replace").partition(";")[0] or str(number)
    return None


def _fill_values(dataset: Any) -> list[Any]:
    """Those that mark a missing entry. HDF5's own default is 0, which is a channel like any other."""
    stated = [np.ravel(dataset.attrs[name]) for name in _FILL_ATTRIBUTES if name in dataset.attrs]
    values = [value for own in stated if own.dtype.kind in "fiuc" for value in own]
    if dataset.dtype.kind == "f":  # an attribute may be more precise than the entries that hold it
        values = [dataset.dtype.type(value.real) for value in values]
    return values + [value for value in as_numbers(np.ravel(dataset.fillvalue)) if value]


class _Dataset(Variable):
    """The file is open only during a read, so copies and forks of an environment share no handle."""

    def __init__(self, dataset: Any, reverse: bool) -> None:
        self._path, self._name, self._reverse = dataset.file.filename, dataset.name, reverse
        self.shape, self.kind = dataset.shape[::-1] if reverse else dataset.shape, kind_of(dataset.dtype)
        most_bytes = max(BEST_COMPRESSION * dataset.id.get_storage_size(), _SMALL_BYTES)
        self._hollow = dataset.nbytes > most_bytes and not dataset.is_virtual
        self._fill_values = _fill_values(dataset) if self.kind in (COMPLEX, REAL) else []

    def read(self, index: Index) -> Array:
        if self._hollow:
            raise InputError(f"it declares a {shape_text(self.shape)} array, but holds next to none of it")
        with parsing(*_DAMAGE), _open(self._path) as file:
            dataset = file[self._name]
            try:
                values = dataset[index[::-1]].T if self._reverse else dataset[index]
            except OSError:
                if name := _missing_filter(dataset):
                    advice = "import hdf5plugin first, or save it with gzip"
                    raise InputError(f"h5py lacks its compression filter, {name}; {advice}") from None
                raise
        numbers = as_numbers(np.asarray(values))
        return (
            np.where(np.isin(numbers, self._fill_values), np.nan, numbers) if self._fill_values else numbers
        )


def _array(node: Any, reverse: bool) -> Variables:
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return {"": Unusable((0,), "nothing")}
    try:
        _ = node.dtype
    except (TypeError, ValueError):
        return {"": Unusable(node.shape, "a type that NumPy lacks")}
    return {"": _Dataset(node, reverse)}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _members(group: Any, names: list[str], contents: Any, separator: str, ancestors: Ancestors) -> Variables:
    """`contents` of each of the group's members, under their names. Octave's fields always follow a dot."""
    if len(ancestors) > _MOST_DEPTH:
        return {"": Unusable((), "groups that are nested too deeply")}
    found: Variables = {}
    for name in names:
        node = group.get(name)
        if node is not None and node not in ancestors:  # not a dangling or circular link
            of_octave = contents is _plain_contents and _OCTAVE_MARK in node.attrs
            found |= under(_text(name), contents(node, (*ancestors, node)), "." if of_octave else separator)
    return found


def _plain_contents(node: Any, ancestors: Ancestors) -> Variables:
    if not isinstance(node, h5py.Group):
        return _array(node, reverse=False)
    if _OCTAVE_MARK in node.attrs:
        return _octave_contents(node, ancestors)
    return _members(node, list(node), _plain_contents, "/", ancestors)


def _matlab_contents(node: Any, ancestors: Ancestors) -> Variables:
    matlab_class = _text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_sparse" in node.attrs:
        return {"": Unusable((), "a sparse matrix")}
    if matlab_class == "function_handle":
        return {"": Unusable((), "a MATLAB function")}
    if isinstance(node, h5py.Group):
        names = [name for name in node if not _text(name).startswith("#")]
        return _members(node, names, _matlab_contents, ".", ancestors)
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.attrs.get("MATLAB_empty"):
        return {"": Unusable((0,), "nothing")}
    if matlab_class in _MATLAB_WORDS:
        return {"": Unusable(node.shape[::-1], _MATLAB_WORDS[matlab_class])}
    if h5py.check_ref_dtype(node.dtype):  # a cell, or one field of a struct array
        return _matlab_cell(node, ancestors)
    # An object is stored as a few integers that point into MATLAB's own store.
    if "MATLAB_object_decode" in node.attrs or (
        matlab_class and not matlab_class.startswith(_MATLAB_NUMBERS)
    ):
        return {"": Unusable((), f"a MATLAB {matlab_class} object")}
    return _array(node, reverse=True)


def _matlab_cell(node: Any, ancestors: Ancestors) -> Variables:
    if node.size > node.file.id.get_filesize():
        raise InputError(f"it declares {node.size:,} cells in {node.name}, far more than it holds")
    references, entries = node[...].T, []
    for reference in references.flat:
        entry = node.file[reference] if reference else None
        usable = entry is not None and entry not in ancestors and len(ancestors) <= _MOST_DEPTH
        entries.append(_matlab_contents(entry, (*ancestors, entry)) if usable else {})
    return stacked(entries, references.shape)


def _octave_contents(node: Any, ancestors: Ancestors) -> Variables:
    """A variable is a group of its `type`, as text, and its `value`."""
    kind, value = (node.get(name) if isinstance(node, h5py.Group) else None for name in ("type", "value"))
    if not isinstance(kind, h5py.Dataset) or kind.shape != () or value is None:
        return {"": Unusable((0,), "nothing")}
    octave_type = _text(kind[()])
    if "OCTAVE_EMPTY_MATRIX" in value.attrs or "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return {"": Unusable((0,), "nothing")}
    if isinstance(value, h5py.Group) and octave_type in ("struct", "scalar struct"):
        return _members(value, list(value), _octave_contents, ".", ancestors)
    if isinstance(value, h5py.Group) and octave_type == "cell":
        return _octave_cell(value, ancestors)
    if octave_type.endswith(("matrix", "scalar")) and not any(
        word in octave_type for word in _OCTAVE_SPECIAL
    ):
        return _array(value, reverse=True)
    return {
        "": Unusable((), _OCTAVE_WORDS.get(octave_type.removesuffix(" matrix"), f"an Octave {octave_type}"))
    }


def _octave_cell(group: Any, ancestors: Ancestors) -> Variables:
    """Its entries are the members _0, _1, ... in column-major order, and `dims` is its shape, reversed."""
    names = sorted((name for name in group if _text(name)[1:].isdecimal()), key=lambda name: int(name[1:]))
    lengths = group.get("dims")
    is_shape = isinstance(lengths, h5py.Dataset) and lengths.ndim == 1 and lengths.dtype.kind in "iu"
    stored_shape = tuple(lengths[:_MOST_DEPTH].tolist()) if is_shape else (-1,)
    if min(stored_shape, default=0) < 0 or math.prod(stored_shape) != len(names):
        raise InputError(f"damaged: the cell {group.name} does not hold the entries that it declares")
    places = np.arange(len(names)).reshape(stored_shape).T
    entries = []
    for place in places.flat:
        found = _members(group, [names[place]], _octave_contents, ".", ancestors)
        entries.append({name.partition(".")[2]: variable for name, variable in found.items()})
    return stacked(entries, places.shape)


def hdf5_variables(path: Path, matlab: bool) -> Variables:
    """The variables, with their axes as the program that wrote the file shows them."""
    with parsing(*_DAMAGE), _open(path) as file:
        return (_matlab_contents if matlab else _plain_contents)(file, (file,))


def octave_stored_arrays(path: Path) -> Variables | None:
    """Of an Octave file: its variables' datasets as they lie in it, by their HDF5 paths. Otherwise None."""

    def contents(node: Any, ancestors: Ancestors) -> Variables:
        if isinstance(node, h5py.Group):
            return _members(node, list(node), contents, "/", ancestors)
        return _array(node, reverse=False)

    with parsing(*_DAMAGE), _open(path) as file:
        if not any(node is not None and _OCTAVE_MARK in node.attrs for node in map(file.get, file)):
            return None
        return {name: array for name, array in contents(file, (file,)).items() if name.endswith("/value")}
