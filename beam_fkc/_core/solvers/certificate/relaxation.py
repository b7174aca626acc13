"""The set-cover LP on a few witnesses and candidates, which others join as they are needed.

A round solves it roughly. Rows that would cover more weight than its candidates then join those,
and rows that its shares leave uncovered join the witnesses. Among many rows, both are looked for in
a *pool* first. Only a check of all the rows proves anything.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_fkc._core.solvers.certificate.check import falls_short
from beam_fkc._core.solvers.certificate.game import GroupRanges, play
from beam_fkc._core.solvers.certificate.reach import Reach
from beam_fkc._core.solvers.large.space import Eligible, Space
from beam_fkc._core.solvers.large.witnesses import Graph, turn_round
from beam_fkc._core.solvers.problem import Problem, Solution, rank_in_group

_ONE = 1 << 16  # a share or a weight of 1, as an integer
_STEPS = 150  # of the game, in a round
_TOLERANCE = 0.01  # a row that lacks no more of a cover counts as covered
_SLIGHT = 0.02  # of the mean: a share or a weight under it counts as none
_MOST_ENTRIES = 1 << 22  # of the graph, which bounds the memory and the time of one call
_POOL, _POOL_PER_CENTER, _SPARSEST_POOL = 4096, 32, 32
_ROUND_WORK, _ROW_WORK = 3e5, 12


class _Play(NamedTuple):
    """Where a round's game ended."""

    witnesses: np.ndarray  #: rows
    weights: np.ndarray
    candidates: np.ndarray  #: rows
    shares: np.ndarray
    price: np.ndarray  #: group -> the mean weight that its candidates cover
    value: float  #: the share of the weight that is covered
    least_covered: float  #: of a witness


