"""Matches a call's quotas to the groups of a whole table, and says where they do not fit.

A whole table shows all its groups. So quotas can be shared out among them, and a misspelled one is
an error, where a stream can only wait for its group. `solve` comes here, so this imports no Arrow.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from beam_fkc._core.points import Group, Points
from beam_fkc._core.quotas import by_name
from beam_fkc._errors import UsageError
from beam_fkc._library.summary import Summary, missing_centers
from beam_fkc._options import checks
from beam_fkc._options.catalog import Quotas
from beam_fkc._options.checks import EQUAL, Quota
from beam_fkc._options.spelling import combined_name, loose_name, name_parts
from beam_fkc._records.column_names import did_you_mean, listed
from beam_fkc._records.fields import Fields
from beam_fkc._records.group_names import CaseTwins, speller_of

_MOST_LISTED = 30


def checked_quotas(quotas: Any, group: Any, k: int | None) -> Any:
    """Check the quotas. A pandas Series, as from `value_counts`, serves as a mapping."""
    if quotas is None:
        return None
    if k is None and is_equal(quotas):
        raise UsageError("equal quotas need the number of centers to share out: give k")
    if group is None:
        raise UsageError("quotas need a group: name the column of groups, or give k alone")
    quotas = dict(quotas.items()) if hasattr(quotas, "items") else quotas
    return checks.by_group_or_equal("quotas", quotas)


def named_quotas(quotas: Any, fields: Fields, groups: Collection[str]) -> Any:
    """Return the quotas by the names that the table's `groups` have. "equal" stays as it is.

    A key is spelled as the same value in the column would be.
    """
    if is_equal(quotas):
        return quotas
    columns = fields.groups
    split = [name_parts(group) if len(columns) > 1 else [group] for group in groups]
    keys = [_parts(key, columns) for key in quotas]
    by_column = [
        _spelled([key[n] for key in keys], {each[n] for each in split}, fields, column)
        for n, column in enumerate(columns)
    ]
    named: dict[str, Any] = {}
    for parts, quota in zip(zip(*by_column, strict=True), quotas.values(), strict=True):
        name = combined_name(parts) if len(columns) > 1 else parts[0]
        if name in named:
            raise UsageError(
                f"quotas names the group {name!r} twice: exact_names=True keeps spellings apart"
            )
        named[name] = quota
    return named


def quotas_for(
    points: Points, quotas: Any, k: int | None, read: Points
) -> tuple[Quotas | None, list[str]]:
    """Return the quotas under which to solve these points, and warnings about them.

    "equal" is shared out among the eligible points' groups. Others are held to all the groups
    that the points had as they were `read`.
    """
    if quotas is None:
        return None, []
    if not is_equal(quotas):
        groups = [name for name in read.names if isinstance(name, Group)]
        quotas = checks.table_quotas("quotas", quotas)
        check_spelling(quotas, groups)
        check_any_matches(quotas, groups)
        return quotas, []
    assert k is not None  # `checked_quotas` has seen to that.
    quotas = equal_quotas(k, group_sizes(points))
    return quotas or None, too_small_notes(quotas)


def is_equal(quotas: Any) -> bool:
    """Say whether these quotas are the word "equal"."""
    return isinstance(quotas, str) and quotas == EQUAL


def group_sizes(points: Points) -> dict[Group, int]:
    """Count the eligible points of each group."""
    sizes = zip(points.names, np.bincount(points.groups).tolist(), strict=False)
    return {name: size for name, size in sizes if size and isinstance(name, Group)}


def group_weights(points: Points, weights: np.ndarray) -> dict[Group, int]:
    """Return whole numbers in proportion to the weight of each group's eligible points."""
    totals = np.bincount(points.groups, weights, len(points.names)).tolist()
    exact = dict(zip(points.names, map(Fraction, totals), strict=True))
    unit = max((each.denominator for each in exact.values()), default=1)  # a power of two
    return {name: int(exact[name] * unit) for name in group_sizes(points)}


