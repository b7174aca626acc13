"""Finding c-attractors in high dimension, for several guesses from the same matrix products.

The products only rule attractors out. A point joins the newest one that the exact distance puts in
range, as in `neighbors.py`, so both give the same cells.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from beam_fkc._core.distance import LARGEST, SQUARES, MetricSpec, rdist
from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.metrics import Metric
from beam_fkc._core.products import Float32Rows
from beam_fkc._core.sliding.representatives import Attraction

#: The old attractors that are embedded and multiplied at a time.
TILE = 2048

#: One product takes at most so many new points, and so many of their coordinates.
_MOST_ROWS, _MOST_NUMBERS = 512, 1 << 18
_LEAST_ROWS = 64
_NONE = -1


class ScanTask(NamedTuple):
    """What one guess asks for."""

    attractors: np.ndarray  #: the rows of the pool that still attract, oldest first
    first: int  #: new points before this one are behind the horizon
    limit: float  #: the reduced distance that an attractor reaches


class _Scan(NamedTuple):
    """One guess's progress. Its arrays are by row: the new points, then a tile of the pool."""

    limit: float
    own_position: np.ndarray  #: the row's position among the attractors, or _NONE
    position: np.ndarray  #: that of the newest attractor found in range so far, or _NONE
    offset: np.ndarray  #: the reduced distance to that attractor


def attract_by_products(
    metric: Metric, pool: np.ndarray, new: np.ndarray, first_row: int, tasks: Sequence[ScanTask]
) -> list[Attraction]:
    """Each task's cells. `new` is embedded and `pool` is not; `new[0]` is the row `first_row`."""
    size = len(new)
    attracts = np.zeros(len(pool), bool)
    for task in tasks:
        attracts[task.attractors] = True
    old = np.flatnonzero(attracts)
    coords = np.empty((size + min(len(old), TILE), new.shape[1]))
    coords[:size] = new
    none = np.full(len(coords), _NONE, np.int32)
    scans = [_Scan(task.limit, none.copy(), none[:size].copy(), np.zeros(size)) for task in tasks]
    # Oldest first, so that a newer attractor in range takes the place of an older one.
    for start in range(0, len(old), TILE):
        tile = old[start : start + TILE]
        span = pool[tile[0] : tile[-1] + 1]
        vectors = span if len(span) == len(tile) else pool.take(tile, axis=0)
        coords[size : size + len(tile)] = metric.embed(vectors)
        _scan_tile(metric.spec, coords[: size + len(tile)], tile, tasks, scans)
    _scan_new(metric.spec, coords[:size], tasks, scans)

    attractions = []
    for task, scan in zip(tasks, scans, strict=True):
        added = first_row + np.flatnonzero(scan.own_position[:size] != _NONE)
        attractors = np.concatenate([task.attractors, added.astype(np.int32)])
        attractions.append(Attraction(attractors, scan.position, scan.offset))
    return attractions


def _scan_tile(
    spec: MetricSpec,
    coords: np.ndarray,
    tile: np.ndarray,
    tasks: Sequence[ScanTask],
    scans: Sequence[_Scan],
) -> None:
    """Offer the new points to the old attractors in `tile`, which are the last rows of `coords`."""
    size, active = len(coords) - len(tile), []
    for task, scan in zip(tasks, scans, strict=True):
        begin, end = task.attractors.searchsorted([tile[0], tile[-1] + 1])
        if begin < end:
            scan.own_position[size:] = _NONE
            rows = size + tile.searchsorted(task.attractors[begin:end])
            scan.own_position[rows] = np.arange(begin, end)
            active.append((task.first, scan))
    narrow, columns = Float32Rows.of(coords), np.arange(size, len(coords))
    step = _most_rows(coords)
    for start in range(min(first for first, _ in active), size, step):
        stop = min(start + step, size)
        products = narrow.rows[start:stop] @ narrow.rows[size:].T
        for first, scan in active:
            if first < stop:
                own = products[max(first - start, 0) :]
                bound = _bound(spec, scan.limit, narrow)
                _attract(spec, coords, narrow.low, own, stop, columns, bound, scan, _NONE)


def _scan_new(
    spec: MetricSpec, coords: np.ndarray, tasks: Sequence[ScanTask], scans: Sequence[_Scan]
) -> None:
    """Offer the new points to each other. One that finds no attractor becomes one."""
    narrow, counts = Float32Rows.of(coords), [len(task.attractors) for task in tasks]
    # The rows that attract in some guess, then those of the step.
    columns, vectors = np.empty(len(coords), np.int64), np.empty_like(narrow.rows)
    start, used = min(task.first for task in tasks), 0
    while start < len(coords):
        # A step's products with itself are mostly wasted where attractors are few.
        stop = min(start + min(max(used // 4, _LEAST_ROWS), _most_rows(coords)), len(coords))
        end = used + stop - start
        columns[used:end], vectors[used:end] = np.arange(start, stop), narrow.rows[start:stop]
        products = narrow.rows[start:stop] @ vectors[:end].T
        attracts = np.zeros(stop - start, bool)
        for number, (task, scan) in enumerate(zip(tasks, scans, strict=True)):
            if task.first < stop:
                own = products[max(task.first - start, 0) :]
                bound = _bound(spec, scan.limit, narrow)
                counts[number] = _attract(
                    spec, coords, narrow.low, own, stop, columns[:end], bound, scan, counts[number]
                )
                attracts |= scan.own_position[start:stop] != _NONE
        added = start + np.flatnonzero(attracts)
        end = used + len(added)
        columns[used:end], vectors[used:end] = added, narrow.rows[added]
        start, used = stop, end


def _most_rows(coords: np.ndarray) -> int:
    return min(_MOST_ROWS, _MOST_NUMBERS // coords.shape[1])


def _bound(spec: MetricSpec, limit: float, narrow: Float32Rows) -> float:
    """A squared distance that the narrowed rows of points within `limit` keep to."""
    # A square that underflows is 0, and so within any limit.
    reach = math.sqrt(limit + 1e-315) if spec.kind == SQUARES else limit
    if spec.kind == LARGEST:
        reach *= math.sqrt(narrow.rows.shape[1])
    return min(reach * narrow.scale * (1 + 1e-6), 1e18) ** 2


@jit_entry
def _attract(
    spec: MetricSpec,
    coords: np.ndarray,
    low: np.ndarray,
    products: np.ndarray,
    stop: int,
    columns: np.ndarray,
    bound: float,
    scan: _Scan,
    count: int,
) -> int:
    """Give each row of `products` to the last attractor in range among the rows in `columns`.

    Its rows are those just before `stop`. Unless `count` is _NONE, they are also the last columns,
    and one that has no attractor becomes the one at position `count`. Returns the new count.
    """
    column_low = np.empty(len(columns), np.float32)
    for column in range(len(columns)):
        attracts = scan.own_position[columns[column]] != _NONE
        column_low[column] = low[columns[column]] if attracts else np.inf
    for line in range(len(products)):
        row = stop - len(products) + line
        end = len(columns) if count == _NONE else len(columns) - len(products) + line
        row_low = low[row]
        for column in range(end - 1, -1, -1):
            product = products[uint64(line), uint64(column)]
            if row_low + column_low[uint64(column)] - (product + product) <= bound:
                distance = rdist(spec, coords, row, int64(columns[column]))
                if distance <= scan.limit:
                    scan.position[row] = scan.own_position[columns[column]]
                    scan.offset[row] = distance
                    break
        if count != _NONE and scan.position[row] == _NONE:
            scan.position[row] = scan.own_position[row] = count
            column_low[end] = row_low
            count += 1
    return count
