"""Decorators that compile with numba."""

import gc
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from mxl_gym.compiled import ahead, shortcuts
from mxl_gym.compiled.arguments import fingerprint, numba_type
from mxl_gym.compiled.cache import KernelCache, cache_folder
from mxl_gym.errors import InputError

Entry = Callable[..., Any]  # machine code for one signature; it checks nothing

_OPTIONS = {"nogil": True, "error_model": "numpy", **shortcuts.optional(no_cfunc_wrapper=True)}
_NO_ALLOCATION = shortcuts.optional(_nrt=False)  # which also spares all reference counting
_COMPILING = threading.RLock()
_UNNOTICED_S, _NOTICE_INTERVAL_S = 2.0, 5.0


class _CompileNotice(event.Listener):
    """Has a second process help, and tells the user every few seconds why nothing happens."""

    def __init__(self) -> None:
        self.due_s = _UNNOTICED_S  # of compiling in this process, after which the next line is printed
        self._spent_s = self._began_s = 0.0
        self._is_listening = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        if self._is_listening:  # to the caller of a shared kernel
            yield
            return
        self._is_listening, self._began_s = True, time.monotonic()
        try:
            with event.install_listener("numba:compile", self):
                yield
        finally:
            self._is_listening = False
        self._spent_s += time.monotonic() - self._began_s

    def on_start(self, _: object = None) -> None:
        ahead.start()
        if (spent_s := self._spent_s + time.monotonic() - self._began_s) >= self.due_s:
            self.due_s = spent_s + _NOTICE_INTERVAL_S
            later = "later runs use the cache" if cache_folder() else "set NUMBA_CACHE_DIR to keep it"
            print(f"mxl-gym: compiling, {spent_s:.0f} s so far ({later})", file=sys.stderr)

    def on_end(self, _: object) -> None:
        pass


_NOTICE = _CompileNotice()


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """numba makes millions of objects that live on, and searching them takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _call_uninterrupted(entry: Entry, *arguments: Any) -> Any:
    """Ctrl-C waits: numba takes in a generator through Python code, and crashes if that is interrupted."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        return entry(*arguments)
    interrupts: list[tuple[Any, ...]] = []
    signal.signal(signal.SIGINT, lambda *interrupt: interrupts.append(interrupt))
    try:
        return entry(*arguments)
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            handler(*interrupts[0])


def _compiled_by(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    dispatcher.compile(signature)
    return dispatcher.overloads[signature]


class Kernel:
    """A compiled function that Python calls. Each call gets code that was compiled for its arguments."""

    def __init__(self, function: Callable[..., Any], allocates: bool = False) -> None:
        self.py_func, self._options = function, _OPTIONS | ({} if allocates else _NO_ALLOCATION)
        self._entries: dict[Any, Entry] = {}
        self._compiled: dict[tuple[Any, ...], Any] = {}
        self._dispatchers: list[Any] = []  # they keep the entries' code alive
        self.__module__, self.__doc__ = function.__module__, function.__doc__

    def __call__(self, *arguments: Any) -> Any:
        return self.entry_for(arguments)(*arguments)

    def entry_for(self, arguments: tuple[Any, ...]) -> Entry:
        """The code for arguments of these types, compiled now if need be."""
        key = fingerprint(arguments)
        if (entry := self._entries.get(key)) is None:
            entry = self.compiled_for(tuple(map(numba_type, arguments))).entry_point
            if any(isinstance(one, np.random.Generator) for one in arguments):
                entry = partial(_call_uninterrupted, entry)
            self._entries[key] = entry
        return entry

    def compiled_for(self, signature: tuple[Any, ...]) -> Any:
        """numba's `CompileResult` for arguments of these types."""
        with _COMPILING:
            if signature not in self._compiled:
                self._compiled[signature] = self._compile(signature)
        return self._compiled[signature]

    def expect(self, *arguments: Any) -> None:
        """Say that it will be called with arguments of these types, so that it can be compiled ahead."""
        if not self._entries:
            ahead.expect(self, partial(self.compiled_for, tuple(map(numba_type, arguments))))

    def _cache(self) -> KernelCache | None:
        folder = cache_folder()
        return KernelCache(folder / f"{self.__module__}.{self.py_func.__name__}") if folder else None

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        if numba.config.DISABLE_JIT:
            raise InputError("the simulator runs only as compiled code; unset NUMBA_DISABLE_JIT")
        cache = self._cache()
        ahead.forget(self)
        with _NOTICE.listening(), _no_garbage_collection():
            if cache:
                try:
                    return self._compile_cached(signature, cache)
                except OSError:  # a full disk, for one
                    pass
            return _compiled_by(self._new_dispatcher(cache=False), signature)

    def _compile_cached(self, signature: tuple[Any, ...], cache: KernelCache) -> Any:
        cache.folder.mkdir(parents=True, exist_ok=True)
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache.folder)
        try:
            dispatcher = self._new_dispatcher(cache=True)
        finally:
            numba.config.CACHE_DIR = users_folder
        if cache.is_sound() and (compiled := shortcuts.load_cached(dispatcher, signature)):
            return compiled
        with cache.locked(on_wait=_NOTICE.on_start):  # another process may be compiling just this
            cache.make_sound()
            compiled = _compiled_by(dispatcher, signature)
            cache.seal()
        return compiled

    def _new_dispatcher(self, cache: bool) -> Any:
        options = self._options | shortcuts.kernel_options()
        self._dispatchers.append(numba.njit(self.py_func, cache=cache, **options))
        return self._dispatchers[-1]

    def __reduce__(self) -> str:
        """Like a function, it is pickled by name and never copied."""
        return self.py_func.__name__


class CheckedOnce:
    """A kernel for a caller whose arguments keep their types, such as a network in each of its frames.

    Only the first call is checked, which saves most of a frame's time. A copy checks its own first call.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._entry: Entry | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = self._kernel.entry_for(arguments)
        return self._entry(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedOnce, (self._kernel,)


def kernel(function: Callable[..., Any]) -> Kernel:
    """An entry point from Python. It has no memory manager, so it cannot allocate."""
    return Kernel(function)


def allocating_kernel(function: Callable[..., Any]) -> Kernel:
    """An entry point from Python that may allocate and draw from a NumPy generator."""
    return Kernel(function, allocates=True)


def _helper(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(function, **_OPTIONS | shortcuts.helper_options(), **options)
    compiled.py_func = function  # which NUMBA_DISABLE_JIT would leave out
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return _helper(function, **_NO_ALLOCATION)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is always inlined, so that constant sizes at the call unroll its loops."""
    return _helper(function, forceinline=True, **_NO_ALLOCATION)


def summing(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be taken in any order, so that they use SIMD instructions."""
    return _helper(function, fastmath={"reassoc", "contract"}, **_NO_ALLOCATION)


def formula(function: Callable[..., Any]) -> Any:
    """A plain function of numbers or arrays, which compiled code may call with numbers."""
    return register_jitable(error_model="numpy", **_NO_ALLOCATION)(function)


def allocating_helper(function: Callable[..., Any]) -> Any:
    """A helper of an allocating kernel."""
    return _helper(function)
