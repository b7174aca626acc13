"""Search among many points: for their nearest centers, the farthest point, and those in a range.

A `Space` offers those searches, in memory that is linear in the points. `buckets` has the kind
for low dimension, `products` that for high dimension, and `costs` that for a matrix.

A *row* is a point's index in `coords`. Its *position* is its index in one space, which may hold
only some of the rows, in an order of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import uint32, uint64

from beam_fkc._core.geometry.distance import (
    MetricSpec,
    from_rdist,
)
from beam_fkc._core.geometry.jit import jit_inline, jit_noalloc
from beam_fkc._core.geometry.metrics import Metric

#: Matrix products beat a k-d tree from so many axes up.
MANY_AXES = 24


class Coverage(NamedTuple):
    """Says how near the point at each position is to a growing set of centers."""

    min_dist: np.ndarray  #: reduced; never over the limit that it started with
    owner: np.ndarray  #: int32: the number of the nearest center
    ceiling: np.ndarray  #: the space's own notes on `min_dist`, which only it reads
    strict: bool  #: whether `rdist` and `is_nearer` decide, and not a faster sum of the same terms


class Pickable(NamedTuple):
    """Says which rows a traversal may pick. The traversal uses up both `allowed` and `room`."""

    allowed: np.ndarray  #: bool, by row
    group_index: np.ndarray  #: int32, by row
    room: np.ndarray  #: int64, by group

    @staticmethod
    def of_any_group(allowed: np.ndarray) -> "Pickable":
        """Let a traversal pick each allowed row, whatever its group."""
        return Pickable(allowed, np.zeros(len(allowed), np.int32), np.array([len(allowed)]))


class Pairs(NamedTuple):
    """Holds the result of a range search: for each source, a list of points near it."""

    ends: np.ndarray  #: int64: where each list ends
    labels: np.ndarray  #: int32
    rows: np.ndarray  #: int32
    distances: np.ndarray

    @staticmethod
    def with_room(lists: int, entries: int) -> "Pairs":
        """Allocate so many lists, and so many entries in all, for a kernel to fill."""
        labels, rows = np.empty(entries, np.int32), np.empty(entries, np.int32)
        return Pairs(np.empty(lists, np.int64), labels, rows, np.empty(entries))

    def first(self, lists: int) -> "Pairs":
        """Return a view of the first few lists."""
        end = self.ends[lists - 1]
        return Pairs(self.ends[:lists], self.labels[:end], self.rows[:end], self.distances[:end])

    @staticmethod
    def concat(parts: list["Pairs"]) -> "Pairs":
        """Join the results of several searches, one after another."""
        if len(parts) == 1:
            return parts[0]
        offsets = np.cumsum([0, *(len(part.rows) for part in parts)])
        moved = (p._replace(ends=p.ends + at) for p, at in zip(parts, offsets, strict=False))
        return Pairs(*map(np.concatenate, zip(*moved, strict=True)))


#: Is shown the picks of a traversal, some at a time, and says whether they are enough.
Enough = Callable[[np.ndarray], bool]


class Space(ABC):
    """Searches among some rows of `coords`. Every distance that it gives is exact."""

    metric: Metric
    coords: Any  #: a float64 matrix; or `LazyRows`, which no kernel takes
    rows: np.ndarray  #: int64 position -> row
    _known: tuple[np.ndarray, Coverage] | None = None

    def nearest(self, centers: np.ndarray) -> np.ndarray:
        """Return by row, as int32, the index in `centers` of the first that is nearest to it.

        The space must hold the first rows of `coords`, as any but a `subset` does. Every kind of
        space gives the same result, also where distances differ only by rounding.
        """
        coverage = self._cover_in_order(centers)
        owner = np.empty(len(self.rows), np.int32)
        owner[self.rows] = coverage.owner
        return owner

    def remember(self, centers: np.ndarray, coverage: Coverage) -> None:
        """Hand over a coverage with no limit, so that these centers need not be measured again."""
        self._known = centers, coverage

    def cover_again(self, centers: np.ndarray) -> Coverage:
        """Do as `cover` does for distinct centers, and use up the coverage that was remembered."""
        if self._known and not np.array_equal(centers, self._known[0]):
            self._known = None
        known, self._known = self._known, None
        return known[1] if known else self.cover(centers)

    def _cover_in_order(self, centers: np.ndarray) -> Coverage:
        """Return a strict coverage, in which each tie goes to the first of its centers."""
        return self.cover(centers, strict=True)

    def packing(
        self, points: np.ndarray, sites: np.ndarray, radius: float, most: int
    ) -> np.ndarray:
        """Return up to `most` of the points, such that no site is within `radius` of two of them.

        Both are masks by row. If fewer come back, then no other point could join them.
        """
        coverage, pickable = self.cover(np.empty(0, np.int64)), Pickable.of_any_group(points.copy())
        pivots = np.empty(0, np.int64)
        while len(pivots) < most:
            count = min(len(pivots) // 2 + 64, most - len(pivots))
            more, gaps = self.traverse(coverage, pickable, len(pivots), count)
            pivots = np.append(pivots, more[gaps > 2 * radius])
            if np.count_nonzero(gaps > 2 * radius) < count:
                break
        return pivots

    @abstractmethod
    def pass_work(self, centers: int) -> float:
        """Estimate the operations that `cover` takes for so many centers that are well spread.

        An operation is about as much work as adding up two numbers of a list.
        """

    @abstractmethod
    def subset(self, positions: np.ndarray) -> "Space":
        """Return the space of the points at these positions, which ascend.

        It can still be searched from any row of `coords`.
        """

    @abstractmethod
    def cover(self, centers: np.ndarray, limit: float = np.inf, strict: bool = False) -> Coverage:
        """Measure how near each point is to these rows.

        A point that is past `limit` from them all counts as at that distance from the first.
        """

    @abstractmethod
    def recover(
        self, coverage: Coverage, centers: np.ndarray, changed: np.ndarray, limit: float
    ) -> None:
        """Bring a coverage up to date, once the centers that `changed` flags have been replaced."""

    @abstractmethod
    def traverse(
        self,
        coverage: Coverage,
        pickable: Pickable,
        first: int,
        count: int,
        enough: Enough | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pick up to `count` more centers, farthest first, and number them from `first`.

        Return them, and how far each was from those before it. A space in which picks are costly
        ends soon after they are `enough`.
        """

    @abstractmethod
    def near(
        self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n_labels: int
    ) -> Iterator[Pairs]:
        """Yield, for each source in turn, the nearest point of each label within its radius.

        `labels` go by position, and a point whose label is negative is passed over.
        """


@jit_inline
def offer(
    pairs: Pairs, entry_of: np.ndarray, begin: int, end: int, label: int, row: int, distance: float
) -> int:
    """Put a point in the list from `begin` to `end`, unless its label has a nearer one there.

    `entry_of` maps a label to just past its latest entry. Returns the list's new end.
    """
    entry = entry_of[uint32(label)] - 1
    if entry < begin:
        entry, end = end, end + 1
        entry_of[uint32(label)], pairs.labels[uint64(entry)] = end, label
    elif pairs.distances[uint64(entry)] <= distance:
        return end
    pairs.rows[uint64(entry)], pairs.distances[uint64(entry)] = row, distance
    return end


@jit_noalloc
def close_list(spec: MetricSpec, pairs: Pairs, number: int, begin: int, end: int) -> None:
    """End a list, and turn its reduced distances into true ones."""
    pairs.ends[number] = end
    for entry in range(begin, end):
        pairs.distances[entry] = from_rdist(spec, pairs.distances[entry])
