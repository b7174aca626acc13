"""Answer a query: choose fair centers of a coreset, which may be a whole point set.

`solve_coreset` runs these steps, of which only the first two always do:

1. State the problem: the quotas, the fixed places and the outliers. For a radius, find its k.
2. Start from centers that have a guarantee, and polish them by local search.
3. Tighten the two bounds, if there is effort to spare.
4. Go back to the last answer's centers, as far as `sticky` allows.
5. Move the other centers to typical points, as far as `typical` allows.
6. Move the centers that lie on fixed places.
7. Count the points that are nearest to each center.
8. Rank the centers.

Fixed places are the first rows of the coreset, and a group of their own, all of whose points are
centers. That is a problem of the usual kind with the same optimum, so every guarantee carries over.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset, WindowSample
from beam_fkc._core.geometry.costs import Costs
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.points import Group, Points
from beam_fkc._core.quotas import shared_out
from beam_fkc._core.solve.certificate import tighten
from beam_fkc._core.solve.demand import Demand, Whole
from beam_fkc._core.solve.fewest import fewest_centers
from beam_fkc._core.solve.instance import SMALL_K, Instance
from beam_fkc._core.solve.outliers import Isolation, isolate, start_with_outliers
from beam_fkc._core.solve.problem import Solution
from beam_fkc._core.solve.ranks import rank
from beam_fkc._core.solve.thresholds import within_three
from beam_fkc._core.solve.typical import lower_mean
from beam_fkc._options.catalog import (
    QueryOptions,
)
from beam_fkc._options.checks import Quota

#: The age of a fixed place. No point of a window is this old.
_PLACE_AGE = np.iinfo(np.int64).min

#: In the witnesses' weight: what it costs a search to give up one of the last answer's centers.
_MOVE_PENALTY = 2

_NO_ROWS = np.empty(0, np.int64)


class Answer(NamedTuple):
    """Holds a summary by columns."""

    kept: Coreset  #: the centers, as a later solve needs them in order to keep them
    outliers: Points
    radius_bound: float
    optimum_bound: float
    quotas: dict[Group, Quota]
    shortfall: dict[Group, int]
    thinned: bool
    k: int  #: as asked for
    fixed: np.ndarray
    #: Of each center's cluster, then of each fixed place's: int64, or float64 for weighted rows.
    sizes: np.ndarray | None = None
    size_error: int | None = None
    k_bound: int | None = None  #: for a given radius: no fewer centers cover within it
    ranks: np.ndarray | None = None  #: of each center, from 1, where they were asked for
    radius_by_rank: tuple[float, ...] | None = None  #: of the first center, the first two and so on

    @property
    def centers(self) -> Points:
        """Return the centers, oldest first."""
        return self.kept.points


def solve_coreset(
    coreset: Coreset,
    config: Config,
    options: QueryOptions,
    previous: Coreset | None = None,
    count: int | None = None,
    whole: Whole | None = None,
    patient: bool = False,
) -> Answer:
    """Return fair centers of the coreset's window, with bounds on their radius and on the best.

    `previous` is the `kept` of the last answer from the same sketches. `count` is the number of the
    window's points, if the caller knows it better than the coreset's sample does. With `whole`,
    the coreset is a table. Then, or if `patient`, it gets the work to come near the optimum.
    """
    demand, n_fixed = Demand.of(coreset, config, options, whole), len(config.fixed)
    if not (coreset.points.size and demand.centers + n_fixed):
        nothing = coreset.only(_NO_ROWS)
        bound = math.inf if coreset.points.size else 0.0
        no_sizes = (np.zeros(n_fixed, np.int64), 0) if config.options.cluster_sizes else ()
        return Answer(
            nothing, nothing.points, bound, 0.0, *_asked(demand, coreset, config), *no_sizes
        )

    query = _Query(coreset, config, demand, options.effort * options.polish, whole, patient)
    typical = config.options.typical if options.typical is None else options.typical
    query.polish()
    query.guarantee()
    if options.sticky is not None and previous is not None:
        query.keep(previous, options.sticky, typical)
    if typical is not None:
        query.make_typical(typical)
    if n_fixed and not isinstance(config.metric, Costs):
        query.leave_places()

    instance, solution = query.instance, query.solution
    coreset, left_out = instance.coreset, instance.uncovered(solution)
    centers = coreset.oldest_first(solution.centers)[n_fixed:]  # The places are older than all.
    kept = coreset.only(centers)
    outliers = coreset.points.take(coreset.oldest_first(left_out) if len(left_out) else slice(0))
    named = kept.points.vectors, outliers.vectors, config.fixed
    width = instance.coords.shape[1]
    bound, optimum = reported_bounds(config.metric, width, solution.bound, query.optimum, named)
    return Answer(
        kept,
        outliers,
        bound,
        optimum,
        *_asked(query.demand, coreset, config),
        *(query.cluster_sizes(centers, left_out, count) if config.options.cluster_sizes else ()),
    )._replace(k_bound=query.k_bound, **(query.ranked(centers) if whole and whole.ranked else {}))


def reported_bounds(
    metric: Metric, width: int, bound: float, optimum: float, named: Iterable[np.ndarray]
) -> tuple[float, float]:
    """Return an answer's two bounds, rounded outward. `named` are the vectors that it lists."""
    # Any other point is near one of these, or so far that `rounding` allows for its lost digits.
    lost = 0.0
    for vectors in named:
        lost += metric.lost_digits(vectors) if len(vectors) else 0.0
    bound = bound + metric.rounding(bound, width) + lost
    return metric.reported(bound), metric.reported(max(optimum - lost, 0.0))


