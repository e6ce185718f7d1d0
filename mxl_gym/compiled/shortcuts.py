"""The only uses of numba's private parts. They save start-up time, and are off under an untried numba."""

from contextlib import suppress
from functools import cache
from typing import Any

import numba

TRIED_RELEASES = ("0.68",)


def _is_tried() -> bool:
    return ".".join(numba.__version__.split(".")[:2]) in TRIED_RELEASES


@cache
def _known_options() -> set[str]:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return set()
    return set(dir(CPUTargetOptions))


def optional(**options: Any) -> dict[str, Any]:
    """Those of these undocumented options of `njit` that this numba has."""
    return {name: value for name, value in options.items() if name in _known_options()}


@cache
def helper_options() -> dict[str, Any]:
    """Options of `njit` that make a function quicker to compile if only compiled code calls it."""
    if _is_tried():
        with suppress(ImportError, AttributeError, TypeError):
            from mxl_gym.compiled.deferred import DeferredCompiler

            return {
                "pipeline_class": DeferredCompiler,
                **optional(no_cpython_wrapper=True, no_cfunc_wrapper=True),
            }
    return {}


@cache
def kernel_options() -> dict[str, Any]:
    """Likewise, for a function that Python calls."""
    if not helper_options():
        return {}
    from mxl_gym.compiled.deferred import KernelCompiler

    return {"pipeline_class": KernelCompiler}


def link(kernel: Any) -> bool:
    """Have other kernels call this one's machine code. False if they must compile it into their own."""
    if not helper_options():
        return False
    from mxl_gym.compiled import linking

    linking.link(kernel)
    return True


def load_cached(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """The cached code, or None. numba's own way first imports all it could compile: 40% of the start-up."""
    if not _is_tried():
        return None
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(dispatcher.targetctx)
        return dispatcher._cache._load_overload(signature, dispatcher.targetctx)
    except (ImportError, AttributeError, TypeError, OSError):
        return None
