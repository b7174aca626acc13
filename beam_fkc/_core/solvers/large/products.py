"""Searches in high dimension, where an index skips nothing and matrix products are fast.

Float32 products rule pairs out, and the exact distance decides among the rest.
"""

import copy
import math

import numpy as np
from numba import float32, int64, uint32

from beam_fkc._core.distance import MetricSpec, from_rdist, rdist, to_rdist
from beam_fkc._core.jit.decorators import jit_entry, jit_fastmath
from beam_fkc._core.metrics import Metric
from beam_fkc._core.products import Float32Rows
from beam_fkc._core.solvers.large.pairs import Pairs, close_list, offer
from beam_fkc._core.solvers.large.space import Coverage, Eligible, Space

#: Products that are held at once, and the most centers or sources among them.
_PRODUCTS, _WIDTH = 1 << 20, 256

#: So many stay in the processor's cache between the matrix product and their use.
_CACHED = 1 << 15

#: A traversal goes on among so many of the farthest rows, before it looks at all of them again.
_SHORTLIST = 512


class ProductSpace(Space):
    per_call = _WIDTH

    def __init__(self, metric: Metric, coords: np.ndarray) -> None:
        self.metric, self.coords, self.rows = metric, coords, np.arange(len(coords))
        self._all = self._own = Float32Rows.of(coords)

    def subset(self, positions: np.ndarray) -> "ProductSpace":
        part = copy.copy(self)
        part.rows, part._own = self.rows[positions], _taken(self._own, positions)
        return part

    def _ceilings(self, min_dist: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        some, step = _taken(self._all, centers), max(_CACHED // max(len(centers), 16), 512)
        for start in range(0, len(self.rows), step):
            part = slice(start, start + step)
            own = _taken(self._own, part)
            covered = Coverage(coverage.min_dist[part], coverage.owner[part], coverage.ceiling)
            points = self.rows[part], own, centers, some, own.rows @ some.rows.T
            self.metric.run(_lower, self.coords, *points, covered, numbers)

    def _pick(
        self, coverage: Coverage, eligible: Eligible, first: int, picks: np.ndarray, at: np.ndarray
    ) -> int:
        """The picks are those of a plain traversal: no other row is farther than `threshold`."""
        may = eligible.allowed & (eligible.room > 0).take(eligible.group_index)
        priority = np.where(may, coverage.min_dist, -1.0)
        rank = max(len(priority) - _SHORTLIST, 0)
        threshold = max(float(np.partition(priority, rank)[rank]), 0.0)
        tied = np.flatnonzero(priority == threshold)[:_SHORTLIST]
        rows = np.concatenate([np.flatnonzero(priority > threshold), tied])
        shortlist = rows, priority[rows], threshold
        count = self.metric.run(_traverse, self.coords, *shortlist, eligible, picks[:_WIDTH], at)
        if count:
            self._add(coverage, picks[:count], np.arange(first, first + count))
        return int(count)

    def _near(self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n: int) -> Pairs:
        sources = sources[: min(max(_PRODUCTS // len(self.rows), 16), _WIDTH)]
        some = _taken(self._all, sources)
        pairs = Pairs.with_room(len(sources), n * len(sources))
        points = sources, some, self.rows, self._own, some.rows @ self._own.rows.T
        self.metric.run(_near, self.coords, *points, radii, labels, n, pairs)
        return pairs.first(len(sources))


def _taken(narrow: Float32Rows, which: np.ndarray | slice) -> Float32Rows:
    return narrow._replace(rows=narrow.rows[which], low=narrow.low[which], high=narrow.high[which])


@jit_fastmath
def _least_bounds(products: np.ndarray, ends: np.ndarray) -> float:
    least = float32(3e38)
    for column in range(len(products)):
        least = min(least, ends[column] - float32(2) * products[column])
    return least


@jit_entry
def _lower(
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
                if distance < coverage.min_dist[point]:
                    coverage.min_dist[point], coverage.owner[point] = distance, numbers[center]


@jit_entry
def _traverse(
    spec: MetricSpec,
    coords: np.ndarray,
    rows: np.ndarray,
    min_dist: np.ndarray,
    threshold: float,
    eligible: Eligible,
    picks: np.ndarray,
    distances: np.ndarray,
) -> int:
    """Farthest-first traversal among `rows`, while its picks are at `threshold` or past."""
    for number in range(len(picks)):
        best, most = -1, -1.0
        for point in range(len(rows)):
            if min_dist[point] > most and eligible.room[uint32(eligible.group_index[rows[point]])]:
                best, most = point, min_dist[point]
        if most < threshold:
            return number
        picks[number] = pick = rows[best]
        distances[number] = from_rdist(spec, most) if most < math.inf else most
        eligible.allowed[pick], min_dist[best] = False, -1.0
        eligible.room[eligible.group_index[pick]] -= 1
        for point in range(len(rows)):
            if min_dist[point] >= threshold:
                min_dist[point] = min(min_dist[point], rdist(spec, coords, rows[point], pick))
    return len(picks)


@jit_entry
def _near(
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
