"""Reads the formats that store Arrow's columns, and gives their values in a few plain types.

A subclass only fetches batches of top-level columns, as they are stored. `ColumnarFile` lists the
fields within them under dotted names, and evens out what differs from one writer to the next.
"""

import abc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.record_file import (
    MAX_NESTING,
    WHOLE_BYTES,
    FileSplit,
    RecordFile,
    WholeFile,
    nested_column,
    uuid_texts,
)
from beam_fkc._records.logical_types import readable
from beam_fkc._records.origins import INDEX_COLUMN
from beam_fkc._records.paths import dotted_fields


class WideIntegerError(DataError):
    """Is raised for a file with integers of 128 bits, of which Arrow can read no column at all."""


class ColumnarFile(RecordFile):
    """Reads a file whose columns have the schema `stored`."""

    #: The format's name, for messages.
    format_name: str

    def __init__(self, stored: pa.Schema) -> None:
        _check_nesting(pa.struct(stored), 0)
        self._stored = stored
        self._fields = dotted_fields(readable(pa.Table.from_batches([], stored)).schema)
        self._roles = dict.fromkeys(_pandas_index(stored), INDEX_COLUMN)
        # A name that the file has twice is listed twice, so that asking for it is refused.
        self.schema = pa.schema(
            pa.field(name, _plain_type(nested.field.type), True, self._roles.get(name))
            for name, nested in self._fields.items()
            for _ in stored.get_all_field_indices(nested.path[0])
        )

    @abc.abstractmethod
    def _batches(
        self, names: list[str] | None, chunk_bytes: int, split: FileSplit | None
    ) -> Iterator[pa.RecordBatch]:
        """Read these top-level columns as they are stored, or with None all of them."""

    def tables(
        self,
        names: Sequence[str],
        chunk_bytes: int,
        numeric: Sequence[str] = (),
        split: FileSplit | None = None,
    ) -> Iterator[pa.Table]:
        """Read only the top-level columns that hold these names."""
        paths = {name: self._fields[name].path for name in names}
        top_level = list(dict.fromkeys(path[0] for path in paths.values()))
        with self._as_data_error():
            for stored in self._checked(top_level, chunk_bytes, split):
                for batch in readable(stored).to_batches():
                    yield pa.table({n: nested_column(batch, p, _plain) for n, p in paths.items()})

    def whole(self, may_be_feature: Callable[[str], bool]) -> WholeFile:
        """Read every column, and keep its stored type beside the plain one."""
        with self._as_data_error():
            parts = list(self._checked(None, WHOLE_BYTES, None))
            stored = pa.concat_tables(parts or [pa.Table.from_batches([], self._stored)])
            table = readable(stored)
            schema = pa.schema(
                pa.field(each.name, _plain_type(each.type), True, self._roles.get(each.name))
                for each in table.schema
            )
            columns = [
                pa.chunked_array(list(map(_plain, column.chunks)), kind)
                for column, kind in zip(table.columns, schema.types, strict=True)
            ]
        plain = pa.Table.from_arrays(columns, schema=schema)
        return WholeFile(plain, plain, stored)

    def _checked(
        self, names: list[str] | None, chunk_bytes: int, split: FileSplit | None
    ) -> Iterator[pa.Table]:
        for batch in self._batches(names, chunk_bytes, split):
            batch.validate(full=True)  # Arrow's readers take any bytes for UTF-8.
            yield pa.Table.from_batches([batch]).replace_schema_metadata(self._stored.metadata)

    @contextmanager
    def _as_data_error(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:  # Arrow's is an ArrowException too
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            cause = " ".join(str(error).split())
            if "more than 64 bits" in cause:
                raise WideIntegerError(cause) from None
            raise DataError(
                f"the {self.format_name} file is cut short or damaged ({cause:.200})"
            ) from None


def with_wide_integers_as_text(source: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    """Write a Parquet or Arrow file to `copy` as Parquet, with its 128-bit integers as text.

    Only polars writes such integers, and so polars reads them.
    """
    try:
        import polars as pl
    except ImportError:
        raise UsageError("its integers of 128 bits need polars: pip install polars") from None

    def narrowed(kind: Any) -> Any:
        if isinstance(kind, pl.Struct):
            return pl.Struct({each.name: narrowed(each.dtype) for each in kind.fields})
        if isinstance(kind, pl.List | pl.Array):
            return pl.List(narrowed(kind.inner))
        return pl.String if str(kind).endswith("Int128") else kind

    source.seek(0)
    readers: Any = {b"PAR1": pl.read_parquet, b"ARRO": pl.read_ipc}
    data = source.read()
    frame = readers.get(data[:4], pl.read_ipc_stream)(data)
    frame.cast({name: narrowed(kind) for name, kind in frame.schema.items()}).write_parquet(copy)
    copy.seek(0)
    return copy


def _pandas_index(stored: pa.Schema) -> set[str]:
    """Return the columns that hold pandas' index. A range index is listed too, but is no column."""
    try:
        return {name for name in stored.pandas_metadata["index_columns"] if isinstance(name, str)}
    except (TypeError, KeyError, ValueError, RecursionError):
        return set()


def _check_nesting(kind: pa.DataType, depth: int) -> None:
    if depth > MAX_NESTING:
        raise DataError(f"its schema nests deeper than {MAX_NESTING} levels, which is the limit")
    for number in range(kind.num_fields):
        _check_nesting(kind.field(number).type, depth + 1)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """Return one type for each kind of value, whichever of Arrow's variants the writer used."""
    types = pa.types
    if types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if kind in (pa.uuid(), pa.large_string(), pa.string_view()):
        return pa.string()
    if isinstance(kind, pa.BaseExtensionType):
        return _plain_type(kind.storage_type)
    if kind in (pa.large_binary(), pa.binary_view()):
        return pa.binary()
    if types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return pa.list_(kind.value_type)
    return pa.int64() if types.is_integer(kind) and kind != pa.uint64() else kind


def _plain(array: pa.Array) -> pa.Array:
    if array.type == pa.uuid():
        return uuid_texts(array.storage)
    if isinstance(array, pa.ExtensionArray):
        return _plain(array.storage)
    if isinstance(array, pa.DictionaryArray):
        return _plain(array.dictionary).take(array.indices)
    return array.cast(_plain_type(array.type))
