"""Solve for many centers, many points or many dimensions, by searches in a `Space`.

The start is that of Jones, Nguyen and Nguyen, as in `small`: pick pivots farthest first, and move
the longest possible prefix of them to nearby points of groups that have room. Here the moves are a
sparse graph, so the memory is linear in the rows.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.geometry.jit import jit_entry, jit_noalloc
from beam_fkc._core.geometry.spaces import Coverage, Pairs, Pickable, Space
from beam_fkc._core.solve.large_search import LocalSearch
from beam_fkc._core.solve.problem import Problem, SearchPlan, Solution

#: In `via_member`, it says that a group was reached by giving its spare center to the group in
#: `via_entry`.
_GAVE_SPARE = -2

_NO_ROWS = np.empty(0, np.int64)


class LargeSolver:
    """Is a `Solver` whose steps are searches in a `Space`."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def pivots(self, allowed: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, Coverage]:
        """Pick rows of any group, farthest first.

        Return them, how far each was from those before it, and which of them each point is nearest
        to.
        """
        coverage, anyone = self.space.cover(_NO_ROWS), Pickable.of_any_group(allowed)
        return *self.space.traverse(coverage, anyone, 0, count), coverage

    def jones(self, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
        """Move the longest prefix of pivots that can be matched to groups inside disjoint balls.

        The first j pivots are `apart[j - 1]` apart, so balls of half that radius are disjoint.
        """
        k = problem.k
        pivots, apart, coverage = self.pivots(~problem.avoided, k + 1)
        if not len(pivots):
            return _NO_ROWS, 0.0
        limits = apart[:k] / 2
        reach = limits + slack if slack < np.inf else limits
        edges = self._nearest_by_group(problem, pivots[:k], reach, coverage)
        picks, shift = _match_prefix(edges, limits, problem)
        matched = len(picks)
        if 0 < slack < np.inf:
            moved, shift = _match_prefix(edges, reach, problem)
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
        """List each pivot's nearest point in each group, within its reach.

        The first pivot reaches every point. In high dimension the others reach very few, so they
        search only among those.
        """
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
        centers = problem.admitted(picks[np.sort(np.unique(picks, return_index=True)[1])])
        coverage = space.cover(centers)
        for most in (problem.least, problem.capacity):
            room = np.maximum(most - np.bincount(group_index[centers], minlength=len(most)), 0)
            for avoided in (False, True):
                if count := min(problem.k - len(centers), int(room.sum())):
                    allowed = problem.avoided == avoided
                    allowed[centers] = False
                    pickable = Pickable(allowed, group_index, room)
                    more, _ = space.traverse(coverage, pickable, len(centers), count)
                    centers = np.concatenate([centers, more])
        space.remember(centers, coverage)
        min_dist = np.empty(len(group_index))
        min_dist[space.rows] = coverage.min_dist
        return centers, min_dist

    def search(
        self, problem: Problem, start: Solution, margin: np.ndarray, plan: SearchPlan, effort: float
    ) -> np.ndarray:
        # A summary lists them in this order, so `nearest` can use the work of the next `fill`.
        return np.sort(LocalSearch(self.space, problem, start, margin, plan, effort).run())


class _Matching(NamedTuple):
    """Holds the pivots that are matched so far, and the search for the next one's path."""

    least: np.ndarray
    capacity: np.ndarray
    first: np.ndarray  #: group -> where its members begin
    load: np.ndarray  #: group -> how many it has
    members: np.ndarray  #: pivots, group by group
    entry: np.ndarray  #: pivot -> the entry of `edges` that it is matched by
    # The search for a path. It starts at a new pivot, and moves one member out of each full group.
    price: np.ndarray  #: group -> the costliest step on the best path to it; inf if not reached
    via_entry: np.ndarray  #: group -> the last step of that path
    via_member: np.ndarray  #: group -> where in `members` that step's pivot is; -1 for the new one
    reached: np.ndarray  #: groups, those that were expanded first


def _match_prefix(edges: Pairs, limits: np.ndarray, problem: Problem) -> tuple[np.ndarray, float]:
    """Move the longest prefix of pivots that can all move by less than its last one's limit.

    `edges` lists each pivot's nearest point in each group, as far as its limit; the limits never
    rise. Return the rows moved to, and the longest move, which is as short as it can be for that
    prefix.
    """
    capacity = problem.capacity
    load, via_entry, via_member, reached = np.zeros((4, len(capacity)), np.int64)
    matching = _Matching(
        least=problem.least,
        capacity=capacity,
        first=np.cumsum(capacity) - capacity,
        load=load,
        members=np.empty(capacity.sum(), np.int64),
        entry=np.empty(len(limits), np.int64),
        price=np.full(len(capacity), math.inf),
        via_entry=via_entry,
        via_member=via_member,
        reached=reached,
    )
    count, shift = _match(matching, edges, limits, problem.k - int(problem.least.sum()))
    return edges.rows[matching.entry[:count]].astype(np.int64), shift


@jit_entry
def _match(matching: _Matching, edges: Pairs, limits: np.ndarray, spare: int) -> tuple[int, float]:
    """Match the pivots in turn until one cannot be; return their number and the longest move."""
    shift = 0.0
    for pivot in range(len(limits)):
        group, count = _cheapest_path(matching, edges, pivot, limits[pivot], spare)
        if group < 0 or shift >= limits[pivot]:
            return pivot, shift
        shift = max(shift, matching.price[group])
        for other in range(count):
            matching.price[matching.reached[other]] = math.inf
        # Back along the path, each pivot takes the place that the one after it has left.
        free = matching.first[group] + matching.load[group]
        spare -= matching.load[group] >= matching.least[group]
        matching.load[group] += 1
        while free >= 0:
            if matching.via_member[group] == _GAVE_SPARE:
                matching.load[group] -= 1
                last = matching.first[group] + matching.load[group]
                matching.members[free], group = matching.members[last], matching.via_entry[group]
                free = matching.first[group] + matching.load[group]
                matching.load[group] += 1
            left = matching.via_member[group]
            mover = matching.members[left] if left >= 0 else pivot
            came_from = edges.labels[matching.entry[mover]] if left >= 0 else -1
            matching.members[free], matching.entry[mover] = mover, matching.via_entry[group]
            free, group = left, came_from
    return len(limits), shift


@jit_noalloc
def _cheapest_path(
    matching: _Matching, edges: Pairs, pivot: int, limit: float, spare: int
) -> tuple[int, int]:
    """Find a group with room by Dijkstra's search. Return it or -1, and how many were reached.

    A group has room past its `least` only while some of the k centers are `spare`.
    """
    reached, price = matching.reached, matching.price
    count, expanded = _relax(matching, edges, pivot, int64(-1), 0.0, int64(0)), 0
    while expanded < count:
        best = expanded
        for other in range(expanded + 1, count):
            best = other if price[reached[other]] < price[reached[best]] else best
        group = reached[best]
        if price[group] >= limit:
            break
        if matching.load[group] < (matching.capacity[group] if spare else matching.least[group]):
            return group, count
        if matching.load[group] < matching.capacity[group]:
            count = _take_spare(matching, group, count)
        reached[best], reached[expanded] = reached[expanded], group
        expanded += 1
        for member in range(matching.first[group], matching.first[group] + matching.load[group]):
            count = _relax(matching, edges, matching.members[member], member, price[group], count)
    return -1, count


@jit_noalloc
def _relax(
    matching: _Matching, edges: Pairs, pivot: int, member: int, paid: float, count: int
) -> int:
    """Extend the paths by each move of one pivot. Return the new number of groups reached."""
    for entry in range(edges.ends[pivot - 1] if pivot else 0, edges.ends[pivot]):
        group, price = edges.labels[entry], max(paid, edges.distances[entry])
        if price < matching.price[group]:
            if matching.price[group] == math.inf:
                matching.reached[count] = group
                count += 1
            matching.price[group] = price
            matching.via_entry[group], matching.via_member[group] = entry, member
    return count


@jit_noalloc
def _take_spare(matching: _Matching, taker: int, count: int) -> int:
    """Extend the paths to each group that has a center past its `least`, at no cost."""
    for group in range(len(matching.load)):
        if matching.load[group] > matching.least[group]:
            if matching.price[group] == math.inf:
                matching.reached[count] = group
                count += 1
            if matching.price[taker] < matching.price[group]:
                matching.price[group] = matching.price[taker]
                matching.via_entry[group], matching.via_member[group] = taker, _GAVE_SPARE
    return count
