"""Bringing a solution's two bounds closer together, with the effort that is past the default."""

from dataclasses import replace

import numpy as np

from beam_fkc._core.distance import bounding_axes
from beam_fkc._core.solvers.certificate.reach import Reach
from beam_fkc._core.solvers.certificate.relaxation import Relaxation
from beam_fkc._core.solvers.instance import Instance
from beam_fkc._core.solvers.large.buckets import BucketSpace
from beam_fkc._core.solvers.large.solver import LargeSolver
from beam_fkc._core.solvers.problem import Problem, Solution
from beam_fkc._core.solvers.progress import Progress

#: Each search for a lower `radius_bound` ignores this share of the widest cell's radius.
_IGNORED = (0.8, 0.55, 0.35, 0.15, 0.0)

#: Each unit of effort buys so much work in all, so much for a row, and so many traversals.
_WORK, _WORK_PER_ROW, _TRAVERSALS = 3e6, 60, 6

#: The next radius lies this far across the gap. Under a half, since a failure costs the most.
_ADVANCE = 0.38

_PRECISION = 1.002
_MOST_RADII, _MOST_ROUNDS = 24, 200

#: Under this, squares of distances lose digits, and `Metric.rounding` does not allow for it.
_LEAST_RADIUS = 1e-140


def tighten(instance: Instance, solution: Solution, optimum: float) -> tuple[Solution, float]:
    """A solution whose bound is no larger, and a bound under the optimum that is no smaller."""
    instance = replace(instance, effort=instance.effort - 1)
    if instance.slack and not instance.coreset.thinned:
        solution = _nearer_to_cells(instance, solution)
    if solution.radius > optimum * _PRECISION:
        optimum = _bisect(instance, solution, optimum)
    return solution, optimum


def _nearer_to_cells(instance: Instance, start: Solution) -> Solution:
    """The window's radius lies between the coreset's and the bound: lower the middle of the two.

    Centers that serve the bound alone would be drawn to the cells, and away from the points. So
    searches ask for more and more of what the bound asks, and the best of their results stays.
    """
    cover, effort = instance.coreset.cover, instance.effort / len(_IGNORED)
    cell, offset, dropped = cover["cell"], cover["offset"], np.full(len(cover), -np.inf)
    stands_for = cover["dropped_radius"] >= 0
    np.maximum.at(dropped, cell[stands_for], cover["dropped_radius"][stands_for])
    best = solution = start
    for ignored in _IGNORED:
        if not solution.bound:
            break
        # The bound reaches each cell's attractor by way of one of its rows.
        order = np.lexsort((solution.min_dist + offset, cell))
        ways = order[np.unique(cell[order], return_index=True)[1]]
        margin = np.zeros(len(cover))
        margin[ways] = (offset[ways] + dropped[cell[ways]] - ignored * dropped.max()).clip(0)
        centers = instance.solver.search(instance.problem, solution, margin, instance.plan, effort)
        solution = instance.complete(centers)
        lower = solution.radius + solution.bound < best.radius + best.bound
        best = solution if lower and solution.bound <= start.bound else best
    return best


def _bisect(instance: Instance, solution: Solution, optimum: float) -> float:
    """The largest radius that is refuted, rounded inward. One that takes too long is given up."""
    metric, coords, solver = instance.metric, instance.coords, instance.solver
    if isinstance(solver, LargeSolver):
        reach = Reach(solver.space, instance.coreset.cover)
    else:
        space = BucketSpace.of(metric, coords, bounding_axes(metric.spec, coords))
        reach = Reach(space, instance.coreset.cover)
    traversal = (instance.k + instance.problem.n_outliers) * reach.pair_work
    budget = instance.effort * (_WORK + len(coords) * (_WORK_PER_ROW + _TRAVERSALS * traversal))
    problem = _without_quotas(instance) if instance.coreset.thinned else instance.problem
    relaxation, low, high = Relaxation(reach, problem, solution), optimum, solution.radius
    with Progress("proving a bound", budget) as progress:
        for _ in range(_MOST_RADII):
            radius = low + (high - low) * _ADVANCE
            if high == solution.radius < low * _PRECISION**2:  # It may well be the optimum.
                radius = high * (1 - 1e-9)
            if high <= low * _PRECISION or radius < _LEAST_RADIUS:
                break
            refuted, rounds = None, 0
            allowed = min(relaxation.work + max(budget - relaxation.work, budget / 4) / 2, budget)
            while refuted is None and relaxation.work < allowed and rounds < _MOST_ROUNDS:
                progress.show(relaxation.work)
                refuted, rounds = relaxation.refutes(radius), rounds + 1
            low, high = (radius, high) if refuted else (low, radius)
    return max(optimum, low - instance.rounding(2 * (low + reach.slack)))


def _without_quotas(instance: Instance) -> Problem:
    """A ball of a thinned coreset holds points of any group, so it may stand for any center."""
    problem, fixed = instance.problem, len(instance.pinned)
    may = (problem.capacity > 0)[problem.group_index]
    may |= instance.coreset.cover["dropped_radius"] >= 0
    group_index = np.where(may, np.int32(0), np.int32(2))
    group_index[instance.pinned] = 1
    capacity = np.array([problem.k - fixed, fixed, 0])
    return problem._replace(group_index=group_index, capacity=capacity, least=capacity)
