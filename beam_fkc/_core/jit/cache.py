"""Where the kernels' machine code is kept between runs.

Numba's own cache watches only a kernel's file, and has one place to write. Changing either takes
its private classes. If those change, kernels are compiled in each run, and nothing else is lost.
"""

import contextlib
import functools
import hashlib
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

_CORE = Path(__file__).parents[1]
_READY = "ready"  # a file that marks a folder as holding every kernel
_LOG = logging.getLogger(__name__)

_failed = False


def attach(kernel: Any, function: Callable[..., Any]) -> None:
    """Make `kernel` load its machine code from the cache, and store it there."""
    if _folder() is not None:
        with _tolerated():
            kernel._cache = _cache_class()(function)


def mark_complete() -> None:
    """The folder then serves even those who cannot write to it."""
    if not _failed and (folder := _folder()) is not None:
        with contextlib.suppress(OSError):
            (folder / _READY).touch()


def sources() -> list[Path]:
    """The files that kernels may take code or constants from."""
    return sorted([*_CORE.rglob("*.py"), *_CORE.parent.glob("_limits.py")])


@functools.cache
def _digest() -> str:
    settings = numba.__version__, numba.config.BOUNDSCHECK, str(numba.config.OPT)
    digest = hashlib.sha256(repr(settings).encode())
    for path in sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _CORE / "__pycache__"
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
def _folder() -> Path | None:
    """The first place that holds the kernels already or can be written; None compiles each run."""
    for place in _places():
        folder = place / f"kernels-{_digest()}"
        try:
            if not (folder / _READY).exists():
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


@contextlib.contextmanager
def _tolerated() -> Iterator[None]:
    global _failed
    try:
        yield
    except Exception as error:  # A changed private class can fail in any way.
        if not _failed:
            _LOG.warning("the cache of compiled kernels failed, so they are compiled: %r", error)
        _failed = True


@contextlib.contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Numba numbers a kernel's files from its index, so two writers could take the same number."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):  # Not every system has locks.
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@functools.cache
def _cache_class() -> type:
    from numba.core import caching

    class Locator(caching._CacheLocator):
        def __init__(self, function: Callable[..., Any], file: str) -> None:
            self._py_file = file

        def get_cache_path(self) -> str:
            return str(_folder())

        def get_source_stamp(self) -> str:
            return _digest()

        def get_disambiguator(self) -> str:
            return "0"

        @classmethod
        def from_function(cls, function: Callable[..., Any], file: str) -> "Locator":
            return cls(function, file)

    class Cache(caching.FunctionCache):
        class _impl_class(caching.CompileResultCacheImpl):
            _locator_classes = (Locator,)

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            if self.cache_path != str(_folder()):  # It would then not notice a changed file.
                raise RuntimeError("numba chose another folder")

        def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
            with _tolerated():
                return super().load_overload(*arguments, **keywords)
            return None

        def save_overload(self, *arguments: Any, **keywords: Any) -> None:
            # A full or read-only disk costs the next run a compile, and no more.
            with _tolerated(), contextlib.suppress(OSError), _locked(self.cache_path):
                super().save_overload(*arguments, **keywords)

    return Cache
