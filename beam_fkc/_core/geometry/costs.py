"""Search a matrix of costs from points to sites, which need be neither square nor a metric.

A row of such a problem is a point or a site, and its vector is just its number: the points come
first, and then the sites. Only costs from a point to a site are given. So that the solver can also
spread its samples, a point stands at its nearest site, and a site at its nearest point. Those
distances only steer the search, and no bound rests on them.
"""

import math
from collections.abc import Iterator

import numpy as np

from beam_fkc._core.geometry.distance import SUM, MetricSpec
from beam_fkc._core.geometry.long_calls import Progress
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.spaces import Coverage, Enough, Pairs, Pickable, Space
from beam_fkc._core.lazy_rows import blocks


class Costs(Metric):
    """Measures by a matrix whose entry [i, j] is the cost from point i to site j.

    No entry is negative or NaN. Infinity means that there is no way.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__("precomputed", MetricSpec(SUM))
        self.matrix, (points, sites) = matrix, matrix.shape
        home, patron = np.empty(points, np.int64), np.zeros(sites, np.int64)
        least, self._largest = np.full(sites, math.inf), 0.0
        for some in blocks(points, sites):
            block = np.asarray(matrix[some], float)
            home[some], nearer = block.argmin(axis=1), np.flatnonzero(block.min(axis=0) < least)
            rows = block[:, nearer].argmin(axis=0)
            patron[nearer], least[nearer] = some.start + rows, block[rows, nearer]
            self._largest = max(self._largest, block.max(initial=0.0, where=block < math.inf))
        #: By number: the point and the site that each stands at.
        self.point, self.site = np.append(np.arange(points), patron), np.append(home, range(sites))
        #: The solver takes this for infinity, since it must take shares of a radius.
        self.no_way = 4.0 * self._largest or 1.0

    def rounding(self, distance: float, dimensions: int) -> float:
        return 0.0

    def reported(self, distance: float) -> float:
        return distance if distance <= self._largest else math.inf


class CostSpace(Space):
    """Searches by reading blocks of the matrix."""

    metric: Costs

    def __init__(self, metric: Costs, coords: np.ndarray, rows: np.ndarray | None = None) -> None:
        self.metric, self.coords = metric, coords
        self.rows = np.arange(len(coords)) if rows is None else rows
        numbers = self._numbers(self.rows)
        self._is_site = numbers >= len(metric.matrix)
        self._points, self._sites = metric.point[numbers], metric.site[numbers]

    def pass_work(self, centers: int) -> float:
        return (6.0 * len(self.rows) + 2000) * centers

    def subset(self, positions: np.ndarray) -> "CostSpace":
        return CostSpace(self.metric, self.coords, self.rows[positions])

    def cover(self, centers: np.ndarray, limit: float = np.inf, strict: bool = False) -> Coverage:
        size = len(self.rows)
        coverage = Coverage(np.full(size, limit), np.zeros(size, np.int32), np.empty(0), strict)
        self._add(coverage, centers, np.arange(len(centers)))
        return coverage

    def recover(
        self, coverage: Coverage, centers: np.ndarray, changed: np.ndarray, limit: float
    ) -> None:
        anew = self.subset(lost := np.flatnonzero(changed[coverage.owner])).cover(centers, limit)
        coverage.min_dist[lost], coverage.owner[lost] = anew.min_dist, anew.owner
        self._add(coverage, centers[changed], np.flatnonzero(changed))

    def traverse(
        self,
        coverage: Coverage,
        pickable: Pickable,
        first: int,
        count: int,
        enough: Enough | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        (allowed, group_index, room), picks, distances = pickable, [], []
        groups = group_index[self.rows]
        with Progress("picking centers", count) as progress:
            for number in range(count):
                progress.show(number)
                priority = np.where(allowed[self.rows] & (room[groups] > 0), coverage.min_dist, -1)
                if priority[farthest := priority.argmax()] < 0:
                    break
                picks.append(pick := self.rows[farthest])
                distances.append(priority[farthest])
                allowed[pick], room[groups[farthest]] = False, room[groups[farthest]] - 1
                self._add(coverage, np.array([pick]), np.array([first + number]))
        return np.array(picks, np.int64), np.array(distances)

    def near(
        self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n_labels: int
    ) -> Iterator[Pairs]:
        among, labels = self.subset(np.flatnonzero(labels >= 0)), labels[labels >= 0]
        are_distinct = np.bincount(labels, minlength=1).max() <= 1
        for some in blocks(len(sources), len(labels)):
            block = among._distances(sources[some])
            source, at = np.nonzero(block <= radii[some, None])
            if not are_distinct:
                keys = source * n_labels + labels[at]
                order = np.lexsort((block[source, at], keys))
                nearest = order[np.unique(keys[order], return_index=True)[1]]
                source, at = source[nearest], at[nearest]
            ends = np.bincount(source, minlength=len(block)).cumsum()
            yield Pairs(ends, labels[at], among.rows[at].astype(np.int32), block[source, at])

    def packing(
        self, points: np.ndarray, sites: np.ndarray, radius: float, most: int
    ) -> np.ndarray:
        open_, pivots = points[self.rows], list[int]()
        candidates = self.subset(np.flatnonzero(sites[self.rows]))
        while len(pivots) < most and open_.any():
            left = self.subset(positions := np.flatnonzero(open_))
            pivots.append(left.rows[0])
            reached = candidates.rows[candidates._distances(left.rows[:1])[0] <= radius]
            open_[positions[left.cover(reached).min_dist <= radius]] = open_[positions[0]] = False
        return np.array(pivots, np.int64)

    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        """Give each row to the first of these centers that is the nearest so far."""
        for some in blocks(len(centers), len(self.rows)):
            block = self._distances(centers[some])
            nearer = np.flatnonzero((least := block.min(axis=0)) < coverage.min_dist)
            coverage.owner[nearer] = numbers[some][block[:, nearer].argmin(axis=0)]
            coverage.min_dist[nearer] = least[nearer]

    def _distances(self, sources: np.ndarray) -> np.ndarray:
        """Return the distance from each of these rows to each of the space's own."""
        costs, numbers = self.metric, self._numbers(sources)
        are_points, block = numbers < len(costs.matrix), np.empty((len(sources), len(self.rows)))
        if not (are_points.all() and self._is_site.all()):
            block[:] = costs.matrix[np.ix_(self._points, costs.site[numbers])].T
        if are_points.any():
            true = costs.matrix[np.ix_(numbers[are_points], self._sites[self._is_site])]
            block[np.ix_(are_points, self._is_site)] = true
        return np.minimum(block, costs.no_way, out=block)

    def _numbers(self, rows: np.ndarray) -> np.ndarray:
        return self.coords[rows, 0].astype(np.int64)
