"""Decorators that compile with numba, with a disk cache that is never stale and never required."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event, types
from numba.core.runtime import rtsys
from numba.core.types.containers import BaseTuple

from mxl_gym.compiled.deferred import DeferredCompiler
from mxl_gym.compiled.packs import PACK_TYPES

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": DeferredCompiler}


@cache
def _cache_folder() -> str | None:
    """A writable folder named after all compiled source: numba alone misses edits to a callee's file."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if b"mxl_gym.compiled" in (source := path.read_bytes()) or path.parent.name == "compiled":
            digest.update(source)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "mxl-gym", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


class _CompileNotice(event.Listener):
    """Tells the user once why the first step is slow."""

    shown = False

    def on_start(self, _: object) -> None:
        if not self.shown:
            self.shown = True
            later = "later runs use the cache" if _cache_folder() else "set NUMBA_CACHE_DIR to keep it"
            print(f"mxl-gym: compiling the simulator, up to half a minute ({later})", file=sys.stderr)

    def on_end(self, _: object) -> None:
        pass


_NOTICE = _CompileNotice()


def _numba_type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("kernels take C-contiguous arrays")
        return types.Array(PACK_TYPES.get(value.dtype) or numba.from_dtype(value.dtype), value.ndim, "C")
    if isinstance(value, tuple):
        return BaseTuple.from_types([_numba_type(item) for item in value], type(value))
    return numba.typeof(value)


class Kernel:
    """A compiled function that Python calls, always with the argument types of its first call.

    Skipping numba's dispatch saves several microseconds a call, which is most of a frame.
    """

    def __init__(self, function: Callable[..., Any], allocates: bool = False) -> None:
        self._dispatcher = numba.njit(function, _nrt=allocates, **_OPTIONS)
        self._entry: Callable[..., Any] | None = None
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any) -> Any:
        return (self._entry or self._compile(arguments))(*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        signature = tuple(_numba_type(argument) for argument in arguments)
        with numba.core.compiler_lock.global_compiler_lock, event.install_listener("numba:compile", _NOTICE):
            if folder := _cache_folder():
                previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
                try:
                    self._dispatcher.enable_caching()
                finally:
                    numba.config.CACHE_DIR = previous
            entry = self._entry = self._load(signature) or self._dispatcher.compile(signature)
        return entry

    def _load(self, signature: tuple[Any, ...]) -> Callable[..., Any] | None:
        """The cached code. numba's own way first imports all it could ever compile: 40% of the start-up."""
        context = self._dispatcher.targetctx
        try:
            rtsys.initialize(context)
            self._loaded = self._dispatcher._cache._load_overload(signature, context)
        except (
            AttributeError,
            TypeError,
            OSError,
        ):  # no cache, or a numba that has changed this private step
            return None
        return self._loaded and self._loaded.entry_point


def kernel(function: Callable[..., Any]) -> Kernel:
    """An entry point from Python. It has no memory manager, so it cannot allocate."""
    return Kernel(function)


def allocating_kernel(function: Callable[..., Any]) -> Kernel:
    """An entry point from Python that may allocate and draw from a NumPy generator."""
    return Kernel(function, allocates=True)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return numba.njit(function, _nrt=False, **_HELPER_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is always inlined, so that constant sizes at the call unroll its loops."""
    return numba.njit(function, _nrt=False, forceinline=True, **_HELPER_OPTIONS)


def allocating_helper(function: Callable[..., Any]) -> Any:
    """A helper of an allocating kernel."""
    return numba.njit(function, **_HELPER_OPTIONS)
