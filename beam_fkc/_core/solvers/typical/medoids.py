"""Swaps that lower a weighted sample's mean distance to the centers, and keep every row covered.

As in FasterPAM (Schubert and Rousseeuw, 2021), a point knows its two nearest centers, so one pass
prices a candidate against all the centers. The pass skips the clusters that it is too far from.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.distance import SQUARES, MetricSpec, rdist_inline
from beam_fkc._core.jit.decorators import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.solvers.problem import Problem
from beam_fkc._core.solvers.typical.cover import END, Duties, covers, hand_over, put_in

#: A swap must save this share of an average cluster's cost.
_LEAST_GAIN = 1e-3

_SLOTS_TRIED = 4


class Clusters(NamedTuple):
    """A sample's points, by their numbers in `rows`."""

    rows: np.ndarray
    weight: np.ndarray
    nearest: np.ndarray  #: int64 [point, 0 or 1] -> the slots of its two nearest centers
    distance: np.ndarray  #: the same -> how far they are
    following: np.ndarray  #: point -> the next of its cluster, or END
    first: np.ndarray  #: slot -> the first point of its cluster, or END
    loss: np.ndarray  #: slot -> what its points would lose without it
    reach: np.ndarray  #: slot -> a candidate this far from it is of no use to its points
    change: np.ndarray  #: slot -> what the candidate in hand would add to the cost there
    movable: np.ndarray  #: bool, by slot
    load: np.ndarray  #: int64 group -> how many centers it has


@jit_inline
def _length(spec: MetricSpec, coords: np.ndarray, i: int, j: int) -> float:
    """The distance, or on a sphere the chord."""
    reduced = rdist_inline(spec, coords, i, j)
    return math.sqrt(reduced) if spec.kind == SQUARES else reduced


@jit_inline
def _offer(clusters: Clusters, point: int, slot: int, length: float) -> None:
    nearest, distance = clusters.nearest, clusters.distance
    if length < distance[point, 0]:
        nearest[point, 1], distance[point, 1] = nearest[point, 0], distance[point, 0]
        nearest[point, 0], distance[point, 0] = slot, length
    elif length < distance[point, 1]:
        nearest[point, 1], distance[point, 1] = slot, length


@jit_entry
def place(spec: MetricSpec, duties: Duties, clusters: Clusters, start: int, stop: int) -> None:
    """Find the two nearest centers of these points."""
    for point in range(start, stop):
        clusters.distance[point, 0] = clusters.distance[point, 1] = math.inf
        for slot in range(len(duties.centers)):
            length = _length(spec, duties.coords, duties.centers[slot], clusters.rows[point])
            _offer(clusters, point, slot, length)


@jit_noalloc
def _regroup(clusters: Clusters) -> float:
    """Set all that follows from the points' two nearest centers. Returns the cost."""
    cost = 0.0
    for slot in range(len(clusters.first)):
        clusters.first[slot], clusters.loss[slot], clusters.reach[slot] = END, 0.0, 0.0
    for point in range(len(clusters.rows)):
        slot, near, far = (
            clusters.nearest[point, 0],
            clusters.distance[point, 0],
            clusters.distance[point, 1],
        )
        clusters.following[point], clusters.first[slot] = clusters.first[slot], point
        clusters.loss[slot] += clusters.weight[point] * (far - near)
        clusters.reach[slot] = max(clusters.reach[slot], near + far)
        cost += clusters.weight[point] * near
    return cost


@jit_noalloc
def _price(
    spec: MetricSpec, duties: Duties, clusters: Clusters, candidate: int
) -> tuple[float, int]:
    """Set `change`, but for the gain that is the same in any slot. Returns that, and the work."""
    gain, work = 0.0, len(duties.centers)
    for slot in range(len(duties.centers)):
        if _length(spec, duties.coords, candidate, duties.centers[slot]) >= clusters.reach[slot]:
            clusters.change[slot] = clusters.loss[slot]
            continue
        point, loss = clusters.first[slot], 0.0
        while point != END:
            length = _length(spec, duties.coords, candidate, clusters.rows[point])
            near, weight = clusters.distance[point, 0], clusters.weight[point]
            gain += weight * max(near - length, 0.0)
            loss += weight * max(min(length, clusters.distance[point, 1]) - near, 0.0)
            point, work = clusters.following[point], work + 1
        clusters.change[slot] = loss
    return gain, work


@jit_noalloc
def _best_slot(
    spec: MetricSpec,
    problem: Problem,
    duties: Duties,
    clusters: Clusters,
    candidate: int,
    most: float,
) -> int:
    """The slot whose `change` is the least under `most`, of those not known to be out; or -1."""
    group, best, load = problem.group_index[candidate], int64(-1), clusters.load
    for slot in range(len(duties.centers)):
        own = problem.group_index[duties.centers[slot]]
        if (
            clusters.change[slot] < most
            and clusters.movable[slot]
            and (
                own == group
                or (load[own] > problem.least[own] and load[group] < problem.capacity[group])
            )
            and (not duties.blocked[slot] or covers(spec, duties, candidate, duties.first[slot]))
        ):
            best, most = slot, clusters.change[slot]
    return best


@jit_noalloc
def _swap(
    spec: MetricSpec,
    problem: Problem,
    duties: Duties,
    clusters: Clusters,
    slot: int,
    candidate: int,
) -> int:
    """Returns the work."""
    clusters.load[problem.group_index[duties.centers[slot]]] -= 1
    clusters.load[problem.group_index[candidate]] += 1
    put_in(spec, duties, slot, candidate)
    work = 2 * len(clusters.rows)
    for point in range(len(clusters.rows)):
        first, stop = slot, slot + 1
        if clusters.nearest[point, 0] == slot or clusters.nearest[point, 1] == slot:
            clusters.distance[point, 0] = clusters.distance[point, 1] = math.inf
            first, stop, work = 0, len(duties.centers), work + len(duties.centers)
        for each in range(first, stop):
            length = _length(spec, duties.coords, duties.centers[each], clusters.rows[point])
            _offer(clusters, point, each, length)
    return work


@jit_entry
def try_candidates(
    spec: MetricSpec,
    problem: Problem,
    duties: Duties,
    clusters: Clusters,
    candidates: np.ndarray,
    most_work: int,
) -> tuple[int, int, int]:
    """Swap in each candidate that helps. Counts those tried, the swaps, and the distances."""
    cost, k = _regroup(clusters), len(duties.centers)
    tried = swaps = work = 0
    while tried < len(candidates) and work < most_work:
        candidate, tried = candidates[tried], tried + 1
        is_center = False
        for center in duties.centers:
            is_center |= center == candidate
        if is_center:
            continue
        gain, spent = _price(spec, duties, clusters, candidate)
        work += spent
        for _ in range(_SLOTS_TRIED):
            most = gain - _LEAST_GAIN * cost / k
            slot = _best_slot(spec, problem, duties, clusters, candidate, most)
            if slot < 0:
                break
            covered, spent = hand_over(spec, duties, slot, candidate)
            work, clusters.change[slot] = work + spent, math.inf
            if covered:
                work += _swap(spec, problem, duties, clusters, slot, candidate)
                cost, swaps = _regroup(clusters), swaps + 1
                break
    return tried, swaps, work
