"""Reduces columns of any type, or of mixed types, to a few plain Arrow types.

Each value is reduced by its own type alone. If Arrow inferred one type for a list, a record's
values would depend on the other records: 1 beside 2.5 would turn into the group "1.0".
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

#: An Arrow array, or Python values of any types.
Column: TypeAlias = pa.Array | list[Any]

TIMESTAMP = pa.timestamp("us", "UTC")
#: Epoch microseconds of the first and last moments of the years 1 to 9999.
FIRST_MICROS, LAST_MICROS = -62_135_596_800 * 10**6, 253_402_300_800 * 10**6 - 1

_PLAIN = {
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    str: pa.string(),
    datetime: TIMESTAMP,
    type(None): pa.null(),
}
#: Arrow's MemoryError is among these, and must be let through first.
_UNCONVERTIBLE = (ValueError, TypeError, OverflowError, pa.ArrowException)


def convert(column: Column, read: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply `read` to a column's values of each plain type, and return the results in order.

    `read` gets arrays of bool, int64, float64, string, `TIMESTAMP` or null, and must give one type
    for all of them. A value of any other type reaches it as null.
    """
    if not isinstance(column, list):
        plain = _plain_array(column)
        if plain is not None:
            return read(plain)
        column = to_list(column)
    kinds = set(map(type, column)) - {type(None)} or {type(None)}
    if len(kinds) == 1 and (kind := kinds.pop()) in _PLAIN:
        try:
            array = pa.array(column, _PLAIN[kind])
        except MemoryError:
            raise
        except _UNCONVERTIBLE:
            pass  # a huge integer or broken text, which is dealt with value by value below
        else:
            return read(array)
    rows, parts = zip(*_by_type(column), strict=True)
    return pa.concat_arrays([read(part) for part in parts]).take(np.argsort(np.concatenate(rows)))


def to_list(column: Column) -> list[Any]:
    """Return Python values. One that Python cannot hold, such as the year 50,000, is text.

    Nanoseconds come as NumPy's types. Arrow would give those of pandas, or fail without it.
    """
    if isinstance(column, list):
        return column
    try:
        if (counts := _without_nanos(column.type)) == column.type:
            return column.to_pylist(maps_as_pydicts="strict")
        return [_with_nanos(value, column.type) for value in to_list(column.cast(counts))]
    except MemoryError:
        raise
    except (*_UNCONVERTIBLE, KeyError):
        if len(column) > 1:
            half = len(column) // 2
            return to_list(column[:half]) + to_list(column[half:])
        return [" ".join(column.to_string().split())[2:-2]]


def take(column: Column, rows: np.ndarray) -> list[Any]:
    """Return the Python values of a few rows."""
    if isinstance(column, list):
        return [column[row] for row in rows.tolist()]
    return [to_list(column[row : row + 1])[0] for row in rows.tolist()]


def filled(array: pa.Array, filler: Any) -> np.ndarray:
    """Return an Arrow array as a NumPy array, with `filler` in place of null."""
    return (array.fill_null(filler) if array.null_count else array).to_numpy(zero_copy_only=False)


def only(array: pa.Array, wanted: pa.Array) -> pa.Array:
    """Return the array with null wherever `wanted` is not true."""
    return pc.if_else(wanted, array, pa.scalar(None, array.type))


