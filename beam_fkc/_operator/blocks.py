"""Holds a key's points from their arrival until its windows take them.

Points arrive in a `Block`, and wait in the `ReorderBuffer` until the key's clock has passed them.
They leave in the one order that `order_of` defines: by time, then id, then content. So the
summaries do not depend on how the records were batched or shuffled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.points import Points, row_bytes, text_bytes
from beam_fkc._operator import store
from beam_fkc._operator.store import LEVELS, Bag
from beam_fkc._records.mapping import Mapped
from beam_fkc._records.origins import NOT_KNOWN, Originals

_KIND, _VERSION = b"FKCX", 1


_SIGN = np.uint64(1 << 63)

#: Compares as its point does in the order. Repeats have equal ranks.
Rank = tuple[Any, ...]


#: The rank of the first point that is put back in each level, from level 1 on.
_LEVEL_RANKS = (0, 1 << 10, 1 << 14, 1 << 18)

#: Read in this order, the levels of a stream that is in order need no sorting.
_SOONEST_FIRST = (*range(1, LEVELS), 0)

_FEW_NAMES = 64

#: A level keeps up to so many blocks as they are. Many small ones take less memory as bytes.
_MOST_UNSAVED = 8


class Block(NamedTuple):
    """Holds some points of one key in their order of arrival, with what a stream knows of them."""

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
        """Join blocks. The result has the latest stamp, and no frontier."""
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
        """Return the points' times."""
        assert self.points.times is not None
        return self.points.times

    def take(self, rows: slice | np.ndarray) -> "Block":
        """Return some rows, with no stamp and no frontier."""
        points, places, originals, folds, _, _ = self
        return Block(
            points.take(rows),
            None if places is None else places[rows],
            None if originals is None else originals.take(rows),
            None if folds is None else folds[rows],
        )

    def where(self, mask: np.ndarray) -> "Block":
        """Return the rows that the mask flags."""
        return self.take(np.flatnonzero(mask))

    def encode(self) -> Iterator[bytes]:
        """Yield the block in order, in pieces of at most VALUE_BYTES unless one point is larger."""
        size, dimensions = self.points.vectors.shape
        beside = 24 if self.originals is None else 24 + self.originals.row_bytes
        if size:
            yield from self._pieces(max(1, store.VALUE_BYTES // (8 * dimensions + beside)))

    @staticmethod
    def from_bytes(data: bytes, copy: bool = True) -> "Block":
        """Return one piece that `encode` gave. `copy` is as in `Points.from_bytes`."""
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
        """Yield pieces of up to so many rows. Only the last may move the clock."""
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


@dataclass
class BufferIndex:
    """Says what each level of the buffer holds, so that none is read to find out."""

    sizes: list[int] = field(default_factory=lambda: [0] * LEVELS)
    earliest: list[int | None] = field(default_factory=lambda: [None] * LEVELS)
    full_at: int | None = None  #: no point before this time can fill the next slice
    text_bytes: list[int] = field(default_factory=lambda: [0] * LEVELS)  #: of ids and kept columns


class ReorderBuffer:
    """Keeps the points that wait for their key's clock, as a priority queue made of bags.

    A bag can only be added to, read whole or cleared. With a single one, each summary would rewrite
    all that still waits. So blocks arrive in level 0, and what is read too early is put back by
    rank: the soonest points in a small level, and later ones in ever larger levels. A level is read
    only when its earliest point is needed, so a large one is read rarely.

    A block goes into its bag only at `save`, so one that is taken before that is never encoded.
    `slice_size` is always the number of points that fill the sketch's next slice.
    """

    def __init__(self, index: BufferIndex, levels: Sequence[Bag]) -> None:
        self._index = index
        self._levels = levels
        self._unsaved: dict[int, list[Block]] = {}  # by level

    @property
    def size(self) -> int:
        """Count the points that wait."""
        return sum(self._index.sizes)

    def nbytes(self, dimensions: int) -> int:
        """Estimate what the points take in memory."""
        return self.size * row_bytes(dimensions) + sum(self._index.text_bytes)

    @property
    def earliest(self) -> int | None:
        """Return the time of the earliest point, or None if there is none."""
        return earliest_of(*self._index.earliest)

    def add(self, block: Block, slice_size: int) -> None:
        """Let a block wait that has just arrived."""
        first, _ = span_of(block.times)
        self._put(0, _copied(block, 0, len(block.times)), first)
        if self.size >= slice_size:
            self._index.full_at = earliest_of(self._index.full_at, first)

    def remove_before(self, to: int) -> list[Block]:
        """Empty each level that has a point before `to`. Later points come out with them."""
        blocks: list[Block] = []
        for level in _SOONEST_FIRST:
            if (first := self._index.earliest[level]) is not None and first < to:
                unsaved = self._unsaved.pop(level, [])
                if sum([block.points.size for block in unsaved]) < self._index.sizes[level]:
                    blocks += map(Block.from_bytes, self._levels[level].read())
                    self._levels[level].clear()
                blocks += unsaved
                self._index.sizes[level], self._index.earliest[level] = 0, None
                self._index.text_bytes[level] = 0
        return blocks

    def put_back(self, block: Block, slice_size: int) -> None:
        """Store again the sorted points that were removed but not taken."""
        times, unread = block.times, self.earliest
        stops = (*_LEVEL_RANKS[1:], len(times))
        for level, (start, stop) in enumerate(zip(_LEVEL_RANKS, stops, strict=True), 1):
            if start < len(times):
                self._put(level, _copied(block, start, min(stop, len(times))), times.item(start))
        slice_end = int(times[slice_size - 1]) if len(times) >= slice_size else None
        self._index.full_at = earliest_of(slice_end, unread) if self.size >= slice_size else None

    def save(self) -> None:
        """Write the blocks that have come since the last save to their bags."""
        for level in list(self._unsaved):
            self._save(level)

    def _save(self, level: int) -> None:
        for data in Block.concat(self._unsaved.pop(level)).encode():
            self._levels[level].add(data)

    def _put(self, level: int, block: Block, first: int) -> None:
        points = block.points
        if len(points.names) > max(points.size, _FEW_NAMES):  # Or past groups would pile up here.
            block = block._replace(points=points.trimmed())
        (unsaved := self._unsaved.setdefault(level, [])).append(block)
        if len(unsaved) > _MOST_UNSAVED:
            self._save(level)
        self._index.sizes[level] += points.size
        self._index.text_bytes[level] += text_bytes(points)
        self._index.earliest[level] = earliest_of(self._index.earliest[level], first)


def _copied(block: Block, start: int, stop: int) -> Block:
    """Return a copy of some rows, since a view would keep its whole batch alive."""
    return block.take(np.arange(start, stop))


def order_of(points: Points, places: np.ndarray | None = None) -> np.ndarray | None:
    """Return the rows in order, or None if they are. With `places`, those break ties in time.

    Repeats are left out: rows that have an id and equal another in everything.
    """
    times = times_of(points)
    if _none(times[1:] <= times[:-1]):
        return None
    if places is None:
        return _by_content(points, times)
    rows = None if points.ids is None else _by_content(points, times)
    rows = np.arange(points.size) if rows is None else rows
    return rows[np.lexsort((places[rows], times[rows]))]


def in_order(points: Points) -> Points:
    """Return the points in order, without repeats."""
    return points if (order := order_of(points)) is None else points.take(order)


def rank_of(points: Points, row: int) -> Rank:
    """Return a value that compares as this point does in the order."""
    return (
        times_of(points).item(row),
        _by_kind(None if points.ids is None else points.ids.item(row)),
        _sortable(points.vectors[row]).tolist(),
        _by_kind(points.names[points.groups[row]]),
        _by_kind(None if points.records is None else points.records[row]),
    )


def first_rank(points: Points) -> Rank:
    """Return the least rank of points in any order, at far less cost than sorting them."""
    return rank_of(in_order(_at_one_end(points, np.min, min)), 0)


def last_rank(points: Points) -> Rank:
    """Return the greatest rank of points in any order."""
    return rank_of(in_order(_at_one_end(points, np.max, max)), -1)


def times_of(points: Points) -> np.ndarray:
    """Return the points' times. Inside the operator every point has one, if only NO_TIME."""
    assert points.times is not None
    return points.times


def earliest_of(*times: int | None) -> int | None:
    """Return the least of the times that are not None, or None if all are."""
    least = None
    for time in times:
        if time is not None and (least is None or time < least):
            least = time
    return least


def is_sorted(times: np.ndarray) -> bool:
    """Say whether no time is less than the one before it."""
    return _none(times[1:] < times[:-1])


def span_of(times: np.ndarray) -> tuple[int, int]:
    """Return the least and the greatest of some times. `min` and `max` cost far more for a few."""
    return times.item(times.argmin()), times.item(times.argmax())


def _none(flags: np.ndarray) -> bool:
    """Say whether no flag is set. `any` costs far more for a few."""
    return not (len(flags) and flags.item(flags.argmax()))


def _joined(columns: list[np.ndarray | None], blocks: Sequence[Block]) -> np.ndarray | None:
    """Join a column of several blocks. Where only some have it, the others hold 0."""
    if all(column is None for column in columns):
        return None
    pairs = zip(columns, blocks, strict=True)
    return np.concatenate([np.zeros(b.points.size, np.int64) if c is None else c for c, b in pairs])


def _by_content(points: Points, times: np.ndarray) -> np.ndarray | None:
    ids = _id_ranks(points)
    if (ids[1:] > ids[:-1]).all():  # row numbers: no two rows tie
        return None if is_sorted(times) else np.argsort(times, kind="stable")
    order = np.lexsort((ids, times))
    times, ids = times[order], ids[order]
    ties_previous = np.append(False, (times[1:] == times[:-1]) & (ids[1:] == ids[:-1]))
    if not ties_previous.any():
        return order
    # The first coordinate breaks most ties, at a fraction of the cost of the whole content.
    # Complex numbers sort by their real part, and then by the other.
    pairs = np.cumsum(~ties_previous) + 1j * points.vectors[:, 0].take(order)
    by_pair = np.argsort(pairs, kind="stable")
    order, pairs = order[by_pair], pairs[by_pair]
    ties_previous[1:] = pairs[1:] == pairs[:-1]
    return _break_ties(points, order, ties_previous) if ties_previous.any() else order


def _at_one_end(points: Points, of_array: Any, of_list: Any) -> Points:
    """Return the points with the least time and then the least id, or with the greatest."""
    times = times_of(points)
    rows = np.flatnonzero(times == of_array(times))
    if points.ids is not None:
        ids = points.ids[rows]
        end = of_list(ids.tolist(), key=_by_kind) if ids.dtype == object else of_array(ids)
        rows = rows[ids == np.array(end, ids.dtype)]
    return points.take(rows)


def _break_ties(points: Points, order: np.ndarray, ties_previous: np.ndarray) -> np.ndarray:
    """Sort the rows that tie in time and id by their content, and leave out repeats."""
    tied = np.flatnonzero(ties_previous | np.append(ties_previous[1:], False))
    content = _content(points.take(order[tied]), np.cumsum(~ties_previous[tied]))
    by_content = np.argsort(content, kind="stable")
    order[tied] = order[tied][by_content]
    if points.ids is None:
        return order
    content = content[by_content]
    copies = tied[1:][content[1:] == content[:-1]]
    if points.ids.dtype == object:
        copies = copies[np.not_equal(points.ids[order[copies]], np.array(None))]
    return np.delete(order, copies)


def _content(points: Points, ties: np.ndarray) -> np.ndarray:
    """Return bytes for each row that sort as its tie, vector, group and kept columns do."""
    words = np.zeros((points.size, points.vectors.shape[1] + 3), ">u8")
    words[:, 0] = ties
    words[:, 1:-2] = _sortable(points.vectors)
    words[:, -2] = _ranks(points.names)[points.groups]
    if points.records is not None:
        words[:, -1] = _ranks(points.records.tolist())
    return words.view(f"S{8 * words.shape[1]}").ravel()


def _sortable(numbers: np.ndarray) -> np.ndarray:
    """Return integers that sort as the numbers do, and that tell -0.0 from 0.0."""
    bits = numbers.view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _id_ranks(points: Points) -> np.ndarray:
    if points.ids is None:
        return np.zeros(points.size, np.int64)
    return _ranks(points.ids.tolist()) if points.ids.dtype == object else points.ids


def _ranks(values: Sequence[Any]) -> np.ndarray:
    distinct = set(values)
    try:
        ordered = sorted(distinct)
    except TypeError:
        ordered = sorted(distinct, key=_by_kind)
    rank = dict(zip(ordered, range(len(ordered)), strict=True))
    return np.fromiter(map(rank.__getitem__, values), np.int64, len(values))


def _by_kind(value: Any) -> tuple[bool, bool, Any]:
    """Return a key by which None sorts first, then integers, and then text."""
    return value is not None, isinstance(value, str), value
