"""Reads Arrow's own files, which are Feather and its stream, and the arrays that NumPy saves."""

import warnings
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.columnar import ColumnarFile
from beam_fkc._formats.record_file import FileSplit

#: The first bytes of Feather, and of its first version.
_FILE, _OLD_FILE = b"ARROW1", b"FEA1"


class ArrowFile(ColumnarFile):
    """Reads Feather, or Arrow's stream format, from a stream that can seek.

    A file at the local `path` is mapped, so that only what is used of it takes memory.
    """

    format_name = "Arrow"

    def __init__(self, stream: IO[bytes], path: str | None) -> None:
        start = stream.read(len(_FILE))
        stream.seek(0)
        self._stored_batches: Iterable[pa.RecordBatch]
        with self._as_data_error():
            stream = pa.memory_map(path) if path else stream
            if start.startswith(_OLD_FILE):
                from pyarrow import feather

                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    source = feather.read_table(stream)
                self._stored_batches = source.to_batches()
            elif start == _FILE:
                source = pa.ipc.open_file(stream)
                self._stored_batches = map(source.get_batch, range(source.num_record_batches))
            else:
                source = self._stored_batches = pa.ipc.open_stream(stream)
            super().__init__(source.schema)

    def _batches(
        self, names: list[str] | None, chunk_bytes: int, split: FileSplit | None
    ) -> Iterator[pa.RecordBatch]:
        """Cut each stored batch into pieces, since one may hold the whole table.

        They are copies, because a slice would take all of its batch along to another worker.
        """
        for stored in self._stored_batches:
            batch = stored if names is None else stored.select(names)
            batch.validate(full=True)  # A damaged one cannot be copied safely.
            step = max(1, chunk_bytes * batch.num_rows // max(1, batch.get_total_buffer_size()))
            for start in range(0, batch.num_rows, step):
                yield pa.concat_batches([batch.slice(start, step)])


class NumpyFile(ColumnarFile):
    """Reads a `.npy` file, and never a pickle in it.

    A structured array has its own columns. A matrix has the one column `vector`, and a plain list
    of values the one column `value`. A file at the local `path` is mapped and not loaded.
    """

    format_name = "NumPy"

    def __init__(self, stream: IO[bytes], path: str | None) -> None:
        try:
            array = np.load(path or stream, mmap_mode="r" if path else None, allow_pickle=False)
        except (ValueError, EOFError) as error:
            if "object" in str(error).lower():
                raise UsageError(
                    "this array holds Python objects, and a pickle is never loaded: save an array "
                    "of numbers, or a Parquet file"
                ) from None
            raise DataError(f"the NumPy file is cut short or damaged ({error})") from None
        if array.ndim != 1 and (array.ndim != 2 or array.dtype.names):
            raise UsageError(
                f"this array has the shape {array.shape}, and must have a row for each record: "
                "save array.reshape(len(array), -1)"
            )
        self._array = array
        super().__init__(self._batch(array[:0], None).schema)

    def count_rows(self) -> int:
        """Return the length of the array."""
        return len(self._array)

    def _batches(
        self, names: list[str] | None, chunk_bytes: int, split: FileSplit | None
    ) -> Iterator[pa.RecordBatch]:
        step = max(1, chunk_bytes // max(1, self._array[:1].nbytes))
        for start in range(0, len(self._array), step):
            yield self._batch(self._array[start : start + step], names)

    @staticmethod
    def _batch(rows: np.ndarray, names: list[str] | None) -> pa.RecordBatch:
        if rows.dtype.names:
            return pa.record_batch({n: _column(rows[n]) for n in names or rows.dtype.names})
        return pa.record_batch({"vector" if rows.ndim == 2 else "value": _column(rows)})


def _column(values: np.ndarray) -> pa.Array:
    """Return an array as Arrow, with a list in each row for any further dimensions."""
    if names := values.dtype.names:
        return pa.StructArray.from_arrays([_column(values[name]) for name in names], names)
    if values.ndim > 1:
        ends = np.arange(len(values) + 1) * int(np.prod(values.shape[1:]))
        return pa.LargeListArray.from_arrays(ends, _column(values.reshape(-1)))
    try:
        return pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
    except (pa.ArrowNotImplementedError, pa.ArrowTypeError):
        raise UsageError(f"values of the type {values.dtype} cannot be read") from None
