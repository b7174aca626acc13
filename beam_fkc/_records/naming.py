"""Matching and listing column names, and naming the groups that combine several columns."""

import difflib
import fnmatch
import functools
import glob
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._core.points import NO_GROUP
from beam_fkc._records.source_info import RESERVED

_LISTED_COLUMNS = 30
#: In this order, or the second would escape what the first wrote.
_ESCAPES = (("\\", "\\\\"), ("/", "\\/"))


def column_fault(wanted: Sequence[str], names: Sequence[str]) -> str | None:
    """Why a `wanted` column cannot be found among `names`, or None if all can."""
    counts = Counter(names)
    for name in wanted:
        if counts[name] > 1:
            return f"there are {counts[name]} columns named {name!r}"
        if not counts[name]:
            known = tuple(other for other in names if other not in RESERVED)
            hint = nearest(name, known)
            return f"there is no column {name!r}{hint}; the columns are {listed(known)}"
    return None


@functools.lru_cache(maxsize=64)
def nearest(name: str, known: tuple[str, ...]) -> str:
    """A "did you mean" hint to append to a message, or empty text."""
    folded = {other.casefold(): other for other in known}
    near = [other for other in folded if other.endswith(f".{name.casefold()}")]
    near = near or difflib.get_close_matches(name.casefold(), folded, 1)
    return f" (did you mean {folded[near[0]]!r}?)" if near else ""


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:_LISTED_COLUMNS])
    return f"{shown}, ..." if len(names) > _LISTED_COLUMNS else shown


def matches(pattern: str, name: str) -> bool:
    """`*` is any text. Nothing else is special: real names hold `?` and brackets."""
    return _compiled(pattern).match(name) is not None


@functools.lru_cache(maxsize=64)
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(fnmatch.translate("*".join(map(glob.escape, pattern.split("*")))))


def combined_name(parts: Iterable[object]) -> str:
    r"""`F/Asian`. A `/` or `\` within a part gets a `\` before it, so no two groups collide."""
    texts = [str(part) for part in parts]
    for char, escaped in _ESCAPES:
        texts = [text.replace(char, escaped) for text in texts]
    return "/".join(texts)


def combined_names(columns: Sequence[pa.Array], rows: int) -> pa.Array:
    """`combined_name` of each row; null if a part is. A single column stays as it is."""
    if not columns:
        return pa.repeat(NO_GROUP, rows)
    if len(columns) == 1:
        return columns[0]
    for char, escaped in _ESCAPES:
        columns = [pc.replace_substring(column, char, escaped) for column in columns]
    return pc.binary_join_element_wise(*columns, "/")


def name_parts(name: str) -> list[str]:
    """Undoes `combined_name`."""
    parts, chars = [""], iter(name)
    for char in chars:
        if char == "/":
            parts.append("")
        else:
            parts[-1] += next(chars, "") if char == "\\" else char
    return parts