class Relaxation:
    def __init__(self, reach: Reach, problem: Problem, start: Solution) -> None:
        self._reach, self._problem, space = reach, problem, reach.space
        self._size, rows = problem.k + problem.n_outliers, len(space.rows)
        self._position = np.empty(rows, np.int64)  # by row, in the space
        self._position[space.rows] = np.arange(rows)
        cells = space.cover(np.empty(0, np.int64))
        anyone = Eligible.of_any_group(np.ones(rows, bool))
        net, _ = space.traverse(cells, anyone, 0, min(6 * self._size + 32, rows))
        self._cell = cells.owner[self._position].astype(np.int64)
        self._remoteness = start.min_dist / start.min_dist.max()
        self._gives = (problem.capacity > 0)[problem.group_index]
        self._pooled = np.zeros(rows, bool)
        stride = min(rows // (_POOL + _POOL_PER_CENTER * self._size) + 1, _SPARSEST_POOL)
        self._pooled[space.rows[::stride]] = True
        self._pooled[net] = self._pooled[start.centers] = True
        # By row, and 0 outside the LP. `_excused` is how far a witness counts as an outlier.
        self._weights, self._shares, self._excused = np.zeros((3, rows))
        self._weights[net[: 2 * self._size + 1]], self._shares[start.centers] = 0.5, 1.0
        self._work = len(net) * rows * reach.pair_work

    @property
    def work(self) -> float:
        return self._work + self._reach.work

    def refutes(self, radius: float) -> bool | None:
        """One more round. True if no fair choice has this radius; False if it cannot tell, ever."""
        self._work += _ROUND_WORK + _ROW_WORK * len(self._cell)
        if (played := self._play(radius)) is None:
            return False
        if self._price(played, radius):
            return True
        # While the witnesses are far from covered, it is candidates that are wanted.
        if played.value < 1 - 2 * _TOLERANCE or self._add_witnesses(played, radius):
            return None
        return False if played.least_covered > 1 - 2 * _TOLERANCE else None

    def _play(self, radius: float) -> _Play | None:
        """Also drops the witnesses and candidates that no longer matter. None if they are many."""
        problem, n_groups = self._problem, len(self._problem.capacity)
        witnesses, among = np.flatnonzero(self._weights), self._subset(self._shares > 0)
        if (graph := self._graph(witnesses, among, radius)) is None:
            return None
        candidates, excusable = among.rows, witnesses[: len(witnesses) if problem.n_outliers else 0]
        own = problem.group_index[candidates]
        group = np.append(own, np.full(len(excusable), n_groups, np.int32))
        least = np.append(problem.least, float(problem.n_outliers))
        most = np.append(problem.capacity, float(problem.n_outliers))
        shares = np.append(self._shares[candidates], self._excused[excusable])
        weights = self._weights[witnesses]
        loads, covered = np.empty(len(shares)), np.empty(len(weights))
        ranges = GroupRanges(group, least, most, float(self._size))
        play(graph, ranges, shares, weights, _STEPS, loads, covered)
        self._work += _STEPS * (len(graph.candidates) + 8 * (len(shares) + len(weights)))
        if (least < most).any():
            self._work += _STEPS * 40 * n_groups

        gained, given = (
            np.bincount(group, each, n_groups + 1) for each in (shares * loads, shares)
        )
        price, value = gained / np.maximum(given, 1e-9), float(gained.sum()) / self._size
        shares, self._excused[excusable] = shares[: len(own)], shares[len(own) :]
        idle = _slight(shares) & (loads[: len(own)] < 0.9 * price[own])
        self._shares[candidates] = np.where(idle, 0.0, shares)
        self._weights[witnesses] = np.where(_slight(weights) & (covered > 1.2), 0.0, weights)
        return _Play(witnesses, weights, candidates, shares, price, value, float(covered.min()))

    def _graph(self, witnesses: np.ndarray, among: Space, radius: float) -> Graph | None:
        parts, entries, size = [], 0, len(among.rows)
        for pairs in self._reach.lists(witnesses, among, radius, False):
            parts.append((pairs.ends + entries, pairs.labels.copy()))
            if (entries := entries + len(pairs.labels)) > _MOST_ENTRIES:
                return None
        ends, labels = map(np.concatenate, zip(*parts, strict=True))
        if self._problem.n_outliers:
            labels = np.insert(labels, ends, np.arange(size, size + len(ends)))
            ends, size = ends + np.arange(1, len(ends) + 1), size + len(ends)
        lists = np.append(0, ends), labels, np.empty(size + 1, np.int64), np.empty_like(labels)
        turn_round(graph := Graph(*lists))
        return graph

    def _price(self, played: _Play, radius: float) -> bool:
        """True if the weights refute the radius. Otherwise the rows that beat them are added."""
        problem, (witnesses, weights) = self._problem, _whole(played.witnesses, played.weights)
        for among in self._pool_then_all():
            loads = self._reach.totals(witnesses, weights, among, radius, False)
            self._work += 100 * np.count_nonzero(loads)
            if not falls_short(problem, weights, loads):
                gain = loads / _ONE - played.price[problem.group_index]
                rows = np.flatnonzero((gain > _TOLERANCE / 2) & self._gives & (self._shares == 0))
                kinds = self._cell[rows] * len(problem.capacity) + problem.group_index[rows]
                count = 2 * self._size + 32 + len(played.candidates) // 6
                self._shares[self._best_apart(rows, gain[rows], kinds, count)] = 0.01
                return False
        return True

    def _add_witnesses(self, played: _Play, radius: float) -> bool:
        """False if the shares cover every row that is not one already."""
        candidates, shares = _whole(played.candidates, played.shares)
        for among in self._pool_then_all():
            covered = self._reach.totals(candidates, shares, among, radius, True)[among.rows]
            lacking = (covered < _ONE * (1 - _TOLERANCE)) & (self._weights[among.rows] == 0)
            if len(rows := among.rows[lacking]):
                scores = 0.05 * self._remoteness[rows] - covered[lacking] / _ONE
                count = self._size + 16 + len(played.witnesses) // 6
                self._weights[self._best_apart(rows, scores, self._cell[rows], count)] = 0.02
                return True
        return False

    def _best_apart(
        self, rows: np.ndarray, scores: np.ndarray, kinds: np.ndarray, count: int
    ) -> np.ndarray:
        """The best rows, one of a kind. They join the pool, and so do their runners-up."""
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


def _slight(values: np.ndarray) -> np.ndarray:
    return values < _SLIGHT * values.mean()


def _whole(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that matter, and their values as integers whose sum int64 holds, whatever came."""
    values = np.nan_to_num(values).clip(0, 1 << 16)
    kept = ~_slight(values)
    return rows[kept], (values[kept] * _ONE).astype(np.int64)
