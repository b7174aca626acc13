"""Search in high dimension, where a tree skips nothing, by float32 matrix products.

The products only rule pairs out. The exact distance decides among the rest, so no answer depends
on the BLAS library.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from numba import float32, int64, uint32

from beam_fkc._core.geometry.distance import (
    MetricSpec,
    from_rdist,
    is_nearer,
    rdist,
    to_rdist,
)
from beam_fkc._core.geometry.jit import jit_entry, jit_fastmath
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.spaces import Coverage, Pairs, Pickable, Space, close_list, offer

#: The rows that are sampled to estimate the points' middle and extent.
_EXTENT_SAMPLE = 256

#: The most products that are held at once, and the most centers or sources among them.
_PRODUCTS, _WIDTH = 1 << 20, 256

#: So many products stay in the processor's cache between the matrix product and their use.
_CACHED = 1 << 15

#: A traversal goes on among so many of the farthest rows, before it looks at all of them again.
_SHORTLIST = 512


class Float32Rows(NamedTuple):
    """Holds rows as float32, for matrix products whose error is bounded.

    The rows are moved near the origin and scaled, so that float32 loses little of their
    differences. With `p = rows[i] @ rows[j]` summed in float32 in any order, the squared distance
    of the original rows, times `scale ** 2`, is from `low[i] + low[j] - 2p` to `high[i] + high[j] -
    2p`. That holds if those sums are done in float32 too.
    """

    rows: np.ndarray  #: float32
    low: np.ndarray  #: float32: each row's squared length, less its share of the error
    high: np.ndarray  #: float32: the same, plus that share
    scale: float

    @staticmethod
    def of(coords: np.ndarray) -> "Float32Rows":
        """Narrow these coordinates to float32."""
        sample = coords[:: len(coords) // _EXTENT_SAMPLE + 1]
        origin = sample.mean(axis=0)
        rows, squares = np.empty(coords.shape, np.float32), np.empty(len(coords))
        extent = max(float(np.abs(sample - origin).max()), 1e-150)
        if not _narrow(coords, origin, 1 / extent, rows, squares) < 1e30:  # The sample misled.
            extent = float(np.abs(coords - origin).max())
            _narrow(coords, origin, 1 / extent, rows, squares)
        # This allows for rounding the rows, their product and the sums, and for what underflows.
        error = squares * ((coords.shape[1] + 16) * 2.0**-23) + 1e-30
        low, high = (squares - error).astype(np.float32), (squares + error).astype(np.float32)
        return Float32Rows(rows, low, high, 1 / extent)

    def take(self, which: np.ndarray | slice) -> "Float32Rows":
        """Return some of the rows, at the same scale."""
        return Float32Rows(self.rows[which], self.low[which], self.high[which], self.scale)


@jit_entry
def _narrow(
    coords: np.ndarray, origin: np.ndarray, scale: float, rows: np.ndarray, squares: np.ndarray
) -> float:
    """Write the rows and their squared lengths, and return the largest of those."""
    largest = 0.0
    for row in range(len(coords)):
        for axis in range(coords.shape[1]):
            rows[row, axis] = (coords[row, axis] - origin[axis]) * scale
        squares[row] = _squared_length(rows[row])
        largest = max(largest, squares[row])
    return largest


@jit_fastmath
def _squared_length(vector: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(vector)):
        total += np.float64(vector[axis]) * np.float64(vector[axis])
    return total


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
                    end = offer(pairs, entry_of, begin, end, labels[point], rows[point], distance)
        close_list(spec, pairs, number, begin, end)
