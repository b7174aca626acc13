"""Solve for many centers, many points or many dimensions, by searches in a `Space`.

The start is that of Jones, Nguyen and Nguyen, as in `small`: pick pivots farthest first, and move
the longest possible prefix of them to nearby points of groups that have room. Here the moves are a
sparse graph, so the memory is linear in the rows.

In high dimension few pivots can move, and each pivot costs a pass over the rows. So none is picked
long after the prefix has ended, and the distances from those that stay are not measured again.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.geometry.jit import jit_entry, jit_noalloc
from beam_fkc._core.geometry.long_calls import Progress
from beam_fkc._core.geometry.spaces import Coverage, Pairs, Pickable, Space
from beam_fkc._core.solve.problem import Problem, SearchPlan, Solution
from beam_fkc._core.solve.search import LocalSearch, quick_budget

#: In `via_member`, it says that a group was reached by giving its spare center to the group in
#: `via_entry`.
_GAVE_SPARE = -2

#: A matching is tried once so many pivots do not fit the quotas, and again at so many times more.
_MISFITS, _MISFITS_GROWTH = 16, 4

#: One call of a kernel matches so many pivots, and a run has at least so many members.
_PIVOTS_PER_CALL, _LEAST_RUN = 1024, 256

_NO_ROWS = np.empty(0, np.int64)


class LargeSolver:
    """Is a `Solver` whose steps are searches in a `Space`."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def jones(self, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
        """Move the longest prefix of pivots that can be matched to groups inside disjoint balls.

        The first j pivots are `apart[j - 1]` apart, so balls of half that radius are disjoint.
        """
        k, space, points = problem.k, self.space, problem.needs_cover & ~problem.avoided
        coverage, anyone = space.cover(_NO_ROWS), Pickable.of_any_group(points.copy())
        pivots, apart, matched = _NO_ROWS, np.empty(0), 0
        # With no limit to the slack, the only bound is that of all k pivots.
        misfits = _Misfits(problem, _MISFITS if slack < np.inf else k)
        while matched == len(pivots) < k:
            more, gaps = space.traverse(coverage, anyone, matched, k - matched, misfits.are_many)
            if not len(more):
                break
            pivots, apart = np.concatenate([pivots, more]), np.concatenate([apart, gaps])
            picks, matched, shift = self._move(problem, pivots, apart / 2, slack, coverage)
        if not len(pivots):
            return _NO_ROWS, 0.0
        space.remember(pivots, coverage)
        bounds = [0.0]
        if len(pivots) == k:  # Two of these and the next pivot share a center.
            left = slice(None) if points.all() else points[space.rows]
            bounds.append(space.metric.from_rdist(coverage.min_dist[left].max()) / 2)
        # Under half their distance, each pivot of a prefix has an optimal center of its own, so
        # the prefix can be matched by moves of at most the optimum plus the slack.
        if matched and slack < np.inf:
            bounds += [min(apart[matched - 1] / 2, shift - slack), *apart[matched:][:1] / 2]
        return picks, float(max(bounds))

    def _move(
        self,
        problem: Problem,
        pivots: np.ndarray,
        limits: np.ndarray,
        slack: float,
        coverage: Coverage,
    ) -> tuple[np.ndarray, int, float]:
        """Return the rows to which the longest prefix moves, within its limit.

        Also return the length and the longest move of the prefix that may move by `slack` more.
        """
        reach = limits + slack if slack < np.inf else limits
        fitting = problem.admitted(pivots)
        if len(fitting) == len(pivots):
            return pivots[limits > 0], int(np.count_nonzero(reach)), 0.0
        # The pivots before the first misfit need not move, so no longer move than its own counts.
        first = int(np.append(fitting != pivots[: len(fitting)], True).argmax())
        radii = np.minimum(reach, reach[first])
        edges = self._nearest_by_group(problem, pivots, radii, 2 * limits[-1], coverage)
        picks, shift = match_prefix(edges, limits, problem)
        if 0 < slack < np.inf:
            moved, shift = match_prefix(edges, reach, problem)
            return picks, len(moved), shift
        return picks, len(picks), shift

    def _nearest_by_group(
        self,
        problem: Problem,
        pivots: np.ndarray,
        radii: np.ndarray,
        apart: float,
        coverage: Coverage,
    ) -> Pairs:
        """List each pivot's nearest point in each group, within its radius. The radii never rise.

        The first pivot may reach every point. In high dimension the others reach very few, so they
        search only among those, and leave out the pivots if these are too far `apart`.
        """
        groups, n_groups, space = problem.center_groups(), len(problem.capacity), self.space
        own, start = groups[pivots], int(radii[0] == np.inf)
        parts: list[Pairs] = []
        if start:
            parts += space.near(pivots[:1], radii[:1], groups[space.rows], n_groups)
        if len(pivots) > start:
            if radii[start] * (1 + 1e-9) < apart:
                groups[pivots] = -1
            labels = groups[space.rows]
            within = coverage.min_dist <= space.metric.to_rdist(radii[start]) * (1 + 1e-9)
            within &= labels >= 0
            if 2 * np.count_nonzero(within) < len(within):
                space, labels = space.subset(np.flatnonzero(within)), labels[within]
            parts += space.near(pivots[start:], radii[start:], labels, n_groups)
        edges, stays = Pairs.concat(parts), own >= 0
        begins = np.append(0, edges.ends[:-1])[stays]  # Each list starts with the pivot itself.
        return Pairs(
            edges.ends + np.cumsum(stays),
            np.insert(edges.labels, begins, own[stays]),
            np.insert(edges.rows, begins, pivots[stays]),
            np.insert(edges.distances, begins, 0.0),
        )

    def fill(self, problem: Problem, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        group_index, space = problem.group_index, self.space
        centers = problem.admitted(picks[np.sort(np.unique(picks, return_index=True)[1])])
        coverage = space.cover_again(centers)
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
        budget = effort * quick_budget(self.space, problem)
        return LocalSearch(self.space, problem, start, margin, plan, budget).run()


class _Misfits:
    """Counts the pivots for which the quotas have no room, unless some pivots move."""

    def __init__(self, problem: Problem, most: int) -> None:
        self._problem, self._most = problem, most
        self._load = np.zeros(len(problem.capacity), np.int64)

    def are_many(self, pivots: np.ndarray) -> bool:
        """Take in more pivots. Say whether a matching is due, and if so put the next one later."""
        problem, load = self._problem, self._load
        load += np.bincount(problem.group_index[pivots], minlength=len(load))
        extra = (load.clip(problem.least, problem.capacity) - problem.least).sum()
        fit = np.minimum(load, problem.least).sum() + min(extra, problem.k - problem.least.sum())
        if is_due := (misfits := int(load.sum() - fit)) > self._most:
            self._most = _MISFITS_GROWTH * misfits
        return is_due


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
    # A large group is not searched member by member. `members` is cut into *runs* of one length.
    run: int  #: that length
    cheapest: np.ndarray  #: [run, group] -> the member whose move to it is the shortest, or -1
    is_stale: np.ndarray  #: bool run -> whether a member has changed since `cheapest` was written
    cost: np.ndarray  #: room for a number for each group


def match_prefix(edges: Pairs, limits: np.ndarray, problem: Problem) -> tuple[np.ndarray, float]:
    """Move the longest prefix of pivots that can all move by less than its last one's limit.

    `edges` lists each pivot's nearest point in each group, as far as its limit; the limits never
    rise. Return the rows moved to, and the longest move, which is as short as it can be for that
    prefix.
    """
    capacity = problem.capacity
    load, via_entry, via_member, reached = np.zeros((4, len(capacity)), np.int64)
    run = max(math.isqrt(int(capacity.sum()) * len(capacity)), _LEAST_RUN)
    runs = capacity.sum() // run + 1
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
        run=run,
        cheapest=np.empty((runs, len(capacity)), np.int64),
        is_stale=np.ones(runs, bool),
        cost=np.empty(len(capacity)),
    )
    count, shift, spare = 0, 0.0, problem.k - int(problem.least.sum())
    with Progress("meeting the quotas", len(limits)) as progress:
        for start in range(0, len(limits), _PIVOTS_PER_CALL):
            progress.show(start)
            some = limits[: start + _PIVOTS_PER_CALL]
            count, shift, spare = _match(matching, edges, some, start, shift, spare)
            if count < len(some):
                break
    return edges.rows[matching.entry[:count]].astype(np.int64), shift


