"""A `Solver` whose every step is one kernel that scans all the rows."""

import math

import numpy as np

from beam_fkc._core.distance import transposed
from beam_fkc._core.metrics import Metric
from beam_fkc._core.solvers.problem import Problem, SearchPlan, Solution
from beam_fkc._core.solvers.progress import Progress
from beam_fkc._core.solvers.small.jones import fill, jones
from beam_fkc._core.solvers.small.local_search import local_search
from beam_fkc._core.solvers.small.table import Table, nearest_centers

#: At effort 1, a search takes this many steps for each center and outlier.
_STEPS = 14

#: A longer search goes in parts, which bounds its memory and lets signals through.
_MOST_STEPS = 2048

_NO_PROBLEM = Problem(
    np.empty(0, np.int32), np.empty(0, np.int64), 0, np.empty(0, bool), np.empty(0, np.int64), 0
)


class SmallSolver:
    def __init__(self, metric: Metric, coords: np.ndarray, axes: np.ndarray) -> None:
        self._metric = metric
        self._coords, self._columns = coords, transposed(coords, axes)

    def _table(self, problem: Problem) -> Table:
        return Table(self._coords, self._columns, *problem)

    def jones(self, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
        picks = np.empty(problem.k, np.int64)
        count, optimum = self._metric.run(jones, self._table(problem), slack, picks)
        return picks[:count], optimum

    def fill(self, problem: Problem, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centers, min_dist = np.empty(problem.k, np.int64), np.empty(len(problem.avoided))
        self._metric.run(fill, self._table(problem), picks, centers, min_dist)
        return centers, min_dist

    def nearest(self, centers: np.ndarray) -> np.ndarray:
        owner = np.zeros(len(self._coords), np.int32)
        self._metric.run(nearest_centers, self._table(_NO_PROBLEM), centers, owner)
        return owner

    def search(
        self, problem: Problem, start: Solution, margin: np.ndarray, plan: SearchPlan, effort: float
    ) -> np.ndarray:
        centers, table, n_outliers = start.centers.copy(), self._table(problem), problem.n_outliers
        steps = math.ceil(
            effort * (min(_STEPS * (problem.k + n_outliers), len(margin) + 2 * n_outliers) + 16)
        )
        with Progress("improving the centers", steps) as progress:
            for done in range(0, steps, _MOST_STEPS):
                progress.show(done)
                part = min(steps - done, _MOST_STEPS)
                arguments = centers, margin, start.bound, part, 1 + done, plan
                self._metric.run(local_search, table, *arguments)
        return centers
