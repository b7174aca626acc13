"""Moving pivots to nearby points of groups that have room: the matching step of Jones et al."""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.jit.decorators import jit_entry, jit_noalloc
from beam_fkc._core.solvers.large.pairs import Pairs
from beam_fkc._core.solvers.problem import Problem

#: As `via_member`: a group was reached by giving its spare center to the group in `via_entry`.
_GAVE_SPARE = -2


class _Matching(NamedTuple):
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


def match_prefix(edges: Pairs, limits: np.ndarray, problem: Problem) -> tuple[np.ndarray, float]:
    """Rows for the longest prefix of pivots that can all move by less than its last one's limit.

    `edges` lists each pivot's nearest point in each group, as far as its limit; those never rise.
    Also returns the longest move, which is as short as it can be for that prefix.
    """
    capacity = problem.capacity
    by_group = np.zeros((4, len(capacity)), np.int64)
    matching = _Matching(
        problem.least,
        capacity,
        np.cumsum(capacity) - capacity,
        by_group[0],
        np.empty(capacity.sum(), np.int64),
        np.empty(len(limits), np.int64),
        np.full(len(capacity), math.inf),
        *by_group[1:],
    )
    count, shift = _match(matching, edges, limits, problem.k - int(problem.least.sum()))
    return edges.rows[matching.entry[:count]].astype(np.int64), shift


@jit_noalloc
def _relax(
    matching: _Matching, edges: Pairs, pivot: int, member: int, paid: float, count: int
) -> int:
    """Extend the paths by each move of one pivot. Returns the new number of groups reached."""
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


@jit_noalloc
def _cheapest_path(
    matching: _Matching, edges: Pairs, pivot: int, limit: float, spare: int
) -> tuple[int, int]:
    """Dijkstra's search for a group with room, or -1; and the number of groups that it reached.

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


@jit_entry
def _match(matching: _Matching, edges: Pairs, limits: np.ndarray, spare: int) -> tuple[int, float]:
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
