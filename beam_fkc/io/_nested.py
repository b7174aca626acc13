"""What the typed formats share: the fields of nested records as columns, and parts of files."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa

#: Records, arrays and maps inside one another.
MAX_NESTING = 48


class Part(NamedTuple):
    """A stretch of a file that can be read on its own: bytes of Avro, row groups of Parquet."""

    start: int
    stop: int
    first_row: int


class Leaf(NamedTuple):
    path: tuple[str, ...]
    field: pa.Field


def dotted(fields: Iterable[pa.Field]) -> dict[str, Leaf]:
    """Every field, records too. Where two would share a name, the less nested one has it."""
    found: dict[str, Leaf] = {}
    for leaf in _walk(fields, ()):
        name = ".".join(leaf.path)
        if name not in found or len(leaf.path) < len(found[name].path):
            found[name] = leaf
    return found


def descend(
    batch: pa.RecordBatch, path: tuple[str, ...], convert: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    """A field's converted values: null wherever a record above it is.

    Arrow's own `flatten` aborts the process on a union inside a record that may be null.
    """
    array, absent = batch.column(path[0]), None
    for name in path[1:]:
        if array.null_count:
            nulls = array.is_null().to_numpy(zero_copy_only=False)
            absent = nulls if absent is None else absent | nulls
        array = array.field(name)
    array = convert(array)
    return array if absent is None else array.take(pa.array(np.arange(len(array)), mask=absent))


def uuid_texts(array: pa.Array) -> pa.Array:
    return pa.array([raw and str(UUID(bytes=raw)) for raw in array.to_pylist()], pa.string())


def _walk(fields: Iterable[pa.Field], above: tuple[str, ...]) -> Iterator[Leaf]:
    for field in fields:
        path = (*above, field.name)
        yield Leaf(path, field)
        if pa.types.is_struct(field.type):
            yield from _walk(field.type, path)
