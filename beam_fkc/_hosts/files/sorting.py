"""Put each key's points in order, in bounded memory.

Points are held for one step of STEP_BYTES. Those that precede all of their key's points of the next
step are then passed on, so nearly sorted input flows through. Once that leaves too many behind, all
the rest is sorted on disk, and passed on at the end, one key after another.
"""

import heapq
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from beam_fkc._core.points import Points, row_bytes, text_bytes
from beam_fkc._formats import sorting as spill
from beam_fkc._operator.blocks import Rank, first_rank, in_order, last_rank, rank_of

STEP_BYTES = 16 << 20

#: Points flow for at most so many keys, each of which then keeps its sketch until the input ends.
MOST_FLOWING_KEYS = 256

#: What Python needs for a block beside its data.
_BLOCK_BYTES = 800
#: Blocks of fewer rows are joined, since each costs some time of its own.
_LARGE_BLOCK = 4096
#: Past this many, the names of groups that a block no longer has are dropped.
_MOST_NAMES = 64

_Keyed = tuple[str, Points]


class OutOfOrderError(Exception):
    """Says that a point belongs before some that were passed on, so none should have flowed."""


class Stretch(NamedTuple):
    """Holds the next points of a key: one or more, in order, and without repeats."""

    key: str
    points: Points
    last: bool  #: whether the key has no more points


class PointSorter:
    """Takes points in any order, and gives each key's in order.

    All of a key's vectors must have one length. Unless `flow`, nothing leaves before `finish`.
    """

    def __init__(self, files: spill.SpillFiles, flow: bool) -> None:
        self.duplicates = 0  #: how many repeated points were left out
        self._flow = flow
        self._runs = spill.Runs(files, _dump, _load, self._merge)
        self._older: dict[str, list[Points]] = defaultdict(list)  # of earlier steps
        self._newer: dict[str, list[Points]] = defaultdict(list)  # of this step
        self._newer_bytes = 0
        self._passed: dict[str, Rank] = {}  # each key's last point that was passed on

    def add(self, blocks: Iterable[_Keyed]) -> Iterator[Stretch]:
        """Take more points by key, and yield those that can be passed on.

        Raises OutOfOrderError if one belongs before points that have been passed on.
        """
        for key, points in blocks:
            if key in self._passed and first_rank(points) <= self._passed[key]:
                raise OutOfOrderError
            self._newer[key].append(points)
            self._newer_bytes += _memory(points)
        if self._newer_bytes < STEP_BYTES:
            return
        if self._flow and len(self._older) <= MOST_FLOWING_KEYS:
            yield from self._pass_on()
        full = _total_memory(self._older) > STEP_BYTES // 2
        self._end_step()
        if full:
            self._flow = False
            self._runs.add(self._held())

    def finish(self) -> Iterator[Stretch]:
        """Yield all the points that are left, one key after another."""
        self._end_step()
        for key, blocks in groupby(self._runs.merged(self._held()), itemgetter(0)):
            stretches = map(itemgetter(1), blocks)
            points = next(stretches)
            for following in stretches:
                yield Stretch(key, points, last=False)
                points = following
            yield Stretch(key, points, last=True)

    def _pass_on(self) -> Iterator[Stretch]:
        """Yield the older points that precede the newer ones, unless too many would stay."""
        ready: list[_Keyed] = []
        staying: dict[str, list[Points]] = defaultdict(list)
        for key, blocks in self._older.items():
            blocks[:] = self._in_sequence(blocks)
            # Every key keeps a point, for its last stretch.
            horizon = min([rank_of(blocks[-1], -1), *map(first_rank, self._newer.get(key, ()))])
            for before, rest in (_split(points, horizon) for points in blocks):
                ready += [(key, before)] if before.size else []
                staying[key] += [rest] if rest.size else []
        if _total_memory(staying) <= STEP_BYTES // 2:
            self._older = staying
            for key, points in ready:
                yield Stretch(key, points, last=False)
                self._passed[key] = rank_of(points, -1)

    def _end_step(self) -> None:
        for key, blocks in self._newer.items():
            self._older[key] += blocks
        self._newer, self._newer_bytes = defaultdict(list), 0

    def _held(self) -> Iterator[_Keyed]:
        """Yield all the older points as one sorted run, and forget them."""
        for key in sorted(self._older):
            for points in self._in_sequence(self._older.pop(key)):
                yield key, points

    def _merge(self, *runs: Iterable[_Keyed]) -> Iterator[_Keyed]:
        """Merge sorted runs into one.

        Blocks are taken in the order of their first points, so whatever precedes the next
        block is complete, and can be given.
        """
        pieces = (_pieces(run) for run in runs)
        merged = heapq.merge(*pieces, key=lambda keyed: (keyed[0], rank_of(keyed[1], 0)))
        for key, blocks in groupby(merged, itemgetter(0)):
            pool: list[Points] = []
            added = 0
            for _, points in blocks:
                if added >= STEP_BYTES // 2:
                    ready, rest = _split(self._sorted(pool), rank_of(points, 0))
                    pool, added = [rest], 0
                    if ready.size:
                        yield key, ready
                pool.append(points)
                added += _memory(points)
            yield key, self._sorted(pool)

    def _in_sequence(self, blocks: list[Points]) -> list[Points]:
        """Return sorted blocks that follow each other. Large ones that do so are not joined."""
        large = sum(points.size for points in blocks) >= _LARGE_BLOCK * len(blocks)
        if large and all(map(_precedes, blocks, blocks[1:])):
            return [self._sorted([points]) for points in blocks]
        return [self._sorted(blocks)]

    def _sorted(self, blocks: Sequence[Points]) -> Points:
        points = Points.concat(blocks)
        ordered = in_order(points)
        self.duplicates += points.size - ordered.size
        return ordered


def _precedes(points: Points, others: Points) -> bool:
    return last_rank(points) < first_rank(others)


def _split(points: Points, rank: Rank) -> tuple[Points, Points]:
    """Split sorted points before that rank. The rest is a copy, so it frees the others."""
    cut = bisect_left(range(points.size), rank, key=partial(rank_of, points))
    return points.take(slice(cut)), _few_names(points.take(np.arange(cut, points.size)))


def _few_names(points: Points) -> Points:
    """Drop the names of groups that these points lack, if there are many names."""
    return points.trimmed() if len(points.names) > _MOST_NAMES else points


def _total_memory(by_key: dict[str, list[Points]]) -> int:
    return sum(_memory(points) for blocks in by_key.values() for points in blocks)


def _memory(points: Points) -> int:
    return _BLOCK_BYTES + points.size * row_bytes(points.vectors.shape[1]) + text_bytes(points)


def _pieces(run: Iterable[_Keyed]) -> Iterator[_Keyed]:
    """Cut a run into blocks of about the size of a record on disk."""
    for key, points in run:
        rows = max(1, points.size * spill.RECORD_BYTES // _memory(points))
        if points.size <= 2 * rows:
            yield key, points
        else:
            for start in range(0, points.size, rows):
                yield key, _few_names(points.take(slice(start, start + rows)))


def _dump(run: Iterable[_Keyed]) -> Iterator[bytes]:
    for key, points in _pieces(run):
        yield key.encode()
        yield points.to_bytes()


def _load(records: Iterator[bytes]) -> Iterator[_Keyed]:
    for key in records:
        yield key.decode(), Points.from_bytes(next(records))
