"""Reads columns that hold a whole vector in each cell.

A vector may be an array, the text that some program printed for one, Spark ML's struct, or a point
in a GIS format. `with_arrays` turns the others into arrays, and `RaggedArray` takes it from there.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._records.columns import Column, convert, filled, to_list
from beam_fkc._records.containers import plain_row
from beam_fkc._records.geometry import SHAPE_TEXT, may_hold_shapes, with_degrees
from beam_fkc._records.json_text import as_mapping
from beam_fkc._records.values import read_numbers

_SEQUENCES = (list, tuple, np.ndarray)


_SPARK_FIELDS = {"type", "size", "indices", "values"}
_OPENS = r"^\s*(array|tensor|c|DenseVector)?[\[({]"
#: As JSON, Python, NumPy, PyTorch, Spark, R and PostgreSQL print one.
_PRINTED = re.compile(
    r"(?:array|tensor|DenseVector)\(\[([^\]]*)\][^\[\]]*\)|\[(.*)\]|c?\((.*)\)|\{(.*)\}", re.DOTALL
)
_PRINTED_SPARSE = re.compile(r"\((\d{1,9}), ?\[([\d, ]*)\], ?\[([^\[\]]*)\]\)")
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


class RaggedArray(NamedTuple):
    """Holds a column's vectors, whose lengths may differ. A lone number has length 1."""

    lengths: np.ndarray
    numbers: np.ndarray  #: of all rows, end to end; NaN for what is not a number

    @staticmethod
    def of(column: Column) -> "RaggedArray | None":
        """Return a column's vectors, or None if it holds no array."""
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
        """Yield each row that has anything but finite numbers, and where it first does."""
        bad, ends = np.flatnonzero(~np.isfinite(self.numbers)), self.lengths.cumsum()
        rows, first = np.unique(ends.searchsorted(bad, "right"), return_index=True)
        indices = bad[first] - (ends - self.lengths)[rows]
        return zip(rows.tolist(), indices.tolist(), strict=True)

    def by_length(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the `rows` of each length, with their vectors as a matrix."""
        starts = self.lengths.cumsum() - self.lengths
        for length in np.unique(self.lengths[rows]).tolist():
            matching = rows[self.lengths[rows] == length]
            windows = np.lib.stride_tricks.sliding_window_view(self.numbers, length)
            yield matching, windows[starts[matching]]


def with_arrays(column: Column) -> Column:
    """Return the column with an array for each vector that is text, Spark's struct or a point.

    Other values stay as they are, to be judged later.
    """
    if isinstance(column, list):
        is_plain = set(map(type, column)) <= {float, int, list}
        return column if is_plain else [_as_array(value) for value in with_degrees(column)]
    if pa.types.is_dictionary(column.type) or column.type == pa.string_view():
        column = column.cast(getattr(column.type, "value_type", pa.string()))
    if is_spark_vector(column.type):
        dense = pc.equal(pc.struct_field(column, "type"), 1).true_count == len(column)
        return pc.struct_field(column, "values") if dense else with_arrays(to_list(column))
    if column.type in (pa.string(), pa.large_string()):
        holds_arrays = pc.match_substring_regex(column, f"{_OPENS}|{SHAPE_TEXT}").true_count
    else:
        holds_arrays = may_hold_shapes(column.type)
    return with_arrays(to_list(column)) if holds_arrays else column


def is_array(value: Any) -> bool:
    """Say whether a Python value is an array. A named tuple is a record, and so is none."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple) and not hasattr(value, "_asdict")


def is_array_type(kind: pa.DataType) -> bool:
    """Say whether the values of an Arrow type are arrays."""
    kind = getattr(kind, "storage_type", kind)
    plain = isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    views = isinstance(kind, pa.ListViewType | pa.LargeListViewType)
    return views or (plain and not pa.types.is_map(kind))


def is_spark_vector(kind: pa.DataType) -> bool:
    """Say whether an Arrow type is the struct of Spark ML's vectors."""
    names = {field.name for field in kind} if pa.types.is_struct(kind) else set()
    return {"type", "values"} <= names <= _SPARK_FIELDS and pa.types.is_integer(kind["type"].type)


def elements(value: Any) -> Any:
    """Return an array's elements, or a list of the one value if it is no array."""
    if not is_array(value):
        return [value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _is_plain(array: np.ndarray) -> bool:
    return array.ndim == 1 and array.dtype.kind == "f"


def _numbers(column: Column) -> np.ndarray:
    if not len(column):
        return np.empty(0)
    return filled(convert(column, read_numbers), np.nan)


def _as_array(value: Any) -> Any:
    try:
        if type(value).__name__ == "Tensor":
            return plain_row(value)
        if isinstance(value, str):
            return _from_text(value)
        if (fields := as_mapping(value)) is not None and _is_spark_record(fields):
            if fields["type"] == 1:
                return fields["values"]
            return _dense(fields["size"], fields["indices"], fields["values"])
    except (ValueError, TypeError, KeyError, OverflowError):
        pass
    return value


def _is_spark_record(fields: Mapping[Any, Any]) -> bool:
    """Say whether these are a Spark vector's fields. Its JSON omits the null ones."""
    return fields.keys() <= _SPARK_FIELDS and fields.get("type") in (0, 1)


def _from_text(text: str) -> Any:
    """Return the vector that the text prints, its items if some are bad, or else the text."""
    if sparse := _PRINTED_SPARSE.fullmatch(text.strip()):
        return _dense(int(sparse[1]), [*map(int, _items(sparse[2]))], _items(sparse[3]))
    if not (printed := _PRINTED.fullmatch(text.strip())):
        return text
    inner = printed[printed.lastindex or 0]
    items = _items(_SCALAR.sub(r"\1", inner) if "np." in inner else inner)
    try:
        numbers = np.array(items, np.float64)
    except ValueError:
        return items
    return numbers if np.isfinite(numbers).all() and "_" not in inner else items


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")] if "," in text else text.split()


def _dense(size: int, indices: Any, values: Any) -> np.ndarray:
    """Return a sparse vector in full. Raise ValueError if its parts do not fit together."""
    positions = np.array(indices, np.int64)
    if not 0 < size <= MAX_DIMENSIONS or not len(values) == len(positions) == len(set(indices)):
        raise ValueError
    if ((positions < 0) | (positions >= size)).any():
        raise ValueError
    vector = np.zeros(size)
    vector[positions] = np.array(values, np.float64)
    return vector
