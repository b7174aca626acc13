"""Make kernels with numba, and keep their machine code on disk between runs.

Numba's own cache has one place to write, and watches only a kernel's own file: it misses a change
to a function or constant of another file, and compiles again for any edit to that one. So each
kernel is stored here under a digest of just what its machine code depends on.

That takes some of numba's private classes. If those change, kernels are compiled in each run, and
nothing else is lost. The short pipeline in `compiler` takes many more, and a change in those could
give wrong code. So it serves only the releases of numba that it was tested with.
"""

import contextlib
import dis
import functools
import gc
import hashlib
import inspect
import logging
import os
import pkgutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np

from beam_fkc._core.geometry.long_calls import is_watched, off_main_thread

_PACKAGE = __name__.partition(".")[0]
_LOG = logging.getLogger(__name__)
_CONSTANT_OPS, _GLOBAL_OP = frozenset(dis.hasconst), dis.opmap["LOAD_GLOBAL"]

_NOTICE = "beam-fkc is compiling its kernels, for some seconds; later runs load them from a cache"
_UNCACHED = "the cache of compiled kernels failed, so they are compiled"
_SLOW = "the short pipeline for kernels failed, so numba's own compiles them"

#: Add a release once tests/core/test_lowering.py and all other tests pass with it.
SHORT_PIPELINE_RELEASES = {(0, 68)}

_warned: set[str] = set()


class _Compiler:
    """Compiles one kernel by the short pipeline, or else by numba's own."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        for name in function.__code__.co_names:
            if isinstance(getattr(function.__globals__.get(name), "_cache", None), _KernelCache):
                raise TypeError(f"{function.__name__} calls {name}, which only Python may call")
        if numba.version_info.short in SHORT_PIPELINE_RELEASES:
            with _tolerated(_SLOW):
                from beam_fkc._core.geometry.compiler import compile_kernel

                if (compiled := compile_kernel(function, *self._arguments)) is not None:
                    return compiled
        return numba.core.compiler.Compiler(*self._arguments).compile_extra(function)


_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": _Compiler,
}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True}


def jit_entry(function: Callable[..., Any]) -> Any:
    """Compile a kernel that only Python calls, and keep it on disk.

    It must return only numbers, and write to arrays that its caller gives it. To hand an array to
    Python, numba runs Python code; if a signal's handler raises there, the process crashes.
    """
    kernel = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        kernel._cache = _KernelCache(kernel)
        kernel.compile = functools.partial(off_main_thread, _without_gc, kernel.compile)
        # Numba's search for its extensions would swallow what a signal's handler raises.
        if search := getattr(kernel, "_compilation_chain_init_hook", None):
            kernel._compilation_chain_init_hook = functools.partial(off_main_thread, search)
    return kernel


def jit_alloc(function: Callable[..., Any]) -> Any:
    """Compile a kernel that only other kernels call, and that allocates arrays."""
    return numba.njit(_nrt=True, **_INNER)(function)


def inner_form(entry: Any) -> Any:
    """Return a `jit_entry` kernel as `jit_alloc` compiles it, so that other kernels may call it."""
    return jit_alloc(entry.py_func)


def jit_noalloc(function: Callable[..., Any]) -> Any:
    """Compile a kernel that only other kernels call, and that allocates nothing.

    It then need not count references, which is faster.
    """
    return numba.njit(_nrt=False, **_INNER)(function)


def jit_inline(function: Callable[..., Any]) -> Any:
    """Compile as `jit_noalloc` does, and copy the code into each caller, as a hot loop needs."""
    return numba.njit(_nrt=False, forceinline=True, **_INNER)(function)


def jit_fastmath(function: Callable[..., Any]) -> Any:
    """Compile as `jit_inline` does, and let sums be reordered to use vector instructions."""
    fastmath = {"reassoc", "contract", "nnan", "nsz"}
    return numba.njit(_nrt=False, forceinline=True, fastmath=fastmath, **_INNER)(function)


class _Notice:
    """Tells the user once that kernels are being compiled."""

    def __init__(self) -> None:
        self.is_compiling = False
        self._said = False
        self._say: Callable[[str], None] = _print_or_log

    @contextlib.contextmanager
    def said_by(self, say: Callable[[str], None]) -> Iterator[None]:
        """Hand the line to `say` until the block ends, even if it has been said before."""
        before, self._said, self._say = self._say, False, say
        try:
            yield
        finally:
            self._say = before

    def begin(self) -> None:
        """Note that a kernel is not in the cache."""
        self.is_compiling, said, self._said = True, self._said, True
        if not said:
            self._say(_NOTICE)


def _print_or_log(line: str) -> None:
    """Write a line to standard error, unless nobody watches that and the program keeps a log."""
    if _LOG.hasHandlers() and not is_watched():
        _LOG.info(line)
    elif sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # It may be closed.
            print(line, file=sys.stderr, flush=True)


notice = _Notice()


def _without_gc(compile_: Callable[..., Any], *arguments: Any) -> Any:
    """Compile with no search for cycles, which the compiler's many objects would make slow."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        return compile_(*arguments)
    finally:
        notice.is_compiling = False
        if enabled:
            gc.enable()


