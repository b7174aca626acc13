"""Start from the matroid-center 3-approximation of Chen, Li, Liang and Wang (Algorithmica 2016).

A trial at radius r picks pivots more than 2r apart until every point is within 2r of one. Their
balls of radius r are disjoint, and a fair choice of one point from each is within 3r of all points.
Every trial at or over the optimum succeeds. Under it some do and some do not, so the search relies
only on this: a radius that fails is under the optimum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import networkx as nx
import numpy as np

from beam_fkc._core.solve.problem import Problem

#: The nodes of the flow network, besides the balls and the groups.
_SOURCE, _SINK, _SPARE = -1, -2, -3


class _Balls(NamedTuple):
    """Holds a trial's pivots, and each one's nearest point in each group that gives centers."""

    rows: np.ndarray  #: [pivot, group] -> that point
    costs: np.ndarray  #: [pivot, group] -> its distance from the pivot
    separation: float  #: the least distance between two pivots
    reach: float  #: the greatest distance from a point to the pivots


def chen(distances_from: Callable[[int], np.ndarray], problem: Problem) -> np.ndarray:
    """Return rows that are part of a fair choice, and within 3 times the optimum of every point.

    The n² candidate radii are never listed. A trial's outcome changes only at a distance from one
    of its pivots, or half of one, so each trial moves an end of the search to such a value.
    """
    giving, best = np.flatnonzero(problem.capacity), np.empty(0, np.int64)
    members = [np.flatnonzero(problem.group_index == group) for group in giving]
    ranges = list(
        zip(problem.least[giving].tolist(), problem.capacity[giving].tolist(), strict=True)
    )
    if not members:
        return best
    # Throughout, `low` is at most the optimum, and `best` is within 3 * `high` of every point.
    low, high, radius = 0.0, math.inf, math.inf
    while low < high:
        balls = _balls(distances_from, members, radius, problem.k)
        groups = _match(balls.costs <= radius, ranges, problem.k)
        if groups is None:
            low = balls.costs[balls.costs > radius].min(initial=balls.separation / 2)
        else:
            chosen = np.arange(len(groups)), groups
            best, high = balls.rows[chosen], max(balls.costs[chosen].max(), balls.reach / 2)
        middle = math.sqrt(low) * math.sqrt(high)  # Distances may span many orders of magnitude.
        radius = middle if low < middle < high else low
    return np.unique(best)  # Rounding may let two balls touch.


def _balls(
    distances_from: Callable[[int], np.ndarray], members: list[np.ndarray], radius: float, k: int
) -> _Balls:
    """Pick as each pivot the first row over 2 * `radius` from those before.

    It stops at k + 1, which are enough for the trial to fail.
    """
    rows, costs, separation = [], [], math.inf
    min_dist = distance = distances_from(0)
    while True:
        nearest = [group[distance[group].argmin()] for group in members]
        rows.append(nearest)
        costs.append(distance[nearest])
        uncovered = min_dist / 2 > radius
        if len(rows) > k or not uncovered.any():
            return _Balls(np.array(rows, np.int64), np.array(costs), separation, min_dist.max())
        pivot = int(uncovered.argmax())
        separation = min(separation, min_dist[pivot])
        distance = distances_from(pivot)
        min_dist = np.minimum(min_dist, distance)


def _match(within: np.ndarray, ranges: list[tuple[int, int]], k: int) -> list[int] | None:
    """Give each ball a group that is `within` it, inside the quotas; or return None if none can.

    It is a maximum flow, in which the groups share what k leaves over their lows.
    """
    balls = len(within)
    if balls > k or not within.any(axis=1).all():
        return None
    graph = nx.DiGraph()
    graph.add_edges_from(((_SOURCE, ball) for ball in range(balls)), capacity=1)
    graph.add_edges_from((np.argwhere(within) + np.array([0, balls])).tolist(), capacity=1)
    for group, (low, high) in enumerate(ranges):
        graph.add_edge(balls + group, _SINK, capacity=low)
        if high > low:
            graph.add_edge(balls + group, _SPARE, capacity=high - low)
    graph.add_edge(_SPARE, _SINK, capacity=k - sum(low for low, _ in ranges))
    matched, flow = nx.maximum_flow(graph, _SOURCE, _SINK)
    if matched < balls:
        return None
    return [max(flow[ball], key=flow[ball].get) - balls for ball in range(balls)]