def is_text(kind: pa.DataType | None) -> bool:
    """Say whether a type is one of Arrow's for text."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def plain_value(value: Any) -> Any:
    """Return the bool, int, float, str or datetime that a scalar stands for, or the value."""
    if isinstance(value, Enum):
        return plain_value(value.value)
    if isinstance(value, np.datetime64):
        moment = value.astype("datetime64[us]").item()
        return str(value) if isinstance(moment, int) else moment
    if isinstance(value, np.timedelta64):
        return value.astype("timedelta64[us]").item()
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, datetime):
        return None if value != value else value  # pandas' NaT
    if isinstance(value, Decimal | UUID) or type(value).__name__ in ("Period", "Interval"):
        return str(value)
    if type(value).__name__ == "NAType":  # pandas' NA
        return None
    if hasattr(value, "to_utc_datetime"):  # Beam's Timestamp
        return plain_value(np.datetime64(value.micros, "us"))
    return value


def _by_type(values: list[Any]) -> Iterator[tuple[list[int], pa.Array]]:
    """Yield the rows of each plain type, with their values as an array."""
    found: dict[type, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
    for row, value in enumerate(values):
        kind, plain = _with_type(plain_value(value))
        found[kind][0].append(row)
        found[kind][1].append(plain)
    for kind, (rows, same_type) in found.items():
        yield rows, pa.array(same_type, _PLAIN[kind])


def _with_type(value: Any) -> tuple[type, Any]:
    """Return a value's plain type and the value in it. Anything unreadable is None."""
    try:
        if isinstance(value, bytes):
            return str, value.decode()
        if isinstance(value, str):
            return str, value.encode().decode()
        if isinstance(value, int) and not -(2**63) <= value < 2**63:
            return str, str(value)
    except ValueError:
        return type(None), None
    for kind in (bool, int, float, datetime):
        if isinstance(value, kind):
            return kind, value
    if isinstance(value, date):
        return datetime, datetime(value.year, value.month, value.day, tzinfo=UTC)
    return (str, str(value)) if isinstance(value, time | timedelta) else (type(None), None)


def _plain_array(array: pa.Array) -> pa.Array | None:
    """Return the array in a plain type, or None if its values must go through Python."""
    kind, types = array.type, pa.types
    try:
        if kind in _PLAIN.values():
            return array
        if types.is_dictionary(kind):
            values = _plain_array(array.dictionary)
            return None if values is None else values.take(array.indices)
        if types.is_integer(kind):
            return array.cast(pa.int64())
        if types.is_floating(kind):
            return array.cast(pa.float64())
        if types.is_timestamp(kind) and kind.unit == "ns":
            micros = pa.array(filled(array.view(pa.int64()), 0) // 1000)
            return only(micros, array.is_valid()).view(TIMESTAMP)
        if types.is_timestamp(kind) or types.is_date(kind):
            return array.cast(TIMESTAMP)
        if types.is_time(kind) or types.is_duration(kind):
            coded = array.dictionary_encode()
            return convert(to_list(coded.dictionary), lambda text: text).take(coded.indices)
        if kind in (pa.large_string(), pa.string_view(), pa.binary()) or types.is_decimal(kind):
            return array.cast(pa.string())
    except MemoryError:
        raise
    except _UNCONVERTIBLE:
        pass
    return None


def _without_nanos(kind: pa.DataType) -> pa.DataType:
    """Return the type with int64 in place of each time in nanoseconds, however deep it lies."""
    types = pa.types
    if getattr(kind, "unit", None) == "ns":
        return pa.int64()
    if types.is_dictionary(kind):
        return kind if _without_nanos(kind.value_type) == kind.value_type else pa.int64()
    if types.is_struct(kind):
        return pa.struct([each.with_type(_without_nanos(each.type)) for each in kind])
    if types.is_map(kind):
        key, item = _without_nanos(kind.key_type), _without_nanos(kind.item_type)
        return kind if (key, item) == (kind.key_type, kind.item_type) else pa.map_(key, item)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        item = _without_nanos(kind.value_type)
        return kind if item == kind.value_type else pa.large_list(item)
    return kind


def _with_nanos(value: Any, kind: pa.DataType) -> Any:
    """Turn the integers that `_without_nanos` left in a value of this type back into times."""
    types = pa.types
    if value is None or _without_nanos(kind) == kind:
        return value
    if types.is_timestamp(kind):
        return np.datetime64(value, "ns")
    if types.is_duration(kind):
        return np.timedelta64(value, "ns")
    if types.is_time(kind):
        return (datetime.min + timedelta(microseconds=value // 1000)).time()
    if types.is_struct(kind):
        return {each.name: _with_nanos(value[each.name], each.type) for each in kind}
    if types.is_map(kind):
        items = value.items()
        return {_with_nanos(k, kind.key_type): _with_nanos(v, kind.item_type) for k, v in items}
    if types.is_dictionary(kind):
        return _with_nanos(value, kind.value_type)
    return [_with_nanos(item, kind.value_type) for item in value]
