"""Which columns of a record play which part."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache

from beam_fkc._errors import UsageError
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._options.catalog import ColumnOptions
from beam_fkc._options.declare import declared
from beam_fkc._records.cells.names import Speller
from beam_fkc._records.naming import listed, matches
from beam_fkc._records.source_info import fold_name
from beam_fkc._records.time.zones import zone_named

#: In `keep`, every column.
ALL = "*"


@dataclass(frozen=True)
class Fields:
    """The options of `FairCenters` that name columns, and that say how to read the time.

    `features`, `group` and `keep` may be given as any sequence of names, or as one name. A name
    may be a dotted path, and that of a feature may be a pattern until it is `expanded`.
    """

    features: tuple[str, ...]
    group: str | tuple[str, ...] | None = None  #: a tuple only for two columns or more
    time: str | None = None
    key: str | None = None
    id: str | None = None
    keep: tuple[str, ...] = ()
    time_unit: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    dimensions: int | None = None
    eligible: str | None = None
    categorical: tuple[tuple[str, tuple[str, ...]], ...] = ()  #: columns, and their values if known
    missing: tuple[str, ...] = ()
    exact_names: bool = False

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in declared(ColumnOptions)}
        vars(self).update(vars(ColumnOptions(**given)))
        if len(self.groups) == 1:
            vars(self).update(group=self.groups[0])
        if both := [name for name, _ in self.categorical if name in self.features]:
            raise UsageError(f"{both[0]!r} is among both the features and the categorical columns")
        self._check_time()
        self._check_dimensions()

    @staticmethod
    def of(options: ColumnOptions) -> "Fields":
        return Fields(**vars(ColumnOptions.picked_from(options)))

    @property
    def groups(self) -> tuple[str, ...]:
        return (self.group,) if isinstance(self.group, str) else self.group or ()

    @property
    def patterns(self) -> tuple[str, ...]:
        """The features that are patterns, and a kept `*`, unless a column has that very name."""
        return tuple(name for name in self.features if "*" in name) + (ALL,) * (ALL in self.keep)

    @property
    def _parts(self) -> tuple[str, ...]:
        """The columns that have a part, other than being kept."""
        others = (
            *dict(self.categorical),
            *self.groups,
            self.time,
            self.key,
            self.id,
            self.eligible,
        )
        return tuple(name for name in (*self.features, *others) if name is not None)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is needed, once each."""
        return tuple(dict.fromkeys((*self._parts, *self.keep)))

    def expanded(self, columns: Sequence[str], unfit: Mapping[str, str] | None = None) -> "Fields":
        """With each pattern replaced by the `columns` that match it, in their order.

        No feature's pattern takes a column that has another part, or one of `unfit`, which says
        what each is.
        """
        taken = set(self._parts)
        spelled_otherwise = {fold_name(name) for name in taken.difference(columns)}
        free = [
            c for c in columns if c and c not in taken and fold_name(c) not in spelled_otherwise
        ]
        features: list[str] = []
        for name in self.features:
            is_pattern = "*" in name and name not in columns
            features += _matching(name, free, unfit or {}) if is_pattern else [name]
        keep: list[str] = []
        for name in self.keep:
            keep += filter(None, columns) if name == ALL and ALL not in columns else [name]
        return replace(
            self, features=tuple(dict.fromkeys(features)), keep=tuple(dict.fromkeys(keep))
        )

    def _check_dimensions(self) -> None:
        count, given = len(self.features), self.dimensions
        if count > MAX_DIMENSIONS:
            raise UsageError(f"there are {count:,} features, over the limit of {MAX_DIMENSIONS:,}")
        if given is not None and count not in (1, given) and not self.patterns:
            raise UsageError(f"dimensions is {given}, but there are {count} features")

    def _check_time(self) -> None:
        if self.timezone is not None:
            if self.time is None:
                raise UsageError("a time zone needs a time column")
            zone_named(self.timezone)
        unit, pattern = self.time_unit, self.time_format
        if unit is None and pattern is None:
            return
        if self.time is None:
            raise UsageError("a time unit or time format needs a time column")
        if unit is not None and pattern is not None:
            raise UsageError("give a time unit or a time format, not both")
        if pattern is not None and not _is_time_format(pattern):
            raise UsageError(
                f"{pattern!r} is not a time format: use the codes of Python's strptime, "
                "as in '%d/%m/%Y %H:%M:%S'"
            )


@dataclass(frozen=True)
class SpelledFields(Fields):
    """Those of a job whose quotas spell some names in a way of their own."""

    spellings: tuple[tuple[str, str], ...] = ()  #: pairs of a column and such a name


@lru_cache(maxsize=16)
def _speller(given: tuple[str, ...], exact: bool) -> Speller:
    return Speller(given, exact)


def speller_of(fields: Fields, column: str) -> Speller:
    """For a column of groups, keys or categories."""
    spellings = fields.spellings if isinstance(fields, SpelledFields) else ()
    given = [name for own, name in spellings if own == column]
    return _speller(tuple(given), fields.exact_names)


def _matching(pattern: str, columns: Sequence[str], unfit: Mapping[str, str]) -> list[str]:
    """Letter case counts, unless nothing matches that way."""
    found = [name for name in columns if matches(pattern, name)]
    found = found or [name for name in columns if matches(fold_name(pattern), fold_name(name))]
    if not found:
        raise UsageError(
            f"no column matches {pattern!r}; those that have no other part are "
            f"{listed(columns) or 'none'}"
        )
    if not (fit := [name for name in found if name not in unfit]):
        raise UsageError(
            f"{pattern!r} matches only columns that are {unfit[found[0]]}: {listed(found)}"
        )
    return fit


def _is_time_format(pattern: str) -> bool:
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
    except (ValueError, TypeError, re.error):
        return False
    return "%" in pattern
