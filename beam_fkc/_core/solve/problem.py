"""Say what a solver is asked, as plain data, and what it offers.

There is one problem, with points to cover, sites to choose and constraints on the choice. Each row
may be a point, a site or both: one of weight 0 needs no cover, and one whose group has no capacity
is never chosen. A *fair choice* is a set of `k` rows with `least` to `capacity` of each group, that
meets the `balance` if there is one. Every option comes down to those fields of a `Problem`, so a
kernel never asks which option is on.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numba import int64

from beam_fkc._core.balance import Balance, Counting
from beam_fkc._core.geometry.distance import largest_in
from beam_fkc._core.geometry.jit import jit_inline, jit_noalloc
from beam_fkc._core.geometry.nearest import Scan
from beam_fkc._core.geometry.spaces import Space


class Problem(NamedTuple):
    """Says which sets of rows are fair choices, and how many rows they may leave uncovered."""

    group_index: np.ndarray  #: int32 row -> its group
    capacity: np.ndarray  #: int64 group -> the most centers that it gives; it has so many rows
    n_outliers: int  #: the most rows that may stay uncovered
    avoided: np.ndarray  #: bool row -> whether it is a center only if no other row can be
    least: np.ndarray  #: int64 group -> the fewest centers that it gives
    k: int  #: how many centers there are: from the sum of `least` to that of `capacity`
    weights: np.ndarray | None = None  #: float64 row -> how many rows it counts as; or 1 for each
    excused: float = 0.0  #: with `weights`, how much of them may stay uncovered
    balance: Balance | None = None  #: quotas that cut across the groups

    @property
    def needs_cover(self) -> np.ndarray:
        """Return a mask of the rows that are points."""
        return np.ones(len(self.avoided), bool) if self.weights is None else self.weights > 0

    @property
    def size(self) -> int:
        """Return how many centers and outliers an answer likely has, by which work is planned."""
        if self.weights is None or not self.n_outliers:
            return self.k + self.n_outliers
        usual = self.weights.sum() / np.count_nonzero(self.weights)
        return self.k + min(math.ceil(self.excused / usual), self.n_outliers)

    def radius(self, distances: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        """Return the largest distance of these rows, once the farthest are left out as outliers."""
        if self.weights is None:
            return after_outliers(distances, self.n_outliers)
        weights = self.weights[rows]
        distances = np.where(weights > 0, distances, 0.0)
        rank = max(len(distances) - 1 - self.n_outliers, 0)
        top = np.argpartition(distances, rank)[rank:] if len(distances) else np.empty(0, int)
        top = top[np.argsort(-distances[top])]
        return float(distances[top[weights[top].cumsum() > self.excused]].max(initial=0.0))

    def sampled(self, outliers: float) -> "Problem":
        """Return the problem on a random share of the points, with about so many outliers.

        Every row stays a site. Where there are not far more outliers, it is this problem.
        """
        if outliers > 0.7 * (self.size - self.k):
            return self
        rows = len(self.avoided)
        own, excused = (
            (1.0, self.n_outliers) if self.weights is None else (self.weights, self.excused)
        )
        # A heavy row is the likelier to be drawn, and each that is drawn counts for its kind.
        chance = np.minimum(own * outliers / excused, np.ones(rows))
        drawn = np.random.default_rng(0).random(rows) < chance
        weights = np.divide(own, chance, out=np.zeros(rows), where=drawn)
        return self._replace(weights=weights, excused=excused, n_outliers=math.ceil(outliers))

    def counting(self) -> Counting:
        """Return the question of how many centers each group can give, under the balance."""
        assert self.balance is not None
        return Counting(self.balance, self.least, self.capacity, self.k)

    def around(self, picks: np.ndarray) -> "Problem":
        """Return a problem with no balance, whose choices are fair here and keep many picks."""
        if self.balance is None:
            return self
        have = np.bincount(self.group_index[np.unique(picks)], minlength=len(self.capacity))
        counts = self.counting().near(have)
        assert counts is not None  # The balance was widened until it could be met.
        return self._replace(least=counts, capacity=counts, balance=None)

    def for_kernels(self) -> "Problem":
        """Return the problem without its weights and its balance, which few kernels read."""
        return Problem(*self[:6])

    def replaceable(self, centers: np.ndarray, row: int) -> np.ndarray:
        """Return a mask of the centers whose place this row can take in a fair choice."""
        groups, own = self.group_index[centers], self.group_index[row]
        load = np.bincount(groups, minlength=len(self.capacity))
        return (groups == own) | ((load > self.least)[groups] & (load[own] < self.capacity[own]))

    def center_groups(self) -> np.ndarray:
        """Return each row's group as int32, or -1 if it is avoided or its group gives no center."""
        gives = (self.capacity > 0).take(self.group_index) & ~self.avoided
        return np.where(gives, self.group_index, np.int32(-1))

    def admitted(self, rows: np.ndarray) -> np.ndarray:
        """Return those of these distinct rows that a fair choice has room for, earliest first."""
        groups = self.group_index[rows]
        rank = rank_in_group(groups)
        owed, allowed = rank < self.least[groups], rank < self.capacity[groups]
        spare = np.cumsum(allowed & ~owed) <= self.k - self.least.sum()
        return rows[owed | (allowed & spare)]


