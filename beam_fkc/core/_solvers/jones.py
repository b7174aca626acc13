"""The fair 3-approximation of Jones, Nguyen and Nguyen (ICML 2020), in O(nk) distances.

Farthest-first traversal picks heads. Each prefix of them is moved to nearby points, by the least
shift that the quotas allow; the prefix with the least radius plus shift wins; and the quotas that
remain go to the farthest points that may have them.
"""

import math

import numpy as np
from numba import int64, uint32

from beam_fkc.core._solvers.problem import Problem, add_center, farthest, is_rough, radius_of
from beam_fkc.core.compiled import kernel, loop, step
from beam_fkc.core.distance import Gauge, apart, expand


@loop
def nearest_by_group(
    gauge: Gauge,
    problem: Problem,
    head: int,
    swept: np.ndarray,
    cost: np.ndarray,
    nearest: np.ndarray,
) -> None:
    for slot in range(len(cost)):
        cost[slot] = math.inf
    rough = is_rough(problem)
    for row in range(len(swept)):
        slot = uint32(problem.slots[row])
        if swept[row] < cost[slot]:
            distance = apart(gauge, problem.coords, head, row) if rough else swept[row]
            if distance < cost[slot]:
                cost[slot], nearest[slot] = distance, row


@step
def match_one_more(cost: np.ndarray, due: np.ndarray, head: int, match: np.ndarray) -> float:
    """Match one more head to a group, along the path whose costliest step is least: that cost."""
    groups = len(due)
    load, via, done = (
        np.zeros(groups, np.int32),
        np.empty(groups, np.int32),
        np.zeros(groups, np.int32),
    )
    price = np.empty(groups)
    for other in range(head):
        load[match[other]] += 1
    for slot in range(groups):
        price[slot], via[slot], done[slot] = cost[head, slot], head, due[slot] == 0
    while True:
        best = -1
        for slot in range(groups):
            if not done[slot] and (best < 0 or price[slot] < price[best]):
                best = slot
        if load[best] < due[best]:
            break
        done[best] = True
        for other in range(head):
            if match[other] == best:
                for slot in range(groups):
                    through = max(price[best], cost[other, slot])
                    if not done[slot] and through < price[slot]:
                        price[slot], via[slot] = through, other
    least = price[best]
    while via[best] != head:
        mover = via[best]
        match[mover], best = best, match[mover]
    match[head] = best
    return least


@kernel
def jones(gauge: Gauge, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
    """Rows for some of the centers (`fill` adds the rest), and a bound under the optimum.

    Each fair choice from the window must have a fair copy within `slack` among these points.
    """
    due = problem.due
    rows, groups, k = len(problem.coords), len(due), 0
    for slot in range(groups):
        k += due[slot]
    gap, distance = np.empty(rows), np.empty(rows)
    cost, nearest = np.empty((k, groups)), np.zeros((k, groups), np.int32)
    match, picks = np.empty(k, np.int32), np.empty(k, np.int64)
    for row in range(rows):
        gap[row] = math.inf
    head, size = int64(0), 0
    best, shift, radius, bound = math.inf, 0.0, math.inf, 0.0
    for number in range(k):
        add_center(gauge, problem, head, gap, distance)
        nearest_by_group(gauge, problem, head, distance, cost[number], nearest[number])
        shift = max(shift, expand(gauge, match_one_more(cost, due, number, match)))
        # The heads are `radius` apart. Under half of that, each has an optimal center of its own.
        bound = max(bound, min(radius / 2, shift - slack))
        head = farthest(gap)
        radius = expand(gauge, gap[head])
        if radius + shift < best:
            best, size = radius + shift, number + 1
            for other in range(size):
                picks[other] = nearest[other, match[other]]
    return picks[:size], max(bound, radius / 2)


@kernel
def fill(gauge: Gauge, problem: Problem, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the centers due, starting from `picks`, and each row's reduced distance to them."""
    coords, slots, due = problem.coords, problem.slots, problem.due
    largest = np.empty(problem.spare + 1)
    rows, room, k = len(coords), np.empty(len(due), np.int64), 0
    for slot in range(len(due)):
        room[slot] = due[slot]
        k += due[slot]
    gap, distance, taken = np.empty(rows), np.empty(rows), np.zeros(rows, np.int32)
    for row in range(rows):
        gap[row] = math.inf
    centers, count, used = np.empty(k, np.int64), 0, 0
    while count < k:
        pick, most = int64(-1), -1.0
        if used < len(picks):
            pick = picks[used]
            used += 1
            if taken[pick] or not room[slots[pick]]:
                continue
        else:
            # Outliers and strays become centers only if no others can.
            radius = radius_of(gap, largest) if problem.spare else math.inf
            for row in range(rows):
                out = problem.spare and (gap[row] > radius or problem.strays[row])
                claim = -0.5 if out else gap[row]
                if (claim > most or pick < 0) and room[slots[row]] and not taken[row]:
                    pick, most = row, claim
        centers[count], taken[pick] = pick, 1
        room[slots[pick]] -= 1
        count += 1
        add_center(gauge, problem, pick, gap, distance)
    return centers, gap
