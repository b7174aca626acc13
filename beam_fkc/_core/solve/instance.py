"""Join a coreset, a problem and a solver, and say what centers mean for the whole window.

A solver sees only the coreset's points. The window also has the points that the sketch dropped, so
here each choice of centers gets a `bound` that holds for those too.
"""

import math
import sys
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from beam_fkc._core.coreset import COVER, NONE_DROPPED, Coreset
from beam_fkc._core.geometry.buckets import BucketSpace
from beam_fkc._core.geometry.costs import Costs, CostSpace
from beam_fkc._core.geometry.distance import SQUARES, MetricSpec, bounding_axes, from_rdist
from beam_fkc._core.geometry.jit import jit_entry
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.nearest import FEW_CENTERS, Scan
from beam_fkc._core.geometry.products import HELD, ProductSpace
from beam_fkc._core.geometry.spaces import MANY_AXES, Pairs, Space
from beam_fkc._core.lazy_rows import LazyRows
from beam_fkc._core.solve.large import LargeSolver
from beam_fkc._core.solve.problem import (
    Problem,
    SearchPlan,
    Solution,
    Solver,
    radius_of,
)
from beam_fkc._core.solve.search import LocalSearch, quick_budget
from beam_fkc._core.solve.small import SmallSolver
from beam_fkc._limits import MAX_OUTLIERS

#: The small solver takes up to so many centers and outliers, rows, and coordinates.
SMALL_K, _SMALL_ROWS, _SMALL_COORDINATES = FEW_CENTERS, 1 << 17, 1 << 22

#: Of rows that are not held, about so many show which axes vary.
_SAMPLED_ROWS = 256

#: Where many axes vary, the large solver's matrix products pay from so many coordinates up.
MANY_COORDINATES = 1 << 18

#: At effort 1, so many operations are spare for a thousand rows. More rows get up to 12 times that.
_SPARE_WORK = 4e7

#: Each outlier is a witness of the search. So one with more works on a sample that has so many.
_SAMPLED_OUTLIERS = 300

_LOWEST_RADIUS = SearchPlan()
_PAST_OUTLIERS = SearchPlan(picked_once=sys.maxsize)  # An outlier would stay the farthest row.
_NO_ROWS, _NO_COVER = np.empty(0, np.int64), np.empty(0, COVER)