class _KernelCache:
    """Loads and stores one kernel's machine code. Numba calls it in place of its own cache."""

    cache_path = None  # Numba's statistics ask for it.

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the kernel as it was compiled for these arguments, or None."""
        with _tolerated(_UNCACHED):
            from numba.core.compiler import CompileResult

            context.refresh()
            for file in self._files(signature, context.codegen()):
                with contextlib.suppress(OSError):
                    if (stored := file.load(None)) is not None:
                        return CompileResult._rebuild(context, *stored)
        notice.begin()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store it in the first place that can be written. With none, each run compiles it."""
        with _tolerated(_UNCACHED):
            for file in self._files(signature, compiled.codegen):
                with contextlib.suppress(OSError):
                    file.save(None, compiled._reduce())
                    return

    def _files(self, signature: Any, codegen: Any) -> Iterator[Any]:
        """Yield the kernel's file in each place, up to the first place that can be written.

        A file's name says all about its one entry, so processes that write it at once agree.
        """
        from numba.core.caching import IndexDataCacheFile

        digest = _digest(self._kernel, signature, codegen.magic_tuple())
        for place in _places():
            with contextlib.suppress(OSError):
                place.mkdir(parents=True, exist_ok=True)
            yield IndexDataCacheFile(str(place), f"{self._kernel.__name__}-{digest}", None)
            if os.path.isdir(place) and os.access(place, os.W_OK):
                return


def _places() -> Iterator[Path]:
    """Yield the folders in which kernels may be kept, the best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parent / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "beam-fkc"
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"beam-fkc-{os.getuid()}"
        try:
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        # Cached code is run, so a folder that someone else could have filled is no cache.
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


@contextlib.contextmanager
def _tolerated(outcome: str) -> Iterator[None]:
    """Turn a failure into one warning, which tells of this outcome."""
    try:
        yield
    except Exception as error:  # A changed private class can fail in any way.
        if outcome not in _warned:
            _LOG.warning("%s: %r", outcome, error)
        _warned.add(outcome)


def _digest(kernel: Any, signature: Any, processor: Any) -> str:
    """Hash what a kernel's machine code depends on, and nothing else.

    That is the compiler, the processor, the arguments' types, and the code of the kernel and of
    each function that it calls, with the constants and the tuple types that they read.
    """
    compiler = sys.version_info[:2], numba.__version__, np.__version__, _pipeline()
    settings = numba.config.BOUNDSCHECK, str(numba.config.OPT), processor
    functions: list[Any] = []
    lines = [repr((compiler, settings)), _describe((kernel, signature), functions)]
    for function in functions:  # The list grows as their own callees are found.
        line, callees = _describe_function(function)
        lines.append(line)
        functions += [callee for callee in dict.fromkeys(callees) if callee not in functions]
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:24]


@functools.cache
def _pipeline() -> str:
    """Hash the files of the short pipeline, which a warm run does not import."""
    sources = (
        pkgutil.get_data(__package__, name) or b"" for name in ("compiler.py", "lowering.py")
    )
    return hashlib.sha256(b"".join(sources)).hexdigest()


@functools.cache
def _describe_function(function: Any) -> tuple[str, list[Any]]:
    """Return a function's code as text, and the functions of this package that it names."""
    callees: list[Any] = []
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    code = _describe_code(function.__code__, function.__globals__, callees)
    return code + _describe((function.__defaults__, closure), callees), callees


def _describe_code(code: CodeType, namespace: dict[str, Any], callees: list[Any]) -> str:
    """Return the instructions as text, with the value of each constant and global that they load.

    Line numbers, comments and the docstring do not show in it. `dis.get_instructions` would do,
    but is slow enough to delay each start.
    """
    words: list[Any] = [code.co_argcount, code.co_varnames, code.co_names]
    high_bits = 0
    for op, low_bits in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if not op:  # It is the interpreter's room for its own notes.
            continue
        argument: Any = high_bits | low_bits
        high_bits = argument << 8 if op == dis.EXTENDED_ARG else 0
        if op in _CONSTANT_OPS:
            value = code.co_consts[argument]
            nested = isinstance(value, CodeType)
            argument = _describe_code(value, namespace, callees) if nested else repr(value)
        elif op == _GLOBAL_OP:
            value = namespace.get(code.co_names[argument >> 1])
            if inspect.ismodule(value) and value.__name__.startswith(_PACKAGE):
                value = tuple(vars(value).get(name) for name in code.co_names)
            argument = argument, _describe(value, callees)
        words += op, argument
    return repr(words)


def _describe(value: Any, callees: list[Any]) -> str:
    """Return as text a value that a kernel uses. Add this package's functions to `callees`."""
    if numba.extending.is_jitted(value):
        options = {k: sorted(v) if type(v) is set else v for k, v in value.targetoptions.items()}
        return repr(options) + _describe(value.py_func, callees)
    if isinstance(value, tuple | numba.types.BaseTuple):
        kind = getattr(value, "instance_class", type(value))
        return repr([_describe(each, callees) for each in (kind, *value)])
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.tolist()))
    if inspect.ismodule(value):
        return value.__name__
    if inspect.isclass(value):  # A kernel reads a named tuple's fields by their positions.
        fields = getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})
        return repr((value, fields))
    if inspect.isfunction(function := inspect.unwrap(value)):  # An intrinsic wraps its code.
        if function.__module__.startswith(_PACKAGE):
            callees.append(function)
        return f"{function.__module__}.{function.__qualname__}"
    return str(value) if isinstance(value, numba.types.Type) else repr(value)
