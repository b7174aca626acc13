"""Sorted runs in temporary files, and their merging."""

import contextlib
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Generic, NamedTuple, TypeVar

#: So many runs of one size are merged into one, which bounds the files that are open.
FAN_IN = 32

#: About what a record of a run should hold. A merge has one of each run in memory.
RECORD_BYTES = 128 << 10

_LENGTH = struct.Struct("<Q")

_Item = TypeVar("_Item")


class Place(NamedTuple):
    offset: int
    length: int


class Shelf:
    """Records in one temporary file, each taken back once, in any order."""

    def __init__(self, new_file: Callable[[], IO[bytes]]) -> None:
        self._new_file = new_file
        self._file: IO[bytes] | None = None
        self._records = self._end = 0

    def put(self, record: bytes) -> Place:
        self._file = self._file or self._new_file()
        place = Place(self._end, len(record))
        with _explained():
            self._file.seek(self._end)
            self._file.write(record)
        self._records, self._end = self._records + 1, self._end + len(record)
        return place

    def take(self, place: Place) -> bytes:
        assert self._file is not None
        self._records -= 1
        if not self._records:
            self._end = 0
        with _explained():
            self._file.seek(place.offset)
            return self._file.read(place.length)


class SpillFiles:
    """Temporary files.

    They have no names, so even a process that is killed leaves nothing behind.
    """

    def __init__(self) -> None:
        self._open: set[IO[bytes]] = set()

    def write(self, records: Iterable[bytes]) -> Iterator[bytes]:
        """Store the records now. Reading them back to the end frees their room."""
        file = self._new_file()
        for record in records:
            with _explained():
                file.write(_LENGTH.pack(len(record)))
                file.write(record)
        with _explained():
            file.seek(0)
        return self._read(file)

    def shelf(self) -> Shelf:
        return Shelf(self._new_file)

    def close(self) -> None:
        while self._open:
            with contextlib.suppress(OSError):  # What a full disk refused is flushed again.
                self._open.pop().close()

    def _new_file(self) -> IO[bytes]:
        with _explained():
            file = tempfile.TemporaryFile(prefix="beam-fkc-")  # noqa: SIM115
        self._open.add(file)
        return file

    def _read(self, file: IO[bytes]) -> Iterator[bytes]:
        with _explained():
            while length := file.read(_LENGTH.size):
                yield file.read(*_LENGTH.unpack(length))
        self._open.remove(file)
        file.close()


class Runs(Generic[_Item]):
    """Sorted runs of items. `dump` and `load` turn a run into records and back."""

    def __init__(
        self,
        files: SpillFiles,
        dump: Callable[[Iterable[_Item]], Iterable[bytes]],
        load: Callable[[Iterator[bytes]], Iterator[_Item]],
        merge: Callable[..., Iterable[_Item]],
    ) -> None:
        self._files, self._dump, self._load, self._merge = files, dump, load, merge
        self._levels: list[list[Iterator[_Item]]] = []  # by how often a run has been merged

    def add(self, run: Iterable[_Item], level: int = 0) -> None:
        if level == len(self._levels):
            self._levels.append([])
        runs = self._levels[level]
        runs.append(self._load(self._files.write(self._dump(run))))
        if len(runs) == FAN_IN:
            self._levels[level] = []
            self.add(self._merge(*runs), level + 1)

    def merged(self, last: Iterable[_Item]) -> Iterable[_Item]:
        """All the runs as one, with a last one that is still in memory."""
        runs, self._levels = [run for level in self._levels for run in level], []
        return self._merge(*runs, last) if runs else last


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            f"cannot sort in temporary files under {tempfile.tempdir or 'any folder'}: "
            f"{error.strerror or error} (set TMPDIR to a folder with more room)"
        ) from error
