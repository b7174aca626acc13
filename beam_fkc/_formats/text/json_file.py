"""Reads JSON records: a file with one object on each line or one array of objects, or any lines.

`JsonFile` reads a file. `parse_lines` and `parse_each` serve it, and also pipes and messages, so
that a record is read alike however it comes. A bad line is one unreadable record. A file that does
not give a record at a time, such as most of what pandas writes, is refused by its shape's name.
A file of GeoJSON gives a record for each feature.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.record_file import FileSplit, RecordFile, WholeFile
from beam_fkc._formats.text import geojson
from beam_fkc._formats.text.dialect import MAX_RECORD_BYTES, Utf8Reader
from beam_fkc._records.column_names import FAULT, find_column
from beam_fkc._records.json_text import MAX_VALUES, cheap_to_parse, outline
from beam_fkc._records.origins import JSON_COLUMN
from beam_fkc._records.paths import record_column

#: The most levels of objects and arrays, counting the record itself.
_MAX_JSON_DEPTH = 50
#: The names of the fields are taken from this much of the file.
_SAMPLE_BYTES = 1 << 20
#: A FeatureCollection is known by this much of its start.
_START_BYTES = 1 << 16
#: Parsed lines take many times their size, so no more than this is held at once.
_PARSED_BYTES = 4 << 20
_PIECE_BYTES = 1 << 20
#: So many lines are parsed in one call, and again one by one if any of them needs that.
_LINES_AT_ONCE = 256

_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
#: In a JSON text sequence, as GDAL writes GeoJSON, this stands before each line.
_RECORD_SEPARATOR = b"\x1e"
_LINE_END = re.compile(rb"\n|(?<=\})\r(?=\{)")  # elsewhere, JSON takes \r for a space
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ALL_BUT_OPENINGS = bytes(set(range(256)) - set(b"[{\n"))
#: How each byte changes the depth of nesting.
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1

_SHAPES = "JSON must be an array of objects, or have one object on each line"
_RECORDS = "write it with to_json(orient='records')"


class JsonFile(RecordFile):
    """Reads a JSON file. Its `schema` gives only names, and each table has types of its own."""

    loose_names = True

    def __init__(self, text: Utf8Reader) -> None:
        self._text, self._pending = text, text.read(_START_BYTES) + text.read(_START_BYTES)
        self._array: _JsonArray | None = None
        self._is_sequence = self._pending.startswith(_RECORD_SEPARATOR)
        if (start := self._pending.lstrip()).startswith(b"["):
            self._array = _JsonArray(text, start[1:], _check_array_end)
        elif (first := geojson.collection_start(start)) is not None:
            self._array = _JsonArray(text, start[first:], geojson.check_collection_end)
        if self._array:
            self._sample = parse_each(self._array.read(_SAMPLE_BYTES))
            _check_shape(self._sample, True)
        else:
            sample = self._read_lines(_SAMPLE_BYTES)
            self._sample = self._parse_lines(sample)
            _check_shape(self._sample, sample.endswith(b"\n"))
        self._has_features = any(map(geojson.is_feature, self._sample.records[:_LINES_AT_ONCE]))
        found: dict[str, bool] = {}
        for record in self._flat(self._sample).records:
            if type(record) is dict:
                _list_fields(record, "", found)
        if self._has_features:  # Its bare coordinates would pass for latitude and longitude.
            found = {n: a for n, a in found.items() if not n.startswith(f"{geojson.GEOMETRY}.")}
        self.schema = pa.schema(
            pa.field(name, pa.list_(pa.float64()) if array else pa.string(), metadata=JSON_COLUMN)
            for name, array in found.items()
        )

    def tables(
        self,
        names: Sequence[str],
        chunk_bytes: int,
        numeric: Sequence[str] = (),
        split: FileSplit | None = None,
    ) -> Iterator[pa.Table]:
        """Read these fields of every record. A line that is no JSON object is an unreadable row."""
        known = self.schema.names
        paths = {name: find_column(name, known) or name for name in names}
        for lines in self._parsed(min(chunk_bytes, _PARSED_BYTES)):
            yield _table(lines, paths)

    def whole(self, may_be_feature: Callable[[str], bool]) -> WholeFile:
        """Read every record, with the fields that any of them has."""
        every = Lines([], {})
        for lines in self._parsed(_PARSED_BYTES):
            start = len(every.records)
            every.unreadable.update({start + at: why for at, why in lines.unreadable.items()})
            every.records.extend(lines.records)
        names = {name: name for each in every.records if type(each) is dict for name in each}
        table = _table(every, names)
        return WholeFile(table, table, table)

    def _parsed(self, size: int) -> Iterator[Lines]:
        yield self._flat(self._sample)
        if self._array:
            while elements := self._array.read(size):
                yield self._flat(parse_each(elements))
        else:
            while data := self._read_lines(size):
                yield self._flat(self._parse_lines(data))

    def _parse_lines(self, data: bytes) -> Lines:
        return parse_lines(data.replace(_RECORD_SEPARATOR, b"") if self._is_sequence else data)

    def _flat(self, lines: Lines) -> Lines:
        if not self._has_features:
            return lines
        return lines._replace(records=list(map(geojson.flattened, lines.records)))

    def _read_lines(self, size: int) -> bytes:
        data = self._pending
        while more := self._text.read(max(size, len(data))):
            data += more
            end = data.rfind(b"\n") + 1 or data.rfind(b"}\r{") + 1
            if end and len(data) >= size:
                self._pending = data[end:]
                return data[:end]
            _check_size(data)
        self._pending = b""
        return data


class Lines(NamedTuple):
    """Holds parsed lines, one record for each."""

    records: list[Any]  #: for a line that is not a JSON object, its text
    unreadable: dict[int, str]  #: why each such line is unreadable, by its index in `records`


def parse_lines(data: bytes) -> Lines:
    """Parse whole lines of JSON. Empty lines are left out."""
    split = _LINE_END.split(data) if b"\r" in data else data.split(b"\n")
    return parse_each([line for line in split if line.removeprefix(_BYTE_ORDER_MARK).strip()], data)


def parse_each(lines: list[bytes], joined: bytes | None = None) -> Lines:
    """Parse each text as one record. `joined` holds them all, if the caller has that at hand."""
    parsed, data = Lines([], {}), b"\n".join(lines) if joined is None else joined
    # Long numbers are rare, so lines are searched for them only if all the data has one.
    long_numbers = _has_long_number(data)
    for start in range(0, len(lines), _LINES_AT_ONCE):
        some = lines[start : start + _LINES_AT_ONCE]
        if not long_numbers and (records := _plain_objects(some)) is not None:
            parsed.records.extend(records)
            continue
        for line in some:
            _add_line(parsed, line.removeprefix(_BYTE_ORDER_MARK), long_numbers)
    return parsed


def json_column(name: str, values: list[Any]) -> tuple[pa.Field, pa.Array]:
    """Return values as a column: typed if they are all of one type, and JSON text otherwise.

    So no value is ever converted to match those of other rows.
    """
    if (typed := _typed(values)) is not None:
        return pa.field(name, typed.type), typed
    return pa.field(name, pa.string(), True, JSON_COLUMN), _as_json(values)


# From lines to records, and from records to tables.


def _plain_objects(lines: list[bytes]) -> list[Any] | None:
    """Return the lines' records, or None unless each is an object that is short and shallow."""
    if max(map(len, lines)) > MAX_VALUES:
        return None
    openings = b"\n".join(lines).translate(None, _ALL_BUT_OPENINGS).split(b"\n")
    if len(openings) > len(lines) or max(map(len, openings)) > _MAX_JSON_DEPTH:
        return None
    try:
        records = list(map(orjson.loads, lines))
    except orjson.JSONDecodeError:
        return None
    return records if set(map(type, records)) == {dict} else None


