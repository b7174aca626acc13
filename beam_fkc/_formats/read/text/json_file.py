"""JSON files: one object on each line, or one array of objects."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import pyarrow as pa

from beam_fkc._formats.dialect import Dialect
from beam_fkc._formats.read.text.decoding import Utf8Reader
from beam_fkc._formats.read.text.json_array import JsonArray
from beam_fkc._formats.read.text.json_lines import Lines, check_size, parse_each, parse_lines
from beam_fkc._formats.read.text.json_shapes import check_shape
from beam_fkc._records.source_info import FAULT, JSON_COLUMN, find_column

#: The names of the fields are taken from this much of the file.
_SAMPLE_BYTES = 1 << 20
_START_BYTES = 256
#: Parsed lines take many times their size, so no more than this is held at once.
_PARSED_BYTES = 4 << 20
_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}


class JsonFile:
    """`schema` gives names only. A table's column is typed where all its values are of one type,
    and JSON text otherwise, so that no value is converted to match the other rows."""

    typed = True

    def __init__(self, stream: BinaryIO, dialect: Dialect | None = None) -> None:
        self._text = Utf8Reader(stream, dialect.encoding if dialect else None)
        self._pending = self._text.read(_START_BYTES)
        self.notes = self._text.notes
        self._array: JsonArray | None = None
        if (start := self._pending.lstrip()).startswith(b"["):
            self._array = JsonArray(self._text, start[1:])
            self._sample = parse_each(self._array.read(_SAMPLE_BYTES))
            check_shape(self._sample, True)
        else:
            sample = self._read_lines(_SAMPLE_BYTES)
            self._sample = parse_lines(sample)
            check_shape(self._sample, sample.endswith(b"\n"))
        found: dict[str, bool] = {}
        for record in self._sample.records:
            if type(record) is dict:
                _list_fields(record, "", found)
        self.schema = pa.schema(
            pa.field(name, pa.list_(pa.float64()) if array else pa.string(), metadata=JSON_COLUMN)
            for name, array in found.items()
        )

    def count_rows(self) -> None:
        """Unknown without reading the file."""

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        known = self.schema.names
        paths = {name: find_column(name, known) or name for name in names}
        yield _table(self._sample, paths)
        size = min(chunk_bytes, _PARSED_BYTES)
        if self._array:
            while elements := self._array.read(size):
                yield _table(parse_each(elements), paths)
        else:
            while data := self._read_lines(size):
                yield _table(parse_lines(data), paths)

    def _read_lines(self, size: int) -> bytes:
        data = self._pending
        while more := self._text.read(max(size, len(data))):
            data += more
            end = data.rfind(b"\n") + 1 or data.rfind(b"}\r{") + 1
            if end and len(data) >= size:
                self._pending = data[end:]
                return data[:end]
            check_size(data)
        self._pending = b""
        return data


def _list_fields(record: dict[str, Any], prefix: str, found: dict[str, bool]) -> None:
    """Notes each field by its dotted name, and whether it has been seen to hold an array."""
    for key, value in record.items():
        name = prefix + (key if key.isascii() else key.encode(errors="replace").decode())
        found[name] = type(value) is list or found.get(name, False)
        if type(value) is dict:
            _list_fields(value, f"{name}.", found)


def _table(lines: Lines, paths: dict[str, str]) -> pa.Table:
    records = [record if type(record) is dict else {} for record in lines.records]
    fields, columns = [], []
    for name, path in paths.items():
        if "." in path:
            values = [_value_at(record, path) for record in records]
        else:
            values = [record.get(path) for record in records]
        field, column = json_column(name, values)
        fields.append(field)
        columns.append(column)
    table = pa.table(columns, schema=pa.schema(fields))
    if not lines.unreadable:
        return table
    faults: list[str | None] = [None] * len(records)
    for index, cause in lines.unreadable.items():
        faults[index] = f"{cause}: {str(lines.records[index])[:500]!r}"
    return table.append_column(FAULT, pa.array(faults, pa.string()))


def json_column(name: str, values: list[Any]) -> tuple[pa.Field, pa.Array]:
    """Typed if all the values are of one type, and JSON text otherwise."""
    if (typed := _typed(values)) is not None:
        return pa.field(name, typed.type), typed
    return pa.field(name, pa.string(), True, JSON_COLUMN), _as_json(values)


def _value_at(record: dict[str, Any], path: str) -> Any:
    """A key may itself hold dots.

    Of several routes to `path`, the one with the shortest first key and a value that is not null
    wins. `records._nesting.look_up` takes the longest first key instead, null or not.
    """
    if path in record:
        return record[path]
    dot = -1
    while (dot := path.find(".", dot + 1)) >= 0:
        inner = record.get(path[:dot])
        if type(inner) is dict and (value := _value_at(inner, path[dot + 1 :])) is not None:
            return value
    return None


def _typed(values: list[Any]) -> pa.Array | None:
    kinds = set(map(type, values)) - {type(None)} or {str}
    arrays = kinds == {list}
    if arrays:
        kinds = set().union(*(map(type, value) for value in values if value))
    if len(kinds) != 1 or (kind := _TYPES.get(kinds.pop())) is None:
        return None
    try:
        return pa.array(values, pa.list_(kind) if arrays else kind)
    except MemoryError:  # Arrow's is an ArrowException too
        raise
    except (OverflowError, UnicodeError, pa.ArrowException):
        return None


def _as_json(values: list[Any]) -> pa.Array:
    return pa.array([None if v is None else json.dumps(v) for v in values], pa.string())
