"""Lower the radius of many centers by local search, at a cost near linear in centers and rows.

The search asks for a cover at a *target* under the best radius so far. Only *witnesses* must be
covered, and only *candidates* may become centers. Both start as an even sample of the space that
the points fill. Each round swaps centers until the witnesses are covered, then measures all the
rows, and makes witnesses of those that are not.

A swap takes an uncovered witness, and brings in a candidate that covers it, in place of the center
that is missed the least. The witness gains weight, so the search leaves local optima. A swap
touches only the witnesses near the two centers, by way of a sparse `Graph`.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.geometry.distance import MetricSpec, from_rdist, to_rdist
from beam_fkc._core.geometry.jit import jit_alloc, jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.geometry.long_calls import Progress
from beam_fkc._core.geometry.nearest import FEW_CENTERS
from beam_fkc._core.geometry.spaces import Pairs, Pickable, Space
from beam_fkc._core.solve.problem import (
    Problem,
    SearchPlan,
    Solution,
    after_outliers,
    next_random,
    rank_in_group,
)

# The search's pace. Its unit of work is a *pass*, which finds each row's nearest center.
_FIRST_STRIDE, _LAST_STRIDE = 0.12, 0.01  # how far under the best radius the target lies
_RETREAT = 0.4  # of the way back to the best radius, when a target is out of reach
_SWAP_WORK = 300  # entries of the graph, for each center, that cost as much as a pass over the rows
_ROUND_COST = 0.15  # in passes, for a round that changes nothing
_OVERTIME = 2.5  # times the budget, to reach the target in hand: little is gained until then
_MOST_SWAP_WORK = 1 << 26  # in one call, so that signals are soon heard

#: The sample does not end early with fewer clusters than this.
_FEW_CLUSTERS = 128

#: Twice the points bring the spacing down by less than this beyond about 14 dimensions.
_STALLED = 0.05

#: No witness is added once the lists have so many entries for each row, and so many more.
_ENTRIES_PER_ROW, _ENTRIES = 32, 1 << 21

# What one swap looks at.
_TRIED = 16  # candidates
_CENTERS_TRIED = 128  # of a group, besides those near the candidate
_TABU_STEPS = 3  # for which a center that went may not come back

#: A step that no search reaches, and more than any score.
_NEVER = 1 << 60


class LocalSearch:
    """Searches from one start, until its budget is spent or no lower target can be reached."""

    def __init__(
        self,
        space: Space,
        problem: Problem,
        start: Solution,
        margin: np.ndarray,
        plan: SearchPlan,
        effort: float,
    ) -> None:
        self._space, self._plan, self._n_outliers = space, plan, problem.n_outliers
        self._margin, self._widest_margin = margin, float(margin.max())
        self._size = len(start.centers) + problem.n_outliers
        self._budget = budget = _Budget.of(
            effort, len(start.centers), self._size, space.coords.size
        )
        self._spent, self._step = 0.0, 0
        self._best = start.centers
        self._least = after_outliers(start.min_dist + margin, problem.n_outliers)

        spacing = budget.spacing * self._least
        self._net, is_candidate, shrinkage = _sample_evenly(
            space, problem, budget.net, spacing, budget.per_cluster
        )
        self._stride = min(max(shrinkage / 2, 4 * _LAST_STRIDE), _FIRST_STRIDE)
        is_candidate[start.centers] = True
        candidates = space.subset(np.flatnonzero(is_candidate.take(space.rows)))
        self._rows, number = candidates.rows, np.empty(len(margin), np.int64)
        number[self._rows] = np.arange(len(self._rows))
        self._choice = _new_choice(
            problem.group_index[self._rows],
            number[start.centers],
            problem,
            plan.move_penalty,
        )
        self._witnesses = _Witnesses(candidates, margin)
        # Rows that are much farther than the radius need not be told apart.
        self._centers, self._limit = self._rows[self._choice.center], 1.5 * self._least
        self._coverage = space.cover(self._centers, self._limit)

    def run(self) -> np.ndarray:
        """Return the best centers that it finds."""
        witnesses, budget, first_stride = self._witnesses, self._budget.passes, self._stride
        witnesses.add(self._net, self._least, share=0.25)
        self._aim(self._least * (1 - self._stride))
        with Progress("improving the centers", _OVERTIME * budget) as progress:
            while self._spent < _OVERTIME * budget:
                progress.show(self._spent)
                if not witnesses.add(self._next_witnesses(), self._least):
                    break
                # No smaller radius lets the candidates cover enough of the witnesses.
                floor = after_outliers(witnesses.nearest[: witnesses.count], self._n_outliers)
                if (target := max(self._target, floor * (1 + 1e-6))) >= self._least:
                    break
                if not self._swap(target):
                    if self._spent > budget and self._stride < first_stride:
                        break
                    self._retreat(target)
                elif self._measure() and self._spent < budget:
                    self._aim(min(target, self._least * (1 - self._stride)))
        return self._best

    def _aim(self, target: float) -> None:
        self._target = min(max(target, self._plan.least_target), self._plan.most_target)
        self._missed: list[int] = []  # how many rows were uncovered before each round at it

    def _retreat(self, target: float) -> None:
        self._stride = max(self._stride / 2, _LAST_STRIDE)
        self._aim(target + (self._least - target) * _RETREAT)

    def _next_witnesses(self) -> np.ndarray:
        """Return the rows to make witnesses of, and retreat first if the target is too low.

        It is too low if the swaps keep uncovering about as many rows as they cover.
        """
        rows = self._uncovered(self._target)
        if len(self._missed) > 1 and len(rows) > max(0.7 * self._missed[-1], self._size / 20):
            self._retreat(self._target)
            rows = self._uncovered(self._target)
        self._missed.append(len(rows))
        return rows

    def _uncovered(self, target: float) -> np.ndarray:
        """Return the uncovered rows that are no witnesses yet; if many, only the farthest."""
        rows, needs, owners = self._far(target)
        new = self._witnesses.number[rows] < 0
        if np.count_nonzero(new) <= 2 * self._size:
            return rows[new]
        k = len(self._centers)
        found = np.full((k, 2 * (self._size // k)), -1)
        _farthest_by_cluster(rows[new], needs[new], owners[new], found)
        return found[found >= 0]

    def _swap(self, target: float) -> bool:
        """Cover the witnesses at `target`, or leave the centers as they were."""
        choice, witnesses, one_pass = self._choice, self._witnesses, _SWAP_WORK * self._size
        before = choice.center.copy(), choice.tabu_until.copy()
        graph, weight = witnesses.graph(target, self._least), witnesses.weight[: witnesses.count]
        covered, left = False, int(one_pass * self._budget.passes_per_target) + 1
        while left > 0 and not covered:
            covered, self._step, work = _cover_witnesses(
                graph, choice, weight, self._n_outliers, self._step, min(left, _MOST_SWAP_WORK)
            )
            left, self._spent = left - work, self._spent + work / one_pass
        self._spent += _ROUND_COST
        if not covered:
            choice.center[:], choice.tabu_until[:] = before
        return covered

    def _measure(self) -> bool:
        """Bring the coverage up to date. Return True if the centers are the best so far."""
        centers = self._rows[self._choice.center]
        changed, self._centers = centers != self._centers, centers
        if (share := np.count_nonzero(changed) / len(centers)) < 0.4:
            self._space.recover(self._coverage, centers, changed, self._limit)
        else:
            self._coverage = self._space.cover(centers, self._limit)
        self._spent += min(1.0, 2 * share)
        for radius in (0.8 * self._least, 0.0):
            if len(needs := self._far(radius)[1]) > self._n_outliers:
                break
        reached = after_outliers(needs, self._n_outliers)
        if better := reached < self._least:
            self._best, self._least = centers, reached
        return better

    def _far(self, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows that need `radius` or more, what they need, and their nearest centers."""
        space, min_dist, owner = self._space, self._coverage.min_dist, self._coverage.owner
        positions, needs = np.empty(len(owner), np.int64), np.empty(len(owner))
        limits = radius, max(radius - self._widest_margin, 0.0)
        count = _list_far(
            space.metric.spec, min_dist, space.rows, self._margin, *limits, positions, needs
        )
        return space.rows[positions[:count]], needs[:count], owner[positions[:count]]


