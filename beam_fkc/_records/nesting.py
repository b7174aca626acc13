"""Dotted paths into nested records. At every level, a field of the literal name wins."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import Column, to_list
from beam_fkc._records.json_text import as_mapping, jsonable

#: What `look_up` can give for a field that is not there, as opposed to one that is null.
ABSENT = object()

_MAX_LISTED_DEPTH = 8


class NestedField(NamedTuple):
    path: tuple[str, ...]
    field: pa.Field

    @property
    def name(self) -> str:
        return ".".join(self.path)


def path_prefixes(path: str) -> Iterator[tuple[str, str]]:
    """Each way to read a path as a field and a path within it, the longest field first."""
    end = len(path)
    while (end := path.rfind(".", 0, end)) > 0:
        yield path[:end], path[end + 1 :]


def look_up(record: Any, path: str, default: Any = None) -> Any:
    fields = record if type(record) is dict else as_mapping(record)
    if fields is None:
        return None if record is None else default
    if path in fields:
        return fields[path]
    for prefix, rest in path_prefixes(path):
        if prefix in fields and (value := look_up(fields[prefix], rest, ABSENT)) is not ABSENT:
            return value
    return default


def descend(column: Column, path: str) -> Column | None:
    """The values at `path` within a column's, or None if its type has no such field."""
    if isinstance(column, list) or pa.types.is_map(column.type):
        return [look_up(value, path) for value in to_list(column)]
    if pa.types.is_null(column.type):
        return column
    if not pa.types.is_struct(column.type):
        return None
    if (index := column.type.get_field_index(path)) >= 0:
        return pc.struct_field(column, index)
    for prefix, rest in path_prefixes(path):
        if (index := column.type.get_field_index(prefix)) >= 0:
            inner = descend(pc.struct_field(column, index), rest)
            if inner is not None:
                return inner
    return None


def walk_fields(fields: Iterable[pa.Field], parent: tuple[str, ...] = ()) -> Iterator[NestedField]:
    """Each field, followed by the fields within it."""
    for field in fields:
        path = (*parent, field.name)
        yield NestedField(path, field)
        if pa.types.is_struct(field.type):
            yield from walk_fields(field.type, path)


def leaves(schema: pa.Schema) -> list[str]:
    """The names in a reader's schema, without the records whose fields it also lists."""
    parents = {name.rpartition(".")[0] for name in schema.names}
    return [
        field.name
        for field in schema
        if not (field.name in parents and (field.metadata or pa.types.is_nested(field.type)))
    ]


def record_paths(record: Mapping[Any, Any], depth: int = 0) -> Iterator[str]:
    """The paths of a record's innermost fields."""
    for name, value in record.items():
        if depth < _MAX_LISTED_DEPTH and (inner := as_mapping(value)):
            yield from (f"{jsonable(name)}.{path}" for path in record_paths(inner, depth + 1))
        else:
            yield str(jsonable(name))
