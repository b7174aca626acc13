"""Fair centers that may leave z points out, within 29 times the optimum (docs/algorithm.md).

Farthest-first traversal reduces the points to k + z weighted heads. On those runs a form of the
greedy of Charikar et al. (SODA 2001) that Chen, Li, Liang and Wang adapted to matroids.
"""

import math

import numpy as np
from numba import int64

from beam_fkc.core._solvers.jones import match_one_more, nearest_by_group
from beam_fkc.core._solvers.problem import Problem, add_center, farthest
from beam_fkc.core.compiled import kernel, step
from beam_fkc.core.distance import Gauge, apart, expand


@step
def _clusters(pairs: np.ndarray, weight: np.ndarray, radius: float) -> np.ndarray:
    """Again and again, the head with the most weight left within 2r takes all within 4r.

    Returns the weight that each head took.
    """
    heads = len(weight)
    gain, left, took = np.zeros(heads), np.zeros(heads), np.zeros(heads)
    for head in range(heads):
        left[head] = weight[head]
        for other in range(heads):
            gain[head] += weight[other] if pairs[head, other] <= 2 * radius else 0.0
    for _ in range(heads):
        best = farthest(gain)
        for head in range(heads):
            if left[head] and pairs[best, head] <= 4 * radius:
                for other in range(heads):
                    gain[other] -= left[head] if pairs[head, other] <= 2 * radius else 0.0
                took[best] += left[head]
                left[head] = 0
    return took


@step
def _serve(
    took: np.ndarray, cost: np.ndarray, due: np.ndarray, reach: float, need: int, served: np.ndarray
) -> int:
    """Give the heaviest clusters a group within `reach` until they hold `need` points.

    Writes (head, slot) pairs to `served` and returns their number, or -1 if they cannot.
    """
    k, count = len(served), int64(0)
    chosen, match, before = np.empty((k, len(due))), np.zeros(k, np.int32), np.zeros(k, np.int32)
    while need > 0:
        head = farthest(took)
        if count == k or not took[head]:
            return -1
        for slot in range(len(due)):
            chosen[count, slot] = cost[head, slot]
        for other in range(count):
            before[other] = match[other]
        if match_one_more(chosen, due, count, match) <= reach:
            served[count, 0] = head
            need -= int(took[head])
            count += 1
        else:
            for other in range(count):
                match[other] = before[other]
        took[head] = 0
    for other in range(count):
        served[other, 1] = match[other]
    return count


@step
def _strays(pairs: np.ndarray, weight: np.ndarray, spare: int) -> np.ndarray:
    """Marks the light heads farthest from every heavy one, up to a weight of `spare`."""
    remote, stray = np.zeros(len(weight)), np.zeros(len(weight), np.int32)
    for head in range(len(weight)):
        for other in range(len(weight)):
            if weight[other] > spare >= weight[head] and not 0 < remote[head] < pairs[head, other]:
                remote[head] = pairs[head, other]
    head = farthest(remote)
    while remote[head] and weight[head] <= spare:
        stray[head], remote[head] = 1, 0
        spare -= int(weight[head])
        head = farthest(remote)
    return stray


@kernel
def robust(gauge: Gauge, problem: Problem) -> tuple[np.ndarray, float]:
    """Rows for some of the centers (`fill` adds the rest), and a bound under the optimum.

    It also fills in `problem.strays`.
    """
    rows, groups, k = len(problem.coords), len(problem.due), 0
    for slot in range(groups):
        k += problem.due[slot]
    size = min(rows, k + problem.spare)
    gap, distance, owner = np.empty(rows), np.empty(rows), np.zeros(rows, np.int32)
    heads, weight, pairs = np.zeros(size, np.int64), np.zeros(size), np.zeros((size, size))
    cost, nearest = np.empty((size, groups)), np.zeros((size, groups), np.int32)
    for row in range(rows):
        gap[row] = math.inf
    for number in range(size):
        heads[number] = head = farthest(gap)
        add_center(gauge, problem, head, gap, distance)
        nearest_by_group(gauge, problem, head, distance, cost[number], nearest[number])
        for row in range(rows):
            owner[row] = number if distance[row] == gap[row] else owner[row]
        for slot in range(groups):
            far = cost[number, slot]
            cost[number, slot] = expand(gauge, far) if far < math.inf else far
        for other in range(number):
            far = expand(gauge, apart(gauge, problem.coords, head, heads[other]))
            pairs[number, other] = pairs[other, number] = far
    for row in range(rows):
        weight[owner[row]] += 1
    stray = _strays(pairs, weight, problem.spare)
    for row in range(rows):
        problem.strays[row] = stray[owner[row]] > 0

    # Every radius from the heads' optimum up succeeds, so bisection ends at or under it.
    served, picks, count = np.zeros((k, 2), np.int64), np.zeros(k, np.int64), 0
    low, high, need = -690.0, 690.0, rows - problem.spare
    for _ in range(40):
        middle = (low + high) / 2
        radius = math.exp(middle)
        found = _serve(
            _clusters(pairs, weight, radius), cost, problem.due, 5 * radius, need, served
        )
        if found < 0:
            low = middle
            continue
        high, count = middle, found
        for number in range(count):
            picks[number] = nearest[served[number, 0], served[number, 1]]
    return picks[:count], expand(gauge, gap[farthest(gap)]) / 2
