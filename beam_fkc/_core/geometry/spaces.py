"""Search among many points: for their nearest centers, the farthest point, and those in a range.

A `Space` offers those searches, in memory that is linear in the points. There are two kinds:

- `BucketSpace` serves low dimension. It keeps the points in the leaves of a k-d tree, measures the
  distance to every leaf's box, and opens only those that can matter.
- `ProductSpace` serves high dimension, where a tree skips nothing. Float32 matrix products rule
  pairs out, and the exact distance decides among the rest.

A *row* is a point's index in `coords`. Its *position* is its index in one space, which may hold
only some of the rows, in an order of its own.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import float32, int64, uint32, uint64

from beam_fkc._core.geometry.distance import (
    NEARLY_ONE,
    SQUARES,
    SUM,
    Float32Rows,
    MetricSpec,
    from_rdist,
    is_nearer,
    largest_in,
    rdist,
    to_rdist,
)
from beam_fkc._core.geometry.jit import jit_entry, jit_fastmath, jit_inline, jit_noalloc
from beam_fkc._core.geometry.long_calls import WORK_PER_CALL, Progress
from beam_fkc._core.geometry.metrics import Metric

#: Matrix products beat a k-d tree from so many axes up.
MANY_AXES = 24

#: The rows that a node of the tree samples, to choose where it splits.
_SAMPLE = 16

#: The most products that are held at once, and the most centers or sources among them.
_PRODUCTS, _WIDTH = 1 << 20, 256

#: So many products stay in the processor's cache between the matrix product and their use.
_CACHED = 1 << 15

#: A traversal goes on among so many of the farthest rows, before it looks at all of them again.
_SHORTLIST = 512


class Coverage(NamedTuple):
    """Says how near the point at each position is to a growing set of centers."""

    min_dist: np.ndarray  #: reduced; never over the limit that it started with
    owner: np.ndarray  #: int32: the number of the nearest center
    ceiling: np.ndarray  #: for the index: the largest `min_dist` in each of its parts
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


class Space(ABC):
    """Searches among some rows of `coords`. Every distance that it gives is exact."""

    metric: Metric
    coords: np.ndarray
    rows: np.ndarray  #: int64 position -> row
    per_call: int  #: how many centers or sources one call of compiled code takes
    _known: tuple[np.ndarray, Coverage] | None = None

    def nearest(self, centers: np.ndarray, strict: bool = False) -> np.ndarray:
        """Return by row, as int32, the index in `centers` of the first that is nearest to it.

        The space must hold the first rows of `coords`, as any but a `subset` does. Unless it is
        `strict`, centers whose distances differ only by rounding may be ordered either way.
        """
        if self._known and not strict and np.array_equal(centers, self._known[0]):
            coverage = self._known[1]
        else:
            coverage = self.cover(centers, strict=strict)
        owner = np.empty(len(self.rows), np.int32)
        owner[self.rows] = coverage.owner
        return owner

    def remember(self, centers: np.ndarray, coverage: Coverage) -> None:
        """Keep a finished coverage, so that `nearest` need not measure these centers again."""
        self._known = centers, coverage

    @abstractmethod
    def subset(self, positions: np.ndarray) -> "Space":
        """Return the space of the points at these positions, which ascend.

        It can still be searched from any row of `coords`.
        """

    @abstractmethod
    def _ceilings(self, min_dist: np.ndarray) -> np.ndarray:
        """Return the `Coverage.ceiling` that goes with these distances."""

    @abstractmethod
    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        """Give each point to the first of up to `per_call` centers that is the nearest so far."""

    @abstractmethod
    def _pick(
        self, coverage: Coverage, pickable: Pickable, first: int, picks: np.ndarray, at: np.ndarray
    ) -> int:
        """Write the next picks, numbered from `first`, and their distances; return how many.

        That is 0 only if no row is left to pick.
        """

    @abstractmethod
    def _near(self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n: int) -> Pairs:
        """Do the work of `near` for the first source, and for as many more as suit one call."""

    def cover(self, centers: np.ndarray, limit: float = np.inf, strict: bool = False) -> Coverage:
        """Measure how near each point is to these rows.

        A point that is past `limit` from them all counts as at that distance from the first.
        """
        min_dist = np.full(len(self.rows), self.metric.to_rdist(limit))
        owner = np.zeros(len(min_dist), np.int32)
        coverage = Coverage(min_dist, owner, self._ceilings(min_dist), strict)
        self._add_all(coverage, centers, np.arange(len(centers)))
        return coverage

    def recover(
        self, coverage: Coverage, centers: np.ndarray, changed: np.ndarray, limit: float
    ) -> None:
        """Bring a coverage up to date, once the centers that `changed` flags have been replaced."""
        if len(lost := np.flatnonzero(changed.take(coverage.owner))):
            anew = self.subset(lost).cover(centers, limit)
            coverage.min_dist[lost], coverage.owner[lost] = anew.min_dist, anew.owner
            coverage.ceiling[:] = self._ceilings(coverage.min_dist)
        numbers = np.flatnonzero(changed)
        self._add_all(coverage, centers[numbers], numbers)

    def _add_all(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        with Progress("measuring distances", len(centers)) as progress:
            for first in range(0, len(centers), self.per_call):
                progress.show(first)
                some = slice(first, first + self.per_call)
                self._add(coverage, centers[some], numbers[some])

    def traverse(
        self, coverage: Coverage, pickable: Pickable, first: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pick up to `count` more centers, farthest first, and number them from `first`.

        Return them, and how far each was from those before it.
        """
        picks, distances, done = np.empty(count, np.int64), np.empty(count), 0
        with Progress("picking centers", count) as progress:
            while done < count and (
                more := self._pick(coverage, pickable, first + done, picks[done:], distances[done:])
            ):
                done += more
                progress.show(done)
        return picks[:done], distances[:done]

    def near(
        self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n_labels: int
    ) -> Iterator[Pairs]:
        """Yield, for each source in turn, the nearest point of each label within its radius.

        `labels` go by position, and a point whose label is negative is passed over.
        """
        done = 0
        while done < len(sources):
            yield (pairs := self._near(sources[done:], radii[done:], labels, n_labels))
            done += len(pairs.ends)


