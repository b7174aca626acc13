"""Quotas as the kernels take them, and sharing k out among groups."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from beam_fkc.core.points import Group, Points


class GroupTable(NamedTuple):
    """The groups that give centers, by name, and then one entry for all those that give none."""

    names: tuple[Group | None, ...]
    quotas: np.ndarray  #: int64

    @staticmethod
    def of(quotas: Mapping[Group, int]) -> "GroupTable":
        names = sorted((group for group, quota in quotas.items() if quota), key=by_name)
        return GroupTable((*names, None), np.array([*map(quotas.get, names), 0], np.int64))

    def group_index(self, points: Points) -> np.ndarray:
        """int32: the entry of each point's group."""
        if points.names == self.names:
            return points.groups
        return _entries(self.names, points.names).take(points.groups)


@functools.lru_cache(maxsize=64)
def _entries(table: tuple[Group | None, ...], names: tuple[Group | None, ...]) -> np.ndarray:
    entry = {name: number for number, name in enumerate(table)}
    return np.array([entry.get(name, len(table) - 1) for name in names], np.int32)


def by_name(group: Group) -> tuple[bool, Group]:
    return isinstance(group, str), group


def apportion(k: int, sizes: Mapping[Any, int]) -> dict[Any, int]:
    """One center for each group, and the rest in proportion: largest remainder, ties by name."""
    names = sorted(sizes, key=by_name)
    if k < len(names):
        raise ValueError(f"k is {k}, but each of the {len(names)} groups needs a center")
    rest, total = k - len(names), max(1, sum(sizes.values()))
    quotas = {name: 1 + rest * sizes[name] // total for name in names}
    left = k - sum(quotas.values())
    for name in sorted(names, key=lambda name: -(rest * sizes[name] % total))[:left]:
        quotas[name] += 1
    return quotas
