"""Move centers to typical points: lower the mean distance, as far as a larger radius allows.

Swaps lower a weighted sample's mean distance to the centers. As in FasterPAM (Schubert and
Rousseeuw, 2021), each point knows its two nearest centers, so one pass prices a candidate against
all the centers. The pass skips the clusters that it is too far from.

A swap is made only if every row stays within its limit of some center. Each row is listed under one
center that covers it, which need not be the nearest, so a swap looks only at the rows of the center
that goes. A center's place in the array of centers is its *slot*.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.geometry.distance import SQUARES, MetricSpec, rdist, rdist_inline
from beam_fkc._core.geometry.jit import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.geometry.long_calls import WORK_PER_CALL, Progress
from beam_fkc._core.geometry.spaces import Space
from beam_fkc._core.solve.instance import Instance
from beam_fkc._core.solve.problem import Problem, Solution, rank_in_group

#: The mean is taken over so many points, or so many for each center if that is more.
_POINTS, _POINTS_PER_CENTER = 4096, 10

#: At effort 1, a search makes so many tries and so many more for each center, and visits at most so
#: many coordinates.
_TRIES, _TRIES_PER_CENTER, _COORDINATES = 300, 40, 1 << 32

#: What a distance costs besides its coordinates.
_OVERHEAD = 16

#: A swap must save this share of an average cluster's cost.
_LEAST_GAIN = 1e-3

#: A candidate is tried in so many slots, the cheapest first.
_SLOTS_TRIED = 4

#: With more centers, a search of the space finds each point's nearest in each of so many shares.
_MOST_SCANNED, _SHARES = 1024, 16

#: Ends a linked list.
_END = -1


def lower_mean(
    instance: Instance,
    solution: Solution,
    rows: np.ndarray,
    weights: np.ndarray,
    pinned: np.ndarray,
    radius: float,
    bound: float,
) -> Solution:
    """Return a solution that is nearer to these weighted rows, on average.

    It keeps the `pinned` centers, and stays within this `radius` and this `bound`.
    """
    rng = np.random.default_rng(0)
    if len(rows) > (most := max(_POINTS, _POINTS_PER_CENTER * instance.k)):
        some = np.sort(rng.choice(len(rows), most, replace=False))
        rows, weights = rows[some], weights[some]
    covered = solution.min_dist[rows] <= solution.bound
    if not (covered.any() and solution.bound):
        return solution
    search = _MeanSearch(instance, solution, _limits(instance, solution, radius, bound), pinned)
    typical = instance.complete(search.run(rows[covered], weights[covered], rng))
    return typical if typical.bound <= bound else solution


def _limits(instance: Instance, solution: Solution, radius: float, bound: float) -> np.ndarray:
    """Return how far each row may be from a center, if the window is to stay within `bound`.

    A cell that dropped points is held by its innermost row that is near enough now. The outliers
    have no limit.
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
    limits[instance.uncovered(solution)] = limits[~instance.problem.needs_cover] = np.inf
    return limits * (1 - 1e-9)


class _Duties(NamedTuple):
    """Lists each row under a center that keeps it within its limit."""

    coords: np.ndarray
    centers: np.ndarray
    limit: np.ndarray  #: row -> the reduced distance within which it needs a center
    first: np.ndarray  #: slot -> the first row of its list, or _END
    following: np.ndarray  #: row -> the next of its list, or _END
    blocked: np.ndarray  #: slot -> whether it is known that no other center covers its first row


class _Clusters(NamedTuple):
    """Lists the sample's points, by their numbers in `rows`, under their nearest centers."""

    rows: np.ndarray
    weight: np.ndarray
    nearest: np.ndarray  #: int64 [point, 0 or 1] -> the slots of its two nearest centers
    distance: np.ndarray  #: the same -> how far they are
    following: np.ndarray  #: point -> the next of its cluster, or _END
    first: np.ndarray  #: slot -> the first point of its cluster, or _END
    loss: np.ndarray  #: slot -> what its points would lose without it
    reach: np.ndarray  #: slot -> a candidate this far from it is of no use to its points
    change: np.ndarray  #: slot -> what the candidate in hand would add to the cost there
    movable: np.ndarray  #: bool, by slot
    load: np.ndarray  #: int64 group -> how many centers it has


