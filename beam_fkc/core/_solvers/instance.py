"""One coreset with its quotas: the kernels' calls, as the steps that solving is made of."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from beam_fkc.core._solvers.bounds import margins, radius_bound
from beam_fkc.core._solvers.jones import fill, jones
from beam_fkc.core._solvers.local_search import SearchPlan, local_search
from beam_fkc.core._solvers.problem import Problem
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.metrics import Metric

#: The search takes this many steps for each center and outlier, or one for each point if fewer.
_STEPS = 14


class Solution(NamedTuple):
    centers: np.ndarray  #: rows of the coreset
    min_dist: np.ndarray  #: each row's distance from them
    radius: float  #: on the coreset, less its outliers
    bound: float  #: on the whole window, before rounding


@dataclass
class Instance:
    coreset: Coreset
    metric: Metric
    problem: Problem
    k: int
    margin: np.ndarray  #: row -> how far past it the points that were dropped likely lie
    slack: float  #: each fair choice from the window has a fair copy this near in the coreset
    #: Gives centers that have the guarantee, and a bound under the optimum, before rounding.
    initial: Callable[["Instance"], tuple[Solution, float]]
    plan: SearchPlan

    @staticmethod
    def of(
        coreset: Coreset, metric: Metric, group_index: np.ndarray, capacity: np.ndarray, solver: str
    ) -> "Instance":
        problem = Problem.of(
            metric.spec, metric.embed(coreset.points.vectors), group_index, capacity
        )
        slack = margins(coreset.cover, margin := np.empty(len(group_index)))
        slack = math.inf if coreset.thinned else slack
        k = sum(capacity.tolist())
        return Instance(coreset, metric, problem, k, margin, slack, _SOLVERS[solver], SearchPlan())

    def start(self) -> tuple[Solution, float]:
        """`initial`, with its bound rounded inward."""
        solution, optimum = self.initial(self)
        slack = self.slack if self.slack < math.inf else 0.0  # The bound then has no use for it.
        return solution, max(0.0, optimum - self.rounding(2 * (optimum + slack)))

    def complete(self, picks: np.ndarray) -> Solution:
        """These centers as far as the quotas allow, and as many more as they ask for."""
        centers, min_dist = np.empty(self.k, np.int64), np.empty(len(self.margin))
        self.metric.run(fill, self.problem, picks, centers, min_dist)
        # The paper's rules drop a point only in favour of more points than can be left out.
        n_outliers = self.problem.n_outliers
        least_held = 1 if self.coreset.thinned else n_outliers + 1
        radii = radius_bound(self.metric.spec, self.coreset.cover, min_dist, n_outliers, least_held)
        return Solution(centers, min_dist, *radii)

    def polish(self, solution: Solution, plan: SearchPlan | None = None) -> Solution:
        """A solution whose bound is no larger."""
        if not solution.bound:
            return solution
        n_outliers, centers = self.problem.n_outliers, solution.centers.copy()
        steps = min(_STEPS * (self.k + n_outliers), len(self.margin) + 2 * n_outliers) + 16
        self.metric.run(
            local_search,
            self.problem,
            centers,
            self.margin,
            solution.bound,
            steps,
            plan or self.plan,
        )
        polished = self.complete(centers)
        return polished if polished.bound <= solution.bound else solution

    def objective(self, solution: Solution) -> float:
        """What the search lowers: the radius, with a margin for the points that were dropped."""
        needs, n_outliers = np.sort(solution.min_dist + self.margin), self.problem.n_outliers
        return float(needs[-1 - n_outliers]) if n_outliers < len(needs) else 0.0

    def uncovered(self, solution: Solution) -> np.ndarray:
        """The rows that the bound leaves out."""
        return np.flatnonzero(solution.min_dist > solution.bound)

    def rounding(self, distance: float) -> float:
        return self.metric.rounding(distance, self.problem.coords.shape[1])


def _jones(instance: Instance) -> tuple[Solution, float]:
    picks = np.empty(instance.k, np.int64)
    count, optimum = instance.metric.run(jones, instance.problem, instance.slack, picks)
    return instance.complete(picks[:count]), optimum


def _chen(instance: Instance) -> tuple[Solution, float]:
    from beam_fkc.core._solvers.chen import chen  # networkx is slow to import

    problem = instance.problem
    distances_from = partial(instance.metric.distances_from, problem.coords)
    picks = chen(distances_from, problem.group_index, problem.capacity)
    return instance.complete(picks), _jones(instance)[1]


_SOLVERS = {"jones": _jones, "chen": _chen}
