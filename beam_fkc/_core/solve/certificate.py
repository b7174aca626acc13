"""Bring a solution's two bounds closer together, where there is work to spare.

A table has some by default, and a stream's query only with more than the default effort.

`radius_bound` falls by more local search. `optimum_bound` rises by *refuting* radii: if some rows,
the *witnesses*, can be given weights such that every fair choice leaves too much weight uncovered
at a radius, then the optimum is larger. The parts are, in the order in which they stand here:

- `_bisect` chooses the radii to refute.
- `_falls_short` is the proof. It is in integers, and holds whatever the weights are.
- `_Relaxation` looks for weights, in the linear program of set cover on a few rows.
- `_Reach` says which rows may cover which, where a row stands for dropped points too.

`game` solves that program roughly. It is not trusted: it only proposes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.geometry.distance import MetricSpec, from_rdist, rdist
from beam_fkc._core.geometry.jit import jit_entry, jit_noalloc
from beam_fkc._core.geometry.long_calls import Progress
from beam_fkc._core.geometry.spaces import Pairs, Pickable, Space
from beam_fkc._core.solve.game import Ranges, play_game
from beam_fkc._core.solve.instance import Instance
from beam_fkc._core.solve.problem import Problem, Solution, rank_in_group
from beam_fkc._core.solve.swaps import Graph

#: Each search for a lower `radius_bound` ignores this share of the widest cell's radius.
_IGNORED = (0.8, 0.55, 0.35, 0.15, 0.0)

#: Each unit of effort past the first buys so much work, so much for a row, and so many traversals.
_WORK, _WORK_PER_ROW, _TRAVERSALS = 3e6, 60, 6

#: A patient caller's bound also gets this share of the search's spare work, and so much more.
_SPARE_SHARE, _LEAST_SPARE = 0.3, 8e6

#: The next radius lies this far across the gap. It is under a half, since a failure costs the most.
_ADVANCE = 0.38

#: The bisection ends at this ratio of its ends, or after so many radii of so many rounds each.
_PRECISION = 1.002
_MOST_RADII, _MOST_ROUNDS = 24, 200

#: Under this, squares of distances lose digits, and `Metric.rounding` does not allow for it.
_LEAST_RADIUS = 1e-140

# The linear program.
_ONE = 1 << 16  # a share or a weight of 1, as an integer
_STEPS = 150  # of the game, in a round
_TOLERANCE = 0.01  # a row that lacks no more of a cover counts as covered
_SLIGHT = 0.02  # of the mean: a share or a weight under it counts as none
_MOST_ENTRIES = 1 << 22  # of the graph, which bounds the memory and the time of one call
_POOL, _POOL_PER_CENTER, _SPARSEST_POOL = 4096, 32, 32  # its rows, and the widest stride
_NET = 6  # clusters for each center, over which new rows are spread
_ROUND_WORK, _ROW_WORK = 3e5, 12  # what a round costs besides its game: in all, and for each row

#: So many rows of a cell tell where its attractor was, once that has expired.
_MOST_MEMBERS = 12


def tighten(instance: Instance, solution: Solution, optimum: float) -> tuple[Solution, float]:
    """Return a solution whose bound is no larger, and a bound under the optimum that is no less."""
    effort = max(instance.effort - 1, 0.0)
    if effort and instance.slack and not instance.coreset.thinned:
        solution = _nearer_to_cells(instance, solution, effort / len(_IGNORED))
    if (effort or instance.spare_work) and solution.radius > optimum * _PRECISION:
        optimum = _bisect(instance, solution, optimum, effort)
    return solution, optimum


def _nearer_to_cells(instance: Instance, start: Solution, effort: float) -> Solution:
    """Lower the middle of the coreset's radius and the bound, between which the window's lies.

    Centers that serve the bound alone would be drawn to the cells, and away from the points. So
    searches ask for more and more of what the bound asks, and the best of their results stays.
    """
    cover = instance.coreset.cover
    cell, offset, dropped = cover["cell"], cover["offset"], np.full(len(cover), -np.inf)
    stands_for = cover["dropped_radius"] >= 0
    np.maximum.at(dropped, cell[stands_for], cover["dropped_radius"][stands_for])
    best = solution = start
    for ignored in _IGNORED:
        if not solution.bound:
            break
        # The bound reaches each cell's attractor by way of one of its rows.
        order = np.lexsort((solution.min_dist + offset, cell))
        ways = order[np.unique(cell[order], return_index=True)[1]]
        margin = np.zeros(len(cover))
        margin[ways] = (offset[ways] + dropped[cell[ways]] - ignored * dropped.max()).clip(0)
        problem = instance.problem.around(solution.centers)
        centers = instance.solver.search(problem, solution, margin, instance.plan, effort)
        solution = instance.complete(centers)
        lower = solution.radius + solution.bound < best.radius + best.bound
        best = solution if lower and solution.bound <= start.bound else best
    return best


def _bisect(instance: Instance, solution: Solution, optimum: float, effort: float) -> float:
    """Return the largest radius that is refuted, rounded inward.

    A radius that takes too long is given up.
    """
    if not (budget := _budget(instance, effort)):
        return optimum
    reach = _Reach(instance.space, instance.coreset.cover)
    problem = _without_quotas(instance) if instance.coreset.thinned else _matroid(instance)
    relaxation, low, high = _Relaxation(reach, problem, solution), optimum, solution.radius
    with Progress("proving a bound", budget) as progress:
        for _ in range(_MOST_RADII):
            radius = low + (high - low) * _ADVANCE
            if high == solution.radius < low * _PRECISION**2:  # It may well be the optimum.
                radius = high * (1 - 1e-9)
            if high <= low * _PRECISION or radius < _LEAST_RADIUS:
                break
            refuted = relaxation.refutes(radius, budget, progress)
            low, high = (radius, high) if refuted else (low, radius)
    return max(optimum, low - instance.rounding(2 * (low + reach.slack)))


def fewest_unrefuted(instance: Instance, solution: Solution, radius: float, least: int) -> int:
    """Return a number of centers, from `least` up, such that no fewer cover within `radius`.

    The solution does cover within it.
    """
    most, effort = len(solution.centers), max(instance.effort - 1, 0.0)
    if not (least < most and instance.effort and (budget := _budget(instance, effort))):
        return least
    relaxation = _Relaxation(
        _Reach(instance.space, instance.coreset.cover), instance.problem, solution
    )
    with Progress("proving a bound", budget) as progress:
        while least < most and radius > _LEAST_RADIUS:
            k = least + int((most - least) * _ADVANCE)
            relaxation.problem = instance.problem._replace(k=k)
            refuted = relaxation.refutes(radius + instance.rounding(2 * radius), budget, progress)
            least, most = (k + 1, most) if refuted else (least, k)
    return least


def _budget(instance: Instance, effort: float) -> float:
    """Return the operations for a bound, or 0 if they would be spent before the first proof."""
    space, size = instance.space, instance.problem.size
    usual = _WORK + _WORK_PER_ROW * len(space.rows) + _TRAVERSALS * space.pass_work(size)
    budget = effort * usual + instance.patient * (_SPARE_SHARE * instance.spare_work + _LEAST_SPARE)
    return budget if budget >= space.pass_work(2 * _NET * size) else 0.0


def _matroid(instance: Instance) -> Problem:
    """Return the problem with only that attribute of its balance which is likely to bind the most.

    That is the one whose quotas farthest-first traversal, left to itself, would miss by the most.
    """
    problem, fixed = instance.problem, len(instance.pinned)
    if (balance := problem.balance) is None:
        return problem
    space, points = instance.space, Pickable.of_any_group(problem.needs_cover)
    pivots, _ = space.traverse(space.cover(np.empty(0, np.int64)), points, 0, problem.k)
    misses = balance.misses(np.bincount(problem.group_index[pivots], minlength=len(balance.values)))
    misses, free = np.append(np.abs(misses), 0), len(balance.lows)
    values = max(balance.values.T, key=lambda own: misses[np.unique(own)].sum()).copy()
    # The new groups are the quotas, the free values, the rows that give none, and the places.
    values[problem.capacity == 0] = free + 1
    values[problem.group_index[instance.pinned]] = free + 2
    rows = np.bincount(values, problem.capacity, free + 3).astype(np.int64)
    capacity = np.minimum(np.append(balance.highs, [problem.k, 0, fixed]), rows)
    least = np.minimum(np.append(balance.lows, [0, 0, fixed]), rows)
    group_index = values[problem.group_index]
    return problem._replace(group_index=group_index, capacity=capacity, least=least, balance=None)


def _without_quotas(instance: Instance) -> Problem:
    """Return the problem with one group for all that may be centers, and one for fixed places.

    A ball of a thinned coreset holds points of any group, so it may stand for any center.
    """
    problem, fixed = instance.problem, len(instance.pinned)
    may = (problem.capacity > 0)[problem.group_index]
    may |= instance.coreset.cover["dropped_radius"] >= 0
    group_index = np.where(may, np.int32(0), np.int32(2))
    group_index[instance.pinned] = 1
    capacity = np.array([problem.k - fixed, fixed, 0])
    return problem._replace(
        group_index=group_index, capacity=capacity, least=capacity, balance=None
    )


def _falls_short(
    problem: Problem, witnesses: np.ndarray, weights: np.ndarray, loads: np.ndarray
) -> bool:
    """Return whether every fair choice leaves more witnesses uncovered than it may.

    `weights` are the witnesses', and none is negative. `loads` has, for each row, the weight that
    it may cover. No fair choice covers more than the heaviest rows that it has room for.
    """
    needed = sum(np.sort(weights)[::-1][problem.n_outliers :].tolist())
    if problem.weights is not None:
        needed = sum(weights.tolist()) - _most_excused(problem, witnesses, weights)
    rows = np.flatnonzero(loads)
    heaviest = problem.admitted(rows[np.argsort(-loads[rows])])
    return sum(loads[heaviest].tolist()) < needed


def _most_excused(problem: Problem, witnesses: np.ndarray, weights: np.ndarray) -> int:
    """Return no less than the weight of any witnesses that may stay uncovered together.

    That is a knapsack, which here may take a part of one.
    """
    assert problem.weights is not None
    fit = problem.weights[witnesses] <= problem.excused
    sizes, weights = problem.weights[witnesses][fit], weights[fit]
    order = np.argsort(sizes / np.maximum(weights, 1e-9))
    room = problem.excused * (1 + 1e-9) - (sizes[order].cumsum() - sizes[order])
    parts = np.divide(room, sizes[order], out=np.ones(len(order)), where=room < sizes[order])
    by_count = sum(np.sort(weights)[::-1][: problem.n_outliers].tolist())
    return min(math.ceil(parts.clip(0, 1) @ weights[order] * (1 + 1e-9)), by_count)


class _Play(NamedTuple):
    """Holds where a round's game ended."""

    witnesses: np.ndarray  #: rows
    weights: np.ndarray
    candidates: np.ndarray  #: rows
    shares: np.ndarray
    price: np.ndarray  #: group -> the mean weight that its candidates cover
    value: float  #: the share of the weight that is covered
    least_covered: float  #: of a witness