def bounds_meet(bound: float, optimum: float) -> bool:
    """Say whether a solution is so near the optimum that no search is worth its while."""
    return bound <= optimum * (1 + 1e-8)


def _asked(demand: Demand, coreset: Coreset, config: Config) -> tuple[Any, Any, bool, int, Any]:
    return demand.quotas, demand.shortfall, coreset.thinned, demand.k, config.fixed


class _Query:
    """Holds one query's problem and its solution so far. Each method is a step that improves it."""

    def __init__(
        self,
        coreset: Coreset,
        config: Config,
        demand: Demand,
        effort: float,
        whole: Whole | None,
        patient: bool,
    ) -> None:
        self._config, self.demand, self._effort, self._whole = config, demand, effort, whole
        self._patient = patient or whole is not None
        self._sample, self._n_fixed = coreset.sample, len(config.fixed)
        self._weights = None if whole is None else whole.weights
        if self._weights is not None:
            self._weights = np.append(np.zeros(self._n_fixed), self._weights)
        self._radius = math.inf if whole is None or whole.radius is None else whole.radius
        self.k_bound: int | None = None
        coreset = _with_places(coreset, config.fixed)
        fewest = self._find_k(coreset) if self._radius < math.inf else None
        self.instance, isolation = self._prepare(coreset)
        if isolation is None:
            self.solution, self.optimum = self.instance.start(config.options.solver)
        else:
            self.solution, self.optimum = start_with_outliers(self.instance, isolation)
        if fewest is not None and fewest.radius < self.solution.radius:
            self.solution = self.instance.complete(fewest.centers)
        self._best = self.solution  # for the radius alone, before any allowance is spent
        self._pinned = self.instance.pinned  # the centers that a later step may not move

    def polish(self) -> None:
        """Lower the radius by local search, and spend the work that is spare on the bounds.

        A patient caller's effort is reached in steps of ten, so that it ends once the bounds meet.
        """
        instance, efforts = self.instance, [self.instance.effort]
        while instance.patient and efforts[0] > 1:
            efforts.insert(0, max(efforts[0] / 10, 1.0))
        for effort in efforts:
            if effort and not bounds_meet(self.solution.bound, self.optimum):
                instance.effort = effort
                solution = instance.polish(self.solution)
                self.solution, self.optimum = tighten(instance, solution, self.optimum)
        instance.effort, self._best = efforts[-1], self.solution

    def guarantee(self) -> None:
        """See to the ratio 3, where neither the start nor the bounds have shown it."""
        if self.instance.needs_thresholds:
            better, self.optimum = within_three(self.instance, self.solution, self.optimum)
            if better is not self.solution:
                self.solution = self._best = better
                self.polish()

    def keep(self, previous: Coreset, sticky: float, typical: float | None) -> None:
        """Keep as many of the previous centers as a radius larger by `sticky` allows."""
        unexpired = np.flatnonzero(previous.ages >= self.instance.coreset.since)
        old = self._include(previous.only(unexpired))
        factor, radius = 1 + sticky, self.solution.radius
        if typical is not None:  # The old centers have used that allowance already.
            factor, radius = factor * (1 + typical), self.instance.radius_to_keep(self.solution)
        self.solution = _most_like(old, self.instance, self.solution, factor, radius)
        self._pinned = np.union1d(self._pinned, np.intersect1d(old, self.solution.centers))

    def make_typical(self, fraction: float) -> None:
        """Lower the mean distance to a center, as far as a radius larger by `fraction` allows."""
        if self._sample is None:  # The coreset is the whole window.
            rows = np.arange(self._n_fixed, self.instance.coreset.points.size)
            weights = np.ones(len(rows)) if self._weights is None else self._weights[rows]
            rows, weights = rows[weights > 0], weights[weights > 0]
        else:  # The sample's points are typical ones, so they are candidates too.
            rows = self._include(Coreset.of_sample(self._sample))
            weights = self._sample.weights.astype(float)
        instance, solution = self.instance, self.solution
        allowed = (1 + fraction) * np.array([self._best.bound, instance.radius_to_keep(self._best)])
        bound, radius = np.maximum(allowed.clip(0, self._radius), [solution.bound, solution.radius])
        self.solution = lower_mean(instance, solution, rows, weights, self._pinned, radius, bound)

    def leave_places(self) -> None:
        """Trade each center that lies on a fixed place, and adds nothing, for the farthest row."""
        instance, centers = self.instance, self.solution.centers
        vectors = instance.coreset.points.vectors[centers]
        _, distance = nearest(instance.metric, vectors, self._config.fixed)
        if np.count_nonzero(apart := distance > 0) + self._n_fixed < len(centers):
            self.solution = instance.complete(centers[apart])

    def cluster_sizes(
        self, centers: np.ndarray, left_out: np.ndarray, count: int | None
    ) -> tuple[np.ndarray, int]:
        """Return how many points are nearest to each center and then to each place, and the error.

        The rows that are `left_out` do not count. Without a sample the sizes are exact.
        """
        places = np.arange(self._n_fixed)
        serving = np.concatenate([centers, places])
        if (sample := self._sample) is not None:
            count = sample.population if count is None else count
            return _estimated_sizes(self.instance, serving, len(places), left_out, sample, count)
        owner = self.instance.solver.space.nearest(serving)
        owner[places] = owner[left_out] = len(serving)
        return np.bincount(owner, self._weights, len(serving) + 1)[:-1], 0

    def ranked(self, centers: np.ndarray) -> dict[str, Any]:
        """Return the fields of an `Answer` that rank these centers."""
        instance, places = self.instance, np.arange(self._n_fixed)
        ranks, radii = rank(instance.space, instance.problem, self.solution, centers, places)
        radius_by_rank = tuple(map(instance.metric.reported, radii.tolist()))
        return {"ranks": ranks, "radius_by_rank": radius_by_rank}

    def _find_k(self, coreset: Coreset) -> Solution:
        """Return the fewest centers found for the radius, and ask for as many from now on."""
        solution, bound = fewest_centers(self._instance(coreset), self._radius)
        count, self.k_bound = len(solution.centers) - self._n_fixed, bound - self._n_fixed
        self.demand = self.demand._replace(k=count, centers=count)
        return solution

    def _instance(self, coreset: Coreset) -> Instance:
        """State the problem on a coreset whose first rows are the fixed places."""
        whole, weights, outliers = self._whole, self._weights, self._config.options.outliers
        excused = outliers if whole is None or whole.outliers is None else whole.outliers
        problem = self.demand.problem(coreset.points, weights, excused)
        size = self.demand.k + self._n_fixed + problem.n_outliers
        instance = Instance(
            coreset, self._config.metric, problem, size, self._effort, self._patient
        )
        if self._n_fixed:
            instance.pin(self._n_fixed)
        return instance

    def _prepare(self, coreset: Coreset) -> tuple[Instance, Isolation | None]:
        """Do as `_instance` does, and keep the centers off the likely outliers."""
        if not (instance := self._instance(coreset)).problem.n_outliers:
            return instance, None
        isolation = isolate(instance)
        instance.problem = instance.problem._replace(avoided=isolation.mask)
        return instance, isolation

    def _include(self, other: Coreset) -> np.ndarray:
        """Let the other's points be centers too, and return their rows."""
        coreset, rows = self.instance.coreset.including(other)
        if coreset is not self.instance.coreset:
            self.instance, _ = self._prepare(coreset)
            self.solution = self.instance.complete(self.solution.centers)
        return rows