class _Budget(NamedTuple):
    """Says what an effort buys."""

    passes: float  #: no lower target is set after so many
    passes_per_target: float  #: spent on swaps, before a target counts as out of reach
    net: int  #: the most witnesses to start with
    spacing: float  #: of those, as a share of the radius
    per_cluster: int  #: candidates near each of them

    @staticmethod
    def of(effort: float, k: int, size: int, coordinates: int) -> "_Budget":
        """Work out the budget for k centers. `size` counts the outliers too.

        A larger problem gets up to six times the passes, since it converges more slowly. So does
        one with few centers, since each of its swaps moves a large share of the rows.
        """
        least = 3.0 if k <= FEW_CENTERS else 0.65
        level = effort * min(max((size * coordinates / 7e6) ** 0.25, least), 3.75)
        return _Budget(
            passes=3.5 * level,
            passes_per_target=level**0.5,
            net=1 + int(min(3 * level, 16) * size),
            spacing=max(0.35 / level**0.4, 0.15),
            per_cluster=min(round(3 * level**0.3), 32) or 1,
        )


@jit_entry
def _list_far(
    spec: MetricSpec,
    min_dist: np.ndarray,
    rows: np.ndarray,
    margin: np.ndarray,
    radius: float,
    least_distance: float,
    positions: np.ndarray,
    needs: np.ndarray,
) -> int:
    """List the positions that need `radius` or more, with what they need, and count them."""
    count, least = 0, to_rdist(spec, least_distance)
    for position in range(len(rows)):
        if min_dist[position] >= least * (1 - 1e-9):
            positions[count] = position
            needs[count] = from_rdist(spec, min_dist[position]) + margin[rows[position]]
            count += needs[count] >= radius
    return count


