"""Numbers as spreadsheets write them (1.234,5 and 1,234.5), normalised to 1234.5."""

import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import only

_GROUPING_SPACE = "[ '\u00a0\u2009\u202f\u2019]"
_WORDS = {".": "point", ",": "comma"}


def _number(mark: str) -> str:
    other = "," if mark == "." else r"\."
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{other}[0-9]{{3}})+|(?:{_GROUPING_SPACE}[0-9]{{3}})+)"
    return rf"^[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


_NUMBER = {mark: _number(mark) for mark in ".,"}


def required_marks(values: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some value requires, with such a value as an example."""
    examples: dict[str, str] = {}
    point, comma = (re.compile(pattern) for pattern in _NUMBER.values())
    for value in values:
        plain = value.replace("\u2212", "-")
        if (pointed := bool(point.match(plain))) != bool(comma.match(plain)):
            examples.setdefault("." if pointed else ",", value)
    return examples


def normalise(
    name: str, text: pa.Array, given: str | None, sampled: str | None
) -> tuple[pa.Array, pa.Array]:
    """The values with decimal points, and a fault for those that cannot be read safely.

    `given` is the user's decimal mark, and `sampled` the one that the file's first rows show. Only
    with `given` can 1,234 or 1.234 be more than a thousand.
    """
    signed = pc.replace_substring(text, "\u2212", "-")
    readings = {mark: _read(signed, mark) for mark in ".,"}
    point, comma = readings.values()
    if given:
        plain = readings[given]
        bad = pc.and_(plain.is_null(), pc.coalesce(point, comma).is_valid())
        cause = f"is no number with a decimal {_WORDS[given]}, which --decimal names"
    else:
        bad = pc.not_equal(point, comma).fill_null(False)
        plain = pc.coalesce(*((comma, point) if sampled == "," else (point, comma)))
        if sampled:
            bad = pc.and_(bad, pc.invert(pc.match_substring(text, sampled)))
        cause = (
            "may have a decimal mark or a thousands separator; "
            "give --decimal point or --decimal comma"
        )
    faults = pc.binary_join_element_wise(f"{name} is '", only(text, bad), f"', which {cause}", "")
    return pc.if_else(bad, text, pc.coalesce(plain, text)), faults


def _read(text: pa.Array, mark: str) -> pa.Array:
    fitting = only(text, pc.match_substring_regex(text, _NUMBER[mark]))
    grouping = f"{_GROUPING_SPACE}|[{',' if mark == '.' else '.'}]"
    return pc.replace_substring(pc.replace_substring_regex(fitting, grouping, ""), mark, ".")
