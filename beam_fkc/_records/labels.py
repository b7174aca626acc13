"""Turns the label columns that come with an array into each row's group, for `balance`.

A row's group is the `combined_name` of its values, in the order of the attributes. With one
attribute it is the plain value. Columns are found by their names, or else by their positions.
"""

import functools
from collections.abc import Mapping, Sequence
from itertools import starmap
from typing import Any

import numpy as np

from beam_fkc._core.points import Group
from beam_fkc._options.checks import group_name
from beam_fkc._options.spelling import combined_name
from beam_fkc._records.arrays import CodedGroups, coded, coded_groups
from beam_fkc._records.column_names import column_fault, find_column, listed
from beam_fkc._records.containers import column_labels


def combined_groups(groups: Any, attributes: Sequence[str]) -> CodedGroups:
    """Return each row's group, in a form that `to_points` takes as its `groups`.

    `groups` is a table, a mapping of columns, or a sequence with a mapping or a tuple for each row.
    With one attribute it may be the column itself. Raise ValueError if a row lacks a value.
    """
    columns = _columns(groups, attributes)
    each = [_coded(column, name) for column, name in zip(columns, attributes, strict=True)]
    if len(lengths := {len(column.codes) for column in each}) > 1:
        raise ValueError(f"the columns of groups differ in length: {sorted(lengths)}")
    if len(each) == 1:
        return each[0]
    codes, parts = each[0].codes, [(name,) for name in each[0].names]
    for column in each[1:]:
        width = len(names := column.names)
        pairs, codes = _renumbered(codes * np.int64(width) + column.codes, len(parts) * width)
        parts = [(*parts[pair // width], names[pair % width]) for pair in pairs.tolist()]
    merged, names = coded(list(starmap(_combined, parts)))  # 1 and "1" give one name.
    return CodedGroups(merged.take(codes), names)


def combined_group(values: Any, attributes: Sequence[str], row: int = 0) -> Group:
    """Return one row's group, from a mapping or a tuple of its values. Raise ValueError if bad."""
    own = values if type(values) is tuple else _row(values, attributes, row)
    try:
        if len(own) == len(attributes) and (group := _combined(*own)) is not None:
            return group
    except TypeError:  # A list is no value, and the cache cannot take one.
        pass
    for name, value in zip(attributes, _row(own, attributes, row), strict=True):
        if group_name(value) is None:
            raise ValueError(f"row {row}: a value of {name!r} is a str or an int, not {value!r}")
    raise ValueError(f"row {row}: the values {values!r:.80} name no group")


@functools.lru_cache(maxsize=1 << 14, typed=True)
def _combined(*values: Any) -> Group | None:
    if None in (names := list(map(group_name, values))):
        return None
    return names[0] if len(names) == 1 else combined_name(names)


def _coded(column: Any, attribute: str) -> CodedGroups:
    return coded_groups(f"groups[{attribute!r}]", column, f"a value of {attribute!r}")


def _renumbered(numbers: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct numbers, and each one's place among them. Small ones need no sorting."""
    if limit > 8 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    [distinct], place = np.bincount(numbers).nonzero(), np.empty(limit, np.int64)
    place[distinct] = np.arange(len(distinct))
    return distinct, place.take(numbers)


def _columns(groups: Any, attributes: Sequence[str]) -> Sequence[Any]:
    """Return the column of each attribute."""
    if type(groups) is dict and all(map(groups.__contains__, attributes)):
        return [groups[name] for name in attributes]
    labels = list(groups) if isinstance(groups, Mapping) else column_labels(groups)
    if labels is None and isinstance(groups, np.ndarray):
        labels = None if groups.dtype.names is None else list(groups.dtype.names)
    if labels is not None:
        return [groups[label] for label in _found(attributes, labels, "groups")]
    if isinstance(groups, str | bytes) or not np.iterable(groups):
        raise ValueError(
            f"balance needs groups: a table or a mapping with a column for {listed(attributes)}"
        )
    if isinstance(groups, np.ndarray) and groups.shape[1:] == (len(attributes),):
        return list(groups.T)
    if len(attributes) == 1 and getattr(getattr(groups, "dtype", None), "kind", "O") != "O":
        return [groups]
    rows = groups.to_pylist() if hasattr(groups, "to_pylist") else groups
    values = [_row(own, attributes, row) for row, own in enumerate(rows)]
    return [[own[column] for own in values] for column in range(len(attributes))]


def _row(values: Any, attributes: Sequence[str], row: int) -> Sequence[Any]:
    """Return one row's value of each attribute."""
    if hasattr(values, "_asdict"):  # a named tuple
        values = values._asdict()
    if hasattr(values, "keys"):  # a mapping, or a row of pandas
        if type(values) is dict and all(map(values.__contains__, attributes)):
            return [values[name] for name in attributes]
        return [values[label] for label in _found(attributes, list(values.keys()), f"row {row}")]
    own = list(values) if isinstance(values, tuple | list | np.ndarray) else [values]
    if len(own) != len(attributes):
        raise ValueError(
            f"row {row}: balance needs a value for each of {listed(attributes)}, as a mapping or a "
            f"tuple, not {values!r:.80}"
        )
    return own


def _found(attributes: Sequence[str], labels: list[Any], where: str) -> list[Any]:
    """Return the label of each attribute's column."""
    names = list(map(str, labels))
    wanted = [find_column(name, names) or name for name in attributes]
    if fault := column_fault(wanted, names):
        raise ValueError(f"{where} needs a value for each attribute of balance, but {fault}")
    return [labels[names.index(name)] for name in wanted]
