"""Reads Parquet files with Arrow, in batches, and only the top-level columns that are wanted."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import pyarrow as pa

from beam_fkc._errors import DataError
from beam_fkc._formats.record_file import (
    MAX_NESTING,
    FileSplit,
    RecordFile,
    nested_column,
    uuid_texts,
)
from beam_fkc._records.origins import INDEX_COLUMN
from beam_fkc._records.paths import dotted_fields

_BUFFER_BYTES = 1 << 20


class ParquetFile(RecordFile):
    """Reads a Parquet file from a stream that can seek. Its splits are runs of row groups."""

    def __init__(self, stream: IO[bytes]) -> None:
        import pyarrow.parquet as pq  # here, so that other formats do not wait for it

        with _as_data_error():
            self._file = pq.ParquetFile(
                stream,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",  # nanoseconds would wrap outside 1677 to 2262
                page_checksum_verification=True,
            )
            stored, self._metadata = self._file.schema_arrow, self._file.metadata
            _check_nesting(pa.struct(stored), 0)
            self._fields = dotted_fields(stored)
            self._row_groups = range(self._metadata.num_row_groups)
            if self._rows(self._row_groups) != self._metadata.num_rows:
                raise DataError("its row groups do not add up to the rows that it declares")
        index = _pandas_index(stored)
        # A name that the file has twice is listed twice, so that asking for it is refused.
        self.schema = pa.schema(
            pa.field(
                name, _plain_type(nested.field.type), True, INDEX_COLUMN if name in index else None
            )
            for name, nested in self._fields.items()
            for _ in stored.get_all_field_indices(nested.path[0])
        )

    def count_rows(self) -> int:
        """Return the number of rows, which the file's footer gives."""
        return self._metadata.num_rows

    def splits(self, split_bytes: int) -> list[FileSplit]:
        """Return runs of row groups, each of about `split_bytes` as stored."""
        splits, start, first_row, size = [], 0, 0, 0
        for number in self._row_groups:
            row_group = self._metadata.row_group(number)
            size += sum(
                row_group.column(n).total_compressed_size for n in range(row_group.num_columns)
            )
            if size >= split_bytes or number == self._row_groups[-1]:
                splits.append(FileSplit(start, number + 1, first_row))
                first_row += self._rows(range(start, number + 1))
                start, size = number + 1, 0
        return splits

    def tables(
        self,
        names: Sequence[str],
        chunk_bytes: int,
        numeric: Sequence[str] = (),
        split: FileSplit | None = None,
    ) -> Iterator[pa.Table]:
        """Read these columns, and check that the row groups hold as many rows as they declare."""
        row_groups = range(split.start, split.stop) if split else self._row_groups
        paths = {name: self._fields[name].path for name in names}
        top_level, rows = list(dict.fromkeys(path[0] for path in paths.values())), 0
        if not row_groups:
            return
        with _as_data_error():
            size = max(1, chunk_bytes // self._row_bytes(row_groups[0], top_level))
            for batch in self._file.iter_batches(size, row_groups, top_level, use_threads=False):
                batch.validate(full=True)  # the reader takes any bytes for UTF-8
                rows += batch.num_rows
                yield pa.table(
                    {name: nested_column(batch, path, _plain) for name, path in paths.items()}
                )
            if rows != (declared := self._rows(row_groups)):
                raise DataError(f"it declares {declared:,} rows and holds {rows:,}")

    def _rows(self, row_groups: range) -> int:
        return sum(self._metadata.row_group(number).num_rows for number in row_groups)

    def _row_bytes(self, number: int, top_level: list[str]) -> int:
        """Estimate a row's size in memory, which for few distinct values far exceeds the file's."""
        row_group = self._metadata.row_group(number)
        starts = tuple(f"{name}." for name in top_level)
        size = sum(
            max(chunk.total_uncompressed_size, 8 * chunk.num_values)
            for chunk in map(row_group.column, range(row_group.num_columns))
            if f"{chunk.path_in_schema}.".startswith(starts)
        )
        return max(8 * len(top_level), size // max(1, row_group.num_rows), 1)


@contextmanager
def _as_data_error() -> Iterator[None]:
    try:
        yield
    except MemoryError:  # Arrow's is an ArrowException too
        raise
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        cause = " ".join(str(error).split())
        raise DataError(f"the Parquet file is cut short or damaged ({cause:.200})") from None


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
    if types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return pa.list_(kind.value_type)
    return pa.int64() if types.is_integer(kind) and kind != pa.uint64() else kind


def _plain(array: pa.Array) -> pa.Array:
    if array.type == pa.uuid():
        return uuid_texts(array.storage)
    if isinstance(array, pa.ExtensionArray):
        return _plain(array.storage)
    return array.cast(_plain_type(array.type))
