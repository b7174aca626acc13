"""Start from fair centers that may leave z points out, within 29 times the optimum.

`isolate` first flags the rows that are likely outliers, so that no step makes them centers if it
can help it. `start_with_outliers` then gives the start.

The guarantee comes from the *robust* algorithm. Farthest-first traversal reduces the points to
k + z weighted pivots. On those runs a form of the greedy of Charikar et al. (SODA 2001) that Chen,
Li, Liang and Wang adapted to matroids. That is slow for large problems, which first try the usual
start without the flagged rows, and keep it if it can be shown to meet the same guarantee.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from beam_fkc._core.geometry.costs import Costs
from beam_fkc._core.geometry.distance import (
    MetricSpec,
    add_center,
    bounding_axes,
    from_rdist,
    rdist,
    rdist_inline,
)
from beam_fkc._core.geometry.jit import jit_alloc, jit_entry, jit_noalloc
from beam_fkc._core.geometry.long_calls import WORK_PER_CALL, Progress
from beam_fkc._core.geometry.nearest import Scan
from beam_fkc._core.geometry.spaces import Pickable, Space
from beam_fkc._core.solve.instance import Instance
from beam_fkc._core.solve.problem import Problem, Solution
from beam_fkc._core.solve.small import match_one_more, nearest_by_group
from beam_fkc._core.solve.small_search import Table, argmax
from beam_fkc._limits import MAX_OUTLIERS

#: The start's radius is within so many times the optimum.
_RATIO = 29

#: With more pivots, the distances between them are worked out each time that they are needed.
_MOST_HELD = 1536

#: Only the first so many pivots are ranked by how isolated they are, since each pair is measured.
_MOST_RANKED = 1 << 13

#: The bisection for the radius takes so many trials.
_TRIALS = 40

#: Distances are told apart by their exponent and six more bits, over 32 doublings.
_SHIFT, _BINS = 46, 2048


class Isolation(NamedTuple):
    """Holds the likely outliers, and what was learned while they were found."""

    mask: np.ndarray  #: bool, by row
    optimum: float  #: a bound under the optimum, before rounding
    picks: np.ndarray | None  #: the robust algorithm's centers, if it ran


def isolate(instance: Instance) -> Isolation:
    """Flag up to as many rows as may be left out: those that lie farthest from any crowd."""
    if isinstance(instance.metric, Costs):
        return Isolation(np.zeros(len(instance.coords), bool), 0.0, None)
    if isinstance(space := instance.solver.space, Space):
        return _isolated_clusters(space, instance.problem)
    return _robust(instance)


def start_with_outliers(instance: Instance, isolation: Isolation) -> tuple[Solution, float]:
    """Return centers that have the guarantee, and a bound under the optimum.

    The instance's problem must avoid the rows that `isolation` flags. There is no guarantee with
    weights, a balance, or more outliers than a sketch takes, for which it would cost too much.
    """
    if isinstance(instance.metric, Costs):
        return instance.start("jones")
    picks, certified = isolation.picks, _RATIO * isolation.optimum
    if picks is None:
        solution = instance.complete(instance.solver.jones(instance.problem, instance.slack)[0])
        is_owed = instance.problem.weights is None and instance.problem.n_outliers <= MAX_OUTLIERS
        if is_owed and solution.radius > certified:
            robust = _robust(instance).picks
            assert robust is not None
            solution = min(solution, instance.complete(robust), key=lambda each: each.radius)
    else:
        solution, isolated = instance.complete(picks), isolation.mask[picks]
        if isolated.any():
            # A center on an isolated point lets one more other point be left out, so the radius
            # may not suffer. Users do not want it: do without, if the guarantee holds all the same.
            without = instance.complete(picks[~isolated])
            if without.bound <= max(solution.bound, certified):
                solution = without
    return solution, instance.rounded_inward(isolation.optimum)


def _isolated_clusters(space: Space, problem: Problem) -> Isolation:
    """Flag the rows of the most isolated pivots, without the robust algorithm.

    Of k + z + 1 pivots, two share a center, which gives the bound. The wider a ball around a pivot
    must be to hold over z points, the more isolated it is.
    """
    n_outliers, anyone = problem.n_outliers, Pickable.of_any_group(problem.needs_cover)
    size, coverage = problem.k + n_outliers + 1, space.cover(np.empty(0, np.int64))
    pivots, apart = space.traverse(coverage, anyone, 0, min(size, _MOST_RANKED))
    weight = np.bincount(coverage.owner, minlength=len(pivots))
    if problem.weights is not None:  # It is counted in rows, of which `n_outliers` may be left out.
        weights = np.bincount(coverage.owner, problem.weights[space.rows], len(pivots))
        weight = np.ceil(np.minimum(weights / problem.excused, 2) * n_outliers).astype(np.int64)
    coords, isolation = space.coords[pivots], np.zeros(len(pivots), np.int64)
    least = space.metric.to_rdist(apart[apart > 0][-1])
    step = max(1, WORK_PER_CALL // coords.size)
    with Progress("finding outliers", len(pivots)) as progress:
        for start in range(0, len(pivots), step):
            progress.show(start)
            part = start, min(start + step, len(pivots))
            space.metric.run(_isolation, coords, weight, n_outliers, least, *part, isolation)
    ranked = np.argsort(-isolation, kind="stable")
    flagged = np.zeros(len(pivots), bool)
    flagged[ranked[weight[ranked].cumsum() <= n_outliers]] = True
    mask = np.empty(len(space.rows), bool)
    mask[space.rows] = flagged[coverage.owner]
    mask &= problem.needs_cover
    apart = np.append(apart, space.traverse(coverage, anyone, len(apart), size - len(apart))[1])
    return Isolation(mask, float(apart[-1]) / 2 if len(apart) == size else 0.0, None)


@jit_entry
def _isolation(
    spec: MetricSpec,
    coords: np.ndarray,
    weight: np.ndarray,
    n_outliers: int,
    least: float,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Write, for each light pivot, the bin of the least distance within which over z points lie."""
    histogram, lowest = np.zeros(_BINS, np.int64), np.float64(least).view(int64) >> _SHIFT
    for pivot in range(start, stop):
        if weight[pivot] > n_outliers:
            continue
        for other in range(len(weight)):
            bits = np.float64(rdist_inline(spec, coords, pivot, other)).view(int64)
            histogram[uint64(min(max((bits >> _SHIFT) - lowest, 0), _BINS - 1))] += weight[other]
        total = 0
        for bin_ in range(_BINS):
            total += histogram[bin_]
            out[pivot] += total <= n_outliers
            histogram[bin_] = 0


