"""Solve for a few centers among not too many points, where scanning them all is fastest.

The start is the fair 3-approximation of Jones, Nguyen and Nguyen (ICML 2020), in O(nk) distances.
Farthest-first traversal picks *pivots*. Each prefix of them is moved to nearby points, by the least
shift that the quotas allow, and the prefix with the least radius plus shift wins. The quotas that
remain go to the farthest points that may have them.
"""

import math

import numpy as np
from numba import int64, uint32

from beam_fkc._core.geometry.distance import MetricSpec, add_center, from_rdist, rdist
from beam_fkc._core.geometry.jit import jit_alloc, jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.geometry.long_calls import Progress
from beam_fkc._core.geometry.nearest import Scan
from beam_fkc._core.solve.problem import Problem, SearchPlan, Solution, radius_of
from beam_fkc._core.solve.small_search import Table, argmax, local_search

#: At effort 1, a search takes this many steps for each center and outlier.
_STEPS = 14

#: A longer search goes in parts, which bounds its memory and lets signals through.
_MOST_STEPS = 2048


class SmallSolver:
    """Is a `Solver` whose every step is one kernel that scans all the rows."""

    def __init__(self, space: Scan) -> None:
        self.space, self._metric = space, space.metric

    def jones(self, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
        picks = np.empty(problem.k, np.int64)
        count, optimum = self._metric.run(jones_picks, Table.of(self.space, problem), slack, picks)
        return picks[:count], optimum

    def fill(self, problem: Problem, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centers, min_dist = np.empty(problem.k, np.int64), np.empty(len(problem.avoided))
        self._metric.run(fill_centers, Table.of(self.space, problem), picks, centers, min_dist)
        return centers, min_dist

    def search(
        self, problem: Problem, start: Solution, margin: np.ndarray, plan: SearchPlan, effort: float
    ) -> np.ndarray:
        centers, table = start.centers.copy(), Table.of(self.space, problem)
        steps = search_steps(problem.k, len(margin), problem.n_outliers, effort)
        with Progress("improving the centers", steps) as progress:
            for done in range(0, steps, _MOST_STEPS):
                progress.show(done)
                part = min(steps - done, _MOST_STEPS)
                arguments = centers, margin, start.bound, part, 1 + done, plan
                self._metric.run(local_search, table, *arguments)
        return centers


def search_steps(k: int, rows: int, n_outliers: int, effort: float) -> int:
    """Return how many steps a search takes."""
    return math.ceil(effort * (min(_STEPS * (k + n_outliers), rows + 2 * n_outliers) + 16))


@jit_entry
def jones_picks(
    spec: MetricSpec, table: Table, slack: float, picks: np.ndarray
) -> tuple[int, float]:
    """Write to `picks`, which has room for all the centers, those for `fill_centers` to go on from.

    Return their number, and a bound under the optimum. Each fair choice from the window must have a
    fair copy within `slack` among these points.
    """
    rows, groups, k = len(table.coords), len(table.capacity), len(picks)
    min_dist, distance = np.empty(rows), np.empty(rows)
    cost, nearest = np.empty((k, groups)), np.zeros((k, groups), np.int32)
    match = np.empty(k, np.int32)
    for row in range(rows):
        min_dist[row] = math.inf
    pivot, size = int64(0), 0
    best, shift, radius, bound = math.inf, 0.0, math.inf, 0.0
    for number in range(k):
        add_center(spec, table.coords, table.columns, pivot, min_dist, distance)
        nearest_by_group(spec, table, pivot, distance, cost[number], nearest[number])
        shift = max(shift, from_rdist(spec, match_one_more(cost, table, number, match)))
        # The pivots are `radius` apart: under half of that, each has its own optimal center.
        bound = max(bound, min(radius / 2, shift - slack))
        pivot = argmax(min_dist)
        radius = from_rdist(spec, min_dist[pivot])
        if radius + shift < best:
            best, size = radius + shift, number + 1
            for other in range(size):
                picks[other] = nearest[other, match[other]]
    return size, max(bound, radius / 2)


@jit_noalloc
def nearest_by_group(
    spec: MetricSpec,
    table: Table,
    pivot: int,
    lower_bound: np.ndarray,
    cost: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Write each group's nearest row to the pivot, and its reduced distance as the group's `cost`.

    `lower_bound` is what `add_center` left for that pivot.
    """
    for group in range(len(cost)):
        cost[group] = math.inf
    projected = len(table.columns) < table.coords.shape[1]
    for row in range(len(lower_bound)):
        group = uint32(table.group_index[row])
        if lower_bound[row] < cost[group]:
            distance = rdist(spec, table.coords, pivot, row) if projected else lower_bound[row]
            if distance < cost[group]:
                cost[group], nearest[group] = distance, row


@jit_alloc
def match_one_more(cost: np.ndarray, table: Table, pivot: int, match: np.ndarray) -> float:
    """Match one more pivot to a group, by the path whose costliest step is least; return that cost.

    A group past its `least` takes a *spare* center. If none is left, it takes that of another
    group, which must then move a pivot on. `via` has such a step as -1 less the group that took it.
    """
    capacity, least, spare = table.capacity, table.least, table.k
    groups = len(capacity)
    load, done = np.zeros(groups, np.int32), np.zeros(groups, np.int32)
    via, price = np.empty(groups, np.int32), np.empty(groups)
    for other in range(pivot):
        load[match[other]] += 1
    for group in range(groups):
        price[group], via[group], done[group] = cost[pivot, group], pivot, capacity[group] == 0
        spare -= max(load[group], least[group])
    while True:  # This is Dijkstra's search for a group that has room.
        best = -1
        for group in range(groups):
            if not done[group] and (best < 0 or price[group] < price[best]):
                best = group
        if load[best] < (capacity[best] if spare else least[best]):
            break
        done[best] = True
        for group in range(groups if load[best] < capacity[best] else 0):
            if load[group] > least[group] and price[best] < price[group]:
                price[group], via[group] = price[best], -1 - best
        for other in range(pivot):
            if match[other] == best:
                for group in range(groups):
                    through = max(price[best], cost[other, group])
                    if not done[group] and through < price[group]:
                        price[group], via[group] = through, other
    paid = price[best]
    while via[best] != pivot:  # Back along the path, each pivot moves to its next group.
        mover = via[best]
        if mover < 0:
            best = -1 - mover
        else:
            match[mover], best = best, match[mover]
    match[pivot] = best
    return paid


@jit_entry
def fill_centers(
    spec: MetricSpec, table: Table, picks: np.ndarray, centers: np.ndarray, min_dist: np.ndarray
) -> None:
    """Write all the centers, starting from `picks`, and each row's reduced distance to them."""
    group_index, rows = table.group_index, len(min_dist)
    room, largest = np.empty(len(table.capacity), np.int64), np.empty(table.n_outliers + 1)
    spare = table.k
    for group in range(len(room)):
        room[group] = table.capacity[group]
        spare -= table.least[group]
    distance, taken = np.empty(rows), np.zeros(rows, np.int32)
    for row in range(rows):
        min_dist[row] = math.inf
    count = used = 0
    while count < len(centers):
        if spare == 0:  # From here on, only the groups that are under their `least` have room.
            spare = -1
            for group in range(len(room)):
                room[group] = max(0, room[group] - table.capacity[group] + table.least[group])
        if used < len(picks):
            pick = picks[used]
            used += 1
            if taken[pick] or not room[group_index[pick]]:
                continue
        else:
            pick = _farthest(table, min_dist, radius_of(min_dist, largest), room, taken)
        centers[count], taken[pick] = pick, 1
        group = group_index[pick]
        if spare > 0 and table.capacity[group] - room[group] >= table.least[group]:
            spare -= 1
        room[group] -= 1
        count += 1
        add_center(spec, table.coords, table.columns, pick, min_dist, distance)


@jit_inline
def _farthest(
    table: Table, min_dist: np.ndarray, radius: float, room: np.ndarray, taken: np.ndarray
) -> int:
    """Return the farthest row that is not taken, and whose group has room.

    A row past `radius`, which is to stay uncovered, or an avoided one, comes after all others.
    """
    pick, most = int64(-1), -1.0
    for row in range(len(min_dist)):
        priority = -0.5 if min_dist[row] > radius or table.avoided[row] else min_dist[row]
        if (priority > most or pick < 0) and room[table.group_index[row]] and not taken[row]:
            pick, most = row, priority
    return pick
