"""Matches the names of columns, and words the message when one is not found."""

import difflib
import fnmatch
import functools
import glob
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from beam_fkc._errors import UsageError

_LISTED_COLUMNS = 30

# Readers add these columns to their tables, beside the user's own.
#: int64: the row's 0-based number among the data rows of its file.
ROW = "__row__"
#: Text, or null: why the reader could not parse the row.
FAULT = "__fault__"
#: int64: the timestamp, in microseconds, of the element that the row was decoded from.
ELEMENT_TIME = "__stamp__"
#: Bytes, or null: the message that the row was decoded from, and its key. Rejects keep them.
MESSAGE, MESSAGE_KEY = "__message__", "__message_key__"
#: int32 and int64: where a Kafka message lies in its topic.
PARTITION, OFFSET = "__partition__", "__offset__"
RESERVED = (ROW, FAULT, ELEMENT_TIME, MESSAGE, MESSAGE_KEY, PARTITION, OFFSET)


def find_column(name: str, available: Sequence[str]) -> str | None:
    """Return the column of this name, or the one that differs only in letter case or spaces.

    Return None if there is none, and raise UsageError if several differ only so.
    """
    if name in available:
        return name
    wanted = fold_name(name)
    similar = list(dict.fromkeys(other for other in available if fold_name(other) == wanted))
    if len(similar) > 1:
        listed = " or ".join(map(repr, similar))
        raise UsageError(f"the column {name!r} may be {listed}: spell it as the file does")
    return similar[0] if similar else None


def fold_name(name: str) -> str:
    """Return a name without its letter case, extra spaces, or the `# ` of a NumPy header."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split()).removeprefix("# ")


def matches(pattern: str, name: str) -> bool:
    """Say whether a name fits a pattern, in which `*` stands for any text.

    Nothing else is special, since real names hold `?` and brackets.
    """
    return _compiled(pattern).match(name) is not None


def column_fault(wanted: Sequence[str], names: Sequence[str]) -> str | None:
    """Say why one of the `wanted` columns is not among `names`, or return None if all are."""
    counts = Counter(names)
    for name in wanted:
        if counts[name] > 1:
            return f"there are {counts[name]} columns named {name!r}"
        if not counts[name]:
            known = tuple(other for other in names if other not in RESERVED)
            hint = did_you_mean(name, known)
            return f"there is no column {name!r}{hint}; the columns are {listed(known)}"
    return None


@functools.lru_cache(maxsize=64)
def did_you_mean(name: str, known: tuple[str, ...]) -> str:
    """Return a hint that names the closest `known` name, to append to a message, or ""."""
    folded = {other.casefold(): other for other in known}
    near = [other for other in folded if other.endswith(f".{name.casefold()}")]
    near = near or difflib.get_close_matches(name.casefold(), folded, 1)
    return f" (did you mean {folded[near[0]]!r}?)" if near else ""


def listed(names: Sequence[str]) -> str:
    """Return the first names, quoted and joined for a message."""
    shown = ", ".join(repr(name[:60]) for name in names[:_LISTED_COLUMNS])
    return f"{shown}, ..." if len(names) > _LISTED_COLUMNS else shown


@functools.lru_cache(maxsize=64)
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(fnmatch.translate("*".join(map(glob.escape, pattern.split("*")))))
