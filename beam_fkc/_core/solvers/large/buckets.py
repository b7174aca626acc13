"""A spatial index for low dimension: the leaves of a k-d tree, each with its bounding box.

A search measures the distance to every box, and opens only those that can matter. The leaves are
about as many as the points in one, so that neither part outweighs the other.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.distance import SQUARES, SUM, MetricSpec, from_rdist, rdist, to_rdist
from beam_fkc._core.jit.decorators import jit_entry, jit_fastmath, jit_inline, jit_noalloc
from beam_fkc._core.metrics import Metric
from beam_fkc._core.solvers.bounds import largest_in
from beam_fkc._core.solvers.large.kd_tree import split_rows
from beam_fkc._core.solvers.large.pairs import Pairs, close_list, offer
from beam_fkc._core.solvers.large.space import WORK_PER_CALL, Coverage, Eligible, Space


class Buckets(NamedTuple):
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
    def __init__(self, metric: Metric, buckets: Buckets) -> None:
        self.metric, self.coords, self.rows = metric, buckets.coords, buckets.rows
        self._buckets = buckets
        # A user's function is measured for every pair, and may be slow.
        cost = len(self.rows) * (self.coords.shape[1] if metric.function is None else 1024)
        self.per_call = max(1, WORK_PER_CALL // max(cost, 1))

    @staticmethod
    def of(metric: Metric, coords: np.ndarray, axes: np.ndarray) -> "BucketSpace":
        size = min(max(int(math.sqrt(len(coords))), 32), 1024)
        rows, columns, starts = split_rows(coords, axes, size)
        low, high = (each.reduceat(columns, starts[:-1], 1) for each in (np.minimum, np.maximum))
        room = np.empty(len(starts) - 1), np.empty(size)
        return BucketSpace(metric, Buckets(coords, axes, rows, columns, starts, low, high, *room))

    def _ceilings(self, min_dist: np.ndarray) -> np.ndarray:
        _largest_in_each(
            self._buckets.starts, min_dist, out := np.empty(len(self._buckets.box_dist))
        )
        return out

    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        self.metric.run(_add_each, self._buckets, coverage, centers, numbers)

    def subset(self, positions: np.ndarray) -> "BucketSpace":
        whole = self._buckets
        part = whole._replace(
            rows=whole.rows[positions],
            columns=whole.columns.take(positions, axis=1),
            starts=positions.searchsorted(whole.starts),
        )
        return BucketSpace(self.metric, part)

    def _pick(
        self, coverage: Coverage, eligible: Eligible, first: int, picks: np.ndarray, at: np.ndarray
    ) -> int:
        picks = picks[: self.per_call]
        return int(self.metric.run(_traverse, self._buckets, coverage, eligible, first, picks, at))

    def _near(self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n: int) -> Pairs:
        sources = sources[: self.per_call]
        pairs = Pairs.with_room(len(sources), n + min(n, 256) * len(sources))
        return pairs.first(self.metric.run(_near, self._buckets, sources, radii, labels, n, pairs))


@jit_fastmath
def _accumulate(kind: int, total: float, difference: float) -> float:
    if kind == SQUARES:
        return total + difference * difference
    return total + abs(difference) if kind == SUM else max(total, abs(difference))


@jit_inline
def _measure_boxes(spec: MetricSpec, buckets: Buckets, row: int) -> None:
    """Leave in `box_dist` a reduced distance from `row` that no point of each box is under."""
    out, kind = buckets.box_dist, spec.kind
    for bucket in range(len(out)):
        out[bucket] = 0.0
    for axis in range(len(buckets.axes)):
        own, low, high = (
            buckets.coords[row, buckets.axes[axis]],
            buckets.low[axis],
            buckets.high[axis],
        )
        for bucket in range(len(out)):
            outside = max(low[bucket] - own, own - high[bucket], 0.0)
            out[bucket] = _accumulate(kind, out[bucket], outside)


@jit_inline
def _measure_points(spec: MetricSpec, buckets: Buckets, row: int, start: int, size: int) -> None:
    """Leave in `point_dist` the reduced distances from `row`, along the indexed axes."""
    out, kind = buckets.point_dist, spec.kind
    for point in range(size):
        out[point] = 0.0
    for axis in range(len(buckets.axes)):
        own, column = buckets.coords[row, buckets.axes[axis]], buckets.columns[axis]
        for point in range(size):
            out[point] = _accumulate(kind, out[point], column[uint64(start + point)] - own)


@jit_fastmath
def _lower(coverage: Coverage, distances: np.ndarray, start: int, size: int, number: int) -> float:
    """Give a bucket's points to center `number` where it is nearer. Returns the new ceiling."""
    min_dist, owner = coverage.min_dist, coverage.owner
    for point in range(size):
        at = uint64(start + point)
        owner[at] = number if distances[point] < min_dist[at] else owner[at]
        min_dist[at] = min(min_dist[at], distances[point])
    return largest_in(min_dist, start, start + size)