class SearchPlan(NamedTuple):
    """Says what a local search aims at. By default, it aims at ever smaller radii."""

    least_target: float = 0.0  #: it ends once it has reached this radius
    most_target: float = math.inf  #: it never aims at a larger one
    move_penalty: int = 0  #: in witnesses' weight, for giving up a center that it started with
    picked_once: int = 0  #: so many witnesses are not picked again, though they stay the farthest


class Solution(NamedTuple):
    """Holds a fair choice, and how well it covers the coreset and the window."""

    centers: np.ndarray  #: rows of the coreset
    min_dist: np.ndarray  #: each row's distance from them
    radius: float  #: on the coreset, less its outliers
    bound: float  #: on the whole window, before rounding


class Solver(Protocol):
    """Offers the steps of solving, on one set of points."""

    @property
    def space(self) -> Scan | Space:
        """Return the points, as the solver has laid them out."""

    def jones(self, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
        """Return centers that `fill` completes to a 3-approximation, and a bound under the optimum.

        Each fair choice from the window must have a fair copy within `slack` among the points.
        """

    def fill(self, problem: Problem, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a fair choice, and each row's reduced distance from it.

        It takes `picks` as far as the quotas allow, and then the farthest rows that may be centers.
        """

    def search(
        self, problem: Problem, start: Solution, margin: np.ndarray, plan: SearchPlan, effort: float
    ) -> np.ndarray:
        """Return centers that are likely better, if each row needs `margin` past its distance."""


def rank_in_group(groups: np.ndarray) -> np.ndarray:
    """Return, for each entry, how many of its group come before it."""
    order, rank = np.argsort(groups, kind="stable"), np.empty(len(groups), np.int64)
    rank[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return rank


def after_outliers(distances: np.ndarray, n_outliers: int) -> float:
    """Return the largest distance, once so many are left out."""
    if (rank := len(distances) - 1 - n_outliers) < 0:
        return 0.0
    return float(np.partition(distances, rank)[rank] if n_outliers else distances.max())


@jit_noalloc
def radius_of(min_dist: np.ndarray, largest: np.ndarray) -> float:
    """Do as `after_outliers` does, in a kernel, with `len(largest) - 1` left out.

    `largest` is room to work in.
    """
    last = len(largest) - 1
    if not last:
        return largest_in(min_dist, int64(0), len(min_dist))
    for rank in range(len(largest)):
        largest[rank] = 0.0
    least = 0.0
    for row in range(len(min_dist)):
        if min_dist[row] > least:
            rank = last
            while rank and largest[rank - 1] < min_dist[row]:
                largest[rank] = largest[rank - 1]
                rank -= 1
            largest[rank] = min_dist[row]
            least = largest[last]
    return least


@jit_inline
def next_random(state: int) -> int:
    """Return the next number of Park and Miller's generator, the same on every machine."""
    return state * 48271 % 2147483647
