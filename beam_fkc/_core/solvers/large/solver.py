"""A `Solver` made of searches in a `Space`."""

import numpy as np

from beam_fkc._core.solvers.large.matching import match_prefix
from beam_fkc._core.solvers.large.pairs import Pairs
from beam_fkc._core.solvers.large.search import LocalSearch
from beam_fkc._core.solvers.large.space import Coverage, Eligible, Space
from beam_fkc._core.solvers.problem import Problem, SearchPlan, Solution, rank_in_group

_NO_ROWS = np.empty(0, np.int64)


class LargeSolver:
    def __init__(self, space: Space) -> None:
        self.space = space
        self._filled = _NO_ROWS, _NO_ROWS  # The last fill's centers, and each position's nearest.

    def pivots(self, allowed: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, Coverage]:
        """Farthest-first picks of any group, how far each was from the others, and their cells."""
        coverage, anyone = self.space.cover(_NO_ROWS), Eligible.of_any_group(allowed)
        return *self.space.traverse(coverage, anyone, 0, count), coverage

    def jones(self, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
        """The first j pivots are `apart[j - 1]` apart, so balls of half that are disjoint.

        The longest prefix that can be matched to groups inside those balls is moved there.
        """
        k = problem.k
        pivots, apart, coverage = self.pivots(~problem.avoided, k + 1)
        if not len(pivots):
            return _NO_ROWS, 0.0
        limits = apart[:k] / 2
        reach = limits + slack if slack < np.inf else limits
        edges = self._nearest_by_group(problem, pivots[:k], reach, coverage)
        picks, shift = match_prefix(edges, limits, problem)
        matched = len(picks)
        if 0 < slack < np.inf:
            moved, shift = match_prefix(edges, reach, problem)
            matched = len(moved)
        # Under half their distance, each pivot of a prefix has an optimal center of its own, so
        # the prefix can be matched by moves of at most the optimum plus the slack.
        bounds = [apart[k] / 2 if len(apart) > k else 0.0]
        if matched and slack < np.inf:
            bounds += [min(limits[matched - 1], shift - slack), *limits[matched : matched + 1]]
        return picks, float(max(bounds))

    def _nearest_by_group(
        self, problem: Problem, pivots: np.ndarray, reach: np.ndarray, coverage: Coverage
    ) -> Pairs:
        """The first pivot reaches every point. In high dimension the others reach very few."""
        groups, n_groups, space = problem.center_groups(), len(problem.capacity), self.space
        parts = list(space.near(pivots[:1], reach[:1], groups.take(space.rows), n_groups))
        if len(pivots) > 1:
            within = coverage.min_dist <= space.metric.to_rdist(reach[1]) * (1 + 1e-9)
            if 2 * np.count_nonzero(within) < len(within):
                space = space.subset(np.flatnonzero(within))
            parts += space.near(pivots[1:], reach[1:], groups.take(space.rows), n_groups)
        return Pairs.concat(parts)

    def fill(self, problem: Problem, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        group_index, space = problem.group_index, self.space
        centers = _within_quotas(picks, problem)
        coverage = space.cover(centers)
        for most in (problem.least, problem.capacity):
            room = np.maximum(most - np.bincount(group_index[centers], minlength=len(most)), 0)
            for avoided in (False, True):
                if count := min(problem.k - len(centers), int(room.sum())):
                    allowed = problem.avoided == avoided
                    allowed[centers] = False
                    eligible = Eligible(allowed, group_index, room)
                    more, _ = space.traverse(coverage, eligible, len(centers), count)
                    centers = np.concatenate([centers, more])
        self._filled = centers, coverage.owner
        min_dist = np.empty(len(group_index))
        min_dist[space.rows] = coverage.min_dist
        return centers, min_dist

    def nearest(self, centers: np.ndarray) -> np.ndarray:
        owner = np.empty(len(self.space.rows), np.int32)
        known = np.array_equal(centers, self._filled[0])
        owner[self.space.rows] = self._filled[1] if known else self.space.cover(centers).owner
        return owner

    def search(
        self, problem: Problem, start: Solution, margin: np.ndarray, plan: SearchPlan, effort: float
    ) -> np.ndarray:
        # In a summary's order, so that `nearest` can use the work of the `fill` that follows.
        return np.sort(LocalSearch(self.space, problem, start, margin, plan, effort).run())


def _within_quotas(picks: np.ndarray, problem: Problem) -> np.ndarray:
    """The distinct picks that a fair choice has room for, in their order."""
    picks = picks[np.sort(np.unique(picks, return_index=True)[1])]
    groups = problem.group_index[picks]
    rank = rank_in_group(groups)
    owed, allowed = rank < problem.least[groups], rank < problem.capacity[groups]
    spare = np.cumsum(allowed & ~owed) <= problem.k - problem.least.sum()
    return picks[owed | (allowed & spare)]