class Instance:
    """Holds one coreset with its problem, and offers the steps that solving is made of.

    `size` is the most centers and outliers that may be asked for. It decides the solver. A
    `patient` caller asks once and waits, and so gets more work than one of a stream's queries does.
    """

    def __init__(
        self,
        coreset: Coreset,
        metric: Metric,
        problem: Problem,
        size: int,
        effort: float,
        patient: bool = False,
    ) -> None:
        self.coreset, self.metric, self.problem, self.effort = coreset, metric, problem, effort
        rows = coreset.points.size
        # A patient search needs a `Space` anyway, and so is spared compiling the small solver too.
        # But with outliers, that solver has the better start.
        indexed = problem.weights is not None or (patient and not problem.n_outliers)
        self.solver = _solver_for(metric, coreset.points.vectors, min(size, rows), indexed)
        self.coords = self.solver.space.coords  #: as `Space.coords`
        #: For each row, how far past it the points that were dropped likely lie.
        self.margin = np.zeros(rows)
        slack = 0.0 if coreset.is_whole else margins(coreset.cover, self.margin)
        #: Each fair choice from the window has a fair copy this near in the coreset.
        self.slack = math.inf if coreset.thinned else slack
        self.plan = _PAST_OUTLIERS if problem.n_outliers else _LOWEST_RADIUS
        self.pinned = _NO_ROWS  #: the rows that every solution has among its centers
        self.patient = patient

    @property
    def spare_work(self) -> float:
        """Return the operations that a search gets besides, because its caller is patient."""
        size = max(self.coreset.points.size / 1000, 0.1)
        return self.patient * self.effort * _SPARE_WORK * min(size, size**0.7, 12)

    @cached_property
    def space(self) -> Space:
        """Return the points, laid out for searches among them."""
        if isinstance(space := self.solver.space, Space):
            return space
        return BucketSpace.of(
            self.metric, self.coords, bounding_axes(self.metric.spec, self.coords)
        )

    @property
    def k(self) -> int:
        """Return the number of centers, fixed places included."""
        return self.problem.k

    @property
    def needs_thresholds(self) -> bool:
        """Say whether the ratio 3 is left to `thresholds`, since `start` does not give it."""
        is_general = self.problem.balance is not None or isinstance(self.metric, Costs)
        return is_general and not self.problem.n_outliers

    def pin(self, count: int) -> None:
        """Make the first `count` rows a group of their own, all of whose rows are centers."""
        problem, self.pinned = self.problem, np.arange(count)
        group_index = problem.group_index.copy()
        group_index[:count] = len(problem.capacity)
        self.problem = problem._replace(
            group_index=group_index,
            capacity=np.append(problem.capacity, count),
            least=np.append(problem.least, count),
            k=problem.k + count,
            balance=problem.balance and problem.balance.with_free_group(),
        )

    def start(self, algorithm: str) -> tuple[Solution, float]:
        """Return centers, and a bound under the window's optimum.

        They are within 3 times the coreset's optimum, unless the problem `needs_thresholds`.
        """
        if isinstance(self.metric, Costs):
            return self.complete(_NO_ROWS), 0.0
        picks, optimum = self.solver.jones(self.problem, self.slack)
        if algorithm == "chen":
            from beam_fkc._core.solve.chen import chen  # It imports networkx, which is slow.

            picks = chen(partial(self.metric.distances_from, np.asarray(self.coords)), self.problem)
        solution = self.complete(picks)
        if len(self.pinned):
            # That start may put centers beside the fixed places. Going on from them often wins.
            solution = min(solution, self.complete(_NO_ROWS), key=lambda each: each.bound)
        return solution, self.rounded_inward(optimum)

    def rounded_inward(self, optimum: float) -> float:
        """Lower a computed bound under the optimum by more than rounding can have raised it."""
        slack = self.slack if self.slack < math.inf else 0.0  # The bound then made no use of it.
        return rounded_inward(self.metric, self.coords.shape[1], optimum, slack)

    def complete(self, picks: np.ndarray) -> Solution:
        """Return a solution with these centers, as far as the quotas allow, and enough more."""
        if len(self.pinned):
            picks = np.concatenate([self.pinned, picks])
        centers, min_dist = self.solver.fill(self.problem.around(picks), picks)
        if self.problem.weights is not None:
            min_dist = np.where(self.problem.needs_cover, self.metric.from_rdists(min_dist), 0.0)
            return Solution(centers, min_dist, *[self.problem.radius(min_dist)] * 2)
        # The paper's rules drop a point only in favour of more points than can be left out.
        n_outliers = self.problem.n_outliers
        least_held = 1 if self.coreset.thinned or self.coreset.united else n_outliers + 1
        cover = self.coreset.cover if self.slack and not self.coreset.is_whole else _NO_COVER
        radii = radius_bound(self.metric.spec, cover, min_dist, n_outliers, least_held)
        return Solution(centers, min_dist, *radii)

    def polish(self, solution: Solution, plan: SearchPlan | None = None) -> Solution:
        """Search for a solution whose bound is no larger, or its radius if the bound is loose."""
        if not (solution.bound and self.effort):
            return solution
        start, margin = solution, self.margin
        if loose := self._is_loose(solution):
            start, margin = solution._replace(bound=solution.radius), np.zeros_like(margin)
        problem, arguments = self.problem, (start, margin, plan or self.plan)
        if self.patient and problem.n_outliers:
            # A small crowd may be worth a center, though its rows were taken for outliers at first.
            problem = problem._replace(avoided=self._glitches(solution.radius))
            problem = problem.sampled(_SAMPLED_OUTLIERS * max(self.effort, 1) ** 0.5)
        if self.patient or self.problem.balance is not None:
            budget = self.spare_work + self.effort * quick_budget(self.space, problem)
            centers = LocalSearch(self.space, problem, *arguments, budget).run()
        else:
            centers = self.solver.search(problem, *arguments, self.effort)
        if centers.tobytes() == solution.centers.tobytes():
            return solution
        polished = self.complete(centers)
        reached = polished.radius if loose else polished.bound
        return polished if reached <= start.bound else solution

    def _glitches(self, radius: float) -> np.ndarray:
        """Return a mask of the avoided rows that would serve only themselves as centers.

        A center there buys one more outlier. Among very many, that never pays, so none is sought.
        """
        problem, alone = self.problem, np.zeros_like(self.problem.avoided)
        light = True if problem.weights is None else problem.weights <= 1
        if 0 < len(rows := np.flatnonzero(problem.avoided & light)) <= MAX_OUTLIERS:
            # One row is listed for each label, so a few labels keep the lists short.
            labels = np.arange(len(self.space.rows), dtype=np.int32) % 64
            near = self.space.near(rows, np.full(len(rows), radius), labels, 64)
            alone[rows] = np.diff(Pairs.concat(list(near)).ends, prepend=0) <= 1
        return alone

    def _is_loose(self, solution: Solution) -> bool:
        """Return whether a cap left balls so wide that a lower bound would cost true radius."""
        cover, has_balls = self.coreset.cover, self.coreset.thinned or self.coreset.united
        return has_balls and 0 < solution.radius < 2 * cover["dropped_radius"].max()

    def radius_to_keep(self, solution: Solution) -> float:
        """Return the radius on the coreset that an allowance on the bound is a fraction of."""
        return solution.radius if self._is_loose(solution) else solution.bound

    def objective(self, solution: Solution) -> float:
        """Return what a search lowers: the radius, with a margin for the dropped points."""
        margin = 0.0 if self._is_loose(solution) else self.margin
        return self.problem.radius(solution.min_dist + margin)

    def uncovered(self, solution: Solution) -> np.ndarray:
        """Return the rows that the bound leaves out, which are the outliers."""
        if not self.problem.n_outliers:
            return _NO_ROWS
        return np.flatnonzero(solution.min_dist > solution.bound)

    def rounding(self, distance: float) -> float:
        """Return more than rounding can have changed a computed distance of this size."""
        return self.metric.rounding(distance, self.coords.shape[1])