def equal_quotas(k: int, sizes: Mapping[Any, int]) -> dict[Any, Quota]:
    """Give each group as many of `k` centers, or all its rows if it has fewer than that.

    A remainder makes the quotas ranges, so that it goes to the groups where it helps the most.

    >>> equal_quotas(10, {"a": 50, "b": 50, "c": 1})
    {'a': (4, 5), 'b': (4, 5), 'c': 1}
    """
    quotas: dict[Any, Quota] = {}
    left, sharing = k, sorted(sizes, key=sizes.__getitem__, reverse=True)
    while sharing and sizes[sharing[-1]] <= left // len(sharing):
        small = sharing.pop()
        quotas[small] = sizes[small]
        left -= sizes[small]
    share, remainder = divmod(left, len(sharing) or 1)
    quotas |= dict.fromkeys(sharing, (share, share + 1) if remainder else share)
    return {group: quotas[group] for group in sorted(quotas, key=by_name)}


def too_small_notes(equal: Mapping[Any, Quota]) -> list[str]:
    """Say which groups have too few rows for their share in these `equal_quotas`, if any do."""
    share = max(map(checks.low_of, equal.values()), default=0)
    if not (small := [group for group, quota in equal.items() if checks.high_of(quota) < share]):
        return []
    return [f"groups that are too small for an equal share give all their rows: {_listed(small)}"]


def check_spelling(asked: Collection[Any], found: Collection[Any], noun: str = "group") -> None:
    """Refuse a name that quotas were `asked` for, if it was `found` only in another spelling."""
    if absent := {loose_name(name): name for name in set(asked).difference(found)}:
        for name in sorted(set(found).difference(asked), key=by_name):
            if (loose := loose_name(name)) in absent:
                raise UsageError(
                    f"the quotas name the {noun} {absent[loose]!r}, but the data has {name!r}: "
                    "spell it as the data does"
                )


def check_any_matches(asked: Collection[Any], found: Collection[Any], noun: str = "group") -> None:
    """Refuse quotas of which none is for a group that was `found`, since they give no center."""
    if asked and found and set(asked).isdisjoint(found):
        hint = did_you_mean(str(next(iter(asked))), tuple(map(str, found))) * (len(asked) == 1)
        raise UsageError(
            f"no quota matches a {noun}: the quotas name {_listed(asked)}{hint}, and the {noun}s "
            f"are {_listed(found)}"
        )


def group_warnings(
    summary: Summary, quotas: Collection[Any], groups: Collection[str], k: int | None
) -> Iterator[str]:
    """Yield a warning for each way in which the groups and the quotas do not fit."""
    yield from CaseTwins("groups").warnings(groups)
    if absent := sorted(set(quotas).difference(groups)):
        others = tuple(sorted(set(groups).difference(quotas)))
        hint = did_you_mean(absent[0], others) if len(absent) == 1 else ""
        yield (
            f"groups with a quota but no row: {listed(absent)}{hint}; the groups are "
            f"{listed(sorted(groups)) or 'none'}"
        )
        short = {group: lack for group, lack in summary.shortfall.items() if group not in absent}
        summary, k = replace(summary, shortfall=short), None
    if warning := missing_centers(summary, k):
        yield warning


def _listed(groups: Collection[Any]) -> str:
    """List groups for a message, so that the number 1 and the text '1' can be told apart."""
    shown = ", ".join(f"{group!r:.62}" for group in sorted(groups, key=by_name)[:_MOST_LISTED])
    return f"{shown}, ..." if len(groups) > _MOST_LISTED else shown


def _parts(key: Any, columns: Sequence[str]) -> Sequence[Any]:
    """Split a quota's key into a value for each column. It is a tuple, or values joined by `/`."""
    parts: Sequence[Any] = key if isinstance(key, tuple) else [key]
    if isinstance(key, str) and len(columns) > 1:
        parts = name_parts(key)
    if len(parts) != len(columns):
        raise UsageError(
            f"the quota of {key!r} names no group: give a value for each of {listed(columns)}"
        )
    return parts


def _spelled(values: list[Any], present: set[str], fields: Fields, column: str) -> list[str]:
    """Return values as the names that they have in a column, where `present` are its names.

    A value that is no text also finds the one name that equals it, as 1 does True, or 1.5 a
    decimal 1.50. So does the text of a 0 or a 1.
    """
    from beam_fkc._records.values import spelled_names

    read = spelled_names(values, speller_of(fields, column)).to_pylist()
    names = [str(value) if name is None else name for value, name in zip(values, read, strict=True)]
    for at, value in enumerate(values):
        if names[at] not in present and (not isinstance(value, str) or names[at] in ("0", "1")):
            equal = [name for name in present if loose_name(name) == loose_name(names[at])]
            names[at] = equal[0] if len(equal) == 1 else names[at]
    return names
