"""A block of one key's points, with all that a stream knows of them, and its stored form."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.points import Points
from beam_fkc._operator import store
from beam_fkc._records.mapping import Mapped
from beam_fkc._records.originals import Originals
from beam_fkc._records.source_info import NOT_KNOWN

_KIND, _VERSION = b"FKCX", 1


class Block(NamedTuple):
    """Points in their order of arrival. Those that wait for the clock keep only their `places`."""

    points: Points
    places: np.ndarray | None = None  #: the source's order, which breaks ties in time
    originals: Originals | None = None  #: the records, in case they become dead letters
    folds: np.ndarray | None = None  #: as in `Mapped`
    #: On a runner, the timestamp of the last elements: NO_TIME if they have none. None says that
    #: the host gives all of a source's records in the one order in which they are to count.
    stamp: int | None = None
    frontier: int | None = None  #: as in `SourceInfo`

    @staticmethod
    def all_of(batch: Mapped, own_times: bool) -> Iterator[tuple[str, "Block"]]:
        """Yield each key and block of a stream's batch. Without a key field, the key is "".

        Records that have their `own_times` tie by their ids and content, as they do in a file.
        """
        for (key, points), rows in zip(batch.blocks, batch.rows, strict=True):
            originals = None if batch.originals is None else batch.originals.take(rows)
            places = None if own_times or originals is None else originals.places()
            folds = None if batch.folds is None else batch.folds[rows]
            yield key or "", Block(points, places, originals, folds)

    @staticmethod
    def concat(blocks: Sequence["Block"]) -> "Block":
        if len(blocks) == 1:
            return blocks[0]
        originals = [block.originals for block in blocks if block.originals is not None]
        return Block(
            Points.concat([block.points for block in blocks]),
            _joined([block.places for block in blocks], blocks),
            Originals.concat(originals) if len(originals) == len(blocks) else None,
            _joined([block.folds for block in blocks], blocks),
            max((block.stamp for block in blocks if block.stamp is not None), default=None),
        )

    @property
    def times(self) -> np.ndarray:
        assert self.points.times is not None
        return self.points.times

    def take(self, rows: slice | np.ndarray) -> "Block":
        points, places, originals, folds, _, _ = self
        return Block(
            points.take(rows),
            None if places is None else places[rows],
            None if originals is None else originals.take(rows),
            None if folds is None else folds[rows],
        )

    def where(self, mask: np.ndarray) -> "Block":
        return self.take(np.flatnonzero(mask))

    def encode(self) -> Iterator[bytes]:
        """Yield the block in order, in pieces of at most VALUE_BYTES unless one point is larger."""
        size, dimensions = self.points.vectors.shape
        beside = 24 if self.originals is None else 24 + self.originals.row_bytes
        return (
            self._pieces(max(1, store.VALUE_BYTES // (8 * dimensions + beside)))
            if size
            else iter(())
        )

    @staticmethod
    def from_bytes(data: bytes, copy: bool = True) -> "Block":
        if data[:4] != _KIND:
            return Block(Points.from_bytes(data, copy))
        _, parts = envelope.decode(_KIND, _VERSION, data, "block of records")
        head, stored, places, originals, folds = parts
        points = Points.from_bytes(stored, copy)
        return Block(
            points,
            envelope.load_array(places, "<i8") if len(places) else None,
            Originals.from_bytes(originals, points.size) if len(originals) else None,
            envelope.load_array(folds, "<i8") if len(folds) else None,
            *envelope.load_json(head),
        )

    def _pieces(self, rows: int) -> Iterator[bytes]:
        """Only the last piece moves the clock, since the others lack some of the points."""
        size = self.points.size
        if size <= rows:
            data = self._to_bytes()  # The size of text is known only once it is encoded.
            if len(data) <= store.VALUE_BYTES or size == 1:
                yield data
                return
            rows = max(1, size * store.VALUE_BYTES * 3 // (4 * len(data)))
        for start in range(0, size, rows):
            piece = self.take(slice(start, start + rows))
            if len(piece.points.names) > piece.points.size:
                piece = piece._replace(points=piece.points.trimmed())
            held = self.frontier is not None and start + rows < size
            frontier = NOT_KNOWN if held else self.frontier
            yield from piece._replace(stamp=self.stamp, frontier=frontier)._pieces(rows)

    def _to_bytes(self) -> bytes:
        points, places, originals, folds, stamp, frontier = self
        if all(each is None for each in self[1:]):
            return points.to_bytes()
        parts = [
            envelope.dump_json([stamp, frontier]),
            points.to_bytes(),
            b"" if places is None else places.astype("<i8").tobytes(),
            b"" if originals is None else originals.to_bytes(),
            b"" if folds is None else folds.astype("<i8").tobytes(),
        ]
        return envelope.encode(_KIND, _VERSION, parts)


def _joined(columns: list[np.ndarray | None], blocks: Sequence[Block]) -> np.ndarray | None:
    """Join a column of several blocks. Where only some have it, the others hold 0."""
    if all(column is None for column in columns):
        return None
    pairs = zip(columns, blocks, strict=True)
    return np.concatenate([np.zeros(b.points.size, np.int64) if c is None else c for c, b in pairs])
