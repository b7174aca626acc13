"""The fair 3-approximation of Jones, Nguyen and Nguyen (ICML 2020), in O(nk) distances.

Farthest-first traversal picks pivots. Each prefix of them is moved to nearby points, by the least
shift that the quotas allow; the prefix with the least radius plus shift wins; and the quotas that
remain go to the farthest points that may have them.
"""

import math

import numpy as np
from numba import int64, uint32

from beam_fkc._core.distance import MetricSpec, from_rdist, rdist
from beam_fkc._core.jit.decorators import jit_alloc, jit_entry, jit_noalloc
from beam_fkc._core.solvers.bounds import radius_of
from beam_fkc._core.solvers.small.table import Table, add_center, argmax, is_projected


@jit_noalloc
def nearest_by_group(
    spec: MetricSpec,
    table: Table,
    pivot: int,
    lower_bound: np.ndarray,
    cost: np.ndarray,
    nearest: np.ndarray,
) -> None:
    for group in range(len(cost)):
        cost[group] = math.inf
    projected = is_projected(table)
    for row in range(len(lower_bound)):
        group = uint32(table.group_index[row])
        if lower_bound[row] < cost[group]:
            distance = rdist(spec, table.coords, pivot, row) if projected else lower_bound[row]
            if distance < cost[group]:
                cost[group], nearest[group] = distance, row


@jit_alloc
def match_one_more(cost: np.ndarray, table: Table, pivot: int, match: np.ndarray) -> float:
    """Match one more pivot to a group, along the path whose costliest step is least: that cost.

    A group past its `least` takes a *spare* center. If none is left, it takes that of another
    group, which must then move a pivot on. `via` has such a step as -1 less the group that took it.
    """
    capacity, least, spare = table.capacity, table.least, table.k
    groups = len(capacity)
    load, via, done = (
        np.zeros(groups, np.int32),
        np.empty(groups, np.int32),
        np.zeros(groups, np.int32),
    )
    price = np.empty(groups)
    for other in range(pivot):
        load[match[other]] += 1
    for group in range(groups):
        price[group], via[group], done[group] = cost[pivot, group], pivot, capacity[group] == 0
        spare -= max(load[group], least[group])
    while True:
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
    while via[best] != pivot:
        mover = via[best]
        if mover < 0:
            best = -1 - mover
        else:
            match[mover], best = best, match[mover]
    match[pivot] = best
    return paid


@jit_entry
def jones(spec: MetricSpec, table: Table, slack: float, picks: np.ndarray) -> tuple[int, float]:
    """Write to `picks` some of the centers, which `fill` completes. It has room for all.

    Returns their number, and a bound under the optimum. Each fair choice from the window must
    have a fair copy within `slack` among these points.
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
        add_center(spec, table, pivot, min_dist, distance)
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


@jit_entry
def fill(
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
        pick, most = int64(-1), -1.0
        if used < len(picks):
            pick = picks[used]
            used += 1
            if taken[pick] or not room[group_index[pick]]:
                continue
        else:
            # Rows that stay uncovered, and avoided ones, become centers only if no others can.
            radius = radius_of(min_dist, largest)
            for row in range(rows):
                priority = -0.5 if min_dist[row] > radius or table.avoided[row] else min_dist[row]
                if (priority > most or pick < 0) and room[group_index[row]] and not taken[row]:
                    pick, most = row, priority
        centers[count], taken[pick] = pick, 1
        group = group_index[pick]
        if spare > 0 and table.capacity[group] - room[group] >= table.least[group]:
            spare -= 1
        room[group] -= 1
        count += 1
        add_center(spec, table, pick, min_dist, distance)
