"""Reads Parquet files with Arrow, in batches, and only the top-level columns that are wanted."""

from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from beam_fkc._errors import DataError
from beam_fkc._formats.columnar import ColumnarFile
from beam_fkc._formats.record_file import FileSplit

_BUFFER_BYTES = 1 << 20


class ParquetFile(ColumnarFile):
    """Reads a Parquet file from a stream that can seek. Its splits are runs of row groups."""

    format_name = "Parquet"

    def __init__(self, stream: IO[bytes]) -> None:
        import pyarrow.parquet as pq  # here, so that other formats do not wait for it

        with self._as_data_error():
            self._file = pq.ParquetFile(
                stream,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",  # nanoseconds would wrap outside 1677 to 2262
                page_checksum_verification=True,
            )
            self._metadata = self._file.metadata
            self._row_groups = range(self._metadata.num_row_groups)
            if self._rows(self._row_groups) != self._metadata.num_rows:
                raise DataError("its row groups do not add up to the rows that it declares")
            super().__init__(self._file.schema_arrow)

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

    def _batches(
        self, names: list[str] | None, chunk_bytes: int, split: FileSplit | None
    ) -> Iterator[pa.RecordBatch]:
        """Read the columns, and check that the row groups hold as many rows as they declare."""
        row_groups, rows = range(split.start, split.stop) if split else self._row_groups, 0
        if not row_groups:
            return
        size = max(1, chunk_bytes // self._row_bytes(row_groups[0], names or self._stored.names))
        for batch in self._file.iter_batches(size, row_groups, names, use_threads=False):
            rows += batch.num_rows
            yield batch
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
