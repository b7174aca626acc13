"""From a solution, a sample and a fraction to the search's limits, candidates and budget."""

from dataclasses import dataclass

import numpy as np

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.solvers.instance import Instance
from beam_fkc._core.solvers.problem import Problem, Solution, rank_in_group
from beam_fkc._core.solvers.progress import Progress
from beam_fkc._core.solvers.typical.cover import END, Duties, list_rows
from beam_fkc._core.solvers.typical.medoids import Clusters, place, try_candidates
from beam_fkc._core.solvers.variant import History, Variant

#: The mean is taken over so many points, or so many for each center if that is more.
_POINTS, _POINTS_PER_CENTER = 4096, 10

#: At effort 1: the tries beyond those for each center, and the most coordinates that are visited.
_TRIES, _TRIES_PER_CENTER, _COORDINATES = 300, 40, 1 << 32

#: What a distance costs besides its coordinates, and what one call of compiled code may visit.
_OVERHEAD, _COORDINATES_PER_CALL = 16, 1 << 28


@dataclass(frozen=True)
class Typical(Variant):
    """It goes last, and leaves the pinned centers where they are."""

    fraction: float

    def revise(
        self, instance: Instance, solution: Solution, history: History
    ) -> tuple[Instance, Solution]:
        pinned, rng = instance.pinned, np.random.default_rng(0)
        if (sample := history.sample) is None:
            rows = np.arange(history.first_point, instance.coreset.points.size)
            weights = np.ones(len(rows))
        else:  # Its points are typical ones, so they are candidates too.
            coreset, rows = instance.coreset.including(Coreset.of_sample(sample))
            weights = sample.weights.astype(float)
            if coreset is not instance.coreset:
                instance = history.prepare(coreset)
                solution = instance.complete(solution.centers)
        if len(rows) > (most := max(_POINTS, _POINTS_PER_CENTER * instance.k)):
            some = np.sort(rng.choice(len(rows), most, replace=False))
            rows, weights = rows[some], weights[some]
        covered = solution.min_dist[rows] <= solution.bound
        if not (covered.any() and solution.bound):
            return instance, solution

        factor, best = 1 + self.fraction, history.best
        bound = max(factor * best.bound, solution.bound)
        radius = max(factor * instance.radius_to_keep(best), solution.radius)
        search = _MeanSearch(instance, solution, _limits(instance, solution, radius, bound), pinned)
        centers = search.run(rows[covered], weights[covered], rng)
        typical = instance.complete(centers)
        return instance, typical if typical.bound <= bound else solution


def _limits(instance: Instance, solution: Solution, radius: float, bound: float) -> np.ndarray:
    """How far each row may be from a center, if `radius_bound` is to stay within `bound`.

    A cell that dropped points is held by its innermost row that is near enough now. The outliers
    stay free.
    """
    cover, min_dist = instance.coreset.cover, solution.min_dist
    cells, offsets, dropped = cover["cell"], cover["offset"], np.full(len(cover), -1.0)
    limits = np.full(len(cover), radius)
    np.maximum.at(dropped, cells, cover["dropped_radius"])
    allowed = bound - offsets - dropped[cells]
    rows = np.flatnonzero((dropped[cells] >= 0) & (min_dist <= allowed + 1e-12 * bound))
    rows = rows[np.argsort(offsets[rows], kind="stable")]
    rows = rows[np.unique(cells[rows], return_index=True)[1]]
    limits[rows] = np.clip(allowed[rows], 0, radius)
    limits[instance.uncovered(solution)] = np.inf
    return limits * (1 - 1e-9)


class _MeanSearch:
    def __init__(
        self, instance: Instance, solution: Solution, limits: np.ndarray, pinned: np.ndarray
    ) -> None:
        centers = solution.centers.copy()
        self._instance, self._movable = instance, ~np.isin(centers, pinned)
        self._duties = Duties(
            instance.coords,
            centers,
            instance.metric.to_rdists(limits),
            np.full(len(centers), END),
            np.full(len(limits), END),
            np.zeros(len(centers), bool),
        )
        list_rows(self._duties, instance.solver.nearest(centers))

    def run(self, rows: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The candidates take turns, until none helps or the budget is spent."""
        instance, duties = self._instance, self._duties
        problem, run, effort = instance.problem, instance.metric.run, max(instance.effort, 1.0)
        clusters, cost = self._clusters(rows, weights), _OVERHEAD + instance.coords.shape[1]
        tries = int(effort * (_TRIES + _TRIES_PER_CENTER * np.count_nonzero(self._movable)))
        candidates = _candidates(problem, rows, rng)[: tries // 2]
        budget, per_call = effort * _COORDINATES / cost, _COORDINATES_PER_CALL // cost
        tried = spent = idle = 0
        with Progress("finding typical centers", 1) as progress:
            for start in range(0, len(rows), step := 1 + per_call // problem.k):
                progress.show(0)
                run(place, duties, clusters, start, min(start + step, len(rows)))
            while idle < len(candidates) and (done := max(tried / tries, spent / budget)) < 1:
                progress.show(done)
                some = candidates[tried % len(candidates) :][: tries - tried]
                count, swaps, work = run(try_candidates, problem, duties, clusters, some, per_call)
                tried, spent, idle = tried + count, spent + work, 0 if swaps else idle + count
        return duties.centers

    def _clusters(self, rows: np.ndarray, weights: np.ndarray) -> Clusters:
        problem, size = self._instance.problem, len(rows)
        groups = problem.group_index[self._duties.centers]
        return Clusters(
            rows,
            weights,
            np.zeros((size, 2), np.int64),
            np.empty((size, 2)),
            np.empty(size, np.int64),
            np.empty(problem.k, np.int64),
            np.empty(problem.k),
            np.empty(problem.k),
            np.empty(problem.k),
            self._movable,
            np.bincount(groups, minlength=len(problem.capacity)),
        )


def _candidates(problem: Problem, sampled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows that may be centers, shuffled. Any prefix has each group in step with its quota."""
    groups = problem.center_groups()
    others = np.ones(len(groups), bool)
    others[sampled] = False
    rows = np.concatenate([rng.permutation(sampled), rng.permutation(np.flatnonzero(others))])
    rows = rows[groups[rows] >= 0]
    turn = (rank_in_group(groups[rows]) + 0.5) / problem.capacity[groups[rows]]
    return rows[np.argsort(turn, kind="stable")]
