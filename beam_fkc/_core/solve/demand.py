"""Work out what a query asks of one coreset, and state that as a `Problem`."""

import functools
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.balance import Balance, Counting
from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Group, Points
from beam_fkc._core.quotas import GroupTable, Question, window_quotas
from beam_fkc._core.solve.problem import Problem
from beam_fkc._options.catalog import QueryOptions
from beam_fkc._options.checks import Quota


class Whole(NamedTuple):
    """Holds what can be asked only of a whole table, whose caller asks once and waits."""

    #: By row: how many rows it counts as. One of weight 0 needs no cover, as a site from a list.
    weights: np.ndarray | None = None
    outliers: float | None = None  #: the weight that may stay uncovered, in place of the option
    #: If given, there are as few centers as cover within it, and k and the quotas are only highs.
    radius: float | None = None
    ranked: bool = False  #: whether to order the centers so that each first few are a good cover


class Demand(NamedTuple):
    """Says what a query asks of each group, and how much of that the coreset can give."""

    quotas: dict[Any, Quota]
    k: int  #: as asked for
    groups: GroupTable
    least: np.ndarray  #: by entry of `groups`, as in a `Problem`
    capacity: np.ndarray
    centers: int  #: as many as can be chosen
    shortfall: dict[Any, int]
    balance: Balance | None = None  #: widened as far as it must be, if it is to be met

    @staticmethod
    def of(
        coreset: Coreset, config: Config, options: QueryOptions, whole: Whole | None
    ) -> "Demand":
        """Work it out. A balance that a whole table cannot meet raises UsageError."""
        quotas, k = question_of(config, options)
        if config.options.balance is not None:
            return _balanced(coreset, config.options.balance, k, is_strict=whole is not None)
        if whole is not None and whole.radius is not None and quotas is None:
            quotas = dict.fromkeys(_eligible(coreset.points), (0, k))
        quotas, groups = quotas_for(coreset, config, quotas, k)
        sizes = _sizes(groups, coreset.points)
        least, capacity = np.minimum(sizes, groups.lows), np.minimum(sizes, groups.quotas)
        if whole is not None and whole.radius is not None:
            least = np.zeros_like(least)
            return Demand(quotas, k, groups, least, capacity, min(k, int(capacity.sum())), {})
        lacking = zip(groups.names, (groups.lows - least).tolist(), strict=True)
        shortfall = {name: lack for name, lack in lacking if lack and name is not None}
        centers = min(k, sum(capacity.tolist()))
        return Demand(quotas, k, groups, least, capacity, centers, shortfall)

    def problem(self, points: Points, weights: np.ndarray | None, outliers: float) -> Problem:
        """State the problem on these points, of which so much weight may stay uncovered."""
        n_outliers = int(outliers)
        if weights is not None:
            outliers *= 1 + 1e-12  # So that weights which add up to it are not lost to rounding.
            lightest = np.sort(weights[(weights > 0) & (weights <= outliers)])
            n_outliers = int(lightest.cumsum().searchsorted(outliers, "right"))
        group_index, avoided = self.groups.group_index(points), np.zeros(points.size, bool)
        choice = self.capacity, n_outliers, avoided, self.least, self.centers
        return Problem(group_index, *choice, weights, outliers, self.balance)


def question_of(config: Config, options: QueryOptions) -> Question:
    """Return what a query asks for: what its sketch does, unless it lowers that."""
    if options.quotas is None and options.k is None:
        return config.question
    return config.narrowed(options.quotas, options.k)


def quotas_for(
    coreset: Coreset, config: Config, quotas: dict[Group, Quota] | None, k: int
) -> tuple[dict[Any, Quota], GroupTable]:
    """Return the quotas that a question has for one window, and their table."""
    if quotas is None:
        shares: dict[Any, Any] = window_quotas(k, coreset.sizes or {})
        return shares, _table_of_shares(tuple([pair for pair in shares.items() if pair[1]]))
    return quotas, config.groups if quotas is config.quotas else GroupTable.of(quotas, k)


def _balanced(coreset: Coreset, asked: Any, k: int, is_strict: bool) -> Demand:
    """Make each combination of values a group. If not strict, go on with the least change."""
    groups = GroupTable.of(dict.fromkeys(_eligible(coreset.points), (0, k)), k)
    balance = Balance.of(asked, groups.names, coreset.sizes or {}, k)
    capacity = np.minimum(_sizes(groups, coreset.points), groups.quotas)
    counting = Counting(balance, groups.lows, capacity, min(k, int(capacity.sum())))
    misses = balance.misses(counts := counting.least_change())
    if is_strict and misses.any():
        raise counting.refusal(counts)
    shortfall = {name: n for name, n in zip(balance.names, misses.tolist(), strict=True) if n}
    choice = groups, groups.lows, capacity, counting.k
    return Demand(balance.quotas, k, *choice, shortfall, balance.widened(counts))


@functools.lru_cache(maxsize=256)
def _table_of_shares(shares: tuple[tuple[Group, Quota], ...]) -> GroupTable:
    """Return the table of a window's shares of k. Many windows have the same."""
    return GroupTable.of(dict(shares))


def _eligible(points: Points) -> list[Group]:
    return [name for name in points.names if isinstance(name, Group)]


def _sizes(groups: GroupTable, points: Points) -> np.ndarray:
    return np.bincount(groups.group_index(points), minlength=len(groups.names))
