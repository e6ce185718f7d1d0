"""Lets a kernel call the machine code of another, where numba would compile the callee into each caller.

The caller refers to a symbol, and its cache entry names the function that defines the symbol again. This uses
numba's private parts, so `shortcuts` decides whether it is used.
"""

import hashlib
import inspect
from functools import partial
from typing import Any

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable


def _define_symbol(kernel: Any, signature: tuple[Any, ...]) -> str:
    """Compile or load the `kernel`, and return the name by which callers find its code."""
    compiled = kernel.compiled_for(signature)
    digest = hashlib.sha256(f"{kernel.__module__}.{kernel.py_func.__name__}{signature}".encode())
    symbol = f"mxl_gym_{digest.hexdigest()[:32]}"
    binding.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    return symbol


def link(kernel: Any) -> None:
    """Teach numba to call this `Kernel`, which must be found under its name in its module."""

    def signature_for(*kinds: Any) -> Any:
        return kernel.compiled_for(tuple(map(numba.types.unliteral, kinds))).signature

    def emit_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        define, convention = partial(_define_symbol, kernel, signature.args), context.call_conv
        context.active_code_library._reload_init.add(define)
        kinds = signature.return_type, signature.args
        callee = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(*kinds), define()
        )
        status, result = convention.call_function(builder, callee, *kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    vars(signature_for)["__signature__"] = inspect.signature(kernel.py_func)
    type_callable(kernel)(lambda _: signature_for)
    lower_builtin(kernel, numba.types.VarArg(numba.types.Any))(emit_call)
