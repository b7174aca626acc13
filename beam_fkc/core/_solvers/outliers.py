"""Fair centers that may leave z points out, within 29 times the optimum (docs/algorithm.md).

Farthest-first traversal reduces the points to k + z weighted pivots. On those runs a form of the
greedy of Charikar et al. (SODA 2001) that Chen, Li, Liang and Wang adapted to matroids.
"""

import math
import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numba import int64

from beam_fkc._options.catalog import ProblemOptions
from beam_fkc._options.declare import Options
from beam_fkc.core._jit.decorators import jit_alloc, jit_entry
from beam_fkc.core._solvers.instance import Instance, Solution
from beam_fkc.core._solvers.jones import match_one_more, nearest_by_group
from beam_fkc.core._solvers.problem import Problem, add_center, argmax
from beam_fkc.core._solvers.variant import Retention, Variant
from beam_fkc.core.distance import MetricSpec, from_rdist, rdist

_RATIO = 29


@dataclass(frozen=True)
class Outliers(Variant):
    count: int

    @classmethod
    def of(cls, options: Options) -> "Outliers | None":
        if not (isinstance(options, ProblemOptions) and options.outliers):
            return None
        if options.solver != "jones":
            raise ValueError("outliers have a solver of their own: leave out solver")
        return cls(options.outliers)

    def retain(self, retention: Retention) -> Retention:
        """A cell that has dropped a point still holds more than can all be left out."""
        return retention._replace(
            k=retention.k + self.count, reps_any_group=self.count + 1, keeps_names=True
        )

    def constrain(self, instance: Instance) -> Instance:
        problem = instance.problem._replace(n_outliers=self.count)
        picks, outlier_mask = np.empty(instance.k, np.int64), np.empty_like(problem.avoided)
        count, optimum = instance.metric.run(_robust, problem, picks, outlier_mask)
        return replace(
            instance,
            problem=problem._replace(avoided=outlier_mask),
            initial=partial(_initial, picks[:count], optimum),
            plan=instance.plan._replace(picked_once=sys.maxsize),
        )


def _initial(picks: np.ndarray, optimum: float, instance: Instance) -> tuple[Solution, float]:
    solution, isolated = instance.complete(picks), instance.problem.avoided[picks]
    if isolated.any():
        # A center on an isolated point lets one more other point be left out, so the radius may
        # not suffer. Users do not want it: do without, if the guarantee is certified all the same.
        without_outliers = instance.complete(picks[~isolated])
        if without_outliers.bound <= max(solution.bound, _RATIO * optimum):
            solution = without_outliers
    return solution, optimum


@jit_alloc
def _clusters(pairs: np.ndarray, weight: np.ndarray, radius: float) -> np.ndarray:
    """Again and again, the pivot with the most weight left within 2r takes all within 4r.

    Returns the weight that each pivot took.
    """
    pivots = len(weight)
    gain, left, took = np.zeros(pivots), np.zeros(pivots), np.zeros(pivots)
    for pivot in range(pivots):
        left[pivot] = weight[pivot]
        for other in range(pivots):
            gain[pivot] += weight[other] if pairs[pivot, other] <= 2 * radius else 0.0
    for _ in range(pivots):
        best = argmax(gain)
        for pivot in range(pivots):
            if left[pivot] and pairs[best, pivot] <= 4 * radius:
                for other in range(pivots):
                    gain[other] -= left[pivot] if pairs[pivot, other] <= 2 * radius else 0.0
                took[best] += left[pivot]
                left[pivot] = 0
    return took


@jit_alloc
def _serve(
    took: np.ndarray,
    cost: np.ndarray,
    capacity: np.ndarray,
    reach: float,
    need: int,
    served: np.ndarray,
) -> int:
    """Give the heaviest clusters a group within `reach` until they hold `need` points.

    Writes (pivot, group) pairs to `served` and returns their number, or -1 if they cannot.
    """
    k, count = len(served), int64(0)
    chosen, match, before = (
        np.empty((k, len(capacity))),
        np.zeros(k, np.int32),
        np.zeros(k, np.int32),
    )
    while need > 0:
        pivot = argmax(took)
        if count == k or not took[pivot]:
            return -1
        for group in range(len(capacity)):
            chosen[count, group] = cost[pivot, group]
        for other in range(count):
            before[other] = match[other]
        if match_one_more(chosen, capacity, count, match) <= reach:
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


@jit_alloc
def _isolated(pairs: np.ndarray, weight: np.ndarray, n_outliers: int) -> np.ndarray:
    """Flags the light pivots farthest from every heavy one, up to a weight of `n_outliers`."""
    remote, isolated = np.zeros(len(weight)), np.zeros(len(weight), np.int32)
    for pivot in range(len(weight)):
        for other in range(len(weight)):
            if (
                weight[other] > n_outliers >= weight[pivot]
                and not 0 < remote[pivot] < pairs[pivot, other]
            ):
                remote[pivot] = pairs[pivot, other]
    pivot = argmax(remote)
    while remote[pivot] and weight[pivot] <= n_outliers:
        isolated[pivot], remote[pivot] = 1, 0
        n_outliers -= int(weight[pivot])
        pivot = argmax(remote)
    return isolated


@jit_entry
def _robust(
    spec: MetricSpec, problem: Problem, picks: np.ndarray, outlier_mask: np.ndarray
) -> tuple[int, float]:
    """Write some of the centers to `picks`, and flag the most isolated rows in `outlier_mask`.

    Returns the number of centers, and a bound under the optimum.
    """
    rows, groups, k = len(problem.coords), len(problem.capacity), len(picks)
    size = min(rows, k + problem.n_outliers)
    min_dist, distance, owner = np.empty(rows), np.empty(rows), np.zeros(rows, np.int32)
    pivots, weight, pairs = np.zeros(size, np.int64), np.zeros(size), np.zeros((size, size))
    cost, nearest = np.empty((size, groups)), np.zeros((size, groups), np.int32)
    for row in range(rows):
        min_dist[row] = math.inf
    for number in range(size):
        pivots[number] = pivot = argmax(min_dist)
        add_center(spec, problem, pivot, min_dist, distance)
        nearest_by_group(spec, problem, pivot, distance, cost[number], nearest[number])
        for row in range(rows):
            owner[row] = number if distance[row] == min_dist[row] else owner[row]
        for group in range(groups):
            far = cost[number, group]
            cost[number, group] = from_rdist(spec, far) if far < math.inf else far
        for other in range(number):
            far = from_rdist(spec, rdist(spec, problem.coords, pivot, pivots[other]))
            pairs[number, other] = pairs[other, number] = far
    for row in range(rows):
        weight[owner[row]] += 1
    isolated = _isolated(pairs, weight, problem.n_outliers)
    for row in range(rows):
        outlier_mask[row] = isolated[owner[row]] > 0

    # Every radius from the pivots' optimum up succeeds, so bisection ends at or under it.
    served, count = np.zeros((k, 2), np.int64), 0
    low, high, need = -690.0, 690.0, rows - problem.n_outliers
    for _ in range(40):
        middle = (low + high) / 2
        radius = math.exp(middle)
        found = _serve(
            _clusters(pairs, weight, radius), cost, problem.capacity, 5 * radius, need, served
        )
        if found < 0:
            low = middle
            continue
        high, count = middle, found
        for number in range(count):
            picks[number] = nearest[served[number, 0], served[number, 1]]
    return count, from_rdist(spec, min_dist[argmax(min_dist)]) / 2
