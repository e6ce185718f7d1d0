"""numba pipelines that compile sooner. That of helpers leaves optimisation to the kernel that calls them.

numba optimises and assembles every function together with all its callees, so a helper five calls deep
is compiled five times. This overrides some of numba's private steps to skip that. `shortcuts` decides
whether they are used.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _NoEngine:
    """The code generator, less the one call that needs a helper's machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass


def _keep_loops_rolled(module: ir.Module) -> None:
    """Unroll only loops of constant length. The others are short, and copies of them double LLVM's work."""
    hints = ir.MDValue(module, (), name=str(len(module.metadata)))
    hints.operands = hints, module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    for function in module.functions:
        for block in function.blocks:
            if isinstance(block.terminator, ir.Branch):  # LLVM reads it on those that close a loop
                block.terminator.set_metadata("llvm.loop", hints)


class _Library(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        _keep_loops_rolled(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        """Only tidy up, since the whole is optimised later."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())


class _LinkOnlyLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class DeferredCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(
            _NoEngine(self.state.targetctx.codegen()), function.__qualname__
        )
        return super().compile_extra(function)
