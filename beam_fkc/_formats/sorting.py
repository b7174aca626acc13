"""Sorts more data than fits in memory, by keeping sorted runs in temporary files.

`SortedFile` writes a whole output in order, and is all that most callers need. It rests on `Runs`,
which merges sorted runs of any kind of item, and on `SpillFiles`, which owns the temporary files.
"""

from __future__ import annotations

import contextlib
import heapq
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import IO, Any, Generic, NamedTuple, TypeVar

import pyarrow as pa

from beam_fkc._core import envelope
from beam_fkc._formats.storage import Assemble, Encode, replacing

#: A `RowSorter` writes its rows to a file once they take this much memory.
HELD_BYTES = 16 << 20
#: So many runs of one size are merged into one, which bounds the files that are open.
FAN_IN = 32
#: About what a record of a run should hold. A merge has one of each run in memory.
RECORD_BYTES = 128 << 10

#: What Python needs for a row beside its text.
_ROW_BYTES = 150
_LENGTH = struct.Struct("<Q")

#: What a row sorts by, and its bytes. Ties break by those, so the order of arrival has no effect.
SortedRow = tuple[str, bytes]
_Item = TypeVar("_Item")


class FileFormat(NamedTuple):
    """Says how elements become a file. Encoding is a step of its own, so workers can share it."""

    encode: Encode  #: makes the bytes of one element
    assemble: Assemble  #: writes a file of encoded elements
    order: Callable[[Any], str]  #: gives the text by which an element sorts in a whole file

    def sorted_row(self, element: Any) -> SortedRow:
        """Return what an element sorts by, and its bytes."""
        return self.order(element), self.encode(element)


class SortedFile:
    """Collects elements in any order, and writes them as one sorted file, whole or not at all.

    Nothing touches `path` before `write`. Close it in any case, to free its temporary files::

        with contextlib.closing(SortedFile(path, summary_file(path))) as output:
            output.extend(summaries)
            output.write()
    """

    def __init__(self, path: str, file_format: FileFormat) -> None:
        self._path, self._format = path, file_format
        self._files = SpillFiles()
        self._sorter = RowSorter(self._files)

    def extend(self, elements: Iterable[Any]) -> None:
        """Encode some elements, and keep them."""
        self.add_rows(map(self._format.sorted_row, elements))

    def add_rows(self, rows: Iterable[SortedRow]) -> None:
        """Keep elements that the format's `sorted_row` has encoded already."""
        for row in rows:
            self._sorter.add(row)

    def write(self) -> None:
        """Write all the elements in order. The file replaces any older one of its name."""
        with replacing(self._path) as file:
            self._format.assemble(self._sorter.finish(), file)

    def close(self) -> None:
        """Free the temporary files."""
        self._files.close()


class RowSorter:
    """Collects encoded rows, and gives them back in order."""

    def __init__(self, files: SpillFiles) -> None:
        self._runs = Runs(files, _dump, _load, heapq.merge)
        self._rows: list[SortedRow] = []
        self._bytes = 0

    def add(self, row: SortedRow) -> None:
        """Take one row."""
        self._rows.append(row)
        self._bytes += memory_of(row)
        if self._bytes >= HELD_BYTES:
            self._runs.add(self._held())

    def finish(self) -> Iterator[bytes]:
        """Return the bytes of all the rows in order, and forget them."""
        return (data for _, data in self._runs.merged(self._held()))

    def _held(self) -> list[SortedRow]:
        rows, self._rows, self._bytes = self._rows, [], 0
        return sorted(rows)


def memory_of(row: SortedRow) -> int:
    """Return about how many bytes of memory a row takes."""
    return len(row[0]) + len(row[1]) + _ROW_BYTES


def pack_rows(rows: Sequence[SortedRow]) -> tuple[bytes, bytes]:
    """Pack rows for a file or another worker, as an index and their compressed bytes.

    The index is JSON. It lists what each row sorts by, and where each row ends.
    """
    orders, datas = zip(*rows, strict=True)
    index = envelope.dump_json([orders, list(accumulate(map(len, datas)))])
    return index, pa.compress(b"".join(datas), "lz4", asbytes=True)


