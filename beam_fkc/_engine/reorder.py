"""Points that wait for their key's clock: a priority queue made of bags.

A bag can only be added to, read whole or cleared, so with a single one each summary would rewrite
all that still waits. Here blocks arrive in the first bag, and what is read too early is shelved by
rank: the soonest points on a small shelf, later ones on ever larger shelves. A bag is opened only
when its earliest point is needed, so a large shelf is opened rarely.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from beam_fkc._engine.ordering import times_of
from beam_fkc._engine.store import WAITING_BAGS, Bag, encode_blocks
from beam_fkc.core.points import Points

_SHELF_RANKS = (0, 1 << 10, 1 << 14, 1 << 18)


@dataclass
class Ledger:
    """What the bags hold, so that none is read to find out."""

    sizes: list[int] = field(default_factory=lambda: [0] * WAITING_BAGS)
    earliest: list[int | None] = field(default_factory=lambda: [None] * WAITING_BAGS)
    full_at: int | None = None  #: no point before this time can complete the next slice


class Waiting:
    def __init__(self, ledger: Ledger, bags: Sequence[Bag]) -> None:
        self._ledger = ledger
        self._bags = bags

    @property
    def size(self) -> int:
        return sum(self._ledger.sizes)

    @property
    def earliest(self) -> int | None:
        return _least(*self._ledger.earliest)

    def add(self, points: Points, wanted: int) -> None:
        """`wanted` is the number of points in the next slice."""
        first = int(times_of(points).min())
        self._put(0, points, first)
        if self.size >= wanted:
            self._ledger.full_at = _least(self._ledger.full_at, first)

    def remove_before(self, to: int) -> list[Points]:
        """Empty each bag that has a point before `to`. Later points come out with them."""
        blocks: list[Points] = []
        for number, first in enumerate(self._ledger.earliest):
            if first is not None and first < to:
                blocks += map(Points.from_bytes, self._bags[number].read())
                self._bags[number].clear()
                self._ledger.sizes[number], self._ledger.earliest[number] = 0, None
        return blocks

    def put_back(self, points: Points, wanted: int) -> None:
        """Shelve the sorted points that were removed but not taken."""
        times, unopened = times_of(points), self.earliest
        stops = (*_SHELF_RANKS[1:], points.size)
        for number, (start, stop) in enumerate(zip(_SHELF_RANKS, stops, strict=True), 1):
            if start < points.size:
                self._put(number, points.take(slice(start, stop)), int(times[start]))
        last_wanted = int(times[wanted - 1]) if points.size >= wanted else None
        self._ledger.full_at = _least(last_wanted, unopened) if self.size >= wanted else None

    def _put(self, number: int, points: Points, first: int) -> None:
        for block in encode_blocks(points):
            self._bags[number].add(block)
        self._ledger.sizes[number] += points.size
        self._ledger.earliest[number] = _least(self._ledger.earliest[number], first)


def _least(*times: int | None) -> int | None:
    return min((time for time in times if time is not None), default=None)
