"""What Avro and Parquet share: the fields of nested records as columns, and splits of files."""

from collections.abc import Callable
from typing import NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa

#: The most levels of records, arrays and maps inside one another.
MAX_NESTING = 48


class FileSplit(NamedTuple):
    """A range of a file that can be read on its own: bytes of Avro, row groups of Parquet."""

    start: int
    stop: int
    first_row: int


def nested_column(
    batch: pa.RecordBatch, path: tuple[str, ...], convert: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    """A field's converted values: null wherever a record above it is.

    Arrow's own `flatten` aborts the process on a union inside a record that may be null.
    """
    array, parent_null = batch.column(path[0]), None
    for name in path[1:]:
        if array.null_count:
            nulls = array.is_null().to_numpy(zero_copy_only=False)
            parent_null = nulls if parent_null is None else parent_null | nulls
        array = array.field(name)
    array = convert(array)
    if parent_null is None:
        return array
    return array.take(pa.array(np.arange(len(array)), mask=parent_null))


def uuid_texts(array: pa.Array) -> pa.Array:
    return pa.array([raw and str(UUID(bytes=raw)) for raw in array.to_pylist()], pa.string())
