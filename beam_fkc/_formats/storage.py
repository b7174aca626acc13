"""Which paths are local. Beam, which is slow to import, is needed only for the others."""

import contextlib
import errno
import os
import re
import shutil
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

_SCHEME = re.compile(r"\s*[a-zA-Z][-a-zA-Z0-9+.]*://")


def is_local(path: str) -> bool:
    return not _SCHEME.match(path)


# TODO-JOINED Files that appear whole or not at all.

Encode = Callable[[Any], bytes]
Assemble = Callable[[Iterable[bytes], BinaryIO], None]

#: The path that stands for standard output.
STDOUT = "-"

_STDOUT_LOCK = threading.Lock()


def part_name(path: str) -> str:
    """For `out.avro`, `out-TIME-RANDOM.avro`, so that names sort by when they were made."""
    stem, ending = os.path.splitext(path)
    return f"{stem}-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{uuid.uuid4().hex[:8]}{ending}"


def write_part(path: str, assemble: Assemble, rows: Sequence[bytes]) -> None:
    with replacing(path if path == STDOUT else part_name(path)) as file:
        assemble(rows, file)


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the name `path` only if the block succeeds; or standard output."""
    if path == STDOUT:
        with _STDOUT_LOCK:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        return
    with naming_errors(path), (_local if is_local(path) else _remote)(path) as file:
        yield file


@contextlib.contextmanager
def naming_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error


def sync_file(descriptor: int) -> None:
    """Make what was written outlast a power cut. On macOS, `fsync` stops at the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # Network file systems lack it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: str | os.PathLike[str]) -> None:
    """Make the names in a folder outlast a power cut, where the system has a way to."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # as on Windows, and for a folder that may only be written to
        return
    try:
        sync_file(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: str | os.PathLike[str], mode: int = 0o777) -> None:
    """Make a folder and those above it, so that they outlast a power cut."""
    path = Path(folder).absolute()
    missing = [each for each in (path, *path.parents) if not each.exists()]
    path.mkdir(mode, parents=True, exist_ok=True)
    for each in missing:
        sync_folder(each.parent)


def open_private(path: str, flags: int) -> int:
    """Open a file that, if it is new, only its owner can read. It is an `opener` for `open`."""
    return os.open(path, flags, 0o600)


def _draft_name() -> str:
    return f".beam-fkc-{uuid.uuid4().hex}.tmp"


@contextlib.contextmanager
def _local(path: str) -> Iterator[BinaryIO]:
    target = os.path.realpath(path)  # Write through a link, not over it.
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError("it is not a regular file")
    temporary = os.path.join(os.path.dirname(target), _draft_name())
    try:
        with _local_temporary(temporary, target) as file:
            yield file
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.remove(temporary)
        raise
    sync_folder(os.path.dirname(target))


@contextlib.contextmanager
def _remote(path: str) -> Iterator[BinaryIO]:
    from apache_beam.io.filesystem import BeamIOError, CompressionTypes
    from apache_beam.io.filesystems import FileSystems

    temporary = FileSystems.join(FileSystems.split(path)[0], _draft_name())
    try:
        with FileSystems.create(temporary, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            yield file
        FileSystems.rename([temporary], [path])
    except BaseException:
        with contextlib.suppress(BeamIOError):
            FileSystems.delete([temporary])
        raise


@contextlib.contextmanager
def _local_temporary(temporary: str, target: str) -> Iterator[BinaryIO]:
    """On Linux the file has no name until it is whole, so a killed process leaves nothing."""
    folder = os.path.dirname(temporary)
    make_folder(folder)
    unnamed = None
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # Some file systems lack O_TMPFILE.
            unnamed = os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    with open(temporary if unnamed is None else unnamed, "wb") as file:
        yield file
        file.flush()
        sync_file(file.fileno())
        if unnamed is not None:
            # A directory descriptor, though unused, makes Python call linkat and follow the link.
            os.link(f"/proc/self/fd/{unnamed}", temporary, src_dir_fd=unnamed)
    with contextlib.suppress(OSError):
        shutil.copymode(target, temporary)
