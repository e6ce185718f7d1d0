"""MATLAB files up to version 7. The format cannot be read in parts, so variables are loaded whole."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from mxl_gym.errors import InputError
from mxl_gym.support.limits import BEST_COMPRESSION, require_memory
from mxl_gym.support.stored import parsing, reading
from mxl_gym.traces.matlab_headers import Declared, declared_variables
from mxl_gym.traces.variables import InMemory, Unusable, Variables, is_delays_name, shape_text, stacked, under

_LOADING_BYTES = 32  # for each number: its two parts, and the complex array that is made of them


def _contents(value: Any) -> Variables:
    if type(value) is not np.ndarray:
        return {"": Unusable(getattr(value, "shape", ()), "a MATLAB object or sparse matrix")}
    if not value.dtype.hasobject:
        return {"": InMemory(value)}
    if value.dtype.names is None:
        return stacked([_contents(entry) for entry in value.flat], value.shape)
    fields = [under(name, _contents(value[name])) for name in value.dtype.names]
    return {name: variable for field in fields for name, variable in field.items()}


def _require_room(path: Path, variables: list[Declared]) -> None:
    for name, shape, _ in variables:
        if min(shape, default=0) < 0 or math.prod(shape) > BEST_COMPRESSION * path.stat().st_size:
            raise InputError(f"truncated: it declares {name} as {shape_text(shape)}, far more than it holds")
    advice = "choose one variable with key, or save with -v7.3, which is read piece by piece"
    numbers = sum(math.prod(variable.shape) for variable in variables)
    require_memory(_LOADING_BYTES * numbers, "loading its variables", advice)


def _load(path: Path, names: list[str]) -> dict[str, Any]:
    # SciPy warns of variables that are no channels, and raises any kind of error at broken content.
    with warnings.catch_warnings(action="ignore"), parsing(Exception):
        return loadmat(path, appendmat=False, variable_names=names)


def _load_or_name_the_fault(path: Path, names: list[str]) -> dict[str, Any]:
    try:
        return _load(path, names)
    except InputError:
        for name in names:
            with reading(f"variable {name}" + " (if the channel is another, give key)" * (len(names) > 1)):
                _load(path, [name])
        raise


def matlab_variables(path: Path, key: str | None) -> Variables:
    """All variables, or if the file has those that `key` lies in, these and any delays of paths."""
    declared = {variable.name: variable for variable in declared_variables(path)}
    roots = {part.strip().split(".")[0] for part in (key or "").split(",")}
    if roots <= declared.keys():
        declared = {name: own for name, own in declared.items() if name in roots or is_delays_name(name)}
    wanted = [variable for variable in declared.values() if not variable.unusable]
    _require_room(path, wanted)
    loaded = _load_or_name_the_fault(path, [variable.name for variable in wanted])
    found: Variables = {}
    for name, shape, unusable in declared.values():
        if not (unusable or isinstance(loaded.get(name), np.ndarray)):  # SciPy leaves its complaint there
            raise InputError(f"variable {name}: damaged ({loaded.get(name, 'its name is garbled')})")
        found |= {name: Unusable(shape, unusable)} if unusable else under(name, _contents(loaded[name]))
    return found
