"""Take a block into the ladder in high dimension, with the very result of `update.update`.

There nearly every point is a c-attractor, and finding them is nearly all the work. So it is done
apart, for several guesses from the same matrix products, in steps that a signal can end. The pool
is never embedded whole.

The products only rule attractors out. A point joins the newest one that the exact distance puts in
range, as in `attractors`, so both give the same cells.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from beam_fkc._core.config import Config
from beam_fkc._core.geometry.distance import (
    FUNCTION,
    LARGEST,
    SQUARES,
    VARIANCE_LEFT_OUT,
    MetricSpec,
    rdist,
)
from beam_fkc._core.geometry.jit import jit_entry
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.narrow import Float32Rows
from beam_fkc._core.sketch.ladder import (
    C_ATTRACTORS,
    REPS,
    V_ATTRACTORS,
    BlockRows,
    KernelParams,
    Ladder,
)
from beam_fkc._core.sketch.update import (
    Attraction,
    drop_unused,
    keep_representatives,
    update_v_attractors,
)

#: With fewer rows or axes than these, projections cost no more than products.
LEAST_ROWS, LEAST_AXES = 512, 64

#: So many old attractors are embedded and multiplied at a time.
_TILE = 2048

#: One product takes at most so many new points, and so many of their coordinates.
_MOST_ROWS, _MOST_NUMBERS = 512, 1 << 18

#: A product among the new points takes at least so many of them.
_LEAST_STEP = 64

#: So many rows of the pool, and of the block, are sampled to see how many axes vary.
_SAMPLE = 16

_GUESSES_AT_ONCE = 64
_NONE = -1


class _Task(NamedTuple):
    """Says which attractors one guess starts with, and which new points it takes."""

    attractors: np.ndarray  #: the rows of the pool that still attract, oldest first
    first: int  #: new points before this one are behind the horizon
    limit: float  #: the reduced distance that an attractor reaches


class _Scan(NamedTuple):
    """Holds one guess's progress. Its arrays go by row: the new points, then a tile of the pool."""

    limit: float
    own_position: np.ndarray  #: the row's position among the attractors, or _NONE
    position: np.ndarray  #: that of the newest attractor found in range so far, or _NONE
    offset: np.ndarray  #: the reduced distance to that attractor


