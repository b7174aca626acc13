"""Defines what the reader of any file format offers, and helps those whose records nest."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa

from beam_fkc._records.origins import JSON_COLUMN
from beam_fkc._records.paths import splits

#: The most levels of records, arrays and maps inside one another.
MAX_NESTING = 48
#: About how many bytes are read at a time, where a file is read whole.
WHOLE_BYTES = 16 << 20


class FileSplit(NamedTuple):
    """Names a range of a file that can be read on its own: bytes of Avro, row groups of Parquet."""

    start: int
    stop: int
    first_row: int


class WholeFile(NamedTuple):
    """Holds all the rows and top-level columns of a file, in a form for each use."""

    table: pa.Table  #: to be measured. If a row is unreadable, it has the column `FAULT`.
    spelled: pa.Table  #: to be written as text, so with no number respelled
    stored: pa.Table | None  #: in the file's own types, or None if all its values are text


class RecordFile(abc.ABC):
    """Reads one open file. It reads a stream, so its rows can be gone through only once."""

    #: The columns. Each field of a nested record is listed too, under its dotted name.
    schema: pa.Schema
    #: False if the format writes numbers as text.
    typed = True
    #: Whether the names may have been typed by hand, so that case and spaces do not count.
    loose_names = False

    @abc.abstractmethod
    def tables(
        self,
        names: Sequence[str],
        chunk_bytes: int,
        numeric: Sequence[str] = (),
        split: FileSplit | None = None,
    ) -> Iterator[pa.Table]:
        """Read these columns of every row in order, about `chunk_bytes` of the file at a time.

        A table with unreadable rows also has the column `FAULT`. `numeric` names the columns that
        are wanted as numbers. `split` is one that `splits` gave, or None for the whole file.
        """

    def whole(self, may_be_feature: Callable[[str], bool]) -> WholeFile:
        """Read every row of every top-level column. `may_be_feature` is asked of their names."""
        records = {
            each.name
            for each in self.schema
            if pa.types.is_struct(each.type) or each.metadata == JSON_COLUMN
        }
        schema = pa.schema(
            each
            for each in self.schema
            if not any(rest and parent in records for parent, rest in splits(each.name))
        )
        parts = list(self.tables(schema.names, WHOLE_BYTES)) or [schema.empty_table()]
        table = pa.concat_tables(parts, promote_options="default")
        return WholeFile(table, table, table)

    def splits(self, split_bytes: int) -> Sequence[FileSplit | None]:
        """Return ranges of about `split_bytes` that together hold every row once, in order."""
        return [None]

    def count_rows(self) -> int | None:
        """Return the number of rows, or None unless counting is much cheaper than reading them."""
        return None

    def notes(self) -> list[str]:
        """Return a line for each thing that was detected, and that a user should check."""
        return []

    def check_names(self) -> None:  # noqa: B027
        """Raise `UsageError` if the names may be a row of data.

        Call it where the user has named no column, and so has not vouched for them.
        """

    def column_advice(self) -> str:
        """Return what to add to the error for a column that the file lacks."""
        return ""


def nested_column(
    batch: pa.RecordBatch, path: tuple[str, ...], convert: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    """Return the converted values of a nested field, with null wherever a record above it is.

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
    """Spell each UUID of 16 bytes as text."""
    return pa.array([raw and str(UUID(bytes=raw)) for raw in array.to_pylist()], pa.string())
