"""MATLAB files up to version 7. The format cannot be read in parts, so variables are loaded whole."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from mxl_gym.errors import InputError
from mxl_gym.limits import BEST_COMPRESSION, require_memory
from mxl_gym.traces.variables import InMemory, Unusable, Variables, shape_text, stacked, under


def _contents(value: Any) -> Variables:
    if type(value) is not np.ndarray:
        return {"": Unusable(getattr(value, "shape", ()), "a MATLAB object or sparse matrix")}
    if not value.dtype.hasobject:
        return {"": InMemory(value)}
    if value.dtype.names is None:
        return stacked([_contents(entry) for entry in value.flat], value.shape)
    fields = [under(name, _contents(value[name])) for name in value.dtype.names]
    return {name: variable for field in fields for name, variable in field.items()}


def matlab_variables(path: Path, key: str | None) -> Variables:
    """All variables, or those that `key` lies in if the file has them."""
    declared = {name: shape for name, shape, kind in whosmat(path, appendmat=False) if kind != "sparse"}
    roots = {part.strip().split(".")[0] for part in (key or "").split(",")}
    if roots <= declared.keys():
        declared = {name: declared[name] for name in roots}
    for name, shape in declared.items():
        if math.prod(shape) > BEST_COMPRESSION * path.stat().st_size:
            raise InputError(f"truncated: it declares {name} as {shape_text(shape)}, far more than it holds")
    advice = "choose one variable with key, or save with -v7.3, which is read piece by piece"
    require_memory(32 * sum(map(math.prod, declared.values())), "loading its variables", advice)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about variables that are no channels, such as objects
        loaded = loadmat(path, appendmat=False, variable_names=list(declared))
    found = [under(name, _contents(value)) for name, value in loaded.items() if not name.startswith("__")]
    return {name: variable for variables in found for name, variable in variables.items()}
