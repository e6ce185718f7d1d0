"""Compilation for an agent's own arithmetic: checked, unlike the simulator's, and in the same cache."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any

import numba

from mxl_gym.compiled import shortcuts
from mxl_gym.compiled.arguments import fit_for_kernels
from mxl_gym.compiled.cache import KernelCache
from mxl_gym.compiled.jit import Kernel

_HELPER_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "boundscheck": True}


class _Callee:
    """A function that kernels can call, in a form that is quick to compile and that Python cannot call."""

    py_func: Callable[..., Any]
    _callee_options = _HELPER_OPTIONS

    @cached_property
    def _for_kernels(self) -> Any:
        return numba.njit(self.py_func, **self._callee_options, **shortcuts.helper_options())

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._for_kernels)

    def source_folders(self) -> set[Path]:
        """Its own, and those of all that it calls by their bare names."""
        callees = [self]
        for caller in callees:
            named = map(caller.py_func.__globals__.get, caller.py_func.__code__.co_names)
            callees += [one for one in named if isinstance(one, _Callee) and one not in callees]
        return {Path(inspect.getfile(one.py_func)).parent for one in callees}


class _AgentKernel(Kernel, _Callee):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, allocates=True)
        self._options |= {"boundscheck": True}

    def __call__(self, *arguments: Any) -> Any:
        try:
            entry = self.entry_for(arguments)
        except TypeError:  # a view or a read-only array, which is passed as a copy
            arguments = fit_for_kernels(arguments)
            entry = self.entry_for(arguments)
        return entry(*arguments)

    def _cache(self) -> KernelCache | None:
        """Named after all source in the `source_folders`, where its helpers and constants may be."""
        cache = super()._cache()
        if cache is None or not Path(inspect.getfile(self.py_func)).is_file():
            return None
        paths = sorted(path for folder in self.source_folders() for path in folder.glob("*.py"))
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths))
        return KernelCache(cache.folder.with_name(f"{cache.folder.name}.{digest.hexdigest()[:16]}"))


def agent_kernel(function: Callable[..., Any]) -> Any:
    """A decorator that compiles with numba, for arithmetic whose time would go to NumPy's calls.

    Python and other kernels can call it. An index out of bounds raises `IndexError`. The code is cached until
    a file changes in its folder, or in that of a kernel or helper that it calls by its bare name.

    Args:
        function: takes numbers, arrays and tuples of them, by position. An array that it writes to must be
            C-contiguous and writeable; any other is passed as a copy.

    Returns:
        The compiled function. Its `py_func` is the original.
    """
    return _AgentKernel(function)


class _SharedKernel(_AgentKernel):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._is_linked = shortcuts.link(self)

    @property
    def _numba_type_(self) -> Any:
        return None if self._is_linked else super()._numba_type_


def shared_kernel(function: Callable[..., Any]) -> Any:
    """As `agent_kernel`, for a large `function` that several kernels call. They share its machine code.

    The `function` must be at the top level of its module, where their cache entries find it by name.
    """
    return _SharedKernel(function)


class _AgentHelper(_Callee):
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self._for_python = function, numba.njit(function, **_HELPER_OPTIONS)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._for_python(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._for_python.__reduce__()


def agent_helper(function: Callable[..., Any]) -> Any:
    """A decorator for a `function` that an `agent_kernel` calls. It has `py_func` too."""
    return _AgentHelper(function)


class _LeanHelper(_AgentHelper):
    _callee_options = _HELPER_OPTIONS | shortcuts.optional(_nrt=False)


def lean_helper(function: Callable[..., Any]) -> Any:
    """As `agent_helper`, for a `function` that makes and returns no array. It need not count references."""
    return _LeanHelper(function)
