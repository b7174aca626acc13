"""Puts the encoded rows of an output in order, in bounded memory."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise

import pyarrow as pa

from beam_fkc._core import envelope
from beam_fkc._formats import spill

HELD_BYTES = 16 << 20

#: What Python needs for a row beside its text.
_ROW_BYTES = 150

#: What a row sorts by, and its bytes. Ties break by those, so the order of arrival has no effect.
SortedRow = tuple[str, bytes]


class RowSorter:
    def __init__(self, files: spill.SpillFiles) -> None:
        self._runs = spill.Runs(files, _dump, _load, heapq.merge)
        self._rows: list[SortedRow] = []
        self._bytes = 0

    def add(self, row: SortedRow) -> None:
        self._rows.append(row)
        self._bytes += memory_of(row)
        if self._bytes >= HELD_BYTES:
            self._runs.add(self._held())

    def finish(self) -> Iterator[bytes]:
        return (data for _, data in self._runs.merged(self._held()))

    def _held(self) -> list[SortedRow]:
        rows, self._rows, self._bytes = self._rows, [], 0
        return sorted(rows)


def memory_of(row: SortedRow) -> int:
    return len(row[0]) + len(row[1]) + _ROW_BYTES


def pack_rows(rows: Sequence[SortedRow]) -> tuple[bytes, bytes]:
    """JSON with what each row sorts by and where it ends; and the rows, compressed."""
    orders, datas = zip(*rows, strict=True)
    index = envelope.dump_json([orders, list(accumulate(map(len, datas)))])
    return index, pa.compress(b"".join(datas), "lz4", asbytes=True)


def unpack_rows(index: bytes, packed: bytes) -> Iterator[SortedRow]:
    orders, ends = envelope.load_json(index)
    data = pa.decompress(packed, ends[-1], "lz4", asbytes=True)
    return zip(orders, (data[a:b] for a, b in pairwise([0, *ends])), strict=True)


def _dump(run: Iterable[SortedRow]) -> Iterator[bytes]:
    rows, size = [], 0
    for row in run:
        rows.append(row)
        if (size := size + memory_of(row)) >= spill.RECORD_BYTES:
            yield from pack_rows(rows)
            rows, size = [], 0
    if rows:
        yield from pack_rows(rows)


def _load(records: Iterator[bytes]) -> Iterator[SortedRow]:
    for index in records:
        yield from unpack_rows(index, next(records))
