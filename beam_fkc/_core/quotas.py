"""Lay quotas out as the kernels take them, and share k out among groups."""

import functools
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.points import Group, Name, Points
from beam_fkc._options.checks import Quota, high_of, low_of


class Question(NamedTuple):
    """Says how many centers are asked for, and of which groups."""

    quotas: dict[Group, Quota] | None  #: None: k is shared out by each window's group sizes
    k: int


class GroupTable(NamedTuple):
    """Lists the groups that give centers, by name, and a last entry for all that give none."""

    names: tuple[Group | None, ...]
    quotas: np.ndarray  #: int64: the most centers that each gives
    lows: np.ndarray  #: int64: the fewest

    @staticmethod
    def of(quotas: Mapping[Group, Quota], k: int = sys.maxsize) -> "GroupTable":
        """Make the table of these quotas. No group gives more than `k` centers."""
        names = sorted((group for group, quota in quotas.items() if quota), key=by_name)
        highs = [min(high_of(quotas[name]), k) for name in names]
        lows = [low_of(quotas[name]) for name in names]
        return GroupTable((*names, None), *np.array([[*highs, 0], [*lows, 0]], np.int64))

    def renamed(self, points: Points) -> Points:
        """Return the points under this table's names. Groups that give no center lose theirs."""
        return Points(points.vectors, self.group_index(points), self.names, *points[3:])

    def group_index(self, points: Points) -> np.ndarray:
        """Return the entry of each point's group, as int32."""
        if points.names == self.names:
            return points.groups
        return _entries(self.names, points.names).take(points.groups)


@functools.lru_cache(maxsize=256)
def _entries(table: tuple[Group | None, ...], names: tuple[Name, ...]) -> np.ndarray:
    entry: dict[Name, int] = {name: number for number, name in enumerate(table)}
    return np.array([entry.get(name, len(table) - 1) for name in names], np.int32)


def by_name(group: Group) -> tuple[bool, Group]:
    """Return a key that sorts groups: the numbers first, and then the texts."""
    return isinstance(group, str), group


def window_quotas(
    k: int, sizes: Mapping[Group, int], weights: Mapping[Group, int] | None = None
) -> dict[Group, int]:
    """Share k out among one window's groups, as `apportion` does, by their sizes or `weights`.

    If there are more groups than centers, the largest groups get one each. A share that a group
    cannot fill passes to the largest group that has a point to spare.
    """
    shares = sizes if weights is None else weights
    names = sorted(sizes, key=by_name)
    ranked = sorted(names, key=shares.__getitem__, reverse=True)  # Ties stay in order.
    if k < len(sizes):
        return dict.fromkeys(names, 0) | dict.fromkeys(ranked[:k], 1)
    quotas = apportion(k, shares)
    for name in ranked:
        for other in ranked if quotas[name] > sizes[name] else ():
            moved = max(0, min(quotas[name] - sizes[name], sizes[other] - quotas[other]))
            quotas[name] -= moved
            quotas[other] += moved
    return quotas


def apportion(k: int, sizes: Mapping[Any, int]) -> dict[Any, int]:
    """Give each group one center, and share the rest out in proportion to the groups' sizes."""
    names = sorted(sizes, key=by_name)
    if k < len(names):
        raise ValueError(f"k is {k}, but each of the {len(names)} groups needs a center")
    shares = shared_out(k - len(names), [sizes[name] for name in names])
    return {name: 1 + share for name, share in zip(names, shares, strict=True)}


def shared_out(count: int, weights: Sequence[int]) -> list[int]:
    """Divide `count` in proportion to the weights, by largest remainder. Ties go to the first."""
    total = max(1, sum(weights))
    shares = [count * weight // total for weight in weights]
    by_remainder = sorted(range(len(shares)), key=lambda at: -(count * weights[at] % total))
    for at in by_remainder[: count - sum(shares)]:
        shares[at] += 1
    return shares
