"""Vectors that are kept as something else than an array: as text, or as Spark ML's struct."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._records.columns import Column, to_list
from beam_fkc._records.json_text import as_mapping

_SPARK_FIELDS = {"type", "size", "indices", "values"}
_OPENS = r"^\s*(array|tensor|c|DenseVector)?[\[({]"
#: As JSON, Python, NumPy, PyTorch, Spark, R and PostgreSQL print one.
_PRINTED = re.compile(
    r"(?:array|tensor|DenseVector)\(\[([^\]]*)\][^\[\]]*\)|\[(.*)\]|c?\((.*)\)|\{(.*)\}", re.DOTALL
)
_PRINTED_SPARSE = re.compile(r"\((\d{1,9}), ?\[([\d, ]*)\], ?\[([^\[\]]*)\]\)")
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


def is_spark_vector(kind: pa.DataType) -> bool:
    names = {field.name for field in kind} if pa.types.is_struct(kind) else set()
    return {"type", "values"} <= names <= _SPARK_FIELDS and pa.types.is_integer(kind["type"].type)


def unpacked(column: Column) -> Column:
    """With an array in place of each such vector. Other values stay, to be judged later."""
    if isinstance(column, list):
        kinds = set(map(type, column))
        return column if kinds <= {float, int, list} else [_unpacked(value) for value in column]
    if pa.types.is_dictionary(column.type) or column.type == pa.string_view():
        column = column.cast(getattr(column.type, "value_type", pa.string()))
    if is_spark_vector(column.type):
        dense = pc.equal(pc.struct_field(column, "type"), 1).true_count == len(column)
        return pc.struct_field(column, "values") if dense else unpacked(to_list(column))
    is_text = column.type in (pa.string(), pa.large_string())
    if is_text and pc.match_substring_regex(column, _OPENS).true_count:
        return unpacked(to_list(column))
    return column


def _unpacked(value: Any) -> Any:
    try:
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
    """Spark's JSON leaves out the fields that are null."""
    return fields.keys() <= _SPARK_FIELDS and fields.get("type") in (0, 1)


def _from_text(text: str) -> Any:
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
    positions = np.array(indices, np.int64)
    if not 0 < size <= MAX_DIMENSIONS or not len(values) == len(positions) == len(set(indices)):
        raise ValueError
    if ((positions < 0) | (positions >= size)).any():
        raise ValueError
    vector = np.zeros(size)
    vector[positions] = np.array(values, np.float64)
    return vector
