"""The settings of `numba.njit` that the kernels use."""

import functools
import gc
from collections.abc import Callable
from typing import Any

import numba

from beam_fkc._core.jit import cache
from beam_fkc._core.jit.signals import off_main_thread

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True}


def jit_entry(function: Callable[..., Any]) -> Any:
    """Compile a kernel, a function that Python calls, and keep it on disk.

    A kernel returns only numbers, and writes arrays that its caller gives it. To hand an array
    to Python, numba runs Python code; if a signal's handler raises there, the process crashes.
    """
    kernel = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        cache.attach(kernel, function)
        kernel.compile = functools.partial(off_main_thread, _without_gc, kernel.compile)
        # Numba's search for its extensions would swallow what a signal's handler raises.
        if search := getattr(kernel, "_compilation_chain_init_hook", None):
            kernel._compilation_chain_init_hook = functools.partial(off_main_thread, search)
    return kernel


def _without_gc(compile_: Callable[..., Any], *arguments: Any) -> Any:
    """The compiler makes so many objects that searching them for cycles slows it down."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        return compile_(*arguments)
    finally:
        if enabled:
            gc.enable()


def jit_alloc(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that allocates arrays."""
    return numba.njit(_nrt=True, **_INNER)(function)


def jit_noalloc(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that allocates nothing, and so need not count references."""
    return numba.njit(_nrt=False, **_INNER)(function)


def jit_inline(function: Callable[..., Any]) -> Any:
    """Like `jit_noalloc`, for the body of a hot loop."""
    return numba.njit(_nrt=False, forceinline=True, **_INNER)(function)


def jit_fastmath(function: Callable[..., Any]) -> Any:
    """Like `jit_inline`, and free to reorder its sums so that they use vector instructions."""
    fastmath = {"reassoc", "contract", "nnan", "nsz"}
    return numba.njit(_nrt=False, forceinline=True, fastmath=fastmath, **_INNER)(function)
