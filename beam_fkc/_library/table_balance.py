"""Matches a `balance` to the values that a whole table has, and turns its words into numbers.

As with quotas, a misspelled value is an error. `solve` comes here, so this imports no Arrow.
"""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from beam_fkc._core.balance import shares
from beam_fkc._core.points import Group, Points, group_of
from beam_fkc._errors import UsageError
from beam_fkc._library.table_quotas import check_any_matches, check_spelling
from beam_fkc._options.catalog import SolveOptions
from beam_fkc._options.checks import EQUAL, Quota
from beam_fkc._options.spelling import canonical_name, loose_name, name_parts
from beam_fkc._records.column_names import did_you_mean, listed
from beam_fkc._records.group_names import CaseTwins

#: A value that no row has is taken for a slip if it is so much like one that has no quota.
_SLIP = 0.8


def settled_balance(
    options: SolveOptions, points: Points, weights: np.ndarray | None, no_value: str | None
) -> tuple[dict[str, dict[str, Quota]], list[str]]:
    """Return each attribute's quotas by the values as the points have them, and warnings.

    A share is among all the points that have a value, by their weights, eligible or not.
    """
    assert options.balance is not None
    assert options.k is not None
    attributes, settled, notes = list(options.balance), {}, list[str]()
    sizes: list[dict[str, float]] = [defaultdict(int) for _ in attributes]
    totals = np.bincount(points.groups, weights, len(points.names)).tolist()
    for code in np.flatnonzero(np.bincount(points.groups)).tolist():
        values = values_of(group_of(points.names[code]), len(attributes))
        for own, value in zip(sizes, values, strict=True):
            if value != no_value:
                own[value] += totals[code]
    for (attribute, rule), own in zip(options.balance.items(), sizes, strict=True):
        if isinstance(rule, str):
            present = {value: 1 if rule == EQUAL else size for value, size in own.items() if size}
            settled[attribute] = shares(options.k, present)
        else:
            settled[attribute] = _named(attribute, rule, own.keys())
            notes += _absent(attribute, settled[attribute], own.keys())
        notes += CaseTwins(f"values of {attribute},").warnings(own)
    return settled, notes


def values_of(group: Group, attributes: int) -> Sequence[str]:
    """Split a row's group into its value of each attribute."""
    return name_parts(str(group)) if attributes > 1 else [str(group)]


def quota_counts(groups: Iterable[Group], attributes: Sequence[str]) -> Counter[Any]:
    """Count centers by the names of their quotas: their groups, or such as `sex=F` in a balance."""
    if not attributes:
        return Counter(groups)
    each = (zip(attributes, values_of(group, len(attributes)), strict=True) for group in groups)
    return Counter(f"{attribute}={value}" for pairs in each for attribute, value in pairs)


def _named(attribute: str, rule: Mapping[str, Quota], found: Collection[str]) -> dict[str, Quota]:
    """Return the quotas under the names that the rows have. Refuse one that is misspelled."""
    named: dict[str, Quota] = {}
    for value, quota in rule.items():
        if (name := _as_found(value, found)) in named:
            raise UsageError(f"balance names {attribute}={name} twice")
        named[name] = quota
    try:
        check_spelling(named, found, "value")
        check_any_matches(named, found, "value")
    except UsageError as error:
        raise UsageError(f"balance, for {attribute!r}: {error}") from None
    free = [value for value in found if value not in named]
    for value in (value for value in named if value not in found):
        # Bands such as 20-29 and 30-39 look alike, and are no slips.
        alike = [other for other in free if re.findall(r"\d+", other) == re.findall(r"\d+", value)]
        if near := difflib.get_close_matches(value, alike, 1, _SLIP):
            raise UsageError(
                f"balance, for {attribute!r}: the quotas name the value {value!r}, but the data "
                f"has {near[0]!r}: spell it as the data does, or leave it out"
            )
    return named


def _as_found(value: str, found: Collection[str]) -> str:
    """Return the name that a value has among the rows', as 1.0 is 1, and 1 may be True."""
    if value in found:
        return value
    equal = [name for name in found if canonical_name(name) == canonical_name(value)]
    if not equal and canonical_name(value) in ("0", "1", "True", "False"):
        equal = [name for name in found if loose_name(name) == loose_name(value)]
    return equal[0] if len(equal) == 1 else value


def _absent(attribute: str, named: Mapping[str, Quota], found: Collection[str]) -> list[str]:
    """Word a warning for the values that have a quota and no row."""
    if not (absent := sorted(value for value in named if value not in found and named[value])):
        return []
    hint = did_you_mean(absent[0], tuple(sorted(set(found) - set(named)))) * (len(absent) == 1)
    return [
        f"no row has {listed(absent)} as its {attribute}{hint}; the values are "
        f"{listed(sorted(found)) or 'none'}"
    ]
