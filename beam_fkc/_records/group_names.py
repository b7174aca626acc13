"""Gives each group, key and category one name, though writers spell it in several ways."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from beam_fkc._core.points import Ineligible, Name, Points
from beam_fkc._options.spelling import canonical_name, combined_name, name_parts, written_name
from beam_fkc._records.fields import Fields, SpelledFields

_MOST_COMPARED, _MOST_TWINS = 10_000, 5


class Speller:
    """Maps each name to one spelling: that of the job's own quotas, or the canonical one.

    Names that the quotas tell apart stay apart. With `exact`, every name stays as it was written.
    """

    def __init__(
        self,
        given: Iterable[str] = (),
        exact: bool = False,
        rule: Callable[[str], str] = canonical_name,
    ) -> None:
        self.given, self.exact, self._rule = frozenset(given), exact, rule
        by_length = sorted(self.given, key=lambda name: (-len(name), name))
        self._spelled = {rule(name): name for name in by_length}

    def __call__(self, name: str) -> str:
        if self.exact or name in self.given:
            return name
        return self._spelled.get(name := self._rule(name), name)


def speller_of(fields: Fields, column: str) -> Speller:
    """Return the speller for one of a job's columns of groups, keys or categories."""
    spellings = fields.spellings if isinstance(fields, SpelledFields) else ()
    given = [name for own, name in spellings if own == column]
    return _speller(tuple(given), fields.exact_names, canonical_name)


def key_speller(fields: Fields, column: str) -> Speller:
    """Return the speller of a key's column, by which a job files its keys' state."""
    usual = speller_of(fields, column)
    if isinstance(fields, SpelledFields) and fields.keys_as_written:
        return _speller(tuple(usual.given), usual.exact, written_name)
    return usual


def respelled(points: Points, spellers: tuple[Speller, ...]) -> Points:
    """Return stored points with their groups as the columns' spellers name them now.

    Groups that get one name become one group.
    """
    if (names := respelled_names(points.names, spellers)) == points.names:
        return points
    code = {name: number for number, name in enumerate(dict.fromkeys(names))}
    codes = np.array([code[name] for name in names], np.int32)
    return points._replace(groups=codes[points.groups], names=tuple(code))


@functools.lru_cache(maxsize=64)
def respelled_names(names: tuple[Name, ...], spellers: tuple[Speller, ...]) -> tuple[Name, ...]:
    """Return entries of `Points.names` as the spellers of the group's columns name them now."""
    return tuple(respelled_name(name, spellers) for name in names)


def respelled_name(name: Any, spellers: Sequence[Speller]) -> Any:
    """Return the name of a group or a key as the spellers of its columns give it now."""
    if isinstance(name, Ineligible):
        return Ineligible(respelled_name(name.group, spellers))
    if not (name and spellers and isinstance(name, str)):
        return name
    if len(spellers) == 1:
        return spellers[0](name)
    parts = zip(spellers, name_parts(name), strict=False)
    return combined_name(speller(part) for speller, part in parts)


def unusual(names: Iterable[str]) -> list[str]:
    """Return the names that a `Speller` must be given in order to keep them as they are.

    These are the names that are not canonical, and any that one of them would be changed into.
    """
    distinct = set(names)
    odd = {name for name in distinct if canonical_name(name) != name}
    return sorted(odd | (distinct & set(map(canonical_name, odd))))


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
def _speller(given: tuple[str, ...], exact: bool, rule: Callable[[str], str]) -> Speller:
    return Speller(given, exact, rule)
