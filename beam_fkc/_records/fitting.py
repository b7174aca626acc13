"""Settles from the data what a job's fields leave open.

That is which columns a pattern takes, which values a categorical column has, and how long an array
is.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import UsageError
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._options.checks import MAX_CATEGORIES
from beam_fkc._records.column_names import fold_name, listed, matches
from beam_fkc._records.columns import Column, convert, filled
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import table_names
from beam_fkc._records.measures import Gaps, present_column, with_gaps_named
from beam_fkc._records.origins import INDEX_COLUMN, PARTITION_COLUMN
from beam_fkc._records.paths import leaves, path_column
from beam_fkc._records.values import USUAL_MARKS, read_names, read_numbers, without_missing
from beam_fkc._records.vectors import RaggedArray, is_array_type, with_arrays

#: As pandas and readr name a column of row labels that had no name.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1|row\.?names")
#: These are an index only if they count the rows.
_MAY_BE_INDEX = ("index", "level_0", "_c0")

_TEXT, _ARRAY, _LABELS = "not numeric", "arrays, of which one must be the only feature", "an index"


#: The first rows settle what a pattern takes, and the length of an array.
SAMPLE_ROWS = 1000
_MODE_ROWS, _FEW_GAPS = 10_000, 0.1


def resolve_patterns(fields: Fields, sample: pa.Table) -> tuple[Fields, list[str]]:
    """Return the fields with their patterns expanded, and notes on what was left out."""
    names = leaves(sample.schema)
    unfit = unfit_columns(fields, sample, names)
    return fields.expanded(names, unfit), left_out_notes(unfit)


def matched_columns(fields: Fields, names: Collection[str]) -> list[str]:
    """Return the `names` that the features' patterns match, whatever they hold."""
    patterns = [fold_name(each) for each in fields.features if "*" in each and each not in names]
    taken = {fold_name(name) for name in fields.used}
    return [
        name
        for name in names
        if name
        and fold_name(name) not in taken
        and any(matches(each, fold_name(name)) for each in patterns)
    ]


def unfit_columns(fields: Fields, sample: pa.Table, names: Collection[str]) -> dict[str, str]:
    """Return the matched columns that cannot be features, each with what it is instead."""
    indices = index_columns(sample.schema)
    found = {
        name: indices.get(name) or _why_unfit(name, fields, sample)
        for name in matched_columns(fields, names)
    }
    usable = [name for name, why in found.items() if why in (None, _ARRAY)]
    if len(usable) == len(fields.features) == 1:
        del found[usable[0]]
    return {name: why for name, why in found.items() if why}


def index_columns(schema: pa.Schema) -> dict[str, str]:
    """Return the columns that the schema alone shows to be an index or a folder's name."""
    found = {}
    for field in schema:
        if field.metadata == PARTITION_COLUMN:
            found[field.name] = "a folder's name"
        elif field.metadata == INDEX_COLUMN or _INDEX.fullmatch(field.name):
            found[field.name] = _LABELS
    return found


def left_out_notes(unfit: dict[str, str]) -> list[str]:
    """Return a line for the user on each kind of column that a pattern left out."""
    return [
        f"left out of the features, as {why}: {listed([n for n in unfit if unfit[n] == why])}"
        + (" (--categorical takes text, or categorical= in Python)" if why == _TEXT else "")
        for why in dict.fromkeys(unfit.values())
    ]


def with_values(fields: Fields, tables: Iterable[pa.Table]) -> Fields:
    """Return the fields with the values of each categorical column that did not list them.

    They are those that the tables have, in sorted order.
    """
    found = {column: set[str]() for column, values in fields.categorical if not values}
    for table in tables if found else ():
        for column, values in found.items():
            cells = present_column(table, column, fields)
            names = with_gaps_named(table_names(table, column, fields), cells, fields, column)
            values.update(names.unique().drop_null().to_pylist())
            if len(values) > MAX_CATEGORIES:
                raise UsageError(
                    f"the categorical column {column!r} has over {MAX_CATEGORIES} values, the "
                    "limit: check that it is the right column, or merge its rare values"
                )
    if empty := [column for column, values in found.items() if not values]:
        raise UsageError(f"the categorical column {empty[0]!r} has no value in any row")
    listed = {column: values or sorted(found[column]) for column, values in fields.categorical}
    return replace(fields, categorical=listed)  # type: ignore[arg-type]  # its check makes pairs


