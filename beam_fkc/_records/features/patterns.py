"""What a pattern in the features leaves out: columns that hold no numbers, and a writer's index."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.arrays import RaggedArray, is_array_type
from beam_fkc._records.cells.missing import USUAL_MARKS, without_missing
from beam_fkc._records.columns import Column, convert, filled
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import path_column
from beam_fkc._records.naming import listed, matches
from beam_fkc._records.nesting import leaves
from beam_fkc._records.source_info import INDEX_COLUMN, PARTITION_COLUMN, fold_name
from beam_fkc._records.values import read_names, read_numbers

#: As pandas and readr name a column of row labels that had no name.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1|row\.?names")
#: These are an index only if they count the rows.
_MAY_BE_INDEX = ("index", "level_0", "_c0")

_TEXT, _ARRAY, _LABELS = "not numeric", "arrays, of which one must be the only feature", "an index"


def resolve_patterns(fields: Fields, sample: pa.Table) -> tuple[Fields, list[str]]:
    """The fields with their patterns expanded, and lines that name what those left out."""
    names = leaves(sample.schema)
    unfit = unfit_columns(fields, sample, names)
    return fields.expanded(names, unfit), left_out_notes(unfit)


def matched_columns(fields: Fields, names: Collection[str]) -> list[str]:
    """Those that the features' patterns would take, whatever they hold."""
    patterns = [fold_name(each) for each in fields.features if "*" in each and each not in names]
    taken = {fold_name(name) for name in fields._parts}
    return [
        name
        for name in names
        if name
        and fold_name(name) not in taken
        and any(matches(each, fold_name(name)) for each in patterns)
    ]


def unfit_columns(fields: Fields, sample: pa.Table, names: Collection[str]) -> dict[str, str]:
    """Those of `names` that a pattern matches and must leave out, each with what it is."""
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
    """Those that the schema alone shows to be an index, or the name of a folder."""
    found = {}
    for field in schema:
        if field.metadata == PARTITION_COLUMN:
            found[field.name] = "a folder's name"
        elif field.metadata == INDEX_COLUMN or _INDEX.fullmatch(field.name):
            found[field.name] = _LABELS
    return found


def left_out_notes(unfit: dict[str, str]) -> list[str]:
    return [
        f"left out of the features, as {why}: {listed([n for n in unfit if unfit[n] == why])}"
        + (" (--categorical takes text, or categorical= in Python)" if why == _TEXT else "")
        for why in dict.fromkeys(unfit.values())
    ]


def _why_unfit(name: str, fields: Fields, sample: pa.Table) -> str | None:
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
    """With no row to go by, text may hold numbers."""
    if is_array_type(kind):
        return _ARRAY
    return _TEXT if pa.types.is_temporal(kind) or pa.types.is_nested(kind) else None


def _counts_rows(numbers: Iterable[float]) -> bool:
    return np.array_equal(values := np.asarray(numbers), np.arange(len(values))) and len(values) > 1


def _mostly_numbers(column: Column, numbers: np.ndarray) -> bool:
    """A few bad values do not make it text: their records are rejected, and so are seen."""
    count = int(np.isfinite(numbers).sum())
    return count > 0 and 2 * count >= pc.count(convert(column, read_names)).as_py()
