"""Matches a call's quotas to the groups of a whole table, and says where they do not fit."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from beam_fkc._errors import UsageError
from beam_fkc._library.summary import Summary, missing_centers
from beam_fkc._options import checks
from beam_fkc._options.catalog import Quotas
from beam_fkc._records.column_names import did_you_mean, listed
from beam_fkc._records.fields import Fields
from beam_fkc._records.group_names import CaseTwins, combined_name, name_parts, speller_of

#: In Python these are equal keys.
_EQUAL = {"True": "1", "1": "True", "False": "0", "0": "False"}


def checked_quotas(quotas: Any, group: Any, k: int | None) -> Quotas | None:
    """Check the quotas. A pandas Series, as from `value_counts`, serves as a mapping."""
    if quotas is None:
        if k is None:
            raise UsageError("give quotas, or k, or both")
        return None
    if group is None:
        raise UsageError("quotas need a group: name the column of groups, or give k alone")
    return checks.by_group("quotas", dict(quotas.items()) if hasattr(quotas, "items") else quotas)


def named_quotas(
    quotas: Mapping[Any, Any], fields: Fields, groups: Collection[str]
) -> dict[str, Any]:
    """Return the quotas by the names that the table's `groups` have.

    A key is spelled as the same value in the column would be.
    """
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


def group_warnings(
    summary: Summary, quotas: Collection[str], groups: Collection[str], k: int | None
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
    """Return values as the names that they have in a column, where `present` are its names."""
    read = speller_of(fields, column).read(values).to_pylist()
    names = [str(value) if name is None else name for value, name in zip(values, read, strict=True)]
    return [_EQUAL[n] if n not in present and _EQUAL.get(n) in present else n for n in names]
