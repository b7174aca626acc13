"""Fair centers that may leave z points out, within 29 times the optimum.

Farthest-first traversal reduces the points to k + z weighted pivots. On those runs a form of the
greedy of Charikar et al. (SODA 2001) that Chen, Li, Liang and Wang adapted to matroids.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.distance import MetricSpec, from_rdist, rdist
from beam_fkc._core.jit.decorators import jit_alloc, jit_entry, jit_noalloc
from beam_fkc._core.metrics import Metric
from beam_fkc._core.solvers.progress import Progress
from beam_fkc._core.solvers.small.jones import match_one_more, nearest_by_group
from beam_fkc._core.solvers.small.table import Table, add_center, argmax

RATIO = 29

#: With more pivots, the distances between them are worked out each time that they are needed.
_MOST_HELD = 1536

_TRIALS = 40
_WORK_PER_CALL = 1 << 27


class _Pivots(NamedTuple):
    rows: np.ndarray
    weight: np.ndarray  #: int32: how many rows are nearest to each
    pairs: np.ndarray  #: the distances between them, or room for two rows of those
    cost: np.ndarray  #: [pivot, group] -> the distance to that group's nearest row
    nearest: np.ndarray  #: int32 [pivot, group] -> that row
    min_dist: np.ndarray  #: row -> its reduced distance to the pivots
    owner: np.ndarray  #: int32 row -> its pivot


def robust(metric: Metric, table: Table) -> tuple[np.ndarray, float, np.ndarray]:
    """Some of the centers, a bound under the optimum, and a mask of the most isolated rows."""
    (rows, dimensions), groups = table.coords.shape, len(table.capacity)
    size = min(rows, table.k + table.n_outliers)
    pivots = _Pivots(
        np.zeros(size, np.int64),
        np.zeros(size, np.int32),
        np.zeros((size if size <= _MOST_HELD else 2, size)),
        np.empty((size, groups)),
        np.zeros((size, groups), np.int32),
        np.full(rows, math.inf),
        np.zeros(rows, np.int32),
    )
    picks, count, bracket = np.empty(table.k, np.int64), 0, np.array([-690.0, 690.0])
    with Progress("leaving out outliers", 2) as progress:
        step = max(1, _WORK_PER_CALL // (rows * dimensions))
        for start in range(0, size, step):
            progress.show(start / size)
            radius = metric.run(_pick, table, pivots, start, min(start + step, size))
        pivots.weight[:] = np.bincount(pivots.owner, minlength=size)
        step = max(1, _WORK_PER_CALL // (size * size * dimensions))
        for done in range(0, _TRIALS, step):
            progress.show(1 + done / _TRIALS)
            trials = min(step, _TRIALS - done)
            count = metric.run(_bisect, table, pivots, bracket, trials, picks, count)
    metric.run(_flag_isolated, table, pivots, isolated := np.zeros(size, bool))
    return picks[:count], radius / 2, isolated[pivots.owner]


@jit_entry
def _pick(spec: MetricSpec, table: Table, pivots: _Pivots, start: int, stop: int) -> float:
    """Go on with the farthest-first traversal, and return its radius."""
    min_dist, distance = pivots.min_dist, np.empty(len(pivots.min_dist))
    for number in range(start, stop):
        pivots.rows[number] = pivot = argmax(min_dist)
        add_center(spec, table, pivot, min_dist, distance)
        cost = pivots.cost[number]
        nearest_by_group(spec, table, pivot, distance, cost, pivots.nearest[number])
        for row in range(len(min_dist)):
            pivots.owner[row] = number if distance[row] == min_dist[row] else pivots.owner[row]
        for group in range(len(cost)):
            cost[group] = from_rdist(spec, cost[group]) if cost[group] < math.inf else math.inf
        for other in range(number if len(pivots.pairs) == len(pivots.rows) else 0):
            far = from_rdist(spec, rdist(spec, table.coords, pivot, pivots.rows[other]))
            pivots.pairs[number, other] = pivots.pairs[other, number] = far
    return from_rdist(spec, min_dist[argmax(min_dist)])


@jit_noalloc
def _distances(spec: MetricSpec, table: Table, pivots: _Pivots, pivot: int, room: int) -> int:
    """The row of `pairs` that holds one pivot's distances. If need be, they go in row `room`."""
    if len(pivots.pairs) == len(pivots.rows):
        return pivot
    for other in range(len(pivots.rows)):
        reduced = rdist(spec, table.coords, pivots.rows[pivot], pivots.rows[other])
        pivots.pairs[room, other] = from_rdist(spec, reduced)
    return room


