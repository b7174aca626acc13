"""Lines of JSON to records, for files and pipes alike. A bad line is one bad record."""

import json
import re
from typing import Any, NamedTuple

import orjson

from beam_fkc._errors import DataError
from beam_fkc._formats.read.text.decoding import GIVE_ENCODING, MAX_RECORD_BYTES, UNDECODABLE
from beam_fkc._records.json_text import MAX_VALUES, cheap_to_parse, outline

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
