"""Points that wait for their key's clock: a priority queue made of bags, one for each level.

A bag can only be added to, read whole or cleared, so with a single one each summary would rewrite
all that still waits. Here blocks arrive in level 0, and what is read too early is put back by rank:
the soonest points in a small level, later ones in ever larger levels. A level is read only when its
earliest point is needed, so a large one is read rarely.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from beam_fkc._core.points import row_bytes, text_bytes
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.store import LEVELS, Bag

#: The rank of the first point that is put back in each level, from level 1 on.
_LEVEL_RANKS = (0, 1 << 10, 1 << 14, 1 << 18)

_FEW_NAMES = 64


@dataclass
class BufferIndex:
    """What each level holds, so that none is read to find out."""

    sizes: list[int] = field(default_factory=lambda: [0] * LEVELS)
    earliest: list[int | None] = field(default_factory=lambda: [None] * LEVELS)
    full_at: int | None = None  #: no point before this time can fill the next slice
    text_bytes: list[int] = field(default_factory=lambda: [0] * LEVELS)  #: of ids and kept columns


class ReorderBuffer:
    """`slice_size` is the number of points that fill the sketch's next slice."""

    def __init__(self, index: BufferIndex, levels: Sequence[Bag]) -> None:
        self._index = index
        self._levels = levels

    @property
    def size(self) -> int:
        return sum(self._index.sizes)

    def nbytes(self, dimensions: int) -> int:
        """About what the points take in memory."""
        return self.size * row_bytes(dimensions) + sum(self._index.text_bytes)

    @property
    def earliest(self) -> int | None:
        return earliest_of(*self._index.earliest)

    def add(self, block: Block, slice_size: int) -> None:
        first = int(block.times.min())
        self._put(0, block, first)
        if self.size >= slice_size:
            self._index.full_at = earliest_of(self._index.full_at, first)

    def remove_before(self, to: int) -> list[Block]:
        """Empty each level that has a point before `to`. Later points come out with them."""
        blocks: list[Block] = []
        for level, first in enumerate(self._index.earliest):
            if first is not None and first < to:
                blocks += map(Block.from_bytes, self._levels[level].read())
                self._levels[level].clear()
                self._index.sizes[level], self._index.earliest[level] = 0, None
                self._index.text_bytes[level] = 0
        return blocks

    def put_back(self, block: Block, slice_size: int) -> None:
        """Store again the sorted points that were removed but not taken."""
        times, unread = block.times, self.earliest
        stops = (*_LEVEL_RANKS[1:], len(times))
        for level, (start, stop) in enumerate(zip(_LEVEL_RANKS, stops, strict=True), 1):
            if start < len(times):
                self._put(level, block.take(slice(start, stop)), int(times[start]))
        slice_end = int(times[slice_size - 1]) if len(times) >= slice_size else None
        self._index.full_at = earliest_of(slice_end, unread) if self.size >= slice_size else None

    def _put(self, level: int, block: Block, first: int) -> None:
        points = block.points
        if len(points.names) > max(points.size, _FEW_NAMES):  # Or past groups would pile up here.
            block = block._replace(points=points.trimmed())
        for data in block.encode():
            self._levels[level].add(data)
        self._index.sizes[level] += points.size
        self._index.text_bytes[level] += text_bytes(points)
        self._index.earliest[level] = earliest_of(self._index.earliest[level], first)


def earliest_of(*times: int | None) -> int | None:
    return min([time for time in times if time is not None], default=None)
