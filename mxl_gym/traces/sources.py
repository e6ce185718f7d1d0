"""A file or an array as named variables, and the choice of the channel among them."""

import os
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from mxl_gym.errors import AmbiguousInput, InputError, suggest
from mxl_gym.support.arrays import Array
from mxl_gym.support.stored import VERSION_KEY, Stored, json_object, reading, user_path
from mxl_gym.traces.matlab_headers import is_version_4
from mxl_gym.traces.numpy_files import npy_variables, npz_variables
from mxl_gym.traces.variables import (
    COMPLEX,
    REAL,
    InMemory,
    Pair,
    Unusable,
    Variable,
    Variables,
    is_delays_name,
    named_pairs,
    shape_text,
    text_of,
)

EXPORT_SETTINGS_KEY = "mxl_gym_settings"
EXPORT_STATIONS_KEY = "mxl_gym_stations"  # (time, U): who served whom, if shared stations handed over
# A path, an array, or a tuple of the real and the imaginary part.
TraceLike: TypeAlias = str | os.PathLike[str] | ArrayLike
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_LISTED = 12


class Exported(Stored, extra="allow"):
    """What an exported episode carries. Its further members are fields of `TraceSettings`."""

    FORMAT = "exported episode"
    format_version: int = 2  # in format 1, no station hands over
    task_settings: dict[str, Any] = Field(default_factory=dict)


class Source(NamedTuple):
    name: str
    format: str
    variables: Variables
    # An Octave file's datasets by their HDF5 paths, with reversed axes: the `key` of an early run folder.
    stored_arrays: Variables | None = None
    path: Path | None = None  # absolute

    @property
    def is_matlab(self) -> bool:
        """Whether its writer drops trailing axes of length one, and has no usual order of axes."""
        return self.format.startswith(("MATLAB", "Octave"))


def _open_file(name: str, path: Path, key: str | None) -> Source:
    """The content decides the format, not the name."""
    try:
        with path.open("rb") as file:
            head = file.read(4096 + len(_HDF5_SIGNATURE))
    except (OSError, ValueError) as error:  # the latter: a null byte
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', error)}") from None
    if head.startswith(b"\x93NUMPY"):
        return Source(name, "NumPy .npy", npy_variables(path))
    if head.startswith(b"PK"):
        return Source(name, "NumPy .npz", npz_variables(path))
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096)):
        from mxl_gym.traces.hdf5_files import hdf5_variables, octave_stored_arrays

        if head.startswith(b"MATLAB"):
            return Source(name, "MATLAB v7.3", hdf5_variables(path, matlab=True))
        stored = octave_stored_arrays(path)
        return Source(name, "HDF5" if stored is None else "Octave HDF5", hdf5_variables(path, False), stored)
    if head.startswith(b"MATLAB 7.3"):
        raise InputError("truncated: it ends within its header")
    if is_version_4(head) or head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        from mxl_gym.traces.matlab_files import matlab_variables

        return Source(name, "MATLAB v4" if is_version_4(head) else "MATLAB v5", matlab_variables(path, key))
    raise InputError(_why_unreadable(head))


def _why_unreadable(head: bytes) -> str:
    if not head:
        return "the file is empty"
    if head.startswith(b"\x80"):
        return "a pickle, which could run code and is never read; save the array with numpy.save"
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        return "Octave's own text and binary formats are not read; save it with -v7 or -hdf5"
    return "not a NumPy (.npy, .npz), MATLAB (.mat) or HDF5 file"


def _unmasked(values: Any) -> Array:
    """An array with NaN for what NumPy masks, also within a list of frames."""
    array = np.ma.asarray(values) if isinstance(values, list | np.ma.MaskedArray) else np.asarray(values)
    return np.where(np.ma.getmask(array), np.nan, array) if np.ma.is_masked(array) else np.asarray(array)


def open_source(trace: TraceLike, key: str | None = None) -> Source:
    """The variables of a file or an array. With `key`, a MATLAB file loads only that one."""
    if isinstance(trace, str | os.PathLike):
        path = user_path(trace).absolute()
        with reading(str(trace)):
            return _open_file(os.fsdecode(trace), path, key)._replace(path=path)
    try:
        if isinstance(trace, tuple) and len(trace) == 2:
            variable: Variable = Pair(*(InMemory(_unmasked(part)) for part in trace))
        else:
            variable = InMemory(_unmasked(trace))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"trace must be a path or an array of numbers: {error}") from None
    return Source("trace", "array", {"array": variable})


