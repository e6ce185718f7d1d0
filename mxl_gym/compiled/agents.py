"""Compilation for an agent's own arithmetic: checked, unlike the simulator's, and in the same cache."""

import hashlib
import inspect
from collections.abc import Callable
from functools import update_wrapper
from pathlib import Path
from typing import Any

import numba

from mxl_gym.compiled import shortcuts
from mxl_gym.compiled.arguments import fit_for_kernels
from mxl_gym.compiled.cache import KernelCache
from mxl_gym.compiled.jit import Kernel

_HELPER_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "boundscheck": True}


class _AgentKernel(Kernel):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, allocates=True)
        self._options |= {"boundscheck": True}
        self.py_func = function

    def __call__(self, *arguments: Any) -> Any:
        try:
            entry = self.entry_for(arguments)
        except TypeError:  # a view or a read-only array, which is passed as a copy
            arguments = fit_for_kernels(arguments)
            entry = self.entry_for(arguments)
        return entry(*arguments)

    def _cache(self) -> KernelCache | None:
        """Named after all source in the function's folder, where its helpers and constants may be."""
        path, cache = Path(inspect.getfile(self._function)), super()._cache()
        if cache is None or not path.is_file():
            return None
        digest = hashlib.sha256(b"".join(source.read_bytes() for source in sorted(path.parent.glob("*.py"))))
        return KernelCache(cache.folder.with_name(f"{cache.folder.name}.{digest.hexdigest()[:16]}"))


def agent_kernel(function: Callable[..., Any]) -> Any:
    """A decorator that compiles with numba, for arithmetic whose time would go to NumPy's calls.

    An index out of bounds raises `IndexError`. The code is cached until a file in its folder changes.

    Args:
        function: takes numbers, arrays and tuples of them, by position. An array that it writes to must be
            C-contiguous and writeable; any other is passed as a copy.

    Returns:
        The compiled function. Its `py_func` is the original.
    """
    return _AgentKernel(function)


class _AgentHelper:
    """Kernels get a form that is quick to compile. Python cannot call that, so it gets its own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self._for_python = function, numba.njit(function, **_HELPER_OPTIONS)
        self._for_kernels = numba.njit(function, **_HELPER_OPTIONS, **shortcuts.helper_options())

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._for_kernels)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._for_python(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._for_python.__reduce__()


def agent_helper(function: Callable[..., Any]) -> Any:
    """A decorator for a `function` that an `agent_kernel` in the same folder calls. It has `py_func` too."""
    return _AgentHelper(function)