class _MeanSearch:
    """Swaps centers for a lower mean distance, and keeps each row within its limit."""

    def __init__(
        self, instance: Instance, solution: Solution, limits: np.ndarray, pinned: np.ndarray
    ) -> None:
        centers = solution.centers.copy()
        self._problem = instance.problem.around(centers).for_kernels()
        self._instance, self._movable = instance, ~np.isin(centers, pinned)
        self._min_dist = solution.min_dist
        self._duties = _Duties(
            coords=np.asarray(instance.coords),
            centers=centers,
            limit=instance.metric.to_rdists(limits),
            first=np.full(len(centers), _END),
            following=np.full(len(limits), _END),
            blocked=np.zeros(len(centers), bool),
        )
        _list_rows(self._duties, instance.solver.space.nearest(centers))

    def run(self, rows: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Try candidates in turn, until none helps or the budget is spent; return the centers."""
        instance, duties = self._instance, self._duties
        problem, run, effort = self._problem, instance.metric.run, max(instance.effort, 1.0)
        clusters, cost = self._clusters(rows, weights), _OVERHEAD + instance.coords.shape[1]
        tries = int(effort * (_TRIES + _TRIES_PER_CENTER * np.count_nonzero(self._movable)))
        candidates = _candidates(problem, rows, rng)[: tries // 2]
        budget, per_call = effort * _COORDINATES / cost, WORK_PER_CALL // cost
        tried = spent = idle = 0
        with Progress("finding typical centers", 1) as progress:
            if problem.k > _MOST_SCANNED and isinstance(space := instance.solver.space, Space):
                self._place_by_search(space, clusters)
            else:
                for start in range(0, len(rows), step := 1 + per_call // problem.k):
                    progress.show(0)
                    run(_place, duties, clusters, start, min(start + step, len(rows)))
            while idle < len(candidates) and (done := max(tried / tries, spent / budget)) < 1:
                progress.show(done)
                some = candidates[tried % len(candidates) :][: tries - tried]
                count, swaps, work = run(_try_candidates, problem, duties, clusters, some, per_call)
                tried, spent, idle = tried + count, spent + work, 0 if swaps else idle + count
        return duties.centers

    def _place_by_search(self, space: Space, clusters: _Clusters) -> None:
        """Do as `_place` does, but miss a second center that is far, or in the first one's share.

        That only makes a swap look dearer than it is.
        """
        centers, slot = self._duties.centers, np.full(len(space.rows), -1)
        slot[centers] = np.arange(len(centers))
        among, own = (
            space.subset(np.flatnonzero(slot[space.rows] >= 0)),
            self._min_dist[clusters.rows],
        )
        radii = 3 * np.maximum(own, np.quantile(own, 0.9))
        shares, done = np.arange(len(centers), dtype=np.int32) % _SHARES, 0
        clusters.distance[:] = math.inf
        for pairs in among.near(clusters.rows, radii, shares, _SHARES):
            points = np.repeat(np.arange(len(pairs.ends)), np.diff(pairs.ends, prepend=0))
            order = np.lexsort((pairs.distances, points))
            rank = rank_in_group(points)
            entries, place = order[rank < 2], (done + points[rank < 2], rank[rank < 2])
            reduced = space.metric.to_rdists(pairs.distances[entries])
            clusters.distance[place] = reduced ** (0.5 if space.metric.spec.kind == SQUARES else 1)
            clusters.nearest[place] = slot[pairs.rows[entries]]
            done += len(pairs.ends)

    def _clusters(self, rows: np.ndarray, weights: np.ndarray) -> _Clusters:
        problem, size = self._problem, len(rows)
        groups = problem.group_index[self._duties.centers]
        return _Clusters(
            rows=rows,
            weight=weights,
            nearest=np.zeros((size, 2), np.int64),
            distance=np.empty((size, 2)),
            following=np.empty(size, np.int64),
            first=np.empty(problem.k, np.int64),
            loss=np.empty(problem.k),
            reach=np.empty(problem.k),
            change=np.empty(problem.k),
            movable=self._movable,
            load=np.bincount(groups, minlength=len(problem.capacity)),
        )


def _candidates(problem: Problem, sampled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the rows that may be centers, shuffled, with the sampled ones first.

    Any prefix has each group in step with its quota.
    """
    groups = problem.center_groups()
    others = np.ones(len(groups), bool)
    others[sampled] = False
    rows = np.concatenate([rng.permutation(sampled), rng.permutation(np.flatnonzero(others))])
    rows = rows[groups[rows] >= 0]
    turn = (rank_in_group(groups[rows]) + 0.5) / problem.capacity[groups[rows]]
    return rows[np.argsort(turn, kind="stable")]


@jit_entry
def _try_candidates(
    spec: MetricSpec,
    problem: Problem,
    duties: _Duties,
    clusters: _Clusters,
    candidates: np.ndarray,
    most_work: int,
) -> tuple[int, int, int]:
    """Swap in each candidate that helps. Count those tried, the swaps, and the distances taken."""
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
            covered, spent = _hand_over(spec, duties, slot, candidate)
            work, clusters.change[slot] = work + spent, math.inf
            if covered:
                work += _swap(spec, problem, duties, clusters, slot, candidate)
                cost, swaps = _regroup(clusters), swaps + 1
                break
    return tried, swaps, work


@jit_entry
def _place(spec: MetricSpec, duties: _Duties, clusters: _Clusters, start: int, stop: int) -> None:
    """Find the two nearest centers of these points."""
    for point in range(start, stop):
        clusters.distance[point, 0] = clusters.distance[point, 1] = math.inf
        for slot in range(len(duties.centers)):
            length = _length(spec, duties.coords, duties.centers[slot], clusters.rows[point])
            _offer(clusters, point, slot, length)


@jit_inline
def _length(spec: MetricSpec, coords: np.ndarray, i: int, j: int) -> float:
    """Return the distance between two rows, or on a sphere the chord."""
    reduced = rdist_inline(spec, coords, i, j)
    return math.sqrt(reduced) if spec.kind == SQUARES else reduced


@jit_inline
def _offer(clusters: _Clusters, point: int, slot: int, length: float) -> None:
    """Make a slot one of the point's two nearest, if it is."""
    nearest, distance = clusters.nearest, clusters.distance
    if length < distance[point, 0]:
        nearest[point, 1], distance[point, 1] = nearest[point, 0], distance[point, 0]
        nearest[point, 0], distance[point, 0] = slot, length
    elif length < distance[point, 1]:
        nearest[point, 1], distance[point, 1] = slot, length


@jit_noalloc
def _regroup(clusters: _Clusters) -> float:
    """Set all that follows from the points' two nearest centers, and return the cost."""
    cost = 0.0
    for slot in range(len(clusters.first)):
        clusters.first[slot], clusters.loss[slot], clusters.reach[slot] = _END, 0.0, 0.0
    for point in range(len(clusters.rows)):
        slot = clusters.nearest[point, 0]
        near, far = clusters.distance[point, 0], clusters.distance[point, 1]
        clusters.following[point], clusters.first[slot] = clusters.first[slot], point
        clusters.loss[slot] += clusters.weight[point] * (far - near)
        clusters.reach[slot] = max(clusters.reach[slot], near + far)
        cost += clusters.weight[point] * near
    return cost


@jit_noalloc
def _price(
    spec: MetricSpec, duties: _Duties, clusters: _Clusters, candidate: int
) -> tuple[float, int]:
    """Set each slot's `change`. Return the gain that is the same in any slot, and the work done."""
    gain, work = 0.0, len(duties.centers)
    for slot in range(len(duties.centers)):
        if _length(spec, duties.coords, candidate, duties.centers[slot]) >= clusters.reach[slot]:
            clusters.change[slot] = clusters.loss[slot]
            continue
        point, loss = clusters.first[slot], 0.0
        while point != _END:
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
    duties: _Duties,
    clusters: _Clusters,
    candidate: int,
    most: float,
) -> int:
    """Return the slot whose `change` is least and under `most`, of those not ruled out; or -1."""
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
            and (not duties.blocked[slot] or _covers(spec, duties, candidate, duties.first[slot]))
        ):
            best, most = slot, clusters.change[slot]
    return best


