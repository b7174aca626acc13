"""How kernels are compiled, and where their machine code is kept between runs."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching

_HERE = Path(__file__).parent
_READY = "ready"  # a file that marks a folder as holding every kernel
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT and _cache_folder() is not None:
        compiled._cache = _Cache(function)
    return compiled


def step(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that allocates arrays."""
    return numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)(function)


def loop(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that allocates nothing, and so need not count references."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `loop`, for the body of a hot loop."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)


def summing(function: Callable[..., Any]) -> Any:
    """Like `inlined`, and free to reorder its sums so that they use vector instructions."""
    options = {**_OPTIONS, "fastmath": {"reassoc", "contract", "nnan", "nsz"}}
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **options)(function)


def is_cached() -> bool:
    """False if the next use compiles. One set of kernels serves every metric."""
    folder = _cache_folder()
    return folder is not None and (folder / _READY).exists()


def warm_up() -> None:
    """Compile every kernel, or load it from disk."""
    from beam_fkc.core.sketch import FairCenterSketch

    X = [[1.0, 1.0], [2.0, 1.0], [5.0, 1.0], [1.0, 9.0]]
    for outliers in (0, 1):
        sketch = FairCenterSketch({"a": 1}, window=4, metric="angular", outliers=outliers)
        sketch.update_many(X, np.array(["a"] * 4))
        sketch.query().assign(X)
    if (folder := _cache_folder()) is not None and not is_cached():
        with contextlib.suppress(OSError):
            (folder / _READY).touch()


@functools.cache
def _stamp() -> str:
    """Numba watches only a kernel's own file, but kernels call across files: hash them all."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(_HERE.rglob("*.py")):
        source = path.read_bytes()
        if b"core.compiled import" in source or b"@intrinsic" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _HERE / "__pycache__"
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


@functools.cache
def _cache_folder() -> Path | None:
    """The first place that holds the kernels already or can be written; None compiles each run."""
    for place in _places():
        folder = place / f"kernels-{_stamp()}"
        try:
            if not (folder / _READY).exists():
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


class _Locator(caching._CacheLocator):
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file = file

    def get_cache_path(self) -> str:
        return str(_cache_folder())

    def get_source_stamp(self) -> str:
        return _stamp()

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)


class _Cache(caching.FunctionCache):
    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (_Locator,)

    def save_overload(self, signature: Any, result: Any) -> None:
        # A full or read-only disk costs the next run a compile, and no more.
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)
