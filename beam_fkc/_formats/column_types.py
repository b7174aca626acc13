"""Keeps track of the types of an input's columns, so that an output table can have them again.

A summary holds the values of a kept column as JSON, which has no times, decimals or small integers.
A column's `Kind` is its Arrow type in the input, or else says in which way it had none. `restorer`
brings the JSON back to that type, and `TypeFinder` finds a type for a column that had none.
"""

import enum
import json
import re
from collections.abc import Callable, Mapping
from datetime import date, time
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from beam_fkc._records.vectors import is_array_type

VECTOR = pa.list_(pa.float64())
#: Matches text that loses nothing as a number, which `007` and `+39` would.
#: Text that loses nothing as a number, as `007` and `+39` would.
NUMERAL = re.compile(r"-?(0|[1-9][0-9]*|(?=\.))(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?")
#: What a `restorer` raises for a value that does not fit its type.
MISFITS = (ValueError, TypeError, AttributeError, ArithmeticError)

_PORTABLE = (pa.bool_(), pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.float32(), pa.float64())
_LONGEST_NUMERAL = 30
#: For each set of sorts of value, the type that takes them. The first that fits is the narrowest.
_NARROWEST = (
    ({"bool"}, pa.bool_()),
    ({"int", "long"}, pa.int64()),
    ({"int", "float"}, pa.float64()),
    ({"vector"}, VECTOR),
)
_text_of = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


class Untyped(enum.Enum):
    """Stands in place of a column's type, where no schema gives one."""

    VALUE = enum.auto()  #: each value has its own, as in JSON
    CELL = enum.auto()  #: text that may spell a number, as in a CSV
    FEATURE = enum.auto()  #: a number, or an array of them


Kind: TypeAlias = pa.DataType | Untyped
#: The kind of each input column, by its name. One that is not listed is an `Untyped.VALUE`.
Kinds: TypeAlias = Mapping[str, Kind]


def restorable(kind: pa.DataType) -> Kind:
    """Return the type itself, or the nearest one that its values' JSON can be brought back to."""
    types = pa.types
    if types.is_dictionary(kind):
        return restorable(kind.value_type)
    if is_array_type(kind):
        return pa.list_(_inner(getattr(kind, "storage_type", kind).value_type))
    if types.is_map(kind):
        return pa.map_(pa.string(), _inner(kind.item_type))
    if types.is_struct(kind) and kind.num_fields:
        return pa.struct([(field.name, _inner(field.type)) for field in kind])
    if types.is_float16(kind):
        return pa.float32()
    if types.is_date(kind):
        return pa.date32()
    exact = (types.is_integer, types.is_timestamp, types.is_time, types.is_decimal)
    if kind in _PORTABLE or any(test(kind) for test in exact):
        return kind
    return Untyped.VALUE if types.is_union(kind) or types.is_null(kind) else pa.string()


def settled(kind: Kind) -> pa.DataType:
    """Return a type that takes any value of this kind."""
    if isinstance(kind, Untyped):
        return VECTOR if kind is Untyped.FEATURE else pa.string()
    return kind


def portable(kind: Kind) -> pa.DataType:
    """Return a type that all of Beam's sinks take. Some refuse its logical types, such as times."""
    kind = settled(kind)
    if pa.types.is_list(kind):
        nested = pa.types.is_nested(kind.value_type)
        return pa.string() if nested else pa.list_(portable(kind.value_type))
    if pa.types.is_unsigned_integer(kind) and kind.bit_width < 64:
        return pa.int64()
    return kind if kind in _PORTABLE else pa.string()


def restorer(kind: pa.DataType) -> Callable[[Any], Any]:
    """Return a function that converts a JSON value to what Arrow takes for this type.

    The function raises one of `MISFITS` for a value that it cannot convert.
    """
    restore = _restorer(kind)
    absent = (None,) if kind == pa.string() else (None, "")
    return lambda value: None if value in absent else restore(value)


def as_text(value: Any) -> str:
    """Return text as it is, and any other value as JSON."""
    return value if isinstance(value, str) else _text_of(value)


class TypeFinder:
    """Finds the narrowest type that takes all the values of a column that has no type."""

    def __init__(self, kind: Untyped) -> None:
        self._kind = kind
        self._seen: set[str] = set()

    def add(self, value: Any) -> None:
        """Take one more value into account."""
        if self._kind is Untyped.CELL and isinstance(value, str):
            if NUMERAL.fullmatch(value) and len(value) < _LONGEST_NUMERAL:
                value = int(value) if value.lstrip("-").isdecimal() else float(value)
            elif not value:
                return
        if value is not None:
            self._seen.add(_sort_of(value))

    @property
    def found(self) -> pa.DataType:
        """Return the type for the values so far."""
        for sorts, kind in _NARROWEST:
            if self._seen and self._seen <= sorts:
                return kind
        return settled(self._kind)


def _inner(kind: pa.DataType) -> pa.DataType:
    return settled(restorable(kind))


def _sort_of(value: Any) -> str:
    """Name the sort of a value. A "long" is an integer that a float cannot hold."""
    if type(value) is int:
        return "int" if abs(value) <= 2**53 else "long" if abs(value) < 2**63 else "other"
    if type(value) is list and set(map(_sort_of, value)) <= {"int", "float"}:
        return "vector"
    return type(value).__name__


def _restorer(kind: pa.DataType) -> Callable[[Any], Any]:
    types = pa.types
    if types.is_list(kind):
        item = restorer(kind.value_type)
        return lambda value: list(map(item, value if isinstance(value, list) else [value]))
    if types.is_map(kind):
        item = restorer(kind.item_type)
        return lambda value: [(name, item(each)) for name, each in value.items()]
    if types.is_struct(kind):
        members = {field.name: restorer(field.type) for field in kind}
        return lambda value: {name: each(value.get(name)) for name, each in members.items()}
    if types.is_timestamp(kind):
        unit = f"M8[{kind.unit}]"
        return lambda value: np.array(value.removesuffix("Z"), unit).view(np.int64).item()
    for test, restore in (
        (types.is_boolean, _boolean),
        (types.is_integer, _integer),
        (types.is_floating, float),
        (types.is_date, date.fromisoformat),
        (types.is_time, time.fromisoformat),
        (types.is_decimal, Decimal),
    ):
        if test(kind):
            return restore
    return as_text


def _boolean(value: Any) -> bool:
    if value not in (False, True):
        raise ValueError
    return bool(value)


def _integer(value: Any) -> int:
    if isinstance(value, float) and not value.is_integer():
        raise ValueError
    return int(value)
