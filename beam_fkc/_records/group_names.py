"""Gives each group, key and category one name, though writers spell it in several ways."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

from beam_fkc._options.spelling import canonical_name
from beam_fkc._records.fields import Fields, SpelledFields

_MOST_COMPARED, _MOST_TWINS = 10_000, 5
#: In this order, or the second would escape what the first wrote.
ESCAPES = (("\\", "\\\\"), ("/", "\\/"))


class Speller:
    """Maps each name to one spelling: that of the job's own quotas, or the canonical one.

    Names that the quotas tell apart stay apart. With `exact`, every name stays as it was written.
    """

    def __init__(self, given: Iterable[str] = (), exact: bool = False) -> None:
        self.given, self.exact = frozenset(given), exact
        by_length = sorted(self.given, key=lambda name: (-len(name), name))
        self._spelled = {canonical_name(name): name for name in by_length}

    def __call__(self, name: str) -> str:
        if self.exact or name in self.given:
            return name
        return self._spelled.get(name := canonical_name(name), name)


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
    odd = {name for name in distinct if canonical_name(name) != name}
    return sorted(odd | (distinct & set(map(canonical_name, odd))))


def combined_name(parts: Iterable[object]) -> str:
    r"""Return the name of a group that has several columns, such as `F/Asian`.

    A `/` or `\` within a part gets a `\` before it, so that no two groups get one name.
    """
    texts = [str(part) for part in parts]
    for char, escaped in ESCAPES:
        texts = [text.replace(char, escaped) for text in texts]
    return "/".join(texts)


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


@functools.lru_cache(maxsize=16)
def _speller(given: tuple[str, ...], exact: bool) -> Speller:
    return Speller(given, exact)
