"""Exact nearest neighbors among the rows of one table, many queries at a time."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from beam_fkc._core.distance import SQUARES, MetricSpec, from_rdist, rdist
from beam_fkc._core.jit.decorators import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.metrics import Metric
from beam_fkc._core.products import Float32Rows

#: One call of the kernel takes at most this many queries, and compares this many coordinates.
_QUERIES, _COORDINATES = 192, 2**29

_RUN = 64
_INFINITY_BITS = 0x7F800000
_NO_PRODUCTS = np.empty((0, 0), np.float32)


class Embedded(NamedTuple):
    """Points, ready to be measured."""

    metric: Metric
    coords: np.ndarray
    narrow: Float32Rows | None  #: where the metric has products

    @staticmethod
    def of(metric: Metric, vectors: np.ndarray) -> "Embedded":
        coords = metric.embed(vectors)
        narrow = Float32Rows.of(coords) if metric.spec.kind == SQUARES else None
        return Embedded(metric, coords, narrow)


class _Tile(NamedTuple):
    """Some queries against all candidates. `low` is infinite for a candidate that was removed."""

    queries: np.ndarray  #: rows
    limits: np.ndarray  #: query -> how many of the first candidates it may take
    candidates: np.ndarray  #: rows
    products: np.ndarray  #: [query, candidate], or empty
    low: np.ndarray  #: of each candidate, as in `Float32Rows`
    high: np.ndarray
    own_low: np.ndarray  #: the same of each query
    own_high: np.ndarray


class Candidates:
    """Rows of a table to search among. Of several that are equally near, the first is taken."""

    def __init__(self, table: Embedded, rows: np.ndarray) -> None:
        self.rows, self._table = rows, table
        if (narrow := table.narrow) is None:
            self._low = self._high = np.zeros(len(rows), np.float32)
        else:
            self._low, self._high = narrow.low[rows], narrow.high[rows]
            self._matrix = narrow.rows.take(rows, axis=0)

    def remove(self, positions: np.ndarray) -> None:
        self._low[positions] = self._high[positions] = np.inf

    def nearest(
        self, queries: np.ndarray, limits: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of these rows, the position of its nearest candidate, and their distance.

        With `limits`, which ascend, a query sees only that many candidates. It must see one.
        """
        positions, distances = self.nearest_in_parts(queries, 1, limits)
        return positions[:, 0], distances[:, 0]

    def nearest_in_parts(
        self, queries: np.ndarray, parts: int, limits: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, with a column for each of so many equal parts of the candidates."""
        metric, coords, narrow = self._table
        limits = np.full(len(queries), len(self.rows)) if limits is None else limits
        shape = len(queries), parts
        positions, distances = np.zeros(shape, np.int64), np.empty(shape)
        step = min(_QUERIES, 1 + _COORDINATES // (len(self.rows) * (coords.shape[1] + 16)))
        for start in range(0, len(queries), step):
            some = slice(start, start + step)
            rows, products, own = queries[some], _NO_PRODUCTS, (self._low, self._high)
            if narrow is not None:
                products = narrow.rows.take(rows, axis=0) @ self._matrix[: limits[some][-1]].T
                own = narrow.low[rows], narrow.high[rows]
            tile = _Tile(rows, limits[some], self.rows, products, self._low, self._high, *own)
            metric.run(_nearest, coords, tile, positions[some], distances[some])
        return positions, distances


@jit_inline
def _least_upper_bound(tile: _Tile, query: int, start: int, stop: int) -> np.float32:
    """Bounds are not negative, so their bits order them. Only integers get a vectorised minimum."""
    own, products, least = tile.own_high[query], tile.products[query], np.int32(_INFINITY_BITS)
    for j in range(uint64(start), uint64(stop)):
        least = min(
            least, np.float32(tile.high[j] + own - np.float32(2) * products[j]).view(np.int32)
        )
    return np.int32(max(least, np.int32(0))).view(np.float32)


@jit_inline
def _count_under(tile: _Tile, query: int, start: int, stop: int, ceiling: np.float32) -> np.int32:
    """How many of these candidates have a lower bound of at most `ceiling`."""
    own, products, count = tile.own_low[query], tile.products[query], np.int32(0)
    for j in range(uint64(start), uint64(stop)):
        count = np.int32(count + (tile.low[j] + own - np.float32(2) * products[j] <= ceiling))
    return count


@jit_noalloc
def _search(
    spec: MetricSpec, coords: np.ndarray, tile: _Tile, query: int, first: int, limit: int
) -> tuple[int, float]:
    """The position and reduced distance of the nearest candidate in [first, limit).

    Products rule out each candidate whose lower bound is over the least upper bound.
    """
    filtered, position, least = len(tile.products) > 0, first, math.inf
    ceiling = _least_upper_bound(tile, query, first, limit) if filtered else np.float32(0)
    for start in range(first, limit, _RUN):
        stop = min(limit, start + _RUN)
        if filtered and not _count_under(tile, query, start, stop, ceiling):
            continue
        for j in range(start, stop):
            lower = tile.low[j]
            if filtered:
                lower = lower + tile.own_low[query] - np.float32(2) * tile.products[query, j]
            if lower <= ceiling:
                reduced = rdist(spec, coords, tile.queries[query], tile.candidates[j])
                if reduced < least:
                    position, least = j, reduced
                if reduced == 0:
                    return position, least
    return position, least


@jit_entry
def _nearest(
    spec: MetricSpec, coords: np.ndarray, tile: _Tile, positions: np.ndarray, distances: np.ndarray
) -> None:
    for query in range(len(positions)):
        size = tile.limits[query] // positions.shape[1]
        for part in range(positions.shape[1]):
            position, reduced = _search(spec, coords, tile, query, part * size, (part + 1) * size)
            positions[query, part], distances[query, part] = position, from_rdist(spec, reduced)
