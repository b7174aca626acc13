"""Refuses JSON that does not give a record at a time, by the name of its shape."""

from typing import Any

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.read.text.json_lines import Lines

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