@jit_noalloc
def _swap(
    spec: MetricSpec,
    problem: Problem,
    duties: _Duties,
    clusters: _Clusters,
    slot: int,
    candidate: int,
) -> int:
    """Put a candidate in a slot, find the points' two nearest again, and return the work done."""
    clusters.load[problem.group_index[duties.centers[slot]]] -= 1
    clusters.load[problem.group_index[candidate]] += 1
    _put_in(spec, duties, slot, candidate)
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
def _list_rows(duties: _Duties, owner: np.ndarray) -> None:
    """List each row that has a limit under its owner."""
    for row in range(len(owner)):
        if duties.limit[row] < np.inf:
            duties.following[row], duties.first[owner[row]] = duties.first[owner[row]], row


@jit_noalloc
def _covers(spec: MetricSpec, duties: _Duties, center: int, row: int) -> bool:
    return rdist(spec, duties.coords, center, row) <= duties.limit[row]


@jit_noalloc
def _hand_over(spec: MetricSpec, duties: _Duties, slot: int, candidate: int) -> tuple[bool, int]:
    """Give other centers those of the slot's rows that `candidate` would not cover.

    Return whether they took all, and how many distances that took. A row that none takes goes to
    the front, where the next candidate meets it first.
    """
    k, work, heir = len(duties.centers), 0, slot
    before, row = int64(_END), duties.first[slot]
    while row != _END:
        following, work = duties.following[row], work + 1
        if _covers(spec, duties, candidate, row):
            before, row = row, following
            continue
        tried = 0
        while tried < k and (heir == slot or not _covers(spec, duties, duties.centers[heir], row)):
            heir, tried = heir + 1 if heir + 1 < k else 0, tried + 1
        work += tried
        if before == _END:
            duties.first[slot] = following
        else:
            duties.following[before] = following
        taker = heir if tried < k else slot
        duties.following[row], duties.first[taker] = duties.first[taker], row
        duties.blocked[taker] = taker == slot
        if taker == slot:
            return False, work
        row = following
    return True, work


@jit_noalloc
def _put_in(spec: MetricSpec, duties: _Duties, slot: int, candidate: int) -> None:
    """Make the candidate the slot's center, after a `_hand_over` that succeeded."""
    duties.centers[slot], duties.blocked[slot] = candidate, False
    for other in range(len(duties.centers)):
        if duties.blocked[other] and _covers(spec, duties, candidate, duties.first[other]):
            duties.blocked[other] = False
