"""Compile a kernel by a short pipeline, since users wait for it on their first call.

Numba would optimise each inner kernel and turn it into machine code, and do both again in each of
its callers. Here that is done once, for the kernel that Python calls. Numba's passes for what no
kernel uses are left out, and `lowering` writes the usual operations in less code.
"""

import functools
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import config, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.runtime import rtsys
from numba.core.ssa import reconstruct_ssa
from numba.core.transforms import canonicalize_cfg

from beam_fkc._core.geometry.lowering import AllocatesInLoop, Lowering, Typing


def compile_kernel(function: Any, *arguments: Any) -> Any:
    """Compile as numba's `Compiler` would with these arguments, or return None if only it can."""
    try:
        return _Pipeline(*arguments).compile_extra(function)
    except AllocatesInLoop:
        return None


class _Pipeline(CompilerBase):
    """Lists the passes, and says where their code goes."""

    def define_pipelines(self) -> list[Any]:
        state, passes = self.state, PassManager("kernel")
        library = _InnerLibrary if state.flags.no_cpython_wrapper else _EntryLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _typing(state.typingctx)
        for step in _STEPS:
            passes.add_pass(step)
        passes.finalize()
        return [passes]


# Numba's own passes for these two steps also work out how long each variable lives, which takes
# longer than the steps do. Only counting references needs that.


@register_pass(mutates_CFG=True, analysis_only=False)
class _IntoSSA(untyped_passes.ReconstructSSA):
    _name = "beam_fkc_into_ssa"

    def run_pass(self, state: Any) -> bool:
        state.func_ir.blocks = canonicalize_cfg(state.func_ir.blocks)
        state.func_ir = reconstruct_ssa(state.func_ir)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _OutOfSSA(typed_passes.PreLowerStripPhis):
    _name = "beam_fkc_out_of_ssa"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = self._strip_phi_nodes(state.func_ir)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lower(typed_passes.NativeLowering):
    _name = "beam_fkc_lowering"
    lowering_class = Lowering


_STEPS = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    _IntoSSA,
    typed_passes.NopythonTypeInference,
    _OutOfSSA,
    _Lower,
    typed_passes.NoPythonBackend,
)

_typing = functools.cache(Typing)


class _InnerLibrary(JITCodeLibrary):
    """Holds an inner kernel's IR for its callers, and makes no machine code."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # The kernel that Python calls links that.
            super().add_linking_library(library)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryLibrary(JITCodeLibrary):
    """Optimises a kernel that Python calls, together with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        module = self._final_module
        # Only the wrapper is called from outside. The others must leave no name behind: LLVM fits
        # them to their callers here, and would link other code even to an "internal" one.
        for function in module.functions:
            if not function.is_declaration and not function.name.startswith("_ZN7cpython"):
                function.linkage = "private"
        tuning = llvm.create_pipeline_tuning_options(speed_level=int(config.OPT))
        tuning.loop_vectorization = config.LOOP_VECTORIZE
        tuning.slp_vectorization = config.SLP_VECTORIZE
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(module, builder)
