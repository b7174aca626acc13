"""The names of groups, keys and categories. Writers spell one name in several ways."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from beam_fkc._records.columns import Column, convert
from beam_fkc._records.values import read_names

_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)\.0+")
_MOST_COMPARED, _MOST_TWINS = 10_000, 5


def canonical_name(value: Any) -> str:
    """With no spaces around it, its accents composed, and a whole number with no `.0`."""
    text = str(value).strip()
    if not text.isascii():
        return unicodedata.normalize("NFC", text)
    return whole[1] if text.endswith("0") and (whole := _WHOLE.fullmatch(text)) else text


class Speller:
    """Gives each name one spelling: that of the job's own quotas, or else the canonical one.

    Names that the quotas tell apart stay apart.
    """

    def __init__(self, given: Iterable[str] = (), exact: bool = False) -> None:
        self._given, self._exact = frozenset(given), exact
        by_length = sorted(self._given, key=lambda name: (-len(name), name))
        self._spelled = {canonical_name(name): name for name in by_length}

    def __call__(self, name: str) -> str:
        if self._exact or name in self._given:
            return name
        return self._spelled.get(name := canonical_name(name), name)

    def read(self, column: Column) -> pa.Array:
        """Null for a value that cannot serve as a name."""
        names = convert(column, read_names)
        if self._exact or (not self._given and _is_plain(names)):
            return names
        coded = names.dictionary_encode()
        written = coded.dictionary.to_pylist()
        if (spelled := [self(name) or None for name in written]) == written:
            return names
        return pa.array(spelled, pa.string()).take(coded.indices)


def unusual(names: Iterable[str]) -> list[str]:
    """Those that a `Speller` must be given: not canonical, or the canonical form of such a one."""
    distinct = set(names)
    odd = {name for name in distinct if canonical_name(name) != name}
    return sorted(odd | (distinct & set(map(canonical_name, odd))))


def _is_plain(names: pa.Array) -> bool:
    """A quick test for ASCII that has no space or full stop."""
    text = np.frombuffer(names.buffers()[2] or b"", np.uint8)
    return not len(text) or bool(text.min() > ord(".") and text.max() < 128)


class CaseTwins:
    """Warns of the first few names that differ from an earlier one only in letter case."""

    def __init__(self, noun: str) -> None:
        self._noun, self._left = noun, _MOST_TWINS
        self._seen: set[Any] = set()
        self._first: dict[str, str] = {}

    def warnings(self, names: Iterable[Any]) -> Iterator[str]:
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
