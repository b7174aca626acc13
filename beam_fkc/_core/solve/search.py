"""Lower the radius by local search, at a cost near linear in the centers and the rows.

The search asks for a cover at a *target* under the best radius so far. Only *witnesses* must be
covered, and only *candidates* may become centers. Both start as an even sample of the space that
the points fill. Each round swaps centers so as to cover the witnesses, then measures all the rows,
and makes witnesses of those that are not covered. A target that is reached is lowered. One that
takes too long is raised, until it lies just under the best radius.
"""

import copy
import math

import numpy as np
from numba import uint32, uint64

from beam_fkc._core.geometry.jit import jit_entry
from beam_fkc._core.geometry.long_calls import Progress
from beam_fkc._core.geometry.spaces import Coverage, Pairs, Pickable, Space
from beam_fkc._core.solve.problem import Problem, SearchPlan, Solution
from beam_fkc._core.solve.swaps import Choice, Graph, Tallies, cover_witnesses

#: The target lies so far under the best radius, as a share of it: at first, at the most and the
#: least. Each failure halves that stride. Under the last one, the target is just under the best.
_BOLDEST, _MILDEST, _LAST_STRIDE = 0.22, 0.04, 0.002

#: Swaps that fail at a longer stride than this have scattered the centers, and are undone.
_WILD_STRIDE = 0.02

#: A target is out of reach after this share of the work so far, or after two rounds' worth.
_PATIENCE = 0.1

#: The search has stalled after this share of the budget with no gain at the last stride.
_STALL = 0.35

#: Little is gained until a target is reached, so one that is in sight may take so many budgets.
_OVERTIME = 2

#: For each center, the first witnesses and the most clusters of the even sample.
_FIRST_WITNESSES, _MOST_CLUSTERS = 3, 16

#: What a round costs in operations: in all, for each row, and for each entry of the lists.
_ROUND_WORK, _ROW_WORK, _ENTRY_WORK = 1.5e5, 2, 3

#: The sample does not end early with fewer clusters than this.
_FEW_CLUSTERS = 128

#: Twice the points bring the spacing down by less than this beyond about 14 dimensions.
_FLAT = 0.05

#: No witness is added once the lists have so many entries for each row, and so many more.
_ENTRIES_PER_ROW, _ENTRIES = 32, 1 << 22

#: Two radii that differ by less than this share count as the same.
_SAME = 1e-9

#: The swaps count weighted outliers in so many parts of their allowance.
_WHOLE = 1 << 32


def quick_budget(space: Space, problem: Problem) -> float:
    """Return the operations that a search may take at effort 1, where queries come often."""
    size = problem.size
    one_pass = space.pass_work(size)
    return 2.5 * one_pass + min(2.5 * one_pass, 1e8) + 5000 * size + 1.3e6