@jit_entry
def _match(
    matching: _Matching, edges: Pairs, limits: np.ndarray, start: int, shift: float, spare: int
) -> tuple[int, float, int]:
    """Match the pivots in turn from `start`, until one cannot be.

    Return how many are matched, the longest move, and how many centers are still spare.
    """
    for pivot in range(start, len(limits)):
        group, count = _cheapest_path(matching, edges, pivot, limits[pivot], spare)
        if group < 0 or shift >= limits[pivot]:
            return pivot, shift, spare
        shift = max(shift, matching.price[group])
        for other in range(count):
            matching.price[matching.reached[other]] = math.inf
        # Back along the path, each pivot takes the place that the one after it has left.
        free = matching.first[group] + matching.load[group]
        spare -= matching.load[group] >= matching.least[group]
        matching.load[group] += 1
        while free >= 0:
            matching.is_stale[free // matching.run] = True
            if matching.via_member[group] == _GAVE_SPARE:
                matching.load[group] -= 1
                last = matching.first[group] + matching.load[group]
                matching.members[free], group = matching.members[last], matching.via_entry[group]
                free = matching.first[group] + matching.load[group]
                matching.load[group] += 1
                matching.is_stale[free // matching.run] = True
            left = matching.via_member[group]
            mover = matching.members[left] if left >= 0 else pivot
            came_from = edges.labels[matching.entry[mover]] if left >= 0 else -1
            matching.members[free], matching.entry[mover] = mover, matching.via_entry[group]
            free, group = left, came_from
    return len(limits), shift, spare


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
        member, stop = matching.first[group], matching.first[group] + matching.load[group]
        while member < stop:
            if member + matching.run <= stop and not member % matching.run:
                count = _relax_run(matching, edges, member // matching.run, price[group], count)
                member += matching.run
            else:
                mover = matching.members[member]
                count = _relax(matching, edges, mover, member, price[group], count)
                member += 1
    return -1, count


@jit_noalloc
def _relax_run(matching: _Matching, edges: Pairs, run: int, paid: float, count: int) -> int:
    """Do as `_relax` does for all the members of a run, by the cheapest for each group."""
    cheapest, cost = matching.cheapest, matching.cost
    if matching.is_stale[run]:
        matching.is_stale[run] = False
        for group in range(len(cost)):
            cheapest[run, group], cost[group] = -1, math.inf
        for member in range(run * matching.run, (run + 1) * matching.run):
            pivot = matching.members[member]
            for entry in range(edges.ends[pivot - 1] if pivot else 0, edges.ends[pivot]):
                if edges.distances[entry] < cost[edges.labels[entry]]:
                    cost[edges.labels[entry]] = edges.distances[entry]
                    cheapest[run, edges.labels[entry]] = member
    for group in range(len(cost)):
        best = cheapest[run, group]
        if best >= 0:
            count = _relax(matching, edges, matching.members[best], best, paid, count)
    return count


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
