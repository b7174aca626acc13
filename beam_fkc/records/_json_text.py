"""Values of any type as JSON, for kept columns and rejected records."""

import contextlib
import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, time
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc.records._columns import Column, only, plain_value, to_list

_MAX_DEPTH = 50
#: 4,300 digits, past which Python neither writes nor reads a decimal integer.
_MAX_INTEGER_BITS = 14_284
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_TEXT = pa.large_string()
_encode = json.JSONEncoder(separators=(",", ":")).encode


def as_mapping(record: Any) -> Mapping[Any, Any] | None:
    """The fields of a dict, `beam.Row` or named tuple; None for anything else."""
    if isinstance(record, dict | Mapping):
        return record
    return record._asdict() if hasattr(record, "_asdict") else None


def jsonable(value: Any, depth: int = 0) -> Any:
    """Strict JSON has no NaN, so that becomes null."""
    if type(value) not in (str, int, float):
        value = plain_value(value)
    if value is None:
        return None
    if isinstance(value, int):
        return value if value.bit_length() <= _MAX_INTEGER_BITS else hex(value)
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="backslashreplace").decode()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, date | time):
        return _iso(value)
    if isinstance(value, bytes | bytearray):
        return _as_text(value)
    if depth >= _MAX_DEPTH:
        return "..."
    if (fields := as_mapping(value)) is not None:
        return {str(jsonable(k)): jsonable(item, depth + 1) for k, item in fields.items()}
    if isinstance(value, np.ndarray):
        return jsonable(value.tolist(), depth)
    if isinstance(value, list | tuple | set | frozenset):
        items = [jsonable(item, depth + 1) for item in value]
        return items if isinstance(value, list | tuple) else sorted(items, key=_encode)
    try:
        return jsonable(str(value))
    except Exception:  # A user's class may raise anything.
        return f"<{type(value).__name__}>"


def _as_text(data: bytes | bytearray) -> str:
    """Text that was stored as bytes is that text. Other bytes are spelled as in Avro's JSON."""
    with contextlib.suppress(UnicodeDecodeError):
        if not _CONTROL.search(text := data.decode()):
            return text
    return data.decode("latin-1")


def to_json(value: Any) -> str:
    return _encode(jsonable(value))


def json_records(columns: Mapping[str, Column], floats_as_arrow: bool = False) -> pa.Array:
    """One JSON object for each row of one or more columns.

    Arrow spells floats faster than Python, and as exactly, but not always with the same text.
    """
    pieces: list[str | pa.Array] = []
    for name, column in columns.items():
        if floats_as_arrow and not isinstance(column, list) and column.type == pa.float64():
            text = only(column, pc.is_finite(column)).cast(_TEXT).fill_null("null")
        else:
            text = _json_column(column)
        pieces += [f"{',' if pieces else '{'}{_encode(name)}:", text]
    return _join(*pieces, "}")


def json_rows(columns: Mapping[str, list[Any]]) -> list[str]:
    """The same texts, in less time for a few rows."""
    members = []
    for name, values in columns.items():
        label = _encode(name)
        members.append([f"{label}:{to_json(value)}" for value in values])
    return [f"{{{','.join(row)}}}" for row in zip(*members, strict=True)]


def _json_column(column: Column) -> pa.Array:
    if isinstance(column, list):
        return pa.array(map(to_json, column), _TEXT)
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return column.cast(_TEXT).fill_null("null")
    if kind in (pa.string(), _TEXT):
        if not pc.match_substring_regex(column, r'[^ -~]|["\\]').true_count:
            return _join('"', column.cast(_TEXT), '"').fill_null("null")
    elif not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
        return _json_column(to_list(column))
    coded = column.dictionary_encode(null_encoding="encode")
    return _json_column(to_list(coded.dictionary)).take(coded.indices)


def _join(*pieces: str | pa.Array) -> pa.Array:
    parts = [pa.scalar(p, _TEXT) if isinstance(p, str) else p for p in (*pieces, "")]
    return pc.binary_join_element_wise(*parts)


def _iso(value: date | time) -> str:
    if not isinstance(value, datetime):
        return value.isoformat()
    try:
        moment = value.astimezone(UTC).replace(tzinfo=None) if value.tzinfo else value
    except OverflowError:
        return value.isoformat()
    return moment.isoformat() + "Z"
