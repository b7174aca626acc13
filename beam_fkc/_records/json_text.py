"""Writes values of any type as JSON, and sizes up JSON text before it is parsed."""

import contextlib
import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, time
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import Column, only, plain_value, to_list

_MAX_DEPTH = 50
#: 4,300 digits, past which Python neither writes nor reads a decimal integer.
_MAX_INTEGER_BITS = 14_284
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_TEXT = pa.large_string()
_encode = json.JSONEncoder(separators=(",", ":")).encode

#: Parsed, a value takes some hundred bytes, however short its text.
MAX_VALUES = 500_000
#: An array with a longer text than this is too long to be a vector, an id or a kept value.
_HUGE_ARRAY_BYTES = _PIECE_BYTES = 1 << 20
_QUOTE, _OPEN, _CLOSE = b'"[]'
_IS_MARK, _STEPS = np.zeros(256, bool), np.zeros(256, np.int8)


def jsonable(value: Any, depth: int = 0) -> Any:
    """Return a value in the types of strict JSON. It never fails, and NaN becomes null."""
    if type(value) not in (str, int, float):
        value = _to_the_nanosecond(value) or plain_value(value)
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


def to_json(value: Any) -> str:
    """Return any value as compact JSON text."""
    return _encode(jsonable(value))


def json_records(columns: Mapping[str, Column], floats_as_arrow: bool = False) -> pa.Array:
    """Return one JSON object, as text, for each row of one or more columns.

    `floats_as_arrow` lets Arrow spell floats. That is faster, and as exact, but does not always
    give the text that Python would.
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
    """Return the texts of `json_records`, in less time if the rows are few."""
    members = []
    for name, values in columns.items():
        label = _encode(name)
        members.append([f"{label}:{to_json(value)}" for value in values])
    return [f"{{{','.join(row)}}}" for row in zip(*members, strict=True)]


def as_mapping(record: Any) -> Mapping[Any, Any] | None:
    """Return the fields of a dict, `beam.Row` or named tuple, or None for anything else."""
    if isinstance(record, dict | Mapping):
        return record
    return record._asdict() if hasattr(record, "_asdict") else None


class JsonOutline(NamedTuple):
    """Describes what a JSON text holds, without parsing it."""

    depth: int  #: the most levels of objects and arrays
    values: int  #: about as many as there are
    huge_arrays: list[tuple[int, int]]  #: where each of the outermost starts and stops


def outline(text: bytes) -> JsonOutline:
    """Scan the text a piece at a time, in little more memory than a copy of it."""
    plain = text.replace(b"\\\\", b"__").replace(b'\\"', b"__")  # Each quote now bounds a string.
    quoted, level, deepest, array_level, values = False, 0, 0, 0, 0
    opened = np.empty(0, np.int64)
    huge: list[tuple[int, int]] = []
    for start in range(0, len(plain), _PIECE_BYTES):
        piece = np.frombuffer(plain, np.uint8, min(_PIECE_BYTES, len(plain) - start), start)
        marks = piece[places := np.flatnonzero(_IS_MARK[piece])]
        inside = np.logical_xor.accumulate(marks == _QUOTE) ^ quoted
        quoted = bool(inside[-1]) if len(inside) else quoted
        if not (bare := ~inside & (marks != _QUOTE)).any():
            continue
        marks, places = marks[bare], places[bare] + start
        levels = level + (steps := _STEPS[marks]).cumsum()
        level, deepest = int(levels[-1]), max(deepest, int(levels.max()))
        values += int((steps >= 0).sum())
        arrays = array_level + np.where((marks == _OPEN) | (marks == _CLOSE), steps, 0).cumsum()
        array_level = int(arrays[-1])
        opened = np.concatenate([opened, places[(marks == _OPEN) & (arrays == 1)]])
        stops = places[(marks == _CLOSE) & (arrays == 0)] + 1
        starts, opened = opened[: len(stops)], opened[len(stops) :]
        long = stops - starts > _HUGE_ARRAY_BYTES
        huge += zip(starts[long].tolist(), stops[long].tolist(), strict=True)
    return JsonOutline(deepest, values, huge)


def cheap_to_parse(text: bytes) -> bytes:
    """Return a JSON text that has at most `MAX_VALUES` values, or else raise ValueError.

    If it had more, each huge array becomes a string of its own text. No job can use such an array,
    so its record still counts, and a dead letter still has all of it.
    """
    if len(text) <= MAX_VALUES or (found := outline(text)).values <= MAX_VALUES:
        return text
    parts, done = [], 0
    for start, stop in found.huge_arrays:
        parts += [text[done:start], _encode(text[start:stop].decode()).encode()]
        done = stop
    if outline(b"0".join([*parts[::2], text[done:]])).values > MAX_VALUES:
        raise ValueError(f"the line has over {MAX_VALUES:,} values")
    return b"".join([*parts, text[done:]])


_IS_MARK[list(b'"[]{},')], _STEPS[list(b"[{")], _STEPS[list(b"]}")] = True, 1, -1


def _as_text(data: bytes | bytearray) -> str:
    """Decode bytes that are text. Any others are spelled as in Avro's JSON."""
    with contextlib.suppress(UnicodeDecodeError):
        if not _CONTROL.search(text := data.decode()):
            return text
    return data.decode("latin-1")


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


def _to_the_nanosecond(value: Any) -> str | None:
    """Spell one of NumPy's times or durations, if it is finer than Python's types can hold."""
    if not isinstance(value, np.datetime64 | np.timedelta64) or np.isnat(value):
        return None
    if not (value.dtype.name.endswith("[ns]") and (nanos := int(value.astype(np.int64)) % 1000)):
        return None
    if isinstance(value, np.datetime64):
        return f"{value}Z"
    length = plain_value(value)
    return f"{length}{'' if length.microseconds else '.000000'}{nanos:03}"


def _iso(value: date | time) -> str:
    if not isinstance(value, datetime):
        return value.isoformat()
    try:
        moment = value.astimezone(UTC).replace(tzinfo=None) if value.tzinfo else value
    except OverflowError:
        return value.isoformat()
    return moment.isoformat() + "Z"
