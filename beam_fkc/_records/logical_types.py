"""Gives a column the values that its writer meant, where the schema's metadata says what they are.

pandas stores a month as a count and a bin as its two ends, and Hugging Face stores a class as its
number. They become the text that a CSV of the same table has. That needs neither library, so a
file reads alike wherever it is read. Metadata that cannot be understood is passed over.
"""

import contextlib
import functools
import json
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import only, plain_value, to_list
from beam_fkc._records.geometry import geometry_column

_Read = Callable[[pa.Array], pa.Array]

_NAME, _PARAMETERS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError)

#: NumPy's unit for each of pandas' frequencies, by its present name and by its former one.
_UNITS = {"Y": "Y", "A": "Y", "M": "M", "D": "D", "h": "h", "H": "h", "min": "m", "T": "m"}
_UNITS |= {"s": "s", "S": "s", "ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns"}
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_BRACKETS = {"right": "(]", "left": "[)", "both": "[]", "neither": "()"}


def readable(table: pa.Table) -> pa.Table:
    """Return a table with each such column converted. Its types depend on the schema alone."""
    for at, field in enumerate(table.schema):
        if (read := _reader(field, table.schema)) is not None:
            chunks = table.column(at).chunks or [pa.nulls(0, field.type)]
            column = pa.chunked_array([read(_stored(chunk)) for chunk in chunks])
            table = table.set_column(at, pa.field(field.name, column.type), column)
    return table


def _reader(field: pa.Field, schema: pa.Schema) -> _Read | None:
    """Return what converts a column's stored values, or None if they mean what they say."""
    for find in (_extension_reader, _geoparquet_reader, _class_reader):
        with contextlib.suppress(*_MALFORMED, pa.ArrowNotImplementedError):
            if (read := find(field, schema)) is not None:
                read(_stored(pa.nulls(0, field.type)))  # It raises if the type is another.
                return read
    return None


def _extension_reader(field: pa.Field, _: pa.Schema) -> _Read | None:
    """Read an extension type. Until its library registers it, it is in the field's metadata."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if isinstance(kind, pa.ExtensionType):
        name, text = kind.extension_name, kind.__arrow_ext_serialize__()
    elif _NAME in (field.metadata or ()):
        name, text = field.metadata[_NAME].decode(), field.metadata.get(_PARAMETERS)
    else:
        return None
    parameters = json.loads(text or "{}")
    if name == "pandas.period":
        return functools.partial(_periods, parameters["freq"])
    if name == "pandas.interval":
        return functools.partial(_intervals, _BRACKETS[parameters["closed"]])
    library, _dot, encoding = name.partition(".")
    if library == "geoarrow":
        return functools.partial(geometry_column, encoding, parameters.get("crs"))
    return None


def _geoparquet_reader(field: pa.Field, schema: pa.Schema) -> _Read | None:
    if (column := _metadata(schema, b"geo")["columns"].get(field.name)) is None:
        return None
    return functools.partial(geometry_column, column["encoding"].lower(), column.get("crs"))


def _class_reader(field: pa.Field, schema: pa.Schema) -> _Read | None:
    feature = _metadata(schema, b"huggingface")["info"]["features"][field.name]
    if feature["_type"] != "ClassLabel" or not pa.types.is_integer(field.type):
        return None
    return functools.partial(_classes, pa.array(feature["names"], pa.string()))


def _metadata(schema: pa.Schema, key: bytes) -> Any:
    return _parsed(schema.metadata[key])


@functools.lru_cache(maxsize=4)
def _parsed(text: bytes) -> Any:
    return json.loads(text)


def _stored(array: pa.Array) -> pa.Array:
    """Return an array's values without a dictionary or an extension type around them."""
    if isinstance(array, pa.DictionaryArray):
        return _stored(array.dictionary).take(array.indices)
    return array.storage if isinstance(array, pa.ExtensionArray) else array


def _classes(names: pa.Array, codes: pa.Array) -> pa.Array:
    """Name each class. A negative code means none, and one past the names stays a number."""
    codes = only(codes, pc.greater_equal(codes, 0))
    named = names.take(only(codes, pc.less(codes, len(names))))
    return pc.coalesce(named, codes.cast(pa.string()))


def _periods(frequency: str, ordinals: pa.Array) -> pa.Array:
    """Spell periods as pandas prints them. It counts each kind from the one around 1970-01-01."""
    unit, _, anchor = frequency.lstrip("0123456789").partition("-")
    coded = ordinals.cast(pa.int64()).dictionary_encode()
    counts = coded.dictionary.to_numpy()
    if unit == "Q":
        names = [f"{1970 + count // 4}Q{count % 4 + 1}" for count in counts.tolist()]
    elif unit == "W":
        ends = (7 * counts + _WEEKDAYS.index(anchor) - 4).astype("M8[D]")
        names = [f"{end - 6}/{end}" for end in ends]
    elif unit == "B":
        names = list(map(str, np.busday_offset(np.datetime64(0, "D"), counts.astype(int))))
    else:
        starts = counts.astype(f"M8[{_UNITS[unit]}]")
        starts = starts.astype("M8[m]") if _UNITS[unit] == "h" else starts
        names = [str(start).replace("T", " ") for start in starts]
    return pa.array(names, pa.string()).take(coded.indices)


def _intervals(brackets: str, ends: pa.Array) -> pa.Array:
    """Spell intervals as pandas prints them, as in `(0, 10]`."""
    left, right = (_ends(pc.struct_field(ends, side)) for side in ("left", "right"))
    return pc.binary_join_element_wise(brackets[0], left, ", ", right, brackets[1], "")


def _ends(values: pa.Array) -> pa.Array:
    coded = values.dictionary_encode()
    texts = [_end(plain_value(value)) for value in to_list(coded.dictionary)]
    return pa.array(texts, pa.string()).take(coded.indices)


def _end(value: Any) -> str:
    if not isinstance(value, timedelta):
        return str(value)
    clock = str(value % timedelta(days=1))
    return f"{value.days} days {'+' * (value.days < 0)}{'0' * (clock[1] == ':')}{clock}"
