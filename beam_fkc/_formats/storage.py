"""Opens, finds and writes files, on this machine or on any file system that Beam knows.

Beam takes a second to import, so it is loaded only for a remote path such as gs://bucket/name, and
no other module of this package imports it. A file that `replacing` writes appears whole or not at
all.
"""

import contextlib
import errno
import fnmatch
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

#: Makes the bytes of one element of an output.
Encode = Callable[[Any], bytes]
#: Writes a file of elements that are encoded already.
Assemble = Callable[[Iterable[bytes], BinaryIO], None]

#: The path that stands for standard output.
STDOUT = "-"

_SCHEME = re.compile(r"\s*[a-zA-Z][-a-zA-Z0-9+.]*://")
_WILDCARD = re.compile(r"(\[!?\]?[^\]]*\]|\*\*|[*?])")
_STARS = {"*": r"[^/\\]*", "**": "(?s:.*)"}
_STDOUT_LOCK = threading.Lock()


def is_local(path: str) -> bool:
    """Say whether a path is on this machine, which it is unless it starts with a scheme."""
    return not _SCHEME.match(path)


def file_system_fault(url: str) -> str | None:
    """Return why Beam cannot open a remote path, if it has no file system for its scheme."""
    from apache_beam.io.filesystems import FileSystems

    try:
        FileSystems.get_filesystem(url)
    except ValueError:
        return f"Beam has no file system installed for {FileSystems.get_scheme(url)}://"
    return None


def open_bytes(path: str) -> BinaryIO:
    """Open a file to read its bytes as they are stored, compressed or not."""
    if is_local(path):
        return open(path, "rb")
    from apache_beam.io.filesystem import CompressionTypes
    from apache_beam.io.filesystems import FileSystems

    return FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)


def read_bytes(path: str) -> bytes:
    """Return all the bytes of a small file."""
    with open_bytes(path) as file:
        return file.read()


def matching_files(pattern: str, limit: int | None = None) -> dict[str, int]:
    """Return the size of each file that a pattern matches, by its path.

    As in Beam, `*` stays within one name and `**` does not. A local pattern must start with a
    folder, if only `./`. `limit` spares a remote store from listing more files than that.
    """
    if is_local(pattern):
        return _local_matches(pattern + "*" if pattern.endswith("/") else pattern)
    from apache_beam.io.filesystems import FileSystems

    [result] = FileSystems.match([pattern], [limit])
    return {each.path: each.size_in_bytes for each in result.metadata_list}


def _local_matches(pattern: str) -> dict[str, int]:
    """Match as Beam does. Python's `glob` would take `**.csv` for `*.csv`."""
    pieces = _WILDCARD.split(pattern)
    if len(pieces) == 1:
        return {pattern: os.path.getsize(pattern)} if os.path.isfile(pattern) else {}
    # The last two characters of a translation anchor it at the end.
    regex = re.compile("".join(_STARS.get(p) or fnmatch.translate(p)[:-2] for p in pieces))
    walk = os.walk(os.path.dirname(pieces[0]))
    paths = (os.path.join(folder, name) for folder, _, names in walk for name in names)
    return {p: os.path.getsize(p) for p in paths if regex.fullmatch(p) and os.path.exists(p)}


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Give a new file that takes the name `path` only if the block succeeds.

    The path `-` gives standard output instead.
    """
    if path == STDOUT:
        with _STDOUT_LOCK:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        return
    with (
        naming_errors(path),
        (_replacing_local if is_local(path) else _replacing_remote)(path) as file,
    ):
        yield file


def write_part(path: str, assemble: Assemble, rows: Sequence[bytes]) -> None:
    """Write encoded rows as one more file of a stream's output."""
    with replacing(path if path == STDOUT else part_name(path)) as file:
        assemble(rows, file)


def part_name(path: str) -> str:
    """Return a new name after `path`: `out-TIME-RANDOM.avro` for `out.avro`.

    Such names sort by when they were made.
    """
    stem, ending = os.path.splitext(path)
    return f"{stem}-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{uuid.uuid4().hex[:8]}{ending}"


@contextlib.contextmanager
def naming_errors(path: str) -> Iterator[None]:
    """Raise any `OSError` of the block again, as a failure to write `path`."""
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


@contextlib.contextmanager
def _replacing_local(path: str) -> Iterator[BinaryIO]:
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
def _local_temporary(temporary: str, target: str) -> Iterator[BinaryIO]:
    """Give a file that has the name `temporary` once the block ends, and `target`'s mode.

    On Linux the file has no name until it is whole, so a killed process leaves nothing behind.
    """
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


@contextlib.contextmanager
def _replacing_remote(path: str) -> Iterator[BinaryIO]:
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


def _draft_name() -> str:
    return f".beam-fkc-{uuid.uuid4().hex}.tmp"