def unpack_rows(index: bytes, packed: bytes) -> Iterator[SortedRow]:
    """Return the rows that `pack_rows` packed."""
    orders, ends = envelope.load_json(index)
    data = pa.decompress(packed, ends[-1], "lz4", asbytes=True)
    return zip(orders, (data[a:b] for a, b in pairwise([0, *ends])), strict=True)


def _dump(run: Iterable[SortedRow]) -> Iterator[bytes]:
    rows, size = [], 0
    for row in run:
        rows.append(row)
        if (size := size + memory_of(row)) >= RECORD_BYTES:
            yield from pack_rows(rows)
            rows, size = [], 0
    if rows:
        yield from pack_rows(rows)


def _load(records: Iterator[bytes]) -> Iterator[SortedRow]:
    for index in records:
        yield from unpack_rows(index, next(records))


class Runs(Generic[_Item]):
    """Keeps sorted runs of items in temporary files, and merges them.

    `dump` turns a run into records of bytes, `load` turns those back, and `merge` joins sorted runs
    into one.
    """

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
        """Store a sorted run. `level` says how often its items have been merged."""
        if level == len(self._levels):
            self._levels.append([])
        runs = self._levels[level]
        runs.append(self._load(self._files.write(self._dump(run))))
        if len(runs) == FAN_IN:
            self._levels[level] = []
            self.add(self._merge(*runs), level + 1)

    def merged(self, last: Iterable[_Item]) -> Iterable[_Item]:
        """Return all the stored runs as one, merged with a last run that is in memory."""
        runs, self._levels = [run for level in self._levels for run in level], []
        return self._merge(*runs, last) if runs else last


class SpillFiles:
    """Makes temporary files, and closes them all at the end.

    The files have no names, so even a process that is killed leaves nothing behind.
    """

    def __init__(self) -> None:
        self._open: set[IO[bytes]] = set()

    def write(self, records: Iterable[bytes]) -> Iterator[bytes]:
        """Store the records now, and return an iterator whose end frees their room."""
        file = self._new_file()
        for record in records:
            with _naming_the_folder():
                file.write(_LENGTH.pack(len(record)))
                file.write(record)
        with _naming_the_folder():
            file.seek(0)
        return self._read(file)

    def shelf(self) -> Shelf:
        """Return a store for records that are wanted back in another order."""
        return Shelf(self._new_file)

    def close(self) -> None:
        """Close every file, which deletes it."""
        while self._open:
            with contextlib.suppress(OSError):  # What a full disk refused is flushed again.
                self._open.pop().close()

    def _new_file(self) -> IO[bytes]:
        with _naming_the_folder():
            file = tempfile.TemporaryFile(prefix="beam-fkc-")  # noqa: SIM115
        self._open.add(file)
        return file

    def _read(self, file: IO[bytes]) -> Iterator[bytes]:
        with _naming_the_folder():
            while length := file.read(_LENGTH.size):
                yield file.read(*_LENGTH.unpack(length))
        self._open.remove(file)
        file.close()


class Place(NamedTuple):
    """Says where a record lies on a `Shelf`."""

    offset: int
    length: int


class Shelf:
    """Keeps records in one temporary file. Each is taken back once, in any order."""

    def __init__(self, new_file: Callable[[], IO[bytes]]) -> None:
        self._new_file = new_file
        self._file: IO[bytes] | None = None
        self._records = self._end = 0

    def put(self, record: bytes) -> Place:
        """Store a record, and return its place."""
        self._file = self._file or self._new_file()
        place = Place(self._end, len(record))
        with _naming_the_folder():
            self._file.seek(self._end)
            self._file.write(record)
        self._records, self._end = self._records + 1, self._end + len(record)
        return place

    def take(self, place: Place) -> bytes:
        """Return the record at a place. Once all are taken, the file's room is used again."""
        assert self._file is not None
        self._records -= 1
        if not self._records:
            self._end = 0
        with _naming_the_folder():
            self._file.seek(place.offset)
            return self._file.read(place.length)


@contextlib.contextmanager
def _naming_the_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            f"cannot sort in temporary files under {tempfile.tempdir or 'any folder'}: "
            f"{error.strerror or error} (set TMPDIR to a folder with more room)"
        ) from error
