"""Search in low dimension, by the leaves of k-d trees.

A search measures the distance to every leaf's box, and opens only those that can matter.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.geometry.distance import (
    NEARLY_ONE,
    SQUARES,
    SUM,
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
from beam_fkc._core.geometry.spaces import (
    Coverage,
    Enough,
    Pairs,
    Pickable,
    Space,
    close_list,
    offer,
)

#: The rows that a node of the tree samples, to choose where it splits.
_SAMPLE = 16

#: A tree takes so many consecutive rows, or so many for each center if that is more. Its rows then
#: stay in the processor's cache while it is built and used, and each center has few boxes to scan.
_TREE_ROWS, _ROWS_PER_CENTER = 1 << 20, 256

#: One call of a kernel is offered at least so many centers or sources, and stops once it has done
#: `WORK_PER_CALL`.
_OFFERED = 4096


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
        least, cost = (_OFFERED, self.coords.shape[1]) if metric.function is None else (1, 1024)
        #: The most centers or sources that one call of compiled code takes.
        self.per_call = max(least, WORK_PER_CALL // max(len(self.rows) * cost, 1))

    @staticmethod
    def of(
        metric: Metric,
        coords: np.ndarray,
        axes: np.ndarray,
        count: int | None = None,
        centers: int = 0,
    ) -> "BucketSpace":
        """Index the first `count` rows, or all, along these axes and for about so many centers.

        A tree's leaves are about as many as the points in one, so that neither measuring the boxes
        nor opening one outweighs the other.
        """
        rows = np.arange(len(coords) if count is None else count)
        trees = max(1, math.ceil(len(rows) / max(_TREE_ROWS, _ROWS_PER_CENTER * centers)))
        size = max(math.isqrt(len(rows) // trees), 32)
        columns, found = np.empty((len(axes), len(rows))), []
        for begin, end in pairwise(len(rows) * tree // trees for tree in range(trees + 1)):
            own = np.empty(end - begin + 1, np.int64)
            leaves = _build_tree(coords, axes, size, rows[begin:end], columns, begin, own)
            found.append(begin + own[:leaves])
        starts = np.concatenate([*found, [len(rows)]])
        low, high = (each.reduceat(columns, starts[:-1], 1) for each in (np.minimum, np.maximum))
        room = np.empty(len(starts) - 1), np.empty(size)
        return BucketSpace(metric, _Buckets(coords, axes, rows, columns, starts, low, high, *room))

    def pass_work(self, centers: int) -> float:
        axes, boxes = len(self._buckets.axes), len(self._buckets.box_dist)
        if not axes:
            return self.metric.pair_work(self.coords.shape[1]) * centers * len(self.rows)
        opened = min(centers, 6 * 1.5 ** min(axes, 40))  # so many times, each bucket
        return (centers * boxes + opened * len(self.rows)) * (0.6 + axes / 6)

    def subset(self, positions: np.ndarray) -> "BucketSpace":
        whole = self._buckets
        part = whole._replace(
            rows=whole.rows[positions],
            columns=whole.columns.take(positions, axis=1),
            starts=positions.searchsorted(whole.starts),
        )
        return BucketSpace(self.metric, part)

    def cover(self, centers: np.ndarray, limit: float = np.inf, strict: bool = False) -> Coverage:
        limits = np.full(len(self.rows), self.metric.to_rdist(limit))
        return self._cover_within(limits, centers, strict)

    def _cover_in_order(self, centers: np.ndarray) -> Coverage:
        if self._known:
            # Each point starts just past its known distance, so few centers have to measure it.
            limits = self._known[1].min_dist * (1 + 1e-6) + 1e-300
            coverage = self._cover_within(limits.copy(), centers, strict=True)
            if (coverage.min_dist < limits).all():
                return coverage
        return super()._cover_in_order(centers)

    def _cover_within(self, min_dist: np.ndarray, centers: np.ndarray, strict: bool) -> Coverage:
        """Do as `cover` does with a reduced limit for each point, which it lowers in place."""
        # Each bucket's ceiling is the largest `min_dist` in it.
        ceiling = np.empty(len(self._buckets.box_dist))
        _largest_in_each(self._buckets.starts, min_dist, ceiling)
        coverage = Coverage(min_dist, np.zeros(len(min_dist), np.int32), ceiling, strict)
        self._add(coverage, centers, np.arange(len(centers)))
        return coverage

    def recover(
        self, coverage: Coverage, centers: np.ndarray, changed: np.ndarray, limit: float
    ) -> None:
        if len(lost := np.flatnonzero(changed[coverage.owner])):
            anew = self.subset(lost).cover(centers, limit)
            coverage.min_dist[lost], coverage.owner[lost] = anew.min_dist, anew.owner
            _largest_in_each(self._buckets.starts, coverage.min_dist, coverage.ceiling)
        numbers = np.flatnonzero(changed)
        self._add(coverage, centers[numbers], numbers)

    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        """Give each point to the first of these centers that is the nearest so far."""
        done, run = 0, self.metric.run
        with Progress("measuring distances", len(centers)) as progress:
            while done < len(centers):
                progress.show(done)
                some = slice(done, done + self.per_call)
                done += run(_add_centers, self._buckets, coverage, centers[some], numbers[some])

    def traverse(
        self,
        coverage: Coverage,
        pickable: Pickable,
        first: int,
        count: int,
        enough: Enough | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        picks, distances, done = np.empty(count, np.int64), np.empty(count), 0
        with Progress("picking centers", count) as progress:
            while done < count:
                out = first + done, picks[done : done + self.per_call], distances[done:]
                more = self.metric.run(_traverse_buckets, self._buckets, coverage, pickable, *out)
                if not more:
                    break
                progress.show(done := done + more)
        return picks[:done], distances[:done]

    def near(
        self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n_labels: int
    ) -> Iterator[Pairs]:
        done = 0
        while done < len(sources):
            some = sources[done : done + self.per_call]
            pairs = Pairs.with_room(len(some), n_labels + min(n_labels, 256) * len(some))
            asked = some, radii[done:], labels, n_labels
            count = self.metric.run(_near_in_buckets, self._buckets, *asked, pairs)
            yield pairs.first(count)
            done += count


@jit_entry
def _build_tree(
    coords: np.ndarray,
    axes: np.ndarray,
    size: int,
    rows: np.ndarray,
    columns: np.ndarray,
    offset: int,
    starts: np.ndarray,
) -> int:
    """Sort `rows` into leaves of at most `size`, write `columns` and `starts`; count the leaves.

    The rows' columns begin at `offset`. It goes depth first, so that the leaves come in order.
    `stops` holds the ends of the open nodes.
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
    for number in range(len(axes)):
        for position in range(len(rows)):
            row = uint64(rows[position])
            columns[number, uint64(offset + position)] = coords[row, uint64(axes[number])]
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
) -> int:
    """Add a center to the coverage, and return the work done.

    A bucket whose box is past its ceiling cannot change.
    """
    _measure_boxes(spec, buckets, row)
    distances, strict = buckets.point_dist, coverage.strict
    only_bounds = strict or len(buckets.axes) < buckets.coords.shape[1]
    trust, measured = NEARLY_ONE if strict else 1.0, len(buckets.box_dist)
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
            measured += size
    return measured * buckets.coords.shape[1]