class _Pivots(NamedTuple):
    """Holds the robust algorithm's pivots, each weighted by the rows that are nearest to it."""

    rows: np.ndarray
    weight: np.ndarray  #: int32: how many rows are nearest to each
    pairs: np.ndarray  #: the distances between them, or room for two rows of those
    cost: np.ndarray  #: [pivot, group] -> the distance to that group's nearest row
    nearest: np.ndarray  #: int32 [pivot, group] -> that row
    min_dist: np.ndarray  #: row -> its reduced distance to the pivots
    owner: np.ndarray  #: int32 row -> its pivot


def _robust(instance: Instance) -> Isolation:
    """Run the robust algorithm, which gives some of the centers too."""
    metric, coords = instance.metric, np.asarray(instance.coords)
    table = Table.of(Scan(metric, coords, bounding_axes(metric.spec, coords)), instance.problem)
    (rows, dimensions), groups = table.coords.shape, len(table.capacity)
    size = min(rows, table.k + table.n_outliers)
    pivots = _Pivots(
        rows=np.zeros(size, np.int64),
        weight=np.zeros(size, np.int32),
        pairs=np.zeros((size if size <= _MOST_HELD else 2, size)),
        cost=np.empty((size, groups)),
        nearest=np.zeros((size, groups), np.int32),
        min_dist=np.full(rows, math.inf),
        owner=np.zeros(rows, np.int32),
    )
    picks, count, bracket = np.empty(table.k, np.int64), 0, np.array([-690.0, 690.0])
    with Progress("leaving out outliers", 2) as progress:
        step = max(1, WORK_PER_CALL // 2 // (rows * dimensions))
        for start in range(0, size, step):
            progress.show(start / size)
            radius = metric.run(_pick, table, pivots, start, min(start + step, size))
        pivots.weight[:] = np.bincount(pivots.owner, minlength=size)
        step = max(1, WORK_PER_CALL // 2 // (size * size * dimensions))
        for done in range(0, _TRIALS, step):
            progress.show(1 + done / _TRIALS)
            trials = min(step, _TRIALS - done)
            count = metric.run(_bisect, table, pivots, bracket, trials, picks, count)
    metric.run(_flag_isolated, table, pivots, isolated := np.zeros(size, bool))
    return Isolation(isolated[pivots.owner], radius / 2, picks[:count])


@jit_entry
def _pick(spec: MetricSpec, table: Table, pivots: _Pivots, start: int, stop: int) -> float:
    """Go on with the farthest-first traversal, and return its radius."""
    min_dist, distance = pivots.min_dist, np.empty(len(pivots.min_dist))
    for number in range(start, stop):
        pivots.rows[number] = pivot = argmax(min_dist)
        add_center(spec, table.coords, table.columns, pivot, min_dist, distance)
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
    """Narrow `bracket`, which holds the radius's logarithm. Count the picks of the last success.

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


@jit_alloc
def _clusters(spec: MetricSpec, table: Table, pivots: _Pivots, radius: float) -> np.ndarray:
    """Let the pivot with the most weight left within 2r take all within 4r, again and again.

    Return the weight that each pivot took.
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
    """Give the heaviest clusters a group within `reach`, until they hold `need` points.

    Write (pivot, group) pairs to `served` and return their number, or -1 if they cannot hold so
    many.
    """
    k, count = len(served), int64(0)
    chosen = np.empty((k, len(table.capacity)))
    match, before = np.zeros(k, np.int32), np.zeros(k, np.int32)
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
    """Add `by` to the gain of every pivot within `reach` of this one."""
    distances = pivots.pairs[_distances(spec, table, pivots, pivot, int64(0))]
    for other in range(len(gain)):
        gain[other] += by if distances[other] <= reach else 0


@jit_noalloc
def _distances(spec: MetricSpec, table: Table, pivots: _Pivots, pivot: int, room: int) -> int:
    """Return the row of `pairs` with one pivot's distances. If not held, they go in row `room`."""
    if len(pivots.pairs) == len(pivots.rows):
        return pivot
    for other in range(len(pivots.rows)):
        reduced = rdist(spec, table.coords, pivots.rows[pivot], pivots.rows[other])
        pivots.pairs[room, other] = from_rdist(spec, reduced)
    return room


@jit_entry
def _flag_isolated(spec: MetricSpec, table: Table, pivots: _Pivots, isolated: np.ndarray) -> None:
    """Flag the light pivots farthest from every heavy one, up to a weight of `n_outliers`."""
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