def products_pay(config: Config, pool: np.ndarray, new: np.ndarray) -> bool:
    """Return whether so many axes vary that products beat projections. It changes no answer."""
    if new.shape[1] < LEAST_AXES or len(pool) + len(new) < LEAST_ROWS:
        return False
    metric = config.metric
    if config.options.compact or metric.spec.kind == FUNCTION:
        return False
    sample = metric.embed(np.concatenate([v[:: len(v) // _SAMPLE + 1] for v in (pool, new)]))
    # A quartile passes over a stray point, and over a feature that is nearly always the same.
    spread = np.sort(np.abs(np.diff(sample, axis=0)), axis=0)[3 * (len(sample) - 1) // 4]
    variance = np.sort(spread * spread).cumsum()
    axes = np.count_nonzero(variance >= VARIANCE_LEFT_OUT * variance[-1])
    return bool(axes >= max(LEAST_AXES // 2, new.shape[1] // 4))


def update_by_products(
    metric: Metric,
    params: KernelParams,
    old: Ladder,
    pool: np.ndarray,
    new: np.ndarray,
    block: BlockRows,
) -> tuple[Ladder, np.ndarray, bool]:
    """Return what `update` would, from the vectors of the pool and the block, not yet embedded."""
    rows, new = len(block.group_index), new[block.fresh - len(pool) :]
    held = np.unique(old.v_attractors)
    coords = metric.embed(np.concatenate([pool[held], new]))
    guesses, plans, outside = _update_v_attractors(metric, params, old, coords, held, block)

    tasks, horizons, starts = [], [], guesses.starts
    for guess, (source, limit) in enumerate(plans.tolist()):
        begin, end = starts[guess : guess + 2, V_ATTRACTORS]
        horizon = int(guesses.v_attractors[begin]) if end - begin > params.k else block.live
        attractors = old.c_attractors[slice(*old.starts[source : source + 2, C_ATTRACTORS])]
        tasks.append(_Task(attractors[attractors >= horizon], max(horizon - block.fresh, 0), limit))
        horizons.append(horizon)

    sizes = np.diff(old.starts, axis=0)[plans["source"]].max(axis=1)
    room = int(sizes.sum()) + sum(len(new) - task.first for task in tasks)
    ladder = Ladder.with_room(len(tasks), max(room, len(guesses.v_attractors)))
    ladder.starts[:, V_ATTRACTORS] = starts[:, V_ATTRACTORS]
    ladder.v_attractors[: len(guesses.v_attractors)] = guesses.v_attractors
    for first in range(0, len(tasks), _GUESSES_AT_ONCE):
        some = tasks[first : first + _GUESSES_AT_ONCE]
        attractions = _attract_by_products(metric, pool, coords[len(held) :], block.fresh, some)
        for guess, attraction in enumerate(attractions, first):
            used, source = ladder.starts[guess], int(plans["source"][guess])
            out = ladder.c_attractors[used[C_ATTRACTORS] :], ladder.reps[used[REPS] :]
            counts = keep_representatives(
                attraction, block, params, horizons[guess], old, source, *out
            )
            ladder.starts[guess + 1, C_ATTRACTORS:] = used[C_ATTRACTORS:] + counts
    count = drop_unused(ladder, len(tasks), kept := np.empty(rows, np.int64))
    return ladder.trimmed(guesses.lowest, len(tasks)), kept[:count], outside


def _update_v_attractors(
    metric: Metric,
    params: KernelParams,
    old: Ladder,
    coords: np.ndarray,
    held: np.ndarray,
    block: BlockRows,
) -> tuple[Ladder, np.ndarray, bool]:
    """Run `update_v_attractors`, where `coords` has only the rows `held` and the fresh ones."""
    rows = np.concatenate([held, np.arange(block.fresh, len(block.group_index), dtype=np.int32)])
    renumbered = old._replace(v_attractors=held.searchsorted(old.v_attractors).astype(np.int32))
    among = BlockRows(block.group_index[rows], int(rows.searchsorted(block.live)), len(held))
    ladder, kept, plans, outside = update_v_attractors(metric, params, renumbered, coords, among)
    return ladder._replace(v_attractors=rows[kept[ladder.v_attractors]]), plans, outside


def _attract_by_products(
    metric: Metric, pool: np.ndarray, new: np.ndarray, first_row: int, tasks: Sequence[_Task]
) -> list[Attraction]:
    """Return each task's cells. `new` is embedded and starts at `first_row`; `pool` is not."""
    size = len(new)
    attracts = np.zeros(len(pool), bool)
    for task in tasks:
        attracts[task.attractors] = True
    old = np.flatnonzero(attracts)
    coords = np.empty((size + min(len(old), _TILE), new.shape[1]))
    coords[:size] = new
    none = np.full(len(coords), _NONE, np.int32)
    scans = [_Scan(task.limit, none.copy(), none[:size].copy(), np.zeros(size)) for task in tasks]
    # Tiles go oldest first, so that a newer attractor in range takes the place of an older one.
    for start in range(0, len(old), _TILE):
        tile = old[start : start + _TILE]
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
    tasks: Sequence[_Task],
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
    spec: MetricSpec, coords: np.ndarray, tasks: Sequence[_Task], scans: Sequence[_Scan]
) -> None:
    """Offer the new points to each other. One that finds no attractor becomes one."""
    narrow, counts = Float32Rows.of(coords), [len(task.attractors) for task in tasks]
    # The columns are the rows that attract in some guess, and then those of the step.
    columns, vectors = np.empty(len(coords), np.int64), np.empty_like(narrow.rows)
    start, used = min(task.first for task in tasks), 0
    while start < len(coords):
        # A step's products with itself are mostly wasted where attractors are few.
        stop = min(start + min(max(used // 4, _LEAST_STEP), _most_rows(coords)), len(coords))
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
    """Return the squared distance that the narrowed rows of points within `limit` keep to."""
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
    and one that has no attractor becomes the one at position `count`. Return the new count.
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
