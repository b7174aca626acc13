"""Finds the value or the column at a dotted path, such as `pos.lat`.

A field's own name may hold a dot, so a path can be read in several ways. `splits` gives their
order, and records, tables and schemas all go by it. A point in a GIS format has the fields `lat`
and `lon`.
"""

import functools
import itertools
import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.column_names import find_column
from beam_fkc._records.columns import Column, to_list
from beam_fkc._records.geometry import AXES, axis_column, is_shape, may_hold_shapes
from beam_fkc._records.json_text import as_mapping, jsonable
from beam_fkc._records.origins import JSON_COLUMN

#: What `look_up` can give for a field that is not there, as opposed to one that is null.
ABSENT = object()

_MAX_LISTED_DEPTH = 8


class NestedField(NamedTuple):
    """Is a field of a schema, with the names of the records that lead to it."""

    path: tuple[str, ...]
    field: pa.Field

    @property
    def name(self) -> str:
        """Return the dotted path."""
        return ".".join(self.path)


def splits(path: str) -> Iterator[tuple[str, str | None]]:
    """Yield each way to read a path as a field and a path within it, in the order to try them.

    This is the rule of every lookup: the whole path as one name, and then the longest name first.
    """
    yield path, None
    end = len(path)
    while (end := path.rfind(".", 0, end)) > 0:
        yield path[:end], path[end + 1 :]


def look_up(record: Any, path: str, default: Any = None) -> Any:
    """Return the value at a path in a record, or `default` if it has no such field.

    Every field of a null record is null.
    """
    fields = record if type(record) is dict else as_mapping(record)
    if fields is not None and path in fields:  # This is usual, and a generator is slow to start.
        return fields[path]
    if path in AXES and is_shape(record):
        return to_list(axis_column([record], path))[0]
    if fields is None:
        return None if record is None else default
    for name, rest in splits(path):
        if rest is None or name not in fields:
            continue
        if (value := look_up(fields[name], rest, ABSENT)) is not ABSENT:
            return value
    return default


def record_column(records: Sequence[Mapping[Any, Any]], name: str) -> list[Any]:
    """Return each record's value at a path, with None where it has none."""
    if "." in name:
        return [look_up(record, name) for record in records]
    return [record.get(name) for record in records]


def path_column(table: pa.Table | pa.RecordBatch, path: str) -> Column | None:
    """Return a table's values at a path, or None if it has no such column, or has several."""
    if len(table.schema.get_all_field_indices(path)) > 1:
        return None
    return _find(table.schema, functools.partial(table_column, table), path)


def table_column(table: pa.Table | pa.RecordBatch, name: str | int) -> Column:
    """Return a table's column in one piece. A column of JSON text comes as its values."""
    column = table.column(name)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if table.field(name).metadata == JSON_COLUMN:
        return [None if text is None else json.loads(text) for text in column.to_pylist()]
    return column


def dotted_fields(fields: Iterable[pa.Field]) -> dict[str, NestedField]:
    """Return every field of a schema by its dotted name, records included.

    Where several have one name, the one that a lookup would find is given.
    """
    found: dict[str, NestedField] = {}
    for nested in walk_fields(fields):
        rival = found.setdefault(nested.name, nested)
        if [*map(len, nested.path)] > [*map(len, rival.path)]:
            found[nested.name] = nested
    return found


def walk_fields(fields: Iterable[pa.Field], parent: tuple[str, ...] = ()) -> Iterator[NestedField]:
    """Yield each field, followed by the fields within it."""
    for field in fields:
        path = (*parent, field.name)
        yield NestedField(path, field)
        if pa.types.is_struct(field.type):
            yield from walk_fields(field.type, path)


def leaves(schema: pa.Schema) -> list[str]:
    """Return the names in a reader's schema, without the records whose fields it also lists."""
    parents = {name.rpartition(".")[0] for name in schema.names}
    return [
        field.name
        for field in schema
        if not (field.name in parents and (field.metadata or pa.types.is_nested(field.type)))
    ]


def first_shapes(sample: pa.Table, names: Iterable[str]) -> dict[str, Any]:
    """Return the first value of each of these columns in which that is a shape in a GIS format."""
    found = {}
    for name in names:
        column = path_column(sample, name)
        if isinstance(column, list) or (column is not None and may_hold_shapes(column.type)):
            values = (to_list(column[row : row + 1])[0] for row in range(len(column)))
            found[name] = next(filter(None, values), None)
    return {name: value for name, value in found.items() if is_shape(value)}


def point_columns(sample: pa.Table, names: Iterable[str]) -> list[str]:
    """Return those of these columns whose first value is a point with a latitude."""
    shapes = first_shapes(sample, names)
    return [name for name, shape in shapes.items() if type(look_up(shape, AXES[0])) is float]


def with_axes(names: Iterable[str], shapes: Collection[str]) -> tuple[str, ...]:
    """Return the names with the paths of `lat` and `lon` in place of each column of `shapes`."""
    paths = ([f"{name}.{axis}" for axis in AXES] if name in shapes else [name] for name in names)
    return tuple(dict.fromkeys(itertools.chain.from_iterable(paths)))


def holder(name: str, schema: pa.Schema) -> str:
    """Return the column to read for a name: itself, or that of which it is the `lat` or `lon`."""
    parent, _, axis = name.rpartition(".")
    if axis not in AXES or not parent or find_column(name, schema.names):
        return name
    own = find_column(parent, schema.names)
    inner = {each.removeprefix(f"{own}.") for each in schema.names if each.startswith(f"{own}.")}
    return parent if own and (not inner or inner & {"coordinates", "crs"}) else name


def record_paths(record: Mapping[Any, Any], depth: int = 0) -> Iterator[str]:
    """Yield the paths of a record's innermost fields."""
    for name, value in record.items():
        if depth < _MAX_LISTED_DEPTH and (inner := as_mapping(value)):
            yield from (f"{jsonable(name)}.{path}" for path in record_paths(inner, depth + 1))
        else:
            yield str(jsonable(name))


def _find(
    fields: pa.Schema | pa.StructType, column_at: Callable[[int], Column], path: str
) -> Column | None:
    for name, rest in splits(path):
        if (index := fields.get_field_index(name)) >= 0:
            column = column_at(index)
            if (found := column if rest is None else _descend(column, rest)) is not None:
                return found
    return None


def _descend(column: Column, path: str) -> Column | None:
    """Return the values at a path within a column's, or None if its type has no such field."""
    if isinstance(column, list) or pa.types.is_map(column.type):
        values = to_list(column)
        if path in AXES and all(is_shape(value) for value in values if value is not None):
            return axis_column(values, path)  # All at once is many times as fast.
        return [look_up(value, path) for value in values]
    if path in AXES and may_hold_shapes(column.type):
        return axis_column(column, path)
    if pa.types.is_struct(column.type):
        return _find(column.type, functools.partial(pc.struct_field, column), path)
    return column if pa.types.is_null(column.type) else None
