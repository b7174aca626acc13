"""One coreset with its quotas, and the steps that solving is made of."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.distance import SQUARES, bounding_axes
from beam_fkc._core.metrics import Metric
from beam_fkc._core.solvers.bounds import margins, radius_bound
from beam_fkc._core.solvers.large.buckets import BucketSpace
from beam_fkc._core.solvers.large.products import ProductSpace
from beam_fkc._core.solvers.large.solver import LargeSolver
from beam_fkc._core.solvers.problem import Problem, SearchPlan, Solution, Solver, after_outliers
from beam_fkc._core.solvers.small.solver import SmallSolver

#: The small solver takes up to so many centers and outliers, rows, and coordinates.
SMALL_K, SMALL_ROWS, SMALL_COORDINATES = 32, 1 << 17, 1 << 22

#: Matrix products beat a spatial index from so many axes and coordinates up.
MANY_AXES, MANY_COORDINATES = 24, 1 << 18

_LOWEST_RADIUS = SearchPlan()
_NO_ROWS = np.empty(0, np.int64)


@dataclass
class Instance:
    coreset: Coreset
    metric: Metric
    coords: np.ndarray
    problem: Problem
    solver: Solver
    margin: np.ndarray  #: row -> how far past it the points that were dropped likely lie
    slack: float  #: each fair choice from the window has a fair copy this near in the coreset
    #: Gives centers that have the guarantee, and a bound under the optimum, before rounding.
    initial: Callable[["Instance"], tuple[Solution, float]]
    plan: SearchPlan
    effort: float
    pinned: np.ndarray  #: rows that every solution has among its centers

    @staticmethod
    def of(
        coreset: Coreset,
        metric: Metric,
        problem: Problem,
        algorithm: str,
        size: int,
        effort: float,
    ) -> "Instance":
        """`size` is the most centers and outliers that may be asked for."""
        coords, rows = metric.embed(coreset.points.vectors), coreset.points.size
        slack = margins(coreset.cover, margin := np.empty(rows))
        return Instance(
            coreset,
            metric,
            coords,
            problem,
            solver_for(metric, coords, min(size, rows)),
            margin,
            math.inf if coreset.thinned else slack,
            _ALGORITHMS[algorithm],
            _LOWEST_RADIUS,
            effort,
            _NO_ROWS,
        )

    @property
    def k(self) -> int:
        return self.problem.k

    def start(self) -> tuple[Solution, float]:
        """`initial`, with its bound rounded inward."""
        solution, optimum = self.initial(self)
        slack = self.slack if self.slack < math.inf else 0.0  # The bound then has no use for it.
        return solution, max(0.0, optimum - self.rounding(2 * (optimum + slack)))

    def complete(self, picks: np.ndarray) -> Solution:
        """These centers as far as the quotas allow, and as many more as they ask for."""
        if len(self.pinned):
            picks = np.concatenate([self.pinned, picks])
        centers, min_dist = self.solver.fill(self.problem, picks)
        # The paper's rules drop a point only in favour of more points than can be left out.
        n_outliers = self.problem.n_outliers
        least_held = 1 if self.coreset.thinned else n_outliers + 1
        cover = self.coreset.cover if self.slack else self.coreset.cover[:0]
        radii = radius_bound(self.metric.spec, cover, min_dist, n_outliers, least_held)
        return Solution(centers, min_dist, *radii)

    def polish(self, solution: Solution, plan: SearchPlan | None = None) -> Solution:
        """A solution whose bound is no larger; or whose radius is, if the bound is loose."""
        if not (solution.bound and self.effort):
            return solution
        start, margin = solution, self.margin
        if loose := self._is_loose(solution):
            start, margin = solution._replace(bound=solution.radius), np.zeros_like(margin)
        arguments = start, margin, plan or self.plan, self.effort
        centers = self.solver.search(self.problem, *arguments)
        if centers.tobytes() == solution.centers.tobytes():
            return solution
        polished = self.complete(centers)
        reached = polished.radius if loose else polished.bound
        return polished if reached <= start.bound else solution

    def _is_loose(self, solution: Solution) -> bool:
        """Whether a cap left balls so wide that lowering the bound would raise the true radius."""
        cover = self.coreset.cover
        return self.coreset.thinned and 0 < solution.radius < 2 * cover["dropped_radius"].max()

    def radius_to_keep(self, solution: Solution) -> float:
        """What an allowance on the bound is a fraction of, for the radius on the coreset."""
        return solution.radius if self._is_loose(solution) else solution.bound

    def objective(self, solution: Solution) -> float:
        """What the search lowers: the radius, with a margin for the points that were dropped."""
        margin = 0.0 if self._is_loose(solution) else self.margin
        return after_outliers(solution.min_dist + margin, self.problem.n_outliers)

    def uncovered(self, solution: Solution) -> np.ndarray:
        """The rows that the bound leaves out."""
        if not self.problem.n_outliers:
            return _NO_ROWS
        return np.flatnonzero(solution.min_dist > solution.bound)

    def rounding(self, distance: float) -> float:
        return self.metric.rounding(distance, self.coords.shape[1])


def solver_for(metric: Metric, coords: np.ndarray, size: int) -> Solver:
    """`size` is the most centers and outliers that it will be asked for."""
    axes, rows = bounding_axes(metric.spec, coords), len(coords)
    if (
        metric.spec.kind == SQUARES
        and len(axes) >= MANY_AXES
        and rows * len(axes) >= MANY_COORDINATES
    ):
        return LargeSolver(ProductSpace(metric, coords))
    if size <= SMALL_K and rows <= SMALL_ROWS and rows * len(axes) <= SMALL_COORDINATES:
        return SmallSolver(metric, coords, axes)
    return LargeSolver(BucketSpace.of(metric, coords, axes))


def _jones(instance: Instance) -> tuple[Solution, float]:
    picks, optimum = instance.solver.jones(instance.problem, instance.slack)
    return instance.complete(picks), optimum


def _chen(instance: Instance) -> tuple[Solution, float]:
    from beam_fkc._core.solvers.chen import chen

    problem = instance.problem
    distances_from = partial(instance.metric.distances_from, instance.coords)
    picks = chen(distances_from, problem)
    return instance.complete(picks), instance.solver.jones(problem, instance.slack)[1]


_ALGORITHMS = {"jones": _jones, "chen": _chen}