@jit_entry
def _farthest_by_cluster(
    rows: np.ndarray, needs: np.ndarray, owners: np.ndarray, found: np.ndarray
) -> None:
    """Deal each cluster's rows over its line of `found` by a hash, and keep the farthest."""
    most, width = np.zeros(found.shape), uint64(found.shape[1])
    for point in range(len(rows)):
        cluster, column = owners[point], (uint64(rows[point] * 2654435761) >> uint64(16)) % width
        if needs[point] > most[cluster, column]:
            most[cluster, column], found[cluster, column] = needs[point], rows[point]


def _sample_evenly(
    space: Space, problem: Problem, most: int, spacing: float, per_cluster: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a farthest-first net, a mask of the candidates, and how fast the net's spacing fell.

    The net ends at `most` rows or at `spacing`, and each of its clusters gives `per_cluster`
    candidates. In high dimension the spacing hardly falls. The net then ends early, and its
    clusters give more.
    """
    clusters, anyone = space.cover(np.empty(0, np.int64)), Pickable.of_any_group(~problem.avoided)
    k = problem.k
    net, apart = space.traverse(clusters, anyone, 0, min(k, most))
    wanted, most_candidates = (
        per_cluster * _FEW_CLUSTERS,
        per_cluster * max(16 * k, 2 * _FEW_CLUSTERS),
    )
    while 0 < len(net) < most and apart[-1] > spacing:
        more, gaps = space.traverse(clusters, anyone, len(net), min(most - len(net), k // 2 + 16))
        net, apart = np.concatenate([net, more]), np.concatenate([apart, gaps])
        if not len(more):
            break
        if len(net) >= max(2 * k, _FEW_CLUSTERS) and _shrinkage(apart) < _STALLED:
            wanted = 2 * most
            break
    groups, chosen = problem.center_groups(), np.zeros(len(space.rows), bool)
    per_cluster = max(per_cluster, wanted // max(len(net), 1))
    _sample_clusters(clusters.owner, groups.take(space.rows), per_cluster, len(net) + 1, chosen)
    rows = np.union1d(space.rows[chosen], net[groups[net] >= 0])
    mask = np.zeros_like(chosen)
    mask[rows[:: len(rows) // most_candidates + 1]] = True
    return net, mask, _shrinkage(apart)


def _shrinkage(apart: np.ndarray) -> float:
    """Return the share of the spacing that the second half of the net took off."""
    half = apart[len(apart) // 2] if len(apart) > 2 else 0.0
    return float(1 - apart[-1] / half) if half else 1.0


@jit_entry
def _sample_clusters(
    owner: np.ndarray, group: np.ndarray, per_cluster: int, clusters: int, chosen: np.ndarray
) -> None:
    """Choose up to `per_cluster` of each cluster's points, of as many groups as can be.

    A point whose group is negative is passed over.
    """
    size, credit = np.zeros(clusters, np.int64), np.zeros(clusters, np.int64)
    taken, groups_seen = np.zeros(clusters, np.int64), np.zeros(clusters, np.uint64)
    for position in range(len(owner)):
        cluster, bit = uint32(owner[position]), uint64(1) << uint64(group[position] & 63)
        if group[position] >= 0:
            size[cluster] += 1
            if not groups_seen[cluster] & bit and taken[cluster] < per_cluster:
                groups_seen[cluster] |= bit
                taken[cluster] += 1
                chosen[position] = True
    for position in range(len(owner)):
        cluster = uint32(owner[position])
        if group[position] >= 0:
            credit[cluster] += per_cluster - taken[cluster]
            if credit[cluster] >= size[cluster]:
                credit[cluster] -= size[cluster]
                chosen[position] = True


class Graph(NamedTuple):
    """Lists which candidates cover which witnesses at the target, both ways."""

    candidate_starts: np.ndarray  #: witness -> where its list begins; one more ends all
    candidates: np.ndarray  #: int32
    witness_starts: np.ndarray  #: candidate -> where its list begins; one more ends all
    witnesses: np.ndarray  #: int32


class _Lists(NamedTuple):
    """Lists the candidates near each witness, with room to grow."""

    starts: np.ndarray  #: witness -> where its list begins; one more ends all
    candidates: np.ndarray  #: int32
    needed: np.ndarray  #: the radius that the witness needs of that candidate


class _Witnesses:
    """Holds the rows that the search must cover, each with the candidates near it."""

    def __init__(self, candidates: Space, margin: np.ndarray) -> None:
        rows = len(margin)
        self.count = 0
        self.number = np.full(rows, -1, np.int32)  #: row -> its number as a witness, or -1
        self.weight = np.ones(rows, np.int64)
        self.nearest = np.empty(rows)  #: witness -> the least radius at which it can be covered
        self._candidates, self._margin = candidates, margin
        self._labels = np.arange(len(candidates.rows), dtype=np.int32)
        self._lists = _Lists(np.zeros(rows + 1, np.int64), np.empty(0, np.int32), np.empty(0))

    @property
    def entries(self) -> int:
        return int(self._lists.starts[self.count])

    def add(self, rows: np.ndarray, radius: float, share: float = 1.0) -> bool:
        """Make witnesses of `rows`, and list the candidates that cover each within `radius`.

        Return False if that `share` of the room ran out first.
        """
        margin, done = self._margin[rows], 0
        radii = np.maximum(radius - margin, 0.0)
        for pairs in self._candidates.near(rows, radii, self._labels, len(self._labels)):
            if self.entries > share * (_ENTRIES + _ENTRIES_PER_ROW * len(self.number)):
                return False
            if (size := self.entries + len(pairs.rows)) > len(self._lists.needed):
                larger = _Lists(
                    self._lists.starts, np.empty(2 * size, np.int32), np.empty(2 * size)
                )
                for new, old in zip(larger[1:], self._lists[1:], strict=True):
                    new[: self.entries] = old[: self.entries]
                self._lists = larger
            added = len(pairs.ends)
            _append(self._lists, self.count, pairs, margin[done:], self.nearest)
            self.number[rows[done : done + added]] = np.arange(self.count, self.count + added)
            self.count, done = self.count + added, done + added
        return True

    def graph(self, target: float, radius: float) -> Graph:
        """Return the graph at `target`.

        No later target is over `radius`, so the entries past that are dropped for good.
        """
        entries = np.empty((2, self.entries + 1), np.int32)
        starts = np.empty(self.count + 1, np.int64), np.empty(len(self._labels) + 1, np.int64)
        graph = Graph(starts[0], entries[0], starts[1], entries[1])
        _list_covering(self._lists, target, radius, graph)
        turn_round(graph)
        return graph


@jit_entry
def _append(
    lists: _Lists, first: int, pairs: Pairs, margin: np.ndarray, nearest: np.ndarray
) -> None:
    """Add the lists of new witnesses, numbered from `first`, and write their `nearest`."""
    base, begin = lists.starts[first], 0
    for number in range(len(pairs.ends)):
        least = np.inf
        for entry in range(begin, pairs.ends[number]):
            needed = pairs.distances[uint64(entry)] + margin[number]
            lists.candidates[uint64(base + entry)] = pairs.labels[uint64(entry)]
            lists.needed[uint64(base + entry)], least = needed, min(least, needed)
        begin = pairs.ends[number]
        lists.starts[first + number + 1], nearest[first + number] = base + begin, least


@jit_entry
def _list_covering(lists: _Lists, target: float, radius: float, graph: Graph) -> None:
    """Write the witnesses' lists at `target`, and drop from `lists` the entries past `radius`."""
    witnesses = len(graph.candidate_starts) - 1
    kept, covering, begin = uint64(0), uint64(0), 0
    for witness in range(witnesses):
        graph.candidate_starts[witness], end = covering, lists.starts[witness + 1]
        for entry in range(begin, end):
            candidate, needed = lists.candidates[uint64(entry)], lists.needed[uint64(entry)]
            graph.candidates[covering] = lists.candidates[kept] = candidate
            lists.needed[kept] = needed
            covering, kept = covering + uint64(needed < target), kept + uint64(needed < radius)
        lists.starts[witness + 1], begin = kept, end
    graph.candidate_starts[witnesses] = covering


@jit_entry
def turn_round(graph: Graph) -> None:
    """Write the candidates' lists of a graph from its witnesses' lists, by a counting sort."""
    witnesses, starts = len(graph.candidate_starts) - 1, graph.witness_starts
    for candidate in range(len(starts)):
        starts[candidate] = 0
    for listed in range(graph.candidate_starts[witnesses]):
        starts[uint32(graph.candidates[listed])] += 1
    for candidate in range(1, len(starts)):
        starts[candidate] += starts[candidate - 1]
    for witness in range(witnesses):
        for entry in range(graph.candidate_starts[witness], graph.candidate_starts[witness + 1]):
            own = uint32(graph.candidates[uint64(entry)])
            starts[own] -= 1
            graph.witnesses[uint64(starts[own])] = witness


class _Choice(NamedTuple):
    """Holds the centers, one in each *slot*.

    Each group has consecutive slots for its `least`. The *spare* slots follow, and are open to any
    group that is under its capacity.
    """

    group: np.ndarray  #: int32 candidate -> its group
    first_slot: np.ndarray  #: group -> its first slot; then the first spare one, and the end
    capacity: np.ndarray
    center: np.ndarray  #: slot -> its candidate
    bonus: np.ndarray  #: candidate -> the weight that having it as a center is worth
    tabu_until: np.ndarray  #: candidate -> the step from which it may become a center
    moved: np.ndarray  #: slot -> the step at which its center came in


class _CoverCounts(NamedTuple):
    """Says which centers cover each witness, and what each center would be missed for."""

    weight: np.ndarray  #: by witness
    covers: np.ndarray  #: witness -> how many centers cover it
    slot_sum: np.ndarray  #: witness -> the sum of their slots, which names a single one
    loss: np.ndarray  #: slot -> its bonus, and the weight that it alone covers
    shared: np.ndarray  #: slot -> the part of that which a candidate covers; 0 between uses
    uncovered: np.ndarray  #: witnesses
    position: np.ndarray  #: witness -> where it is in `uncovered`
    load: np.ndarray  #: group -> how many centers it has


def _new_choice(group: np.ndarray, centers: np.ndarray, problem: Problem, bonus: int) -> _Choice:
    """Put these candidates in slots. Keeping one of them is worth `bonus`."""
    bonuses, tabu_until = np.zeros((2, len(group)), np.int64)
    bonuses[centers], tabu_until[centers] = bonus, _NEVER
    groups, least = group[centers], problem.least
    kinds = np.where(rank_in_group(groups) < least[groups], groups, len(least))
    slots = centers[np.argsort(kinds, kind="stable")]
    first_slot = np.concatenate([[0], np.cumsum(least), [problem.k]])
    return _Choice(
        group, first_slot, problem.capacity, slots, bonuses, tabu_until, np.zeros_like(slots)
    )


@jit_entry
def _cover_witnesses(
    graph: Graph, choice: _Choice, weight: np.ndarray, n_outliers: int, now: int, most_work: int
) -> tuple[bool, int, int]:
    """Swap centers until at most `n_outliers` witnesses are uncovered, or the work is spent.

    Return whether that was reached, the next step's number, and the work done.
    """
    counts, uncovered, work = _new_counts(choice, weight), len(weight), 0
    for slot in range(len(choice.center)):
        uncovered = _bring_in(graph, choice, counts, slot, uncovered)
    cheapest = np.zeros((len(choice.first_slot), 2), np.int64)  # group -> a step, and its slot
    rng_state = now % 2147483646 + 1
    while uncovered > n_outliers and work < most_work:
        now, rng_state = now + 1, next_random(rng_state)
        witness = counts.uncovered[(rng_state >> 4) % uncovered]
        # The likelier it is that the witness cannot stay uncovered, the likelier a loss is taken.
        needed = (rng_state >> 14) % uncovered >= n_outliers
        weight[witness] += needed
        begin, end = graph.candidate_starts[witness], graph.candidate_starts[witness + 1]
        stride = max(end - begin - 1, 0) // _TRIED + 1
        best, best_slot, most = int64(-1), int64(-1), -_NEVER if needed else 0
        for entry in range(begin + rng_state % stride, end, stride):
            candidate = int64(graph.candidates[entry])
            if choice.tabu_until[candidate] <= now:
                group = int64(choice.group[candidate])
                if cheapest[group, 0] != now:
                    cheapest[group, 0] = now
                    cheapest[group, 1] = _least_missed(choice, counts, group, rng_state >> 8)
                if cheapest[group, 1] < 0:
                    continue
                slot, score = _best_slot(graph, choice, counts, candidate, cheapest[group, 1])
                work += 8 + graph.witness_starts[candidate + 1] - graph.witness_starts[candidate]
                if score > most:
                    best, best_slot, most = candidate, slot, score
        work += 32
        if best >= 0:
            uncovered = _swap(graph, choice, counts, best_slot, best, now, uncovered)
    return uncovered <= n_outliers, now, work


@jit_alloc
def _new_counts(choice: _Choice, weight: np.ndarray) -> _CoverCounts:
    """Return the counts before any center is in, so with every witness uncovered."""
    by_witness = np.zeros((4, len(weight)), np.int64)
    by_slot = np.zeros((2, len(choice.center)), np.int64)
    counts = _CoverCounts(
        weight=weight,
        covers=by_witness[0],
        slot_sum=by_witness[1],
        loss=by_slot[0],
        shared=by_slot[1],
        uncovered=by_witness[2],
        position=by_witness[3],
        load=np.zeros(len(choice.capacity), np.int64),
    )
    for witness in range(len(weight)):
        counts.uncovered[witness] = counts.position[witness] = witness
    return counts


@jit_noalloc
def _bring_in(
    graph: Graph, choice: _Choice, counts: _CoverCounts, slot: int, uncovered: int
) -> int:
    """Count the slot's center in. Return the new number of uncovered witnesses."""
    center = choice.center[slot]
    counts.loss[slot] = choice.bonus[center]
    counts.load[choice.group[center]] += 1
    for entry in range(graph.witness_starts[center], graph.witness_starts[center + 1]):
        witness = uint32(graph.witnesses[uint64(entry)])
        if counts.covers[witness] == 0:
            counts.loss[slot] += counts.weight[witness]
            uncovered -= 1
            last, at = counts.uncovered[uncovered], counts.position[witness]
            counts.uncovered[at], counts.position[last] = last, at
        elif counts.covers[witness] == 1:
            counts.loss[counts.slot_sum[witness]] -= counts.weight[witness]
        counts.covers[witness] += 1
        counts.slot_sum[witness] += slot
    return uncovered


@jit_noalloc
def _swap(
    graph: Graph,
    choice: _Choice,
    counts: _CoverCounts,
    slot: int,
    candidate: int,
    now: int,
    uncovered: int,
) -> int:
    """Put `candidate` in `slot`. Return the new number of uncovered witnesses."""
    old = choice.center[slot]
    counts.load[choice.group[old]] -= 1
    for entry in range(graph.witness_starts[old], graph.witness_starts[old + 1]):
        witness = uint32(graph.witnesses[uint64(entry)])
        counts.covers[witness] -= 1
        counts.slot_sum[witness] -= slot
        if counts.covers[witness] == 0:
            counts.uncovered[uncovered], counts.position[witness] = witness, uncovered
            uncovered += 1
        elif counts.covers[witness] == 1:
            counts.loss[counts.slot_sum[witness]] += counts.weight[witness]
    choice.tabu_until[old], choice.tabu_until[candidate] = now + _TABU_STEPS, _NEVER
    choice.center[slot], choice.moved[slot] = candidate, now
    return _bring_in(graph, choice, counts, slot, uncovered)


@jit_inline
def _score(choice: _Choice, slot: int, change: int) -> int:
    """Score a change of weight in a slot. Ties go to the center that has stood the longest."""
    return (change << 32) - choice.moved[uint64(slot)]


@jit_inline
def _takes_spare(choice: _Choice, counts: _CoverCounts, slot: int, group: int) -> bool:
    """Return whether a candidate of this group may go into that spare slot."""
    return counts.load[group] < choice.capacity[group] or choice.group[choice.center[slot]] == group


@jit_inline
def _least_missed(choice: _Choice, counts: _CoverCounts, group: int, rng_state: int) -> int:
    """Return the slot that is missed the least, of some that are open to a group; or -1."""
    best, most = int64(-1), -_NEVER
    for kind in (group, len(choice.capacity)):
        first, size = choice.first_slot[kind], choice.first_slot[kind + 1] - choice.first_slot[kind]
        tried = min(size, _CENTERS_TRIED)
        first += min(max(rng_state % max(size + tried, 1) - tried, 0), size - tried)
        for slot in range(first, first + tried):
            score = _score(choice, slot, -counts.loss[uint64(slot)])
            if score > most and (kind == group or _takes_spare(choice, counts, slot, group)):
                best, most = slot, score
    return best


@jit_inline
def _best_slot(
    graph: Graph, choice: _Choice, counts: _CoverCounts, candidate: int, slot: int
) -> tuple[int, int]:
    """Return the slot where a candidate gains the most, of `slot` and those near; and its score."""
    begin, end = graph.witness_starts[candidate], graph.witness_starts[candidate + 1]
    gain, group = choice.bonus[candidate], choice.group[candidate]
    first, stop = choice.first_slot[group], choice.first_slot[group + 1]
    first_spare = choice.first_slot[len(choice.capacity)]
    best, most = slot, _score(choice, slot, -counts.loss[slot])
    for entry in range(begin, end):
        witness = uint32(graph.witnesses[uint64(entry)])
        owner = counts.slot_sum[witness]
        gain += counts.weight[witness] if counts.covers[witness] == 0 else 0
        if counts.covers[witness] == 1 and (
            first <= owner < stop
            or (owner >= first_spare and _takes_spare(choice, counts, owner, group))
        ):
            counts.shared[uint64(owner)] += counts.weight[witness]
            change = counts.shared[uint64(owner)] - counts.loss[uint64(owner)]
            if _score(choice, owner, change) > most:
                best, most = owner, _score(choice, owner, change)
    for entry in range(begin, end):
        witness = uint32(graph.witnesses[uint64(entry)])
        counts.shared[uint64(counts.slot_sum[witness] if counts.covers[witness] == 1 else 0)] = 0
    return best, most + (gain << 32)
