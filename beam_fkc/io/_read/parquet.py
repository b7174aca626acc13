"""Parquet files, read by Arrow a few row groups' columns at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import pyarrow as pa

from beam_fkc._errors import DataError
from beam_fkc.io._nested import MAX_NESTING, Part, descend, dotted, uuid_texts

_BUFFER_BYTES = 1 << 20


class ParquetFile:
    typed = True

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
            self._leaves = dotted(stored)
            self._groups = range(self._metadata.num_row_groups)
            if self._rows(self._groups) != self._metadata.num_rows:
                raise DataError("its row groups do not add up to the rows that it declares")
        # A name that is there twice is listed twice, so that asking for it is refused.
        self.schema = pa.schema(
            (name, _plain_type(leaf.field.type))
            for name, leaf in self._leaves.items()
            for _ in stored.get_all_field_indices(leaf.path[0])
        )

    def count_rows(self) -> int:
        return self._metadata.num_rows

    def parts(self, part_bytes: int) -> list[Part]:
        parts, start, first_row, size = [], 0, 0, 0
        for number in self._groups:
            group = self._metadata.row_group(number)
            size += sum(group.column(n).total_compressed_size for n in range(group.num_columns))
            if size >= part_bytes or number == self._groups[-1]:
                parts.append(Part(start, number + 1, first_row))
                first_row += self._rows(range(start, number + 1))
                start, size = number + 1, 0
        return parts

    def restrict(self, part: Part) -> None:
        self._groups = range(part.start, part.stop)

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        paths = {name: self._leaves[name].path for name in names}
        tops, rows = list(dict.fromkeys(path[0] for path in paths.values())), 0
        if not self._groups:
            return
        with _as_data_error():
            size = max(1, chunk_bytes // self._row_bytes(tops))
            for batch in self._file.iter_batches(size, self._groups, tops, use_threads=False):
                batch.validate(full=True)  # the reader takes any bytes for UTF-8
                rows += batch.num_rows
                yield pa.table({name: descend(batch, path, _plain) for name, path in paths.items()})
            if rows != (declared := self._rows(self._groups)):
                raise DataError(f"it declares {declared:,} rows and holds {rows:,}")

    def _rows(self, groups: range) -> int:
        return sum(self._metadata.row_group(number).num_rows for number in groups)

    def _row_bytes(self, tops: list[str]) -> int:
        """Roughly, in memory: a column of few distinct values takes next to nothing in the file."""
        group = self._metadata.row_group(self._groups[0])
        starts = tuple(f"{top}." for top in tops)
        size = sum(
            max(chunk.total_uncompressed_size, 8 * chunk.num_values)
            for chunk in map(group.column, range(group.num_columns))
            if f"{chunk.path_in_schema}.".startswith(starts)
        )
        return max(8 * len(tops), size // max(1, group.num_rows), 1)


@contextmanager
def _as_data_error() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        cause = " ".join(str(error).split())
        raise DataError(f"the Parquet file is cut short or damaged ({cause:.200})") from None


def _check_nesting(kind: pa.DataType, depth: int) -> None:
    if depth > MAX_NESTING:
        raise DataError(f"its schema nests deeper than {MAX_NESTING} levels, which is the limit")
    for number in range(kind.num_fields):
        _check_nesting(kind.field(number).type, depth + 1)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """One type for each kind of value, whichever of Arrow's the writer happened to hold."""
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
