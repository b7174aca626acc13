"""A column of arrays, each a whole vector. Their lengths may differ from row to row."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import Column, convert, filled, to_list
from beam_fkc._records.values import read_numbers

_SEQUENCES = (list, tuple, np.ndarray)


class RaggedArray(NamedTuple):
    """A value that is not an array counts as an array of one element."""

    lengths: np.ndarray
    numbers: np.ndarray  #: of all rows, end to end; NaN for what is not a number

    @staticmethod
    def of(column: Column) -> "RaggedArray | None":
        """None if the column holds no array."""
        if not isinstance(column, list):
            if isinstance(column, pa.ExtensionArray):  # such as a tensor
                column = column.storage
            if is_array_type(column.type):
                lengths = filled(pc.list_value_length(column), 0).astype(np.int64)
                return RaggedArray(lengths, _numbers(column.flatten()))
            if not pa.types.is_union(column.type):
                return None
            column = to_list(column)
        if not any(issubclass(kind, _SEQUENCES) for kind in set(map(type, column))):
            return None
        if all(type(value) is np.ndarray and _is_plain(value) for value in column):
            lengths = np.array([len(value) for value in column], np.int64)
            return RaggedArray(lengths, np.concatenate(column, dtype=np.float64))
        rows = [elements(value) for value in column]
        flat = list(itertools.chain.from_iterable(rows))
        return RaggedArray(np.array([len(row) for row in rows], np.int64), _numbers(flat))

    def first_bad(self) -> Iterator[tuple[int, int]]:
        """Each row with an element that is not a finite number, and the index of the first such."""
        bad, ends = np.flatnonzero(~np.isfinite(self.numbers)), self.lengths.cumsum()
        rows, first = np.unique(ends.searchsorted(bad, "right"), return_index=True)
        indices = bad[first] - (ends - self.lengths)[rows]
        return zip(rows.tolist(), indices.tolist(), strict=True)

    def by_length(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each length among `rows`: the rows of that length, and their vectors."""
        starts = self.lengths.cumsum() - self.lengths
        for length in np.unique(self.lengths[rows]).tolist():
            matching = rows[self.lengths[rows] == length]
            windows = np.lib.stride_tricks.sliding_window_view(self.numbers, length)
            yield matching, windows[starts[matching]]


def is_array_type(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)
    plain = isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    views = isinstance(kind, pa.ListViewType | pa.LargeListViewType)
    return views or (plain and not pa.types.is_map(kind))


def is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple) and not hasattr(value, "_asdict")


def elements(value: Any) -> Any:
    if not is_array(value):
        return [value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _is_plain(array: np.ndarray) -> bool:
    return array.ndim == 1 and array.dtype.kind == "f"


def _numbers(column: Column) -> np.ndarray:
    if not len(column):
        return np.empty(0)
    return filled(convert(column, read_numbers), np.nan)
