"""Which columns of a record play which part."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from beam_fkc._errors import UsageError
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc.core._quotas import is_integer
from beam_fkc.records._naming import listed, matches
from beam_fkc.records._source_info import fold_name
from beam_fkc.records._time.units import TIME_UNITS
from beam_fkc.records._time.zones import zone_named


@dataclass(frozen=True)
class Fields:
    """Column names, and how to read the time where the data does not settle that.

    `features`, `group` and `keep` may be given as any sequence of names, or as one name. A name
    may be a dotted path, and that of a feature may be a pattern until it is `expanded`.
    """

    features: tuple[str, ...]
    group: str | tuple[str, ...]  #: a tuple only for two columns or more
    time: str | None = None
    key: str | None = None
    id: str | None = None
    keep: tuple[str, ...] = ()
    time_unit: str | None = None  #: of bare numbers: s, ms, us or ns
    time_format: str | None = None  #: of text, as for `datetime.strptime`
    timezone: str | None = None  #: of times that have none: an IANA name or an offset; None is UTC
    dimensions: int | None = None  #: the length that every vector must have

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", _names("features", self.features))
        object.__setattr__(self, "keep", _names("keep", self.keep))
        if not self.features:
            raise UsageError("features must name at least one column")
        groups = _names("group", self.group)
        if not groups:
            _check_name("group", self.group)
        object.__setattr__(self, "group", groups if len(groups) > 1 else groups[0])
        for part in ("time", "key", "id"):
            if getattr(self, part) is not None:
                _check_name(part, getattr(self, part))
        self._check_time()
        self._check_dimensions()

    @property
    def groups(self) -> tuple[str, ...]:
        return (self.group,) if isinstance(self.group, str) else self.group

    @property
    def patterns(self) -> tuple[str, ...]:
        """The features that are patterns, unless a column has that very name."""
        return tuple(name for name in self.features if "*" in name)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is needed, once each."""
        names = (*self.features, *self.groups, self.time, self.key, self.id, *self.keep)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    def expanded(self, columns: Sequence[str]) -> "Fields":
        """With each pattern replaced by the `columns` that match it, in their order.

        No pattern takes the group, time, key or id, or a feature that is already named.
        """
        parts = (*self.groups, self.time, self.key, self.id, *self.features)
        taken = {name for name in parts if name}
        spelled_otherwise = {fold_name(name) for name in taken.difference(columns)}
        free = [
            c for c in columns if c and c not in taken and fold_name(c) not in spelled_otherwise
        ]
        features: list[str] = []
        for name in self.features:
            features += _matching(name, free) if "*" in name and name not in columns else [name]
        return replace(self, features=tuple(dict.fromkeys(features)))

    def _check_dimensions(self) -> None:
        count, given = len(self.features), self.dimensions
        if count > MAX_DIMENSIONS:
            raise UsageError(f"there are {count:,} features, over the limit of {MAX_DIMENSIONS:,}")
        if given is None:
            return
        if not (is_integer(given) and 1 <= given <= MAX_DIMENSIONS):
            raise UsageError(f"dimensions must be from 1 to {MAX_DIMENSIONS:,}, not {given!r}")
        if count not in (1, given) and not self.patterns:
            raise UsageError(f"dimensions is {given}, but there are {count} features")

    def _check_time(self) -> None:
        if self.timezone is not None:
            if self.time is None:
                raise UsageError("a time zone needs a time column")
            if not isinstance(self.timezone, str):
                raise UsageError(f"give the time zone by its name, not as {self.timezone!r}")
            zone_named(self.timezone)
        unit, pattern = self.time_unit, self.time_format
        if unit is None and pattern is None:
            return
        if self.time is None:
            raise UsageError("a time unit or time format needs a time column")
        if unit is not None and pattern is not None:
            raise UsageError("give a time unit or a time format, not both")
        if unit is not None and unit not in TIME_UNITS:
            raise UsageError(f"the time unit must be s, ms, us or ns, not {unit!r}")
        if pattern is not None and not _is_time_format(pattern):
            raise UsageError(
                f"{pattern!r} is not a time format: use the codes of Python's strptime, "
                "as in '%d/%m/%Y %H:%M:%S'"
            )


def _matching(pattern: str, columns: Sequence[str]) -> list[str]:
    """Letter case counts, unless nothing matches that way."""
    found = [name for name in columns if matches(pattern, name)]
    found = found or [name for name in columns if matches(fold_name(pattern), fold_name(name))]
    if not found:
        raise UsageError(
            f"no column matches {pattern!r}; those that have no other part are "
            f"{listed(columns) or 'none'}"
        )
    return found


def _is_time_format(pattern: str) -> bool:
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
    except (ValueError, TypeError, re.error):
        return False
    return "%" in pattern


def _names(part: str, given: Iterable[str] | None) -> tuple[str, ...]:
    if given is None:
        return ()
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    seen = set()
    for name in names:
        _check_name(part, name)
        if name in seen:
            raise UsageError(f"{part} names the column {name!r} twice")
        seen.add(name)
    return names


def _check_name(part: str, name: object) -> None:
    if not isinstance(name, str) or not name:
        raise UsageError(f"{part} takes column names, and {name!r} is not one")