def _with_places(coreset: Coreset, places: np.ndarray) -> Coreset:
    """Return the coreset with the fixed places as its first rows."""
    if not len(places):
        return coreset
    points, zeros = coreset.points, np.zeros(len(places), np.int64)
    times, ids = (None if column is None else zeros for column in (points.times, points.ids))
    first = Coreset.exact(Points(places, zeros.astype(np.int32), points.names, times, ids))
    return Coreset.union([first._replace(ages=zeros + _PLACE_AGE), coreset])


def _most_like(
    old: np.ndarray, instance: Instance, fresh: Solution, factor: float, radius: float
) -> Solution:
    """Return a solution that has as many of the `old` centers as could be found.

    Its bound is within `factor` times the fresh one's, and its radius within as many of `radius`.
    """

    def good(solution: Solution) -> bool:
        return solution.bound <= factor * fresh.bound and solution.radius <= factor * radius

    repaired = instance.complete(old)
    if good(repaired):
        return repaired
    objective = instance.objective(fresh)
    for share in (1, 0.5, 0):  # The search only estimates the bound, so it may have to aim low.
        if not good(repaired):
            target = (1 + share * (factor - 1)) * objective
            plan = instance.plan._replace(
                least_target=target, most_target=target, move_penalty=_MOVE_PENALTY
            )
            repaired = instance.polish(repaired, plan if target else None)
    solutions = [_put_back(old, instance, each, good) for each in (repaired, fresh) if good(each)]
    return max(solutions, key=lambda solution: np.isin(solution.centers, old).sum())


