"""Lines of JSON to records, for files and pipes alike. A bad line is one bad record."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import orjson
import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.text.dialect import (
    GIVE_ENCODING,
    MAX_RECORD_BYTES,
    UNDECODABLE,
    Dialect,
    Utf8Reader,
)
from beam_fkc._records.column_names import FAULT, find_column
from beam_fkc._records.json_text import MAX_VALUES, cheap_to_parse, outline
from beam_fkc._records.origins import JSON_COLUMN

#: The most levels of objects and arrays, counting the record itself.
MAX_JSON_DEPTH = 50

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_UNDECODABLE = UNDECODABLE.encode()
_LINE_END = re.compile(rb"\n|(?<=\})\r(?=\{)")  # elsewhere, JSON takes \r for a space
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ALL_BUT_OPENINGS = bytes(set(range(256)) - set(b"[{\n"))
#: So many lines are parsed in one call, and again one by one if any of them needs that.
_LINES_AT_ONCE = 256


class Lines(NamedTuple):
    records: list[Any]  #: for a line that is not a JSON object, its text
    unreadable: dict[int, str]  #: by index in `records`


def parse_lines(data: bytes) -> Lines:
    """Empty lines are left out."""
    split = _LINE_END.split(data) if b"\r" in data else data.split(b"\n")
    return parse_each([line for line in split if line.removeprefix(_BYTE_ORDER_MARK).strip()], data)


def parse_each(lines: list[bytes], joined: bytes | None = None) -> Lines:
    """One record for each. `joined` holds them all, if the caller has that at hand."""
    parsed, data = Lines([], {}), b"\n".join(lines) if joined is None else joined
    # Two rare cases are searched for once in all the data, and only if found in each line.
    needs_care = _has_long_number(data) or _UNDECODABLE in data
    for start in range(0, len(lines), _LINES_AT_ONCE):
        some = lines[start : start + _LINES_AT_ONCE]
        if not needs_care and (records := _plain_objects(some)) is not None:
            parsed.records.extend(records)
            continue
        for line in some:
            _add_line(parsed, line.removeprefix(_BYTE_ORDER_MARK), needs_care)
    return parsed


def _plain_objects(lines: list[bytes]) -> list[Any] | None:
    """Return the lines' records, or None unless each is an object that is short and shallow."""
    if max(map(len, lines)) > MAX_VALUES:
        return None
    openings = b"\n".join(lines).translate(None, _ALL_BUT_OPENINGS).split(b"\n")
    if len(openings) > len(lines) or max(map(len, openings)) > MAX_JSON_DEPTH:
        return None
    try:
        records = list(map(orjson.loads, lines))
    except orjson.JSONDecodeError:
        return None
    return records if set(map(type, records)) == {dict} else None


def _add_line(parsed: Lines, line: bytes, needs_care: bool) -> None:
    try:
        record = _parse(line, needs_care)
        if type(record) is not dict:
            parsed.unreadable[len(parsed.records)] = "the line is JSON, but not an object"
    except ValueError as error:
        record = line.decode(errors="backslashreplace")
        parsed.unreadable[len(parsed.records)] = str(error)
    parsed.records.append(record)


def check_size(unfinished: bytes | bytearray) -> None:
    if len(unfinished) > MAX_RECORD_BYTES:
        limit = MAX_RECORD_BYTES >> 20
        raise DataError(f"a line is over {limit} MB: JSON Lines has one object on each line")


def _parse(line: bytes, needs_care: bool) -> Any:
    brackets = line.count(b"[") + line.count(b"{")
    if brackets > MAX_JSON_DEPTH and outline(line).depth > MAX_JSON_DEPTH:
        raise ValueError(f"the line is nested more than {MAX_JSON_DEPTH} levels deep")
    if needs_care and _UNDECODABLE in line:
        raise ValueError(f"the line is not text in the file's encoding: {GIVE_ENCODING}")
    if len(line) > MAX_VALUES:
        line = cheap_to_parse(line)
    try:
        record = orjson.loads(line)
    except orjson.JSONDecodeError as error:
        try:  # Python writes NaN, which must reject only a record that needs the value
            return json.loads(line.decode())
        except ValueError:
            raise ValueError(f"the line is not JSON: {error.msg} at column {error.colno}") from None
    # orjson rounds integers beyond 64 bits, which could make two ids equal.
    return json.loads(line) if needs_care and _has_long_number(line) else record


def _has_long_number(data: bytes) -> bool:
    zeros = data.translate(_DIGITS_AS_ZERO)
    return b"0" * 20 in zeros or b"-" + b"0" * 19 in zeros


# TODO-JOINED The elements of one JSON array, found a piece at a time, so that it need not fit in memory.

_PIECE_BYTES = 1 << 20
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


