"""Quotas: checking them, and sharing k out among groups."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from beam_fkc._limits import MAX_GROUPS, MAX_K
from beam_fkc.core.points import Group


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def plain_name(value: Any) -> Group | None:
    """A group or an id as a plain str or int, or None if it is neither."""
    if isinstance(value, str):
        return str.__str__(value) if type(value) is str else "".join(value)
    return int(value) if is_integer(value) else None


def check_quotas(quotas: Mapping[Any, Any]) -> dict[Group, int]:
    if not isinstance(quotas, Mapping):
        raise TypeError(f"quotas must map each group to a number of centers, not be {quotas!r}")
    if len(quotas) > MAX_GROUPS:
        raise ValueError(f"quotas names {len(quotas)} groups, over the limit of {MAX_GROUPS}")
    checked = {}
    for group, quota in quotas.items():
        if (name := plain_name(group)) is None:
            raise ValueError(f"a group is a str or an int, but quotas has {group!r}")
        if not is_integer(quota) or quota < 0:
            raise ValueError(f"the quota of {group!r} must be a whole number from 0, not {quota!r}")
        checked[name] = int(quota)
    if sum(checked.values()) > MAX_K:
        raise ValueError(f"the quotas add up to {sum(checked.values())}, over the limit of {MAX_K}")
    return checked


def by_name(group: Group) -> tuple[bool, Group]:
    return isinstance(group, str), group


def apportion(k: int, sizes: Mapping[Any, int]) -> dict[Any, int]:
    """One center for each group, and the rest in proportion: largest remainder, ties by name."""
    names = sorted(sizes, key=by_name)
    if k < len(names):
        raise ValueError(f"k is {k}, but each of the {len(names)} groups needs a center")
    spare, total = k - len(names), max(1, sum(sizes.values()))
    quotas = {name: 1 + spare * sizes[name] // total for name in names}
    left = k - sum(quotas.values())
    for name in sorted(names, key=lambda name: -(spare * sizes[name] % total))[:left]:
        quotas[name] += 1
    return quotas


def follow(k: int, sizes: Mapping[Group, int]) -> dict[Group, int]:
    """`apportion` for one window. With too many groups, the largest get one each.

    A share that a group cannot fill passes to the largest group that has a point to spare.
    """
    ranked = sorted(sizes, key=lambda name: (-sizes[name], by_name(name)))
    if k < len(sizes):
        chosen = set(ranked[:k])
        return {name: int(name in chosen) for name in sorted(sizes, key=by_name)}
    quotas = apportion(k, sizes)
    for name in ranked:
        for other in ranked if quotas[name] > sizes[name] else ():
            moved = max(0, min(quotas[name] - sizes[name], sizes[other] - quotas[other]))
            quotas[name] -= moved
            quotas[other] += moved
    return quotas
