"""Categorical columns: after a point's features, a 0 or 1 for each value that a column may have."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc._options.checks import MAX_CATEGORIES
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import table_names


def indicator_count(fields: Fields) -> int:
    return sum(len(values) for _, values in fields.categorical)


@functools.lru_cache(maxsize=16)
def vector_names(fields: Fields) -> tuple[str, ...]:
    """The features, and then `column=value` for each indicator."""
    indicators = (f"{name}={value}" for name, values in fields.categorical for value in values)
    return (*map(str, fields.features), *indicators)


def category_values(fields: Fields, vector: Sequence[float]) -> dict[str, str]:
    """Each categorical column's value in a point's vector."""
    indicators = iter(vector[len(vector) - indicator_count(fields) :])
    return {
        column: max(zip(itertools.islice(indicators, len(values)), values, strict=True))[1]
        for column, values in fields.categorical
    }


def with_values(fields: Fields, tables: Iterable[pa.Table]) -> Fields:
    """Columns whose values were not listed get those that the tables have, in sorted order."""
    found = {column: set[str]() for column, values in fields.categorical if not values}
    for table in tables if found else ():
        for column, values in found.items():
            values.update(table_names(table, column, fields).unique().drop_null().to_pylist())
            if len(values) > MAX_CATEGORIES:
                raise UsageError(
                    f"the categorical column {column!r} has over {MAX_CATEGORIES} values, the "
                    "limit: check that it is the right column, or merge its rare values"
                )
    if empty := [column for column, values in found.items() if not values]:
        raise UsageError(f"the categorical column {empty[0]!r} has no value in any row")
    listed = {column: values or sorted(found[column]) for column, values in fields.categorical}
    return replace(fields, categorical=listed)  # type: ignore[arg-type]  # its check makes pairs