def usual_categories(table: pa.Table, fields: Fields, gaps: Gaps) -> dict[str, str]:
    """Return the commonest value of each categorical column that has few gaps, to fill those.

    As a category of their own, a few stray gaps would lie far from all else, and draw centers. Many
    gaps mean something, as the blanks beside a "Y" do, and so they stay one.
    """
    sample, found = table[:_MODE_ROWS], {}
    for column, _ in fields.categorical:
        if column not in gaps.rows or gaps.rows[column].mean() < _FEW_GAPS:
            counts = Counter(table_names(sample, column, fields).drop_null().to_pylist())
            if counts:
                found[column] = max(counts, key=counts.__getitem__)
    return found


def with_dimensions(fields: Fields, table: pa.Table) -> Fields:
    """Return the fields with the length of their only feature, which may be an array."""
    if fields.dimensions or len(fields.features) != 1:
        return fields
    return replace(fields, dimensions=commonest_length([table[:SAMPLE_ROWS]], *fields.features))


def commonest_length(tables: Iterable[pa.Table], name: str) -> int | None:
    """Return the commonest length of the first valid vectors in a column, or None if it has none.

    One bad first row must not set the length for all the others.
    """
    lengths: list[int] = []
    for table in tables:
        if (column := path_column(table, name)) is None:
            continue
        if (arrays := RaggedArray.of(column := with_arrays(column))) is None:
            lengths += [1] * int(np.isfinite(filled(convert(column, read_numbers), np.nan)).sum())
        else:
            usable = np.delete(arrays.lengths, [row for row, _ in arrays.first_bad()])
            lengths += usable[usable > 0].tolist()
        if len(lengths) >= SAMPLE_ROWS:
            break
    if not lengths:
        return None
    [(length, _)] = Counter(lengths[:SAMPLE_ROWS]).most_common(1)
    if length > MAX_DIMENSIONS:
        raise UsageError(f"{name} has length {length:,}, over the limit of {MAX_DIMENSIONS:,}")
    return length


def _why_unfit(name: str, fields: Fields, sample: pa.Table) -> str | None:
    """Say what a column is if it cannot be a feature, or else return None."""
    if (column := path_column(sample, name)) is None:
        return None  # Several columns have that name, which a later check refuses.
    if not sample.num_rows:
        return _why_type_is_unfit(column.type) if not isinstance(column, list) else None
    if not isinstance(column, list) and pa.types.is_floating(column.type):
        return None
    if (arrays := RaggedArray.of(column)) is not None and arrays.lengths.max() > 1:
        return _ARRAY if np.isfinite(arrays.numbers).any() else _TEXT
    column = without_missing(column, (*USUAL_MARKS, *fields.missing))
    numbers = filled(convert(column, read_numbers), np.nan)
    if name in _MAY_BE_INDEX and "_c1" not in sample.schema.names and _counts_rows(numbers):
        return _LABELS
    return None if _mostly_numbers(column, numbers) else _TEXT


def _why_type_is_unfit(kind: pa.DataType) -> str | None:
    """Judge a column that has no rows. Text passes, since it may hold numbers."""
    if is_array_type(kind):
        return _ARRAY
    return _TEXT if pa.types.is_temporal(kind) or pa.types.is_nested(kind) else None


def _counts_rows(numbers: Iterable[float]) -> bool:
    return np.array_equal(values := np.asarray(numbers), np.arange(len(values))) and len(values) > 1


def _mostly_numbers(column: Column, numbers: np.ndarray) -> bool:
    """Say whether half the values are numbers. The others' records are then rejected."""
    count = int(np.isfinite(numbers).sum())
    return count > 0 and 2 * count >= pc.count(convert(column, read_names)).as_py()
