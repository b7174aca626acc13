"""Reads a file that grows, and the files that take its place when it is rotated.

A place is known by the bytes before it, and not by a name or an inode. So it is found again in a
file that was renamed, copied, compressed or replaced by a longer one, even while no run went on.
"""

import contextlib
import gzip
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from beam_fkc._errors import UsageError

#: A place is known again by so many bytes before it.
_TAIL_BYTES = 4096
#: Seconds between looks at a quiet file.
_WAKE_SECONDS = 0.05
#: A file that has a successor is left once it has been quiet for so many seconds.
_QUIET_SECONDS = 2.0
#: The ends of so many files that were read are kept, so that none of them is read again.
_ENDS_KEPT = 4
#: What rotation puts into a name: a number, or a date and a time.
_MARK = r"[-._](\d[-\d._:T]*)"


class _File(NamedTuple):
    modified: int  #: in nanoseconds
    rank: tuple[int, str]  #: orders files that were modified within one tick of the clock
    path: Path


class FollowedFile:
    """Is a `Feed` from such a file.

    `saved` is a position that it gave before. With `drain`, it ends where the file does.
    """

    def __init__(self, path: str, saved: Any, drain: bool, warn: Callable[[str], None]) -> None:
        self.ended = False
        self.name: str | None = path
        self._path, self._drain, self._warn = Path(path), drain, warn
        self._file: IO[bytes] | gzip.GzipFile | None = None
        self._tail = b""
        if saved is None:
            if not self._path.is_file():
                cause = (
                    "it is not a regular file" if self._path.exists() else "there is no such file"
                )
                raise UsageError(f"cannot follow {path}: {cause}")
            newest = max((each.modified for each in self._rotated()), default=0)
            saved = {"offset": 0, "checksum": 0, "after": newest, "ends": []}
        self._offset, self._checksum = saved["offset"], saved["checksum"]
        self._after = saved["after"]  # Files that were last modified by then have been read.
        self._ends = saved["ends"]

    def take(self, size: int, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout
        while not (data := self._read(size)) and not self.is_file_over():
            self.ended = self._drain
            if self.ended or (left := deadline - time.monotonic()) <= 0:
                break
            time.sleep(min(left, _WAKE_SECONDS))
        return data

    def is_file_over(self) -> bool:
        """Say whether the open file is finished, and another has taken its place.

        A writer goes on in a renamed file until it opens the new one, which then has bytes.
        """
        if not self._offset or self._is_open(self._path):
            return False
        if self._successor() is None:
            return False
        if self._file is None:
            return True
        quiet = abs(time.time() - os.fstat(self._file.fileno()).st_mtime) > _QUIET_SECONDS
        return (quiet or self._drain) and not self._peek(1)

    def next_file(self) -> None:
        if self._file is None:
            self._warn(
                f"{self._path} was cut short or replaced, and no file beside it has the "
                f"{self._offset:,} bytes that were read: whatever followed them is gone, "
                "and reading goes on at the start of the next file"
            )
        following = self._successor() or self._path
        self._ends = [*self._ends, [self._offset, self._checksum]][-_ENDS_KEPT:]
        self._offset, self._checksum = 0, 0
        self._open(following)

    def stop(self) -> bytes:
        self.ended = True
        return b""

    def position(self) -> dict[str, Any]:
        place = {"offset": self._offset, "checksum": self._checksum}
        return place | {"after": self._after, "ends": self._ends}

    def unread_bytes(self) -> int:
        """Return what the file in hand has left, and all of the one that has taken its name."""
        own = Path(self.name or "")
        left = max(_size(own) - self._offset, 0)
        return left if own == self._path else left + _size(self._path)

    def close(self) -> None:
        """Close the file that is open."""
        if self._file is not None:
            self._file.close()
            self._file = None

    def _read(self, size: int) -> bytes:
        data = self._peek(size) if self._offset or not self._is_open(self._path) else None
        if not data and (data is None or not self._is_open(self._path)):
            self._find_place()
            data = self._peek(size)
        if not data or self._file is None:
            return b""
        self._tail = (self._tail + data[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        self._offset, self._checksum = self._offset + len(data), zlib.crc32(self._tail)
        self._after = max(self._after, os.fstat(self._file.fileno()).st_mtime_ns)
        return data

    def _peek(self, size: int) -> bytes | None:
        """Return what follows the place, or None if the open file no longer has the place."""
        if self._file is None:
            return None
        with _naming_errors(self.name):
            if isinstance(self._file, gzip.GzipFile):  # It never changes, and is slow to rewind.
                self._file.seek(self._offset)
                return self._file.read(size)
            # One read has both, so that the file cannot be cut and grow again between them.
            self._file.seek(self._offset - len(self._tail))
            data = self._file.read(len(self._tail) + size)
        if data.startswith(self._tail):
            return data[len(self._tail) :]
        self.close()
        return None

    def _find_place(self) -> None:
        """Open the file that has the place. One that is open stays so, even if it was deleted."""
        if not self._offset:
            newer = [each.path for each in self._rotated() if each.modified > self._after]
            self._open(next(filter(self._is_unread, newer), self._path))
        elif self._holds_place(self._path):
            self._open(self._path)
        elif self._file is None:
            rotated = (each.path for each in reversed(self._rotated()))
            if (holder := next(filter(self._holds_place, rotated), None)) is not None:
                self._open(holder)

    def _successor(self) -> Path | None:
        """Return the oldest file that has bytes and follows the one with the place."""
        recent = [each for each in self._rotated() if each.modified >= self._after]
        own = [n for n, each in enumerate(recent) if self._holds_place(each.path)]
        later = recent[own[0] :] if own else [f for f in recent if f.modified > self._after]
        paths = [each.path for each in later if self._is_unread(each.path)]
        paths += [self._path] * (_has_bytes(self._path))
        return next((path for path in paths if not self._holds_place(path)), None)

    def _rotated(self) -> list[_File]:
        """Return the files beside it whose names rotation would give, oldest first."""
        path, found = self._path, {}
        name, stem, ending = map(re.escape, (path.name, path.stem, path.suffix))
        pattern = re.compile(rf"(?:{name}{_MARK}|{stem}{_MARK}{ending})(?<!\.)(?:\.gz)?")
        with contextlib.suppress(OSError):
            # A file that is being compressed is there twice, and the plain one is whole.
            for each in sorted(os.listdir(path.parent), reverse=True):
                if match := pattern.fullmatch(each):
                    found[each.removesuffix(".gz")] = path.with_name(each), match[1] or match[2]
        files = []
        for other, mark in found.values():
            rank = -int(mark) if mark.isdigit() and len(mark) < 6 else 0, mark  # .2 is before .1
            with contextlib.suppress(FileNotFoundError):
                files.append(_File(other.stat().st_mtime_ns, rank, other))
        return sorted(files)

    def _holds_place(self, path: Path) -> bool:
        return _has_place(path, self._offset, self._checksum)

    def _is_unread(self, path: Path) -> bool:
        """Say whether a rotated file has bytes, and is none of those that were read before."""
        return _has_bytes(path) and not any(_has_place(path, *end) for end in self._ends)

    def _open(self, path: Path) -> None:
        self.close()
        with _naming_errors(path), contextlib.suppress(FileNotFoundError):
            self._file, self.name = _open_bytes(path), str(path)
            if (tail := _read_tail(self._file, self._offset, self._checksum)) is None:
                self.close()
            else:
                self._tail = tail

    def _is_open(self, path: Path) -> bool:
        with contextlib.suppress(FileNotFoundError):
            file = self._file
            return file is not None and os.path.samestat(os.fstat(file.fileno()), path.stat())
        return False


def _open_bytes(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if path.suffix == ".gz" else path.open("rb", buffering=0)


def _read_tail(file: IO[bytes] | gzip.GzipFile, offset: int, checksum: int) -> bytes | None:
    """Return the bytes before a place, or None if the file has others there."""
    size = min(offset, _TAIL_BYTES)
    file.seek(offset - size)
    tail = file.read(size)
    return tail if len(tail) == size and zlib.crc32(tail) == checksum else None


def _has_place(path: Path, offset: int, checksum: int) -> bool:
    with _naming_errors(path), contextlib.suppress(FileNotFoundError), _open_bytes(path) as file:
        return _read_tail(file, offset, checksum) is not None
    return False


def _has_bytes(path: Path) -> bool:
    with _naming_errors(path), contextlib.suppress(FileNotFoundError), _open_bytes(path) as file:
        return bool(file.read(1))
    return False


def _size(path: Path) -> int:
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


@contextlib.contextmanager
def _naming_errors(path: Path | str | None) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error) as error:
        raise OSError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