@jit_entry
def _add_centers(
    spec: MetricSpec,
    buckets: _Buckets,
    coverage: Coverage,
    centers: np.ndarray,
    numbers: np.ndarray,
) -> int:
    """Add as many of the centers as suit one call, and return their number."""
    done = work = 0
    while done < len(centers) and work < WORK_PER_CALL:
        work += _add_center(spec, buckets, coverage, centers[done], numbers[done])
        done += 1
    return done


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
    reach, work = np.empty(len(coverage.ceiling)), 0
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
        if pick < 0 or work > WORK_PER_CALL:
            return number
        picks[number], distances[number] = pick, from_rdist(spec, most) if most < math.inf else most
        pickable.allowed[pick] = False
        pickable.room[pickable.group_index[pick]] -= 1
        work += _add_center(spec, buckets, coverage, pick, first + number)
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
    within, measured = np.empty(len(buckets.point_dist), np.uint32), 0
    for number in range(len(sources)):
        if end + n_labels > len(pairs.rows) or measured * buckets.coords.shape[1] > WORK_PER_CALL:
            return number
        source, limit, begin = sources[number], to_rdist(spec, radii[number]), end
        _measure_boxes(spec, buckets, source)
        for bucket in range(len(buckets.box_dist)):
            if buckets.box_dist[bucket] <= limit:
                start = buckets.starts[bucket]
                size = buckets.starts[bucket + 1] - start
                _measure_points(spec, buckets, source, start, size)
                measured += size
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
                        end = offer(pairs, entry_of, begin, end, labels[at], row, distance)
        close_list(spec, pairs, number, begin, end)
    return len(sources)