def exported_settings(source: Source) -> dict[str, Any]:
    """Those that an exported episode carries; none for any other file."""
    if EXPORT_SETTINGS_KEY not in source.variables:
        return {}
    with reading(source.name):
        stored = Exported.of(json_object(text_of(source.variables[EXPORT_SETTINGS_KEY])))
    return stored.model_dump(exclude_unset=True, exclude={VERSION_KEY})


def _listing(variables: Variables) -> str:
    names = sorted(variables, key=lambda name: -np.prod(variables[name].shape, dtype=float))
    items = [f"{name} ({shape_text(variables[name].shape)} {variables[name].kind})" for name in names]
    more = f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)
    return (", ".join(items[:_MOST_LISTED]) or "nothing") + more


def candidates(variables: Variables) -> Variables:
    """What could be a channel: complex arrays of two or more axes, and real ones of three or more."""
    pairs = named_pairs(variables)
    paired = {name for key in pairs for name in key.split(",")}
    found = {}
    for name, variable in (variables | pairs).items():
        rank = sum(length > 1 for length in variable.shape)
        as_parts = variable.kind == REAL and rank >= 3 and variable.shape[-1] == 2 and name not in paired
        if as_parts or (variable.kind == COMPLEX and (rank >= 2 or len(variable.shape) >= 3)):
            found[name] = variable
    return found or {name: v for name, v in variables.items() if v.kind == REAL and len(v.shape) >= 3}


def _dotted(name: str) -> str:
    return name.strip().strip("/").replace("/", ".")


def holding_only(source: Source, names: list[str]) -> Source:
    """Without the values of other variables than these, any delays and what an export carries."""
    wanted = {*map(_dotted, names), EXPORT_SETTINGS_KEY, EXPORT_STATIONS_KEY}
    variables = {
        name: own if _dotted(name) in wanted or is_delays_name(name) else Unusable(own.shape, own.kind)
        for name, own in source.variables.items()
    }
    return source._replace(variables=variables)


def named_variable(variables: Variables, key: str) -> Variable:
    name = key if key in variables else {_dotted(name): name for name in variables}.get(_dotted(key))
    if name is not None:
        return variables[name]
    if members := {name: v for name, v in variables.items() if name.replace("/", ".").startswith(f"{key}.")}:
        raise AmbiguousInput(f"{key!r} has several parts; give key as one of {_listing(members)}")
    nearest = suggest(key, variables)
    raise InputError(
        f"no variable is named {key!r}; " + (nearest if "?" in nearest else f"found {_listing(variables)}")
    )


def named_stored_arrays(source: Source, key: str) -> Variables:
    """Those of Octave's datasets that `key` names by their HDF5 paths."""
    names = set(map(_dotted, key.split(","))) - set(map(_dotted, source.variables))
    return {path: array for path, array in (source.stored_arrays or {}).items() if _dotted(path) in names}


def choose_variable(source: Source, key: str | None) -> tuple[str, Variable]:
    """The variable that `key` names, or else the only one that could be the channel, with its name."""
    variables = source.variables | named_stored_arrays(source, key or "")
    if key is None:
        found = variables if len(variables) == 1 else candidates(variables)
        if not found:
            raise InputError(
                f"no variable looks like a channel; found {_listing(variables)}; name one with key"
            )
        if len(found) > 1:
            raise AmbiguousInput(
                f"several variables could be the channel: {_listing(found)}; choose one with key"
            )
        key = next(iter(found))
    if key not in variables and key.count(",") == 1:
        variable: Variable = Pair(*(named_variable(variables, part) for part in key.split(",")))
    else:
        variable = named_variable(variables, key)
    if variable.kind not in (COMPLEX, REAL):
        raise InputError(f"{key} holds {variable.kind}; only arrays of numbers are read")
    if 0 in variable.shape:
        raise InputError(f"{key} is empty ({shape_text(variable.shape)})")
    return key, variable