@jit_noalloc
def _add_gain(
    spec: MetricSpec,
    table: Table,
    pivots: _Pivots,
    pivot: int,
    reach: float,
    by: int,
    gain: np.ndarray,
) -> None:
    distances = pivots.pairs[_distances(spec, table, pivots, pivot, int64(0))]
    for other in range(len(gain)):
        gain[other] += by if distances[other] <= reach else 0


@jit_alloc
def _clusters(spec: MetricSpec, table: Table, pivots: _Pivots, radius: float) -> np.ndarray:
    """Again and again, the pivot with the most weight left within 2r takes all within 4r.

    Returns the weight that each pivot took.
    """
    size = len(pivots.rows)
    gain, left, took = np.zeros(size), np.zeros(size, np.int64), np.zeros(size)
    for pivot in range(size):
        left[pivot] = pivots.weight[pivot]
        _add_gain(spec, table, pivots, pivot, 2 * radius, left[pivot], gain)
    for _ in range(size):
        best = argmax(gain)
        if not gain[best]:
            break
        distances = pivots.pairs[_distances(spec, table, pivots, best, int64(1))]
        for pivot in range(size):
            if left[pivot] and distances[pivot] <= 4 * radius:
                _add_gain(spec, table, pivots, pivot, 2 * radius, -left[pivot], gain)
                took[best] += left[pivot]
                left[pivot] = 0
    return took


@jit_alloc
def _serve(
    took: np.ndarray,
    cost: np.ndarray,
    table: Table,
    reach: float,
    need: int,
    served: np.ndarray,
) -> int:
    """Give the heaviest clusters a group within `reach` until they hold `need` points.

    Writes (pivot, group) pairs to `served` and returns their number, or -1 if they cannot.
    """
    k, count = len(served), int64(0)
    chosen, match, before = (
        np.empty((k, len(table.capacity))),
        np.zeros(k, np.int32),
        np.zeros(k, np.int32),
    )
    while need > 0:
        pivot = argmax(took)
        if count == k or not took[pivot]:
            return -1
        for group in range(len(table.capacity)):
            chosen[count, group] = cost[pivot, group]
        for other in range(count):
            before[other] = match[other]
        if match_one_more(chosen, table, count, match) <= reach:
            served[count, 0] = pivot
            need -= int(took[pivot])
            count += 1
        else:
            for other in range(count):
                match[other] = before[other]
        took[pivot] = 0
    for other in range(count):
        served[other, 1] = match[other]
    return count


@jit_entry
def _bisect(
    spec: MetricSpec,
    table: Table,
    pivots: _Pivots,
    bracket: np.ndarray,
    trials: int,
    picks: np.ndarray,
    count: int,
) -> int:
    """Narrow `bracket`, the radius's logarithm. Returns the number of picks of the last success.

    Every radius from the pivots' optimum up succeeds, so bisection ends at or under it.
    """
    served, need = np.zeros((len(picks), 2), np.int64), len(table.coords) - table.n_outliers
    for _ in range(trials):
        middle = (bracket[0] + bracket[1]) / 2
        radius = math.exp(middle)
        took = _clusters(spec, table, pivots, radius)
        found = _serve(took, pivots.cost, table, 5 * radius, need, served)
        if found < 0:
            bracket[0] = middle
            continue
        bracket[1], count = middle, found
        for number in range(count):
            picks[number] = pivots.nearest[served[number, 0], served[number, 1]]
    return count


@jit_entry
def _flag_isolated(spec: MetricSpec, table: Table, pivots: _Pivots, isolated: np.ndarray) -> None:
    """The light pivots farthest from every heavy one, up to a weight of `n_outliers`."""
    weight, n_outliers = pivots.weight, table.n_outliers
    remote = np.zeros(len(weight))
    for pivot in range(len(weight)):
        if weight[pivot] <= n_outliers:
            distances = pivots.pairs[_distances(spec, table, pivots, pivot, int64(0))]
            for other in range(len(weight)):
                if weight[other] > n_outliers and not 0 < remote[pivot] < distances[other]:
                    remote[pivot] = distances[other]
    pivot = argmax(remote)
    while remote[pivot] and weight[pivot] <= n_outliers:
        isolated[pivot], remote[pivot] = True, 0
        n_outliers -= weight[pivot]
        pivot = argmax(remote)