def _put_back(
    old: np.ndarray, instance: Instance, solution: Solution, good: Callable[[Solution], bool]
) -> Solution:
    """Put back the old centers that a search need not have moved."""
    if len(old) > SMALL_K:  # Each trial is a traversal, which is too slow for many.
        return solution
    for row in old[~np.isin(old, solution.centers)].tolist():
        alike = instance.problem.replaceable(solution.centers, row)
        for center in np.flatnonzero(alike & ~np.isin(solution.centers, old)).tolist():
            picks = solution.centers.copy()
            picks[center] = row
            if good(trial := instance.complete(picks)):
                solution = trial
                break
    return solution


def _estimated_sizes(
    instance: Instance,
    centers: np.ndarray,
    n_fixed: int,
    left_out: np.ndarray,
    sample: WindowSample,
    count: int,
) -> tuple[np.ndarray, int]:
    """Estimate the clusters' sizes from the sample, and return them with their error.

    They add up to the window's `count`, less the rows that are `left_out`. The last `n_fixed`
    centers are fixed places. Each of the others is itself a point of the window, which is known to
    count.
    """
    vectors, k = instance.coreset.points.vectors[centers], len(centers)
    owner, _ = nearest(instance.metric, np.concatenate([vectors, sample.points.vectors]), vectors)
    weights = sample.weights
    if len(left_out):
        _, rows = Coreset.of_sample(sample).including(instance.coreset.only(left_out))
        weights = np.where(np.isin(np.arange(len(weights)), rows), 0, weights)
    seen = np.bincount(owner[k:], weights, k).astype(np.int64)
    known = np.bincount(owner[: k - n_fixed], minlength=k)
    shares = np.maximum(seen - known, 0)
    if not shares.any():
        shares = known if known.any() else np.ones(k, np.int64)
    sizes = known + shared_out(max(count - len(left_out) - k + n_fixed, 0), shares.tolist())
    return sizes, sample.error + int(np.abs(sizes - seen).max())