class _Relaxation:
    """Solves the linear program of set cover on a few witnesses and candidates, in rounds.

    A round solves it roughly. Rows that would cover more weight than its candidates then join
    those, and rows that its shares leave uncovered join the witnesses. Among many rows, both are
    looked for in a *pool* first. Only a check of all the rows proves anything.
    """

    def __init__(self, reach: "_Reach", problem: Problem, start: Solution) -> None:
        self._reach, self.problem, space = reach, problem, reach.space
        self._size = problem.size
        self._is_point, rows = problem.needs_cover, len(space.rows)
        self._position = np.empty(rows, np.int64)  # by row, in the space
        self._position[space.rows] = np.arange(rows)
        clusters = space.cover(np.empty(0, np.int64))
        anyone = Pickable.of_any_group(self._is_point.copy())
        net, _ = space.traverse(clusters, anyone, 0, min(_NET * self._size + 32, rows))
        self._cluster = clusters.owner[self._position].astype(np.int64)
        self._remoteness = start.min_dist / (start.min_dist.max() or 1.0)
        self._gives = (problem.capacity > 0)[problem.group_index]
        self._pooled = np.zeros(rows, bool)
        stride = min(rows // (_POOL + _POOL_PER_CENTER * self._size) + 1, _SPARSEST_POOL)
        self._pooled[space.rows[::stride]] = True
        self._pooled[net] = self._pooled[start.centers] = True
        # These go by row, and are 0 outside the program. `_excused` is a share as an outlier.
        self._weights, self._shares, self._excused = np.zeros((3, rows))
        self._weights[net[: 2 * self._size + 1]], self._shares[start.centers] = 0.5, 1.0
        self._work = space.pass_work(len(net))

    @property
    def work(self) -> float:
        """Return the work done so far."""
        return self._work + self._reach.work

    def refutes(self, radius: float, budget: float, progress: Progress) -> bool:
        """Return True if rounds show that no fair choice has this radius.

        They take up to half of what is left of the budget.
        """
        refuted, rounds = None, 0
        allowed = min(self.work + max(budget - self.work, budget / 4) / 2, budget)
        while refuted is None and self.work < allowed and rounds < _MOST_ROUNDS:
            progress.show(self.work)
            refuted, rounds = self._round(radius), rounds + 1
        return bool(refuted)

    def _round(self, radius: float) -> bool | None:
        """Play one more round at this radius.

        Return True if no fair choice has that radius, False if more rounds will never show it, and
        None if they may.
        """
        self._work += _ROUND_WORK + _ROW_WORK * len(self._cluster)
        if (played := self._play(radius)) is None:
            return False
        if self._price(played, radius):
            return True
        # While the witnesses are far from covered, it is candidates that are wanted.
        if played.value < 1 - 2 * _TOLERANCE or self._add_witnesses(played, radius):
            return None
        return False if played.least_covered > 1 - 2 * _TOLERANCE else None

    def _play(self, radius: float) -> _Play | None:
        """Play the game, and drop the witnesses and candidates that no longer matter.

        Return None if their graph would be too large.
        """
        problem, n_groups = self.problem, len(self.problem.capacity)
        witnesses, among = np.flatnonzero(self._weights), self._subset(self._shares > 0)
        if (graph := self._graph(witnesses, among, radius)) is None:
            return None
        candidates, excusable = among.rows, witnesses[: len(witnesses) if problem.n_outliers else 0]
        own = problem.group_index[candidates]
        group = np.append(own, np.full(len(excusable), n_groups, np.int32))
        spared, worth = _as_outliers(problem, excusable)
        least, most = np.append(problem.least, spared), np.append(problem.capacity, spared)
        shares = np.append(self._shares[candidates], self._excused[excusable])
        weights = self._weights[witnesses]
        loads, covered = np.empty(len(shares)), np.empty(len(weights))
        ranges = Ranges(group, least, most, problem.k + spared, worth)
        play_game(graph, ranges, shares, weights, _STEPS, loads, covered)
        self._work += _STEPS * (len(graph.candidates) + 8 * (len(shares) + len(weights)))
        if (least < most).any():
            self._work += _STEPS * 40 * n_groups

        gained, given = (
            np.bincount(group, each, n_groups + 1) for each in (shares * loads, shares)
        )
        price, value = gained / np.maximum(given, 1e-9), float(gained.sum()) / ranges.total
        shares, self._excused[excusable] = shares[: len(own)], shares[len(own) :]
        idle = _slight(shares) & (loads[: len(own)] < 0.9 * price[own])
        self._shares[candidates] = np.where(idle, 0.0, shares)
        self._weights[witnesses] = np.where(_slight(weights) & (covered > 1.2), 0.0, weights)
        return _Play(witnesses, weights, candidates, shares, price, value, float(covered.min()))

    def _graph(self, witnesses: np.ndarray, among: Space, radius: float) -> Graph | None:
        """Return which candidates cover which witnesses, or None if that is too large."""
        parts, entries, size = [], 0, len(among.rows)
        for pairs in self._reach.lists(witnesses, among, radius, False):
            parts.append((pairs.ends + entries, pairs.labels.copy()))
            if (entries := entries + len(pairs.labels)) > _MOST_ENTRIES:
                return None
        ends, labels = map(np.concatenate, zip(*parts, strict=True))
        return Graph.of(np.append(0, ends), labels, size)

    def _price(self, played: _Play, radius: float) -> bool:
        """Return True if the weights refute the radius. Otherwise add the rows that beat them."""
        problem, (witnesses, weights) = self.problem, _whole(played.witnesses, played.weights)
        for among in self._pool_then_all():
            loads = self._reach.totals(witnesses, weights, among, radius, False)
            self._work += 100 * np.count_nonzero(loads)
            if not _falls_short(problem, witnesses, weights, loads):
                gain = loads / _ONE - played.price[problem.group_index]
                rows = np.flatnonzero((gain > _TOLERANCE / 2) & self._gives & (self._shares == 0))
                kinds = self._cluster[rows] * len(problem.capacity) + problem.group_index[rows]
                count = 2 * self._size + 32 + len(played.candidates) // 6
                self._shares[self._best_apart(rows, gain[rows], kinds, count)] = 0.01
                return False
        return True

    def _add_witnesses(self, played: _Play, radius: float) -> bool:
        """Add rows that the shares leave uncovered. Return False if there is none to add."""
        candidates, shares = _whole(played.candidates, played.shares)
        for among in self._pool_then_all():
            covered = self._reach.totals(candidates, shares, among, radius, True)[among.rows]
            lacking = (covered < _ONE * (1 - _TOLERANCE)) & (self._weights[among.rows] == 0)
            lacking &= self._is_point[among.rows]
            if len(rows := among.rows[lacking]):
                scores = 0.05 * self._remoteness[rows] - covered[lacking] / _ONE
                count = self._size + 16 + len(played.witnesses) // 6
                self._weights[self._best_apart(rows, scores, self._cluster[rows], count)] = 0.02
                return True
        return False

    def _best_apart(
        self, rows: np.ndarray, scores: np.ndarray, kinds: np.ndarray, count: int
    ) -> np.ndarray:
        """Return the best rows, one of each kind. They and their runners-up join the pool."""
        self._work += 100 * len(rows)
        order = np.argsort(-scores, kind="stable")
        rank = rank_in_group(kinds[order])
        self._pooled[rows[order[rank < 8][: 16 * count]]] = True
        return rows[order[rank == 0][:count]]

    def _pool_then_all(self) -> Iterator[Space]:
        if 2 * np.count_nonzero(self._pooled) < len(self._pooled):
            yield self._subset(self._pooled)
        yield self._reach.space

    def _subset(self, mask: np.ndarray) -> Space:
        return self._reach.space.subset(np.sort(self._position[mask]))


def _as_outliers(problem: Problem, witnesses: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the allowance for outliers in shares, and how much of each witness a share excuses."""
    if problem.weights is None or not len(witnesses):
        return float(problem.n_outliers), np.ones(len(witnesses))
    sizes = problem.weights[witnesses]
    if not (fit := sizes <= problem.excused).any():
        return 0.0, np.zeros(len(witnesses))
    unit = float(np.median(sizes[fit]))
    return problem.excused / unit, fit * unit / sizes


def _slight(values: np.ndarray) -> np.ndarray:
    return values < _SLIGHT * values.mean()


def _whole(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that matter, and their values as integers whose sum int64 holds.

    That is so whatever the game gave, even NaN.
    """
    values = np.nan_to_num(values).clip(0, 1 << 16)
    kept = ~_slight(values)
    return rows[kept], (values[kept] * _ONE).astype(np.int64)


class _Cells(NamedTuple):
    """Holds a coreset's cover as the kernels take it. All but `members` go by row."""

    offset: np.ndarray
    dropped_radius: np.ndarray
    first: np.ndarray  #: where its cell's rows begin in `members`
    stop: np.ndarray
    members: np.ndarray  #: rows, by cell, the innermost first

    @staticmethod
    def of(cover: np.ndarray) -> "_Cells":
        cell, offset = cover["cell"], cover["offset"].copy()
        members = np.lexsort((offset, cell))
        first, stop = cell[members].searchsorted(cell), cell[members].searchsorted(cell, "right")
        stop = np.minimum(stop, first + np.where(offset[members[first]] > 0, _MOST_MEMBERS, 1))
        return _Cells(offset, cover["dropped_radius"].copy(), first, stop, members)


class _Reach:
    """Says which rows may cover which at a radius.

    A center covers a witness if it does itself, or if a point that was dropped in its favour might.
    """

    def __init__(self, space: Space, cover: np.ndarray) -> None:
        stands_for = cover["dropped_radius"] >= 0
        self.space, self._rows = space, len(cover)
        self._extra = np.where(stands_for, cover["offset"] + cover["dropped_radius"], 0.0)
        self.slack = float(self._extra.max())  #: no dropped point is farther from its row
        self._cells = _Cells.of(cover) if self.slack else None
        #: The work of ruling one pair out, where that of adding up two numbers is 1.
        self.pair_work = space.metric.pair_work(space.coords.shape[1])
        self.work = 0.0

    def lists(
        self, sources: np.ndarray, among: Space, radius: float, are_centers: bool
    ) -> Iterator[Pairs]:
        """Yield, for each source in turn, the rows that it covers, or that cover it as a witness.

        Their labels are their positions in `among`.
        """
        extra = self._extra[sources] if are_centers else np.full(len(sources), self.slack)
        size, done = len(among.rows), 0
        for pairs in among.near(sources, radius + extra, np.arange(size, dtype=np.int32), size):
            some, found = sources[done : done + len(pairs.ends)], len(pairs.rows)
            done += len(some)
            self.work += (len(some) * size + 3 * found) * self.pair_work + 6 * found
            if self._cells is not None:
                arguments = among.coords, self._cells, some, are_centers, radius, pairs
                self.work += 3 * self.pair_work * among.metric.run(_keep_covering, *arguments)
            yield pairs.first(len(some))

    def totals(
        self, sources: np.ndarray, values: np.ndarray, among: Space, radius: float, of_centers: bool
    ) -> np.ndarray:
        """Return by row, as int64, the sum of the values of the sources whose `lists` have it."""
        totals, done = np.zeros(self._rows, np.int64), 0
        for pairs in self.lists(sources, among, radius, of_centers):
            _add_up(pairs, values[done:], totals)
            done += len(pairs.ends)
        return totals


@jit_entry
def _keep_covering(
    spec: MetricSpec,
    coords: np.ndarray,
    cells: _Cells,
    sources: np.ndarray,
    are_centers: bool,
    radius: float,
    pairs: Pairs,
) -> int:
    """Drop the pairs that cannot cover from the lists, and count the distances that this took.

    It works in place, and leaves `pairs.distances` out of step.
    """
    begin = kept = measured = 0
    for number in range(len(sources)):
        for entry in range(begin, pairs.ends[number]):
            source, found = sources[number], int64(pairs.rows[entry])
            center, witness = (source, found) if are_centers else (found, source)
            distance, dropped = pairs.distances[entry], cells.dropped_radius[center]
            covers = distance <= radius
            if not covers and dropped >= 0 and distance <= radius + cells.offset[center] + dropped:
                passed = _members_within(spec, coords, cells, center, witness, radius)
                covers = passed == cells.stop[center] - cells.first[center]
                measured += passed + 1
            pairs.rows[kept], pairs.labels[kept] = found, pairs.labels[entry]
            kept += covers
        begin, pairs.ends[number] = pairs.ends[number], kept
    return measured


@jit_noalloc
def _members_within(
    spec: MetricSpec, coords: np.ndarray, cells: _Cells, center: int, witness: int, radius: float
) -> int:
    """Count the rows of the center's cell that pass, before one shows its dropped points far."""
    for entry in range(cells.first[center], cells.stop[center]):
        member = cells.members[entry]
        distance = from_rdist(spec, rdist(spec, coords, member, witness))
        if distance > radius + cells.offset[member] + cells.dropped_radius[center]:
            return entry - cells.first[center]
    return cells.stop[center] - cells.first[center]


@jit_entry
def _add_up(pairs: Pairs, values: np.ndarray, totals: np.ndarray) -> None:
    begin = 0
    for number in range(len(pairs.ends)):
        for entry in range(begin, pairs.ends[number]):
            totals[uint32(pairs.rows[uint64(entry)])] += values[number]
        begin = pairs.ends[number]