class JsonArray:
    """`start` is what has been read of `text` after the opening bracket."""

    def __init__(self, text: Utf8Reader, start: bytes) -> None:
        self._text, self._unscanned = text, start
        self._element = bytearray()  # the one that the last piece ended in
        self._depth = 0
        self._quoted = self._escaped = self._closed = False

    def read(self, size: int) -> list[bytes]:
        """The texts of about `size` bytes of elements; none only at the end."""
        elements: list[bytes] = []
        while not self._closed and (size > 0 or not elements):
            piece, self._unscanned = self._unscanned or self._text.read(_PIECE_BYTES), b""
            if not piece:
                raise DataError("the file is cut short or damaged: its JSON array is never closed")
            elements += filter(bytes.strip, self._split(piece))
            size -= len(piece)
            if len(self._element) > MAX_RECORD_BYTES:
                raise DataError(
                    f"an element of the JSON array is over {MAX_RECORD_BYTES >> 20} MB: "
                    "is a quote or a bracket not closed?"
                )
        return elements

    def _split(self, piece: bytes) -> list[bytes]:
        codes = np.frombuffer(self._without_escapes(piece), np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ self._quoted
        depth = np.cumsum(_STEPS[codes] * ~quoted, dtype=np.int32) + self._depth
        self._quoted, self._depth = bool(quoted[-1]), int(depth[-1])
        ends = np.flatnonzero((codes == ord(",")) & (depth == 0) & ~quoted).tolist()
        if (outside := depth < 0).any():
            last = int(outside.argmax())
            ends = [*(end for end in ends if end < last), last]
            self._close(piece[last:])
        elements = [piece[a + 1 : b] for a, b in zip([-1, *ends], [*ends, None], strict=True)]
        self._element += elements[0]
        if ends:
            elements[0], self._element = bytes(self._element), bytearray(elements[-1])
        return elements[:-1]

    def _without_escapes(self, piece: bytes) -> bytes:
        """As long as `piece`, and each quote in it opens or closes a string."""
        if self._escaped:
            piece = b"_" + piece[1:]
        if b"\\" in piece:
            piece = piece.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        self._escaped = piece.endswith(b"\\")
        return piece

    def _close(self, tail: bytes) -> None:
        self._closed = True
        rest = tail.removeprefix(b"]")
        while not rest.strip():
            if not (rest := self._text.read(_PIECE_BYTES)):
                return
        raise DataError(
            f"the JSON array is followed by {rest.strip()[:40].decode(errors='replace')!r}: "
            "a file must be one array of objects, or have one object on each line"
        )


# TODO-JOINED Refuses JSON that does not give a record at a time, by the name of its shape.

_SHAPES = "JSON must be an array of objects, or have one object on each line"
_RECORDS = "write it with to_json(orient='records')"


def check_shape(sample: Lines, ends_in_break: bool) -> None:
    """`sample` is the first lines of a file, or the first elements of its array."""
    if not sample.records:
        raise DataError("the file is empty")
    first = sample.records[0]
    if isinstance(first, str) and first.strip() == "{":
        raise UsageError(
            f"this JSON is spread over lines, but {_SHAPES}: convert it with jq -c, "
            f"or if it is from pandas, {_RECORDS}"
        )
    if all(type(record) is list for record in sample.records):
        raise _refusal("rows with no names, as pandas' orient='values' writes")
    if len(sample.unreadable) == len(sample.records):
        raise DataError(f"{_SHAPES}, and this file begins with none: {sample.unreadable[0]}")
    if len(sample.records) == 1 and (shape := _whole_table(first, ends_in_break)):
        raise _refusal(f"a whole table in one object, as {shape} writes")


def _refusal(what: str) -> UsageError:
    return UsageError(f"this is {what}, but {_SHAPES}: {_RECORDS}")


def _whole_table(record: dict[str, Any], ends_in_break: bool) -> str | None:
    """A lone record may be a short part of JSON Lines. That ends in a line break; pandas' not."""
    if type(record.get("data")) is list:
        if record.keys() - {"index"} == {"columns", "data"}:
            return "pandas' orient='split'"
        if record.keys() == {"schema", "data"}:
            return "pandas' orient='table'"
    values = list(record.values())
    kinds = set(map(type, values))
    if kinds == {list} and len(values) > 1 and len(values[0]) > 1:
        return "a dict of columns or R's toJSON" if len(set(map(len, values))) == 1 else None
    if kinds != {dict} or any(value.keys() != values[0].keys() for value in values):
        return None
    if all(map(str.isdecimal, record)) and not all(map(str.isdecimal, values[0])):
        return "pandas' orient='index'"
    if all(map(str.isdecimal, values[0])):
        return "pandas' default orient='columns'"
    is_table = len(values) > 1 and not ends_in_break
    return "pandas' orient='columns' or 'index'" if is_table else None


# TODO-JOINED JSON files: one object on each line, or one array of objects.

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