def _add_line(parsed: Lines, line: bytes, long_numbers: bool) -> None:
    try:
        record = _parse(line, long_numbers)
        if type(record) is not dict:
            parsed.unreadable[len(parsed.records)] = "the line is JSON, but not an object"
    except ValueError as error:
        record = line.decode(errors="backslashreplace")
        parsed.unreadable[len(parsed.records)] = str(error)
    parsed.records.append(record)


def _parse(line: bytes, long_numbers: bool) -> Any:
    """Parse one line, or raise ValueError with the reason for its reject."""
    brackets = line.count(b"[") + line.count(b"{")
    if brackets > _MAX_JSON_DEPTH and outline(line).depth > _MAX_JSON_DEPTH:
        raise ValueError(f"the line is nested more than {_MAX_JSON_DEPTH} levels deep")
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
    return json.loads(line) if long_numbers and _has_long_number(line) else record


def _has_long_number(data: bytes) -> bool:
    zeros = data.translate(_DIGITS_AS_ZERO)
    return b"0" * 20 in zeros or b"-" + b"0" * 19 in zeros


def _check_size(unfinished: bytes | bytearray) -> None:
    if len(unfinished) > MAX_RECORD_BYTES:
        limit = MAX_RECORD_BYTES >> 20
        raise DataError(f"a line is over {limit} MB: JSON Lines has one object on each line")