@jit_noalloc
def _add(spec: MetricSpec, buckets: Buckets, coverage: Coverage, row: int, number: int) -> None:
    _measure_boxes(spec, buckets, row)
    distances, projected = buckets.point_dist, len(buckets.axes) < buckets.coords.shape[1]
    for bucket in range(len(buckets.box_dist)):
        if buckets.box_dist[bucket] < coverage.ceiling[bucket]:
            start = buckets.starts[bucket]
            size = buckets.starts[bucket + 1] - start
            _measure_points(spec, buckets, row, start, size)
            for point in range(size if projected else 0):
                if distances[point] < coverage.min_dist[uint64(start + point)]:
                    other = buckets.rows[uint64(start + point)]
                    distances[point] = rdist(spec, buckets.coords, row, other)
            coverage.ceiling[bucket] = _lower(coverage, distances, start, size, number)


@jit_entry
def _add_each(
    spec: MetricSpec, buckets: Buckets, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray
) -> None:
    for center in range(len(centers)):
        _add(spec, buckets, coverage, centers[center], numbers[center])


@jit_entry
def _largest_in_each(starts: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for bucket in range(len(out)):
        out[bucket] = largest_in(values, starts[bucket], starts[bucket + 1])


@jit_inline
def _farthest_in(
    buckets: Buckets, min_dist: np.ndarray, eligible: Eligible, bucket: int
) -> tuple[int, float]:
    """The farthest eligible row of a bucket, and its distance; or -1 for both."""
    best, most = int64(-1), -1.0
    for position in range(buckets.starts[bucket], buckets.starts[bucket + 1]):
        if min_dist[uint64(position)] > most:
            row = uint64(buckets.rows[uint64(position)])
            if eligible.allowed[row] and eligible.room[uint32(eligible.group_index[row])]:
                best, most = int64(row), min_dist[uint64(position)]
    return best, most


@jit_entry
def _traverse(
    spec: MetricSpec,
    buckets: Buckets,
    coverage: Coverage,
    eligible: Eligible,
    first: int,
    picks: np.ndarray,
    distances: np.ndarray,
) -> int:
    # No eligible point of a bucket is farther than its `reach`, which is lowered only as needed.
    reach = np.empty(len(coverage.ceiling))
    for bucket in range(len(reach)):
        reach[bucket] = math.inf
    for number in range(len(picks)):
        top = int64(0)
        for bucket in range(len(reach)):
            reach[bucket] = min(reach[bucket], coverage.ceiling[bucket])
        for bucket in range(len(reach)):
            top = bucket if reach[bucket] > reach[top] else top
        pick, most = _farthest_in(buckets, coverage.min_dist, eligible, top)
        reach[top] = most
        for bucket in range(len(reach)):
            if reach[bucket] > most:
                row, reach[bucket] = _farthest_in(buckets, coverage.min_dist, eligible, bucket)
                if reach[bucket] > most:
                    pick, most = row, reach[bucket]
        if pick < 0:
            return number
        picks[number], distances[number] = pick, from_rdist(spec, most) if most < math.inf else most
        eligible.allowed[pick] = False
        eligible.room[eligible.group_index[pick]] -= 1
        _add(spec, buckets, coverage, pick, first + number)
    return len(picks)


@jit_entry
def _near(
    spec: MetricSpec,
    buckets: Buckets,
    sources: np.ndarray,
    radii: np.ndarray,
    labels: np.ndarray,
    n_labels: int,
    pairs: Pairs,
) -> int:
    """Write the lists for as many of the sources as there is room for, and return their number."""
    projected, entry_of, end = (
        len(buckets.axes) < buckets.coords.shape[1],
        np.zeros(n_labels, np.int64),
        int64(0),
    )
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
                count = uint64(0)  # With no branch, which would be mispredicted.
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
