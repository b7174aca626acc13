"""What is asked of a solver, as plain data, and what a solver offers."""

import math
from typing import NamedTuple, Protocol

import numpy as np


class Problem(NamedTuple):
    """Variants change it, and the kernels never ask which of them are on."""

    group_index: np.ndarray  #: int32 row -> its group
    capacity: np.ndarray  #: int64 group -> the most centers that it gives; it has so many rows
    n_outliers: int  #: how many rows may stay uncovered
    avoided: np.ndarray  #: bool row -> whether it is a center only if no other row can be
    least: np.ndarray  #: int64 group -> the fewest centers that it gives
    k: int  #: how many centers there are: from the sum of `least` to that of `capacity`

    def replaceable(self, centers: np.ndarray, row: int) -> np.ndarray:
        """Flags on the centers whose place this row can take."""
        groups, own = self.group_index[centers], self.group_index[row]
        load = np.bincount(groups, minlength=len(self.capacity))
        return (groups == own) | ((load > self.least)[groups] & (load[own] < self.capacity[own]))

    def center_groups(self) -> np.ndarray:
        """int32 row -> its group, or -1 if it is avoided or its group gives no center."""
        gives = (self.capacity > 0).take(self.group_index) & ~self.avoided
        return np.where(gives, self.group_index, np.int32(-1))


class SearchPlan(NamedTuple):
    """What a local search aims at. By default, ever smaller radii."""

    least_target: float = 0.0  #: it ends once it has reached this radius
    most_target: float = math.inf  #: it never aims at a larger one
    move_penalty: int = 0  #: in witnesses' weight, for giving up a center that it started with
    picked_once: int = 0  #: so many witnesses are not picked again, though they stay the farthest


class Solution(NamedTuple):
    centers: np.ndarray  #: rows of the coreset
    min_dist: np.ndarray  #: each row's distance from them
    radius: float  #: on the coreset, less its outliers
    bound: float  #: on the whole window, before rounding


def after_outliers(distances: np.ndarray, n_outliers: int) -> float:
    """The largest of them once so many are left out."""
    if (rank := len(distances) - 1 - n_outliers) < 0:
        return 0.0
    return float(np.partition(distances, rank)[rank] if n_outliers else distances.max())


def rank_in_group(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many of its group come before it."""
    order, rank = np.argsort(groups, kind="stable"), np.empty(len(groups), np.int64)
    rank[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return rank


class Solver(Protocol):
    """The steps of solving, on one set of points."""

    def jones(self, problem: Problem, slack: float) -> tuple[np.ndarray, float]:
        """Centers that `fill` completes to a 3-approximation, and a bound under the optimum.

        Each fair choice from the window must have a fair copy within `slack` among the points.
        """

    def fill(self, problem: Problem, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`picks` as far as the quotas allow, then the farthest rows that may be centers.

        Also returns each row's reduced distance to those centers.
        """

    def nearest(self, centers: np.ndarray) -> np.ndarray:
        """int32 row -> the place in `centers` of the first that is nearest to it."""

    def search(
        self, problem: Problem, start: Solution, margin: np.ndarray, plan: SearchPlan, effort: float
    ) -> np.ndarray:
        """Centers that are likely better, if each row needs `margin` more than its distance."""