def rounded_inward(metric: Metric, width: int, optimum: float, slack: float) -> float:
    """Do as `Instance.rounded_inward` does, for coords of this width."""
    return max(0.0, optimum - metric.rounding(2 * (optimum + slack), width))


def _solver_for(metric: Metric, vectors: Any, size: int, indexed: bool) -> Solver:
    """Return the solver that is fastest for so many centers and outliers among these points.

    Many long vectors stay where they are if products serve them, or if they lie in a file. If
    `indexed`, the solver has a `Space` however small the problem is.
    """
    if isinstance(metric, Costs):
        return LargeSolver(CostSpace(metric, np.asarray(vectors)))
    if isinstance(vectors, LazyRows):
        lazy = replace(vectors, embed=metric.embed)
        if lazy.size > HELD and lazy.shape[1] >= MANY_AXES and metric.function is None:
            sample = lazy[:: len(lazy) // _SAMPLED_ROWS + 1]
            if lazy.is_mapped or _has_products(metric, bounding_axes(metric.spec, sample)):
                return LargeSolver(ProductSpace(metric, lazy))
        coords = np.asarray(lazy)
    else:
        coords = metric.embed(vectors)
    axes, rows = bounding_axes(metric.spec, coords), len(coords)
    if _has_products(metric, axes) and rows * len(axes) >= MANY_COORDINATES:
        return LargeSolver(ProductSpace(metric, coords))
    is_small = size <= SMALL_K and rows <= _SMALL_ROWS and rows * len(axes) <= _SMALL_COORDINATES
    if is_small and not indexed:
        return SmallSolver(Scan(metric, coords, axes))
    return LargeSolver(BucketSpace.of(metric, coords, axes, centers=size))


def _has_products(metric: Metric, axes: np.ndarray) -> bool:
    return metric.spec.kind == SQUARES and len(axes) >= MANY_AXES


@jit_entry
def radius_bound(
    spec: MetricSpec, cover: np.ndarray, min_dist: np.ndarray, n_outliers: int, least_held: int
) -> tuple[float, float]:
    """Return the radius on the coreset and a bound on the window's. Make `min_dist` true distances.

    Both leave `n_outliers` points out. A dropped point is never one of them: it is within
    `dropped_radius` of its attractor, which is within `offset` of each point of its cell. If its
    cell now has under `least_held` points, it has expired. If none was dropped, `cover` may be
    empty.
    """
    attractor_dist, held = np.empty(len(cover)), np.zeros(len(cover))
    for row in range(len(min_dist)):
        min_dist[row] = from_rdist(spec, min_dist[row])
    for row in range(len(cover)):
        attractor_dist[row] = math.inf
    for row in range(len(cover)):
        cell = cover[row].cell
        held[cell] += 1
        attractor_dist[cell] = min(attractor_dist[cell], min_dist[row] + cover[row].offset)
    bound = radius = radius_of(min_dist, np.empty(n_outliers + 1))
    for row in range(len(cover)):
        if cover[row].dropped_radius >= 0 and held[cover[row].cell] >= least_held:
            bound = max(bound, attractor_dist[cover[row].cell] + cover[row].dropped_radius)
    return radius, bound


@jit_entry
def margins(cover: np.ndarray, margin: np.ndarray) -> float:
    """Write how far past each point the dropped ones likely lie; return the most that any can."""
    cell_radius, slack = np.empty(len(cover)), 0.0
    for row in range(len(cover)):
        cell_radius[row] = NONE_DROPPED
    for row in range(len(cover)):
        cell_radius[cover[row].cell] = max(cell_radius[cover[row].cell], cover[row].dropped_radius)
    for row in range(len(cover)):
        reach = cell_radius[cover[row].cell]
        margin[row] = max(0.0, reach - cover[row].offset) / 3
        if reach >= 0:
            slack = max(slack, reach + cover[row].offset)
    return slack