class _Buckets(NamedTuple):
    """Holds the leaves of a k-d tree, each with its bounding box."""

    coords: np.ndarray
    axes: np.ndarray  #: those of `coords` that are indexed; fewer than all give lower bounds
    rows: np.ndarray  #: position -> row
    columns: np.ndarray  #: [axis, position]
    starts: np.ndarray  #: bucket -> its first position; one more ends all
    low: np.ndarray  #: [axis, bucket] -> its box's corner
    high: np.ndarray
    box_dist: np.ndarray  #: room for a distance to each box
    point_dist: np.ndarray  #: room for a distance to each point of a bucket


class BucketSpace(Space):
    """Searches in low dimension, by the leaves of a k-d tree."""

    def __init__(self, metric: Metric, buckets: _Buckets) -> None:
        self.metric, self.coords, self.rows = metric, buckets.coords, buckets.rows
        self._buckets = buckets
        # A user's function is measured for every pair, and may be slow.
        cost = len(self.rows) * (self.coords.shape[1] if metric.function is None else 1024)
        self.per_call = max(1, WORK_PER_CALL // max(cost, 1))

    @staticmethod
    def of(
        metric: Metric, coords: np.ndarray, axes: np.ndarray, count: int | None = None
    ) -> "BucketSpace":
        """Index the first `count` rows along these axes, or all the rows.

        The leaves are about as many as the points in one, so that neither measuring the boxes nor
        opening one outweighs the other.
        """
        own = coords[:count]
        size = min(max(int(math.sqrt(len(own))), 32), 1024)
        rows, starts = np.arange(len(own)), np.empty(len(own) + 1, np.int64)
        columns = np.empty((len(axes), len(own)))
        leaves = _build_tree(own, axes, size, rows, columns, starts)
        starts = starts[: leaves + 1].copy()
        low, high = (each.reduceat(columns, starts[:-1], 1) for each in (np.minimum, np.maximum))
        room = np.empty(len(starts) - 1), np.empty(size)
        return BucketSpace(metric, _Buckets(coords, axes, rows, columns, starts, low, high, *room))

    def _ceilings(self, min_dist: np.ndarray) -> np.ndarray:
        ceilings = np.empty(len(self._buckets.box_dist))
        _largest_in_each(self._buckets.starts, min_dist, ceilings)
        return ceilings

    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        self.metric.run(_add_centers, self._buckets, coverage, centers, numbers)

    def subset(self, positions: np.ndarray) -> "BucketSpace":
        whole = self._buckets
        part = whole._replace(
            rows=whole.rows[positions],
            columns=whole.columns.take(positions, axis=1),
            starts=positions.searchsorted(whole.starts),
        )
        return BucketSpace(self.metric, part)

    def _pick(
        self, coverage: Coverage, pickable: Pickable, first: int, picks: np.ndarray, at: np.ndarray
    ) -> int:
        picks = picks[: self.per_call]
        return int(
            self.metric.run(_traverse_buckets, self._buckets, coverage, pickable, first, picks, at)
        )

    def _near(self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n: int) -> Pairs:
        sources = sources[: self.per_call]
        pairs = Pairs.with_room(len(sources), n + min(n, 256) * len(sources))
        return pairs.first(
            self.metric.run(_near_in_buckets, self._buckets, sources, radii, labels, n, pairs)
        )


@jit_entry
def _build_tree(
    coords: np.ndarray,
    axes: np.ndarray,
    size: int,
    rows: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
) -> int:
    """Sort `rows` into leaves of at most `size`, write `columns` and `starts`; count the leaves.

    It goes depth first, so that the leaves come in order. `stops` holds the ends of the open nodes.
    """
    scratch, stops = np.empty(len(rows), np.int64), np.empty(len(rows) + 1, np.int64)
    start, depth, leaves = int64(0), 0, 0
    stops[0] = len(rows)
    while depth >= 0:
        node = rows[start : stops[depth]]
        if len(node) <= size:
            starts[leaves], start = start, stops[depth]
            leaves, depth = leaves + 1, depth - 1
            continue
        axis, middle = _widest(coords, axes, node)
        under = _partition(coords, axis, middle, node, scratch) if axis >= 0 else 0
        depth += 1
        stops[depth] = start + (under if 0 < under < len(node) else len(node) // 2)
    starts[leaves] = len(rows)
    for number in range(len(axes)):
        for position in range(len(rows)):
            columns[number, position] = coords[uint64(rows[position]), uint64(axes[number])]
    return leaves


@jit_noalloc
def _widest(coords: np.ndarray, axes: np.ndarray, rows: np.ndarray) -> tuple[int, float]:
    """Return the axis on which a sample of the rows varies most, or -1; and its mean there."""
    stride, best, middle, most = len(rows) // _SAMPLE, int64(-1), 0.0, 0.0
    for axis in axes:
        mean = spread = 0.0
        for number in range(_SAMPLE):
            mean += coords[rows[number * stride], axis] / _SAMPLE
        for number in range(_SAMPLE):
            spread += abs(coords[rows[number * stride], axis] - mean)
        if spread > most:
            best, middle, most = axis, mean, spread
    return best, middle


@jit_noalloc
def _partition(
    coords: np.ndarray, axis: int, middle: float, rows: np.ndarray, scratch: np.ndarray
) -> int:
    """Move the rows under `middle` to the front, each side in its order, and count them."""
    under = over = uint64(0)
    for number in range(len(rows)):
        row = rows[number]
        rows[under] = scratch[over] = row  # With no branch, which would be mispredicted.
        is_under = uint64(coords[uint64(row), uint64(axis)] < middle)
        under, over = under + is_under, over + uint64(1) - is_under
    for moved in range(over):
        rows[under + moved] = scratch[moved]
    return int64(under)


@jit_fastmath
def _accumulate(kind: int, total: float, difference: float) -> float:
    """Add the difference along one axis to a reduced distance."""
    if kind == SQUARES:
        return total + difference * difference
    return total + abs(difference) if kind == SUM else max(total, abs(difference))


@jit_inline
def _measure_boxes(spec: MetricSpec, buckets: _Buckets, row: int) -> None:
    """Leave in `box_dist` a reduced distance from `row` that no point of each box is under."""
    out, kind = buckets.box_dist, spec.kind
    for bucket in range(len(out)):
        out[bucket] = 0.0
    for axis in range(len(buckets.axes)):
        own = buckets.coords[row, buckets.axes[axis]]
        low, high = buckets.low[axis], buckets.high[axis]
        for bucket in range(len(out)):
            outside = max(low[bucket] - own, own - high[bucket], 0.0)
            out[bucket] = _accumulate(kind, out[bucket], outside)


@jit_inline
def _measure_points(spec: MetricSpec, buckets: _Buckets, row: int, start: int, size: int) -> None:
    """Leave in `point_dist` the reduced distances from `row`, along the indexed axes."""
    out, kind = buckets.point_dist, spec.kind
    for point in range(size):
        out[point] = 0.0
    for axis in range(len(buckets.axes)):
        own, column = buckets.coords[row, buckets.axes[axis]], buckets.columns[axis]
        for point in range(size):
            out[point] = _accumulate(kind, out[point], column[uint64(start + point)] - own)


@jit_fastmath
def _lower_bucket(
    coverage: Coverage, distances: np.ndarray, start: int, size: int, number: int
) -> float:
    """Give a bucket's points to center `number` where it is nearer; return the new ceiling."""
    min_dist, owner = coverage.min_dist, coverage.owner
    for point in range(size):
        at = uint64(start + point)
        owner[at] = number if distances[point] < min_dist[at] else owner[at]
        min_dist[at] = min(min_dist[at], distances[point])
    return largest_in(min_dist, start, start + size)


@jit_noalloc
def _add_center(
    spec: MetricSpec, buckets: _Buckets, coverage: Coverage, row: int, number: int
) -> None:
    """Add a center to the coverage. A bucket whose box is past its ceiling cannot change."""
    _measure_boxes(spec, buckets, row)
    distances, strict = buckets.point_dist, coverage.strict
    only_bounds = strict or len(buckets.axes) < buckets.coords.shape[1]
    trust = NEARLY_ONE if strict else 1.0
    for bucket in range(len(buckets.box_dist)):
        if buckets.box_dist[bucket] * trust < coverage.ceiling[bucket]:
            start = buckets.starts[bucket]
            size = buckets.starts[bucket + 1] - start
            _measure_points(spec, buckets, row, start, size)
            for point in range(size if only_bounds else 0):
                least = coverage.min_dist[uint64(start + point)]
                if distances[point] * trust < least:
                    exact = rdist(spec, buckets.coords, row, buckets.rows[uint64(start + point)])
                    ties = strict and not is_nearer(spec, exact, least)
                    distances[point] = least if ties else exact
            coverage.ceiling[bucket] = _lower_bucket(coverage, distances, start, size, number)


@jit_entry
def _add_centers(
    spec: MetricSpec,
    buckets: _Buckets,
    coverage: Coverage,
    centers: np.ndarray,
    numbers: np.ndarray,
) -> None:
    for center in range(len(centers)):
        _add_center(spec, buckets, coverage, centers[center], numbers[center])


@jit_entry
def _largest_in_each(starts: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for bucket in range(len(out)):
        out[bucket] = largest_in(values, starts[bucket], starts[bucket + 1])


@jit_inline
def _farthest_in(
    buckets: _Buckets, min_dist: np.ndarray, pickable: Pickable, bucket: int
) -> tuple[int, float]:
    """Return a bucket's farthest row that may be picked, and its distance; or -1 for both."""
    best, most = int64(-1), -1.0
    for position in range(buckets.starts[bucket], buckets.starts[bucket + 1]):
        if min_dist[uint64(position)] > most:
            row = uint64(buckets.rows[uint64(position)])
            if pickable.allowed[row] and pickable.room[uint32(pickable.group_index[row])]:
                best, most = int64(row), min_dist[uint64(position)]
    return best, most


@jit_entry
def _traverse_buckets(
    spec: MetricSpec,
    buckets: _Buckets,
    coverage: Coverage,
    pickable: Pickable,
    first: int,
    picks: np.ndarray,
    distances: np.ndarray,
) -> int:
    """Pick the farthest row again and again. Write the picks and their distances; count them."""
    # No row that may be picked is farther than its bucket's `reach`, which is lowered as needed.
    reach = np.empty(len(coverage.ceiling))
    for bucket in range(len(reach)):
        reach[bucket] = math.inf
    for number in range(len(picks)):
        top = int64(0)
        for bucket in range(len(reach)):
            reach[bucket] = min(reach[bucket], coverage.ceiling[bucket])
        for bucket in range(len(reach)):
            top = bucket if reach[bucket] > reach[top] else top
        pick, most = _farthest_in(buckets, coverage.min_dist, pickable, top)
        reach[top] = most
        for bucket in range(len(reach)):
            if reach[bucket] > most:
                row, reach[bucket] = _farthest_in(buckets, coverage.min_dist, pickable, bucket)
                if reach[bucket] > most:
                    pick, most = row, reach[bucket]
        if pick < 0:
            return number
        picks[number], distances[number] = pick, from_rdist(spec, most) if most < math.inf else most
        pickable.allowed[pick] = False
        pickable.room[pickable.group_index[pick]] -= 1
        _add_center(spec, buckets, coverage, pick, first + number)
    return len(picks)


@jit_entry
def _near_in_buckets(
    spec: MetricSpec,
    buckets: _Buckets,
    sources: np.ndarray,
    radii: np.ndarray,
    labels: np.ndarray,
    n_labels: int,
    pairs: Pairs,
) -> int:
    """Write the lists for as many of the sources as there is room for, and return their number."""
    projected = len(buckets.axes) < buckets.coords.shape[1]
    entry_of, end = np.zeros(n_labels, np.int64), int64(0)
    within = np.empty(len(buckets.point_dist), np.uint32)
    for number in range(len(sources)):
        if end + n_labels > len(pairs.rows):
            return number
        source, limit, begin = sources[number], to_rdist(spec, radii[number]), end
        _measure_boxes(spec, buckets, source)
        for bucket in range(len(buckets.box_dist)):
            if buckets.box_dist[bucket] <= limit:
                start = buckets.starts[bucket]
                size = buckets.starts[bucket + 1] - start
                _measure_points(spec, buckets, source, start, size)
                count = uint64(0)  # The loop has no branch, which would be mispredicted.
                for point in range(size):
                    within[count] = point
                    count += uint64(buckets.point_dist[point] <= limit)
                for found in range(count):
                    distance, at = buckets.point_dist[within[found]], uint64(start + within[found])
                    if projected:
                        distance = rdist(spec, buckets.coords, source, buckets.rows[at])
                    if distance <= limit and labels[at] >= 0:
                        row = buckets.rows[at]
                        end = _offer(pairs, entry_of, begin, end, labels[at], row, distance)
        _close_list(spec, pairs, number, begin, end)
    return len(sources)


class ProductSpace(Space):
    """Searches in high dimension, by matrix products. It holds the first `count` rows, or all."""

    per_call = _WIDTH

    def __init__(self, metric: Metric, coords: np.ndarray, count: int | None = None) -> None:
        self.metric, self.coords, self.rows = metric, coords, np.arange(len(coords))[:count]
        self._all = Float32Rows.of(coords)
        self._own = self._all.take(slice(count))

    def subset(self, positions: np.ndarray) -> "ProductSpace":
        part = copy.copy(self)
        part.rows, part._own = self.rows[positions], self._own.take(positions)
        return part

    def _ceilings(self, min_dist: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        some, step = self._all.take(centers), max(_CACHED // max(len(centers), 16), 512)
        for start in range(0, len(self.rows), step):
            part = slice(start, start + step)
            own = self._own.take(part)
            covered = Coverage(coverage.min_dist[part], coverage.owner[part], *coverage[2:])
            points = self.rows[part], own, centers, some, own.rows @ some.rows.T
            self.metric.run(_lower_by_products, self.coords, *points, covered, numbers)

    def _pick(
        self, coverage: Coverage, pickable: Pickable, first: int, picks: np.ndarray, at: np.ndarray
    ) -> int:
        """Traverse a shortlist of the farthest rows, and then measure all rows by one product.

        The picks are those of a plain traversal, since no other row is farther than `threshold`.
        """
        may = pickable.allowed & (pickable.room > 0).take(pickable.group_index)
        priority = np.where(may, coverage.min_dist, -1.0)
        rank = max(len(priority) - _SHORTLIST, 0)
        threshold = max(float(np.partition(priority, rank)[rank]), 0.0)
        tied = np.flatnonzero(priority == threshold)[:_SHORTLIST]
        rows = np.concatenate([np.flatnonzero(priority > threshold), tied])
        shortlist = rows, priority[rows], threshold
        count = self.metric.run(
            _traverse_shortlist, self.coords, *shortlist, pickable, picks[:_WIDTH], at
        )
        if count:
            self._add(coverage, picks[:count], np.arange(first, first + count))
        return int(count)

    def _near(self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n: int) -> Pairs:
        sources = sources[: min(max(_PRODUCTS // len(self.rows), 16), _WIDTH)]
        some = self._all.take(sources)
        pairs = Pairs.with_room(len(sources), n * len(sources))
        points = sources, some, self.rows, self._own, some.rows @ self._own.rows.T
        self.metric.run(_near_by_products, self.coords, *points, radii, labels, n, pairs)
        return pairs.first(len(sources))


@jit_fastmath
def _least_bounds(products: np.ndarray, ends: np.ndarray) -> float:
    """Return the least of `ends - 2 * products`."""
    least = float32(3e38)
    for column in range(len(products)):
        least = min(least, ends[column] - float32(2) * products[column])
    return least


@jit_entry
def _lower_by_products(
    spec: MetricSpec,
    coords: np.ndarray,
    rows: np.ndarray,
    narrow: Float32Rows,
    centers: np.ndarray,
    narrow_centers: Float32Rows,
    products: np.ndarray,
    coverage: Coverage,
    numbers: np.ndarray,
) -> None:
    """Give each row to the nearest of the centers, if that is nearer."""
    unit = narrow.scale * narrow.scale
    for point in range(len(rows)):
        most = narrow.high[point] + _least_bounds(products[point], narrow_centers.high)
        most = min(most, coverage.min_dist[point] * unit * (1 + 1e-9))
        for center in range(len(centers)):
            if narrow.low[point] + narrow_centers.low[center] - 2 * products[point, center] <= most:
                distance = rdist(spec, coords, rows[point], centers[center])
                least = coverage.min_dist[point]
                if is_nearer(spec, distance, least) if coverage.strict else distance < least:
                    coverage.min_dist[point], coverage.owner[point] = distance, numbers[center]


@jit_entry
def _traverse_shortlist(
    spec: MetricSpec,
    coords: np.ndarray,
    rows: np.ndarray,
    min_dist: np.ndarray,
    threshold: float,
    pickable: Pickable,
    picks: np.ndarray,
    distances: np.ndarray,
) -> int:
    """Pick the farthest of `rows` again and again, while it is at `threshold` or past."""
    for number in range(len(picks)):
        best, most = -1, -1.0
        for point in range(len(rows)):
            if min_dist[point] > most and pickable.room[uint32(pickable.group_index[rows[point]])]:
                best, most = point, min_dist[point]
        if most < threshold:
            return number
        picks[number] = pick = rows[best]
        distances[number] = from_rdist(spec, most) if most < math.inf else most
        pickable.allowed[pick], min_dist[best] = False, -1.0
        pickable.room[pickable.group_index[pick]] -= 1
        for point in range(len(rows)):
            if min_dist[point] >= threshold:
                min_dist[point] = min(min_dist[point], rdist(spec, coords, rows[point], pick))
    return len(picks)


@jit_entry
def _near_by_products(
    spec: MetricSpec,
    coords: np.ndarray,
    sources: np.ndarray,
    narrow_sources: Float32Rows,
    rows: np.ndarray,
    narrow: Float32Rows,
    products: np.ndarray,
    radii: np.ndarray,
    labels: np.ndarray,
    n_labels: int,
    pairs: Pairs,
) -> None:
    """Write a list for each source. A pair is measured only if its product leaves it a chance."""
    unit = narrow.scale * narrow.scale * (1 + 1e-9)
    entry_of, end = np.zeros(n_labels, np.int64), int64(0)
    for number in range(len(sources)):
        limit, begin = to_rdist(spec, radii[number]), end
        for point in range(len(rows)):
            least = narrow_sources.low[number] + narrow.low[point] - 2 * products[number, point]
            if least <= limit * unit and labels[point] >= 0:
                entry = entry_of[labels[point]] - 1
                if entry >= begin and least > pairs.distances[entry] * unit:
                    continue
                distance = rdist(spec, coords, sources[number], rows[point])
                if distance <= limit:
                    end = _offer(pairs, entry_of, begin, end, labels[point], rows[point], distance)
        _close_list(spec, pairs, number, begin, end)


@jit_inline
def _offer(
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
def _close_list(spec: MetricSpec, pairs: Pairs, number: int, begin: int, end: int) -> None:
    """End a list, and turn its reduced distances into true ones."""
    pairs.ends[number] = end
    for entry in range(begin, end):
        pairs.distances[entry] = from_rdist(spec, pairs.distances[entry])