def _list_fields(record: dict[str, Any], prefix: str, found: dict[str, bool]) -> None:
    """Note each field by its dotted name, and whether it has been seen to hold an array."""
    for key, value in record.items():
        name = prefix + (key if key.isascii() else key.encode(errors="replace").decode())
        found[name] = type(value) is list or found.get(name, False)
        if type(value) is dict:
            _list_fields(value, f"{name}.", found)


def _table(lines: Lines, paths: dict[str, str]) -> pa.Table:
    records = [record if type(record) is dict else {} for record in lines.records]
    fields, columns = [], []
    for name, path in paths.items():
        field, column = json_column(name, record_column(records, path))
        fields.append(field)
        columns.append(column)
    table = pa.table(columns, schema=pa.schema(fields))
    if not lines.unreadable:
        return table
    faults: list[str | None] = [None] * len(records)
    for index, cause in lines.unreadable.items():
        faults[index] = f"{cause}: {str(lines.records[index])[:500]!r}"
    return table.append_column(FAULT, pa.array(faults, pa.string()))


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


class _JsonArray:
    """Finds the elements of one JSON array a piece at a time, so that it need not fit in memory.

    `start` is what has been read of `text` after the opening bracket. `check_end` is given what
    follows the last element.
    """

    def __init__(self, text: Utf8Reader, start: bytes, check_end: Callable[[bytes], None]) -> None:
        self._text, self._unscanned, self._check_end = text, start, check_end
        self._element = bytearray()  # the one that the last piece ended in
        self._depth = 0
        self._quoted = self._escaped = self._closed = False

    def read(self, size: int) -> list[bytes]:
        """Return the texts of about `size` bytes of elements, or none at the array's end."""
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
        """Return the elements that end in this piece, and keep the start of the next one."""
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
        """Blank out escapes, so that each quote that is left opens or closes a string."""
        if self._escaped:
            piece = b"_" + piece[1:]
        if b"\\" in piece:
            piece = piece.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        self._escaped = piece.endswith(b"\\")
        return piece

    def _close(self, tail: bytes) -> None:
        self._closed = True
        while len(tail := tail.rstrip()) < _PIECE_BYTES and (more := self._text.read(_PIECE_BYTES)):
            tail += more
        self._check_end(tail)


def _check_array_end(tail: bytes) -> None:
    if rest := tail.removeprefix(b"]").strip():
        raise DataError(
            f"the JSON array is followed by {rest[:40].decode(errors='replace')!r}: "
            "a file must be one array of objects, or have one object on each line"
        )


def _check_shape(sample: Lines, ends_in_break: bool) -> None:
    """Refuse a file whose first lines, or the first elements of whose array, are not records."""
    if not sample.records:
        raise DataError("the file is empty")
    first = sample.records[0]
    if isinstance(first, str) and first.strip() == "{":
        raise UsageError(
            f"this JSON is spread over lines, but {_SHAPES}: convert it with jq -c, "
            f"or if it is from pandas, {_RECORDS}"
        )
    if any(
        type(each) is dict and each.get("type") == "FeatureCollection" for each in sample.records
    ):
        raise UsageError("a FeatureCollection must be all of its file: remove what is around it")
    if all(type(record) is list for record in sample.records):
        raise _refusal("rows with no names, as pandas' orient='values' writes")
    if len(sample.unreadable) == len(sample.records):
        raise DataError(f"{_SHAPES}, and this file begins with none: {sample.unreadable[0]}")
    if len(sample.records) == 1 and (shape := _whole_table(first, ends_in_break)):
        raise _refusal(f"a whole table in one object, as {shape} writes")


def _refusal(what: str) -> UsageError:
    return UsageError(f"this is {what}, but {_SHAPES}: {_RECORDS}")


def _whole_table(record: dict[str, Any], ends_in_break: bool) -> str | None:
    """Name what wrote a whole table as this one object, or return None if it may be a record.

    A lone record may be a short part of JSON Lines. That ends in a line break, and what pandas
    writes does not.
    """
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