class LocalSearch:
    """Searches from one start, until `budget` operations are spent or it has stalled."""

    def __init__(
        self,
        space: Space,
        problem: Problem,
        start: Solution,
        margin: np.ndarray,
        plan: SearchPlan,
        budget: float,
    ) -> None:
        self._space, self._plan, self._problem = space, plan, problem
        if problem.weights is not None:
            margin = np.where(problem.needs_cover, margin, -math.inf)
        self._margin, self._widest_margin = margin, float(margin.max())
        self._size = size = problem.size
        self._budget, self._step = budget, 0
        self._best = start.centers
        self._least = problem.radius(start.min_dist + margin)

        # A larger budget buys a finer sample, and a bolder first target.
        self._pass = space.pass_work(size)
        passes = budget / self._pass
        most = 1 + int(size * min(max(passes / 2, 1.25), _MOST_CLUSTERS))
        spacing = max(0.7 / passes**0.3, 0.15) * self._least
        per_cluster = max(round(math.sqrt(budget / size) / 140), 2)
        self._coverage = space.cover_again(start.centers)
        clusters = copy.deepcopy(self._coverage)
        self._net, is_candidate, shrinkage = _sample_evenly(
            space, problem, start.centers, clusters, most, spacing, per_cluster
        )
        self._spent = space.pass_work(len(self._net) - problem.k)
        boldness = min(passes**0.2 / 2, 1.0)
        self._stride = max(min(shrinkage, _BOLDEST) * boldness, _MILDEST)
        is_candidate[start.centers] = True
        candidates = space.subset(np.flatnonzero(is_candidate.take(space.rows)))
        self._rows, number = candidates.rows, np.empty(len(margin), np.int64)
        number[self._rows] = np.arange(len(self._rows))
        groups = problem.group_index[self._rows]
        self._choice = Choice.of(groups, number[start.centers], problem, plan.move_penalty)
        self._tallies = Tallies.of(problem.balance, groups)
        self._witnesses = _Witnesses(candidates, margin, candidates.pass_work(size) / size)
        # Rows that are much farther than the radius need not be told apart.
        self._centers, self._limit = self._rows[self._choice.center], 1.5 * self._least
        number[self._centers] = np.arange(problem.k)
        self._coverage.owner[:] = number[start.centers][self._coverage.owner]

    def run(self) -> np.ndarray:
        """Return the best centers that it finds."""
        witnesses, first = self._witnesses, self._least
        net = self._net[self._margin[self._net] >= 0]
        witnesses.add(net[: _FIRST_WITNESSES * self._size], self._least, share=0.25)
        aimed_at, gained_at, in_sight = 0.0, 0.0, True
        target = self._next_target()
        with Progress("improving the centers", self._budget) as progress:
            while self._least > self._plan.least_target:
                progress.show(spent := self._spent + witnesses.work)
                if self._is_over(spent, gained_at, in_sight or self._least == first):
                    break
                rows, before = self._uncovered(target), len(witnesses.weight)
                witnesses.add(rows, self._least)
                if len(rows) and len(witnesses.weight) == before:  # There is no room for more.
                    break
                # No smaller radius lets the candidates cover enough of the witnesses.
                floor = self._problem.radius(witnesses.nearest, witnesses.rows) * (1 + _SAME)
                if (target := max(target, floor)) >= self._least:
                    break
                covered = self._swap(target, _PATIENCE * min(spent, self._budget / 2))
                if self._measure():
                    gained_at = spent
                in_sight = covered and self._least >= target
                if not covered:
                    self._stride = self._stride / 2 if self._stride > _LAST_STRIDE else _SAME
                if not in_sight:
                    target, took, aimed_at = self._next_target(), spent - aimed_at, spent
                    if covered and spent + took / 3 > self._budget:
                        break
        if self._coverage.min_dist.max() < self._space.metric.to_rdist(self._limit):
            self._space.remember(self._centers, self._coverage)
        # A summary lists them in this order, so `nearest` can use the work of the next `fill`.
        return np.sort(self._best)

    def _is_over(self, spent: float, gained_at: float, may_finish: bool) -> bool:
        if may_finish:
            return spent > _OVERTIME * self._budget
        stalled = spent - gained_at > max(_STALL * self._budget, gained_at)
        return spent > self._budget or (stalled and self._stride == _SAME)

    @property
    def _round_work(self) -> float:
        entries = len(self._witnesses.needed)
        return _ROUND_WORK + _ROW_WORK * len(self._margin) + _ENTRY_WORK * entries

    def _next_target(self) -> float:
        target = self._least * (1 - self._stride)
        return min(max(target, self._plan.least_target), self._plan.most_target)

    def _uncovered(self, target: float) -> np.ndarray:
        """Return the uncovered rows that are no witnesses yet; if many, only the farthest.

        Those are the farthest of each of a few parts, into which a hash deals each cluster.
        """
        rows, needs, owners = self._far(target)
        new = ~self._witnesses.has[rows]
        rows, needs, owners = rows[new], needs[new], owners[new]
        if len(rows) <= 2 * self._size:
            return rows
        width = 2 * (self._size // len(self._centers))
        parts = owners * np.int64(width) + (rows * 2654435761 >> 16) % width
        np.maximum.at(most := np.zeros(len(self._centers) * width), parts, needs)
        farthest = needs == most[parts]
        return rows[farthest][np.unique(parts[farthest], return_index=True)[1]]

    def _swap(self, target: float, allowed: float) -> bool:
        """Swap centers until they cover the witnesses, and return whether that work sufficed."""
        before, witnesses = self._choice.copy(), (self._witnesses.weight, *self._masses())
        graph, covered = self._witnesses.graph(target, self._least), False
        self._spent, allowed = self._spent + self._round_work, max(allowed, 2 * self._round_work)
        while allowed > 0 and not covered:
            covered, self._step, work = cover_witnesses(
                graph, self._choice, self._tallies, *witnesses, self._step, allowed
            )
            allowed, self._spent = allowed - work, self._spent + work
        if not covered and self._stride > _WILD_STRIDE:
            self._choice = before
        return covered

    def _masses(self) -> tuple[np.ndarray, int]:
        """Return what each witness takes of the allowance for outliers, and that, as integers."""
        problem, rows = self._problem, self._witnesses.rows
        if problem.weights is None or not problem.n_outliers:
            return np.ones(len(rows), np.int64), problem.n_outliers
        shares = np.minimum(problem.weights[rows] / problem.excused, 2.0)
        return np.maximum(shares * _WHOLE, 1).astype(np.int64), _WHOLE

    def _measure(self) -> bool:
        """Bring the coverage up to date. Return True if the centers are the best so far."""
        centers = self._rows[self._choice.center]
        changed, self._centers = centers != self._centers, centers
        if not (share := np.count_nonzero(changed) / len(centers)):
            return False
        if share < 0.4:
            self._space.recover(self._coverage, centers, changed, self._limit)
        else:
            self._coverage = self._space.cover(centers, self._limit)
        self._spent += min(1.0, 2 * share) * self._pass
        for radius in (0.9 * self._least, 0.0):
            rows, needs, _ = self._far(radius)
            if reached := self._problem.radius(needs, rows):
                break
        if better := reached < self._least * (1 - _SAME / 2) and self._tallies.are_met():
            self._best, self._least = centers, reached
        return better

    def _far(self, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows that need `radius` or more, what they need, and their nearest centers."""
        metric, coverage = self._space.metric, self._coverage
        least = metric.to_rdist(max(radius - self._widest_margin, 0.0)) * (1 - _SAME)
        positions = np.flatnonzero(coverage.min_dist >= least)
        rows = self._space.rows[positions]
        needs = metric.from_rdists(coverage.min_dist[positions]) + self._margin[rows]
        far = needs >= radius
        return rows[far], needs[far], coverage.owner[positions[far]]


def _sample_evenly(
    space: Space,
    problem: Problem,
    centers: np.ndarray,
    clusters: Coverage,
    most: int,
    spacing: float,
    per_cluster: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a farthest-first net, a mask of the candidates, and how fast the net's spacing fell.

    The net goes on from the centers, whose coverage `clusters` is, and ends at `most` rows or at
    `spacing`. Each of its clusters gives up to `per_cluster` candidates. In high dimension the
    spacing hardly falls. The net then ends early, and its clusters give more.
    """
    k, groups, allowed = problem.k, problem.center_groups(), problem.needs_cover & ~problem.avoided
    allowed[centers] = False
    net, apart, anyone = centers, np.empty(0), Pickable.of_any_group(allowed)
    while len(net) < most and not (len(apart) and apart[-1] <= spacing):
        more, gaps = space.traverse(clusters, anyone, len(net), min(most - len(net), k // 4 + 32))
        net, apart = np.concatenate([net, more]), np.concatenate([apart, gaps])
        if not len(more):
            break
        if len(net) >= _FEW_CLUSTERS and _shrinkage(k, apart) < _FLAT:
            per_cluster = per_cluster * most // len(net)
            break
    if 2 * np.count_nonzero(groups >= 0) <= per_cluster * most:
        return net, groups >= 0, _shrinkage(k, apart)
    own = groups.take(space.rows)
    sizes = np.bincount(clusters.owner[own >= 0], minlength=len(net) + 1)
    chosen, tallies = np.zeros(len(own), bool), np.zeros((3, len(sizes)), np.int64)
    _sample_clusters(clusters.owner, own, per_cluster, sizes, *tallies, chosen)
    mask = np.zeros_like(chosen)
    mask[space.rows[chosen]] = mask[net[groups[net] >= 0]] = True
    return net, mask, _shrinkage(k, apart)


def _shrinkage(k: int, apart: np.ndarray) -> float:
    """Return the share of the spacing that twice the rows take off, by the last picks after k."""
    half = len(apart) // 2
    if len(apart) < 3 or not apart[half]:
        return 1.0
    doublings = math.log2((k + len(apart)) / (k + half + 1))
    return float(1 - (apart[-1] / apart[half]) ** (1 / doublings))


@jit_entry
def _sample_clusters(
    owner: np.ndarray,
    group: np.ndarray,
    per_cluster: int,
    size: np.ndarray,
    taken: np.ndarray,
    credit: np.ndarray,
    groups_seen: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Choose up to `per_cluster` of each cluster's points, of as many groups as can be.

    A point whose group is negative is passed over, and `size` counts the others.
    """
    for position in range(len(owner)):
        cluster, bit = uint32(owner[position]), 1 << (group[position] & 63)
        if group[position] >= 0 and not groups_seen[cluster] & bit and taken[cluster] < per_cluster:
            groups_seen[cluster] |= bit
            taken[cluster] += 1
            chosen[position] = True
    for position in range(len(owner)):
        cluster = uint32(owner[position])
        if group[position] >= 0 and not chosen[position]:
            credit[cluster] += per_cluster - taken[cluster]
            if credit[cluster] >= size[cluster] - taken[cluster]:
                credit[cluster] -= size[cluster] - taken[cluster]
                chosen[position] = True


class _Witnesses:
    """Holds the rows that the search must cover, each with a list of the candidates near it."""

    def __init__(self, candidates: Space, margin: np.ndarray, lookup_work: float) -> None:
        self.has = np.zeros(len(margin), bool)  #: row -> whether it is a witness
        self.rows, self.weight = np.empty((2, 0), np.int64)
        self.nearest = np.empty(0)  #: witness -> the least radius at which it can be covered
        self.needed = np.empty(0)  #: entry -> the radius that its witness needs of its candidate
        self.work = 0.0  #: spent on listing
        self._listed = np.empty(0, np.int32)  # entry -> its candidate
        self._starts = np.zeros(1, np.int64)  # witness -> where its list begins; one more ends all
        self._candidates, self._margin, self._lookup_work = candidates, margin, lookup_work
        self._labels = np.arange(len(candidates.rows), dtype=np.int32)

    def add(self, rows: np.ndarray, radius: float, share: float = 1.0) -> None:
        """Make witnesses of `rows`, and list the candidates that cover each within `radius`.

        It stops early once that `share` of the room for lists is taken.
        """
        room = int(share * (_ENTRIES + _ENTRIES_PER_ROW * len(self.has)))
        radii = np.maximum(radius - self._margin[rows], 0.0)
        found = self._candidates.near(rows, radii, self._labels, len(self._labels))
        while len(self.needed) <= room and (pairs := next(found, None)):
            self._append(rows, pairs)
            rows = rows[len(pairs.ends) :]

    def _append(self, rows: np.ndarray, pairs: Pairs) -> None:
        rows, sizes = rows[: len(pairs.ends)], np.diff(pairs.ends, prepend=0)
        needed = pairs.distances + np.repeat(self._margin[rows], sizes)
        nearest = np.minimum.reduceat(np.append(needed, math.inf), pairs.ends - sizes)
        self.has[rows], self.rows = True, np.append(self.rows, rows)
        self.weight = np.append(self.weight, np.ones(len(rows), np.int64))
        self.nearest = np.append(self.nearest, np.where(sizes > 0, nearest, math.inf))
        self._starts = np.append(self._starts, self._starts[-1] + pairs.ends)
        self._listed, self.needed = (
            _extended(self._listed, pairs.labels),
            _extended(self.needed, needed),
        )
        self.work += len(rows) * self._lookup_work + 10 * len(needed)

    def graph(self, target: float, radius: float) -> Graph:
        """Return the graph at `target`.

        No later target is over `radius`, so the entries past that are dropped for good.
        """
        starts, covering = np.empty_like(self._starts), np.empty(len(self.needed) + 1, np.int32)
        _list_covering(self._starts, self._listed, self.needed, target, radius, starts, covering)
        self._listed, self.needed = (
            self._listed[: self._starts[-1]],
            self.needed[: self._starts[-1]],
        )
        return Graph.of(starts, covering[: starts[-1]], len(self._labels))


def _extended(start: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Return the two arrays as one, in the memory after `start` if that has room."""
    room, size = start.base, len(start) + len(more)
    if room is None or len(room) < size:
        room = np.empty(size + size // 4, start.dtype)
        room[: len(start)] = start
    room[len(start) : size] = more
    return room[:size]


@jit_entry
def _list_covering(
    starts: np.ndarray,
    listed: np.ndarray,
    needed: np.ndarray,
    target: float,
    radius: float,
    new_starts: np.ndarray,
    covering: np.ndarray,
) -> None:
    """Write the lists of the entries under `target`, and drop those past `radius` in place."""
    kept, count, begin = uint64(0), uint64(0), 0
    for witness in range(len(starts) - 1):
        new_starts[witness], end = count, starts[witness + 1]
        for entry in range(begin, end):
            candidate, needs = listed[uint64(entry)], needed[uint64(entry)]
            covering[count] = listed[kept] = candidate
            needed[kept] = needs
            count, kept = count + uint64(needs < target), kept + uint64(needs < radius)
        starts[witness + 1], begin = kept, end
    new_starts[-1] = count
