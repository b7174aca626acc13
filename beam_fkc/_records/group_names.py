"""Gives each group, key and category one name, though writers spell it in several ways."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._core.points import NO_GROUP
from beam_fkc._records.columns import Column, convert
from beam_fkc._records.fields import Fields, SpelledFields
from beam_fkc._records.values import read_names

_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)\.0+")
_MOST_COMPARED, _MOST_TWINS = 10_000, 5
#: In this order, or the second would escape what the first wrote.
_ESCAPES = (("\\", "\\\\"), ("/", "\\/"))


class Speller:
    """Maps each name to one spelling: that of the job's own quotas, or the canonical one.

    Names that the quotas tell apart stay apart. With `exact`, every name stays as it was written.
    """

    def __init__(self, given: Iterable[str] = (), exact: bool = False) -> None:
        self._given, self._exact = frozenset(given), exact
        by_length = sorted(self._given, key=lambda name: (-len(name), name))
        self._spelled = {_canonical_name(name): name for name in by_length}

    def __call__(self, name: str) -> str:
        if self._exact or name in self._given:
            return name
        return self._spelled.get(name := _canonical_name(name), name)

    def read(self, column: Column) -> pa.Array:
        """Return a column's names, with null for a value that cannot serve as one."""
        names = convert(column, read_names)
        if self._exact or (not self._given and _is_plain(names)):
            return names
        coded = names.dictionary_encode()
        written = coded.dictionary.to_pylist()
        if (spelled := [self(name) or None for name in written]) == written:
            return names
        return pa.array(spelled, pa.string()).take(coded.indices)


def speller_of(fields: Fields, column: str) -> Speller:
    """Return the speller for one of a job's columns of groups, keys or categories."""
    spellings = fields.spellings if isinstance(fields, SpelledFields) else ()
    given = [name for own, name in spellings if own == column]
    return _speller(tuple(given), fields.exact_names)


def unusual(names: Iterable[str]) -> list[str]:
    """Return the names that a `Speller` must be given in order to keep them as they are.

    These are the names that are not canonical, and any that one of them would be changed into.
    """
    distinct = set(names)
    odd = {name for name in distinct if _canonical_name(name) != name}
    return sorted(odd | (distinct & set(map(_canonical_name, odd))))


def combined_name(parts: Iterable[object]) -> str:
    r"""Return the name of a group that has several columns, such as `F/Asian`.

    A `/` or `\` within a part gets a `\` before it, so that no two groups get one name.
    """
    texts = [str(part) for part in parts]
    for char, escaped in _ESCAPES:
        texts = [text.replace(char, escaped) for text in texts]
    return "/".join(texts)


def combined_names(columns: Sequence[pa.Array], rows: int) -> pa.Array:
    """Return the `combined_name` of each row, or null if a part is.

    A single column stays as it is, and with none every row is in `NO_GROUP`.
    """
    if not columns:
        return pa.repeat(NO_GROUP, rows)
    if len(columns) == 1:
        return columns[0]
    for char, escaped in _ESCAPES:
        columns = [pc.replace_substring(column, char, escaped) for column in columns]
    return pc.binary_join_element_wise(*columns, "/")


def name_parts(name: str) -> list[str]:
    """Split a `combined_name` into its parts."""
    parts, chars = [""], iter(name)
    for char in chars:
        if char == "/":
            parts.append("")
        else:
            parts[-1] += next(chars, "") if char == "\\" else char
    return parts


class CaseTwins:
    """Finds the first few names that differ from an earlier one only in letter case."""

    def __init__(self, noun: str) -> None:
        self._noun, self._left = noun, _MOST_TWINS
        self._seen: set[Any] = set()
        self._first: dict[str, str] = {}

    def warnings(self, names: Iterable[Any]) -> Iterator[str]:
        """Yield a warning for each new twin among these names."""
        if len(self._seen) > _MOST_COMPARED or not (new := set(names) - self._seen):
            return
        self._seen |= new
        for name in sorted(name for name in new if isinstance(name, str)):
            if (twin := self._first.setdefault(name.casefold(), name)) != name and self._left:
                self._left -= 1
                yield (
                    f"the {self._noun} {twin[:100]!r} and {name[:100]!r} differ only in letter "
                    "case, and stay apart"
                )


def _canonical_name(value: Any) -> str:
    """Return a name with no spaces around it, composed accents, and 7 for 7.0."""
    text = str(value).strip()
    if not text.isascii():
        return unicodedata.normalize("NFC", text)
    return whole[1] if text.endswith("0") and (whole := _WHOLE.fullmatch(text)) else text


def _is_plain(names: pa.Array) -> bool:
    """Say whether all names are surely canonical: ASCII with no space or full stop."""
    text = np.frombuffer(names.buffers()[2] or b"", np.uint8)
    return not len(text) or bool(text.min() > ord(".") and text.max() < 128)


@functools.lru_cache(maxsize=16)
def _speller(given: tuple[str, ...], exact: bool) -> Speller:
    return Speller(given, exact)
