"""Which columns of a record play which part."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from beam_fkc._errors import UsageError
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._options.catalog import ColumnOptions
from beam_fkc.records._naming import listed, matches
from beam_fkc.records._source_info import fold_name
from beam_fkc.records._time.zones import zone_named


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

    def __post_init__(self) -> None:
        vars(self).update(vars(ColumnOptions(**vars(self))))
        if len(self.groups) == 1:
            vars(self).update(group=self.groups[0])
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
        """The features that are patterns, unless a column has that very name."""
        return tuple(name for name in self.features if "*" in name)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is needed, once each."""
        parts = (self.time, self.key, self.id, self.eligible)
        names = (*self.features, *self.groups, *parts, *self.keep)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    def expanded(self, columns: Sequence[str]) -> "Fields":
        """With each pattern replaced by the `columns` that match it, in their order.

        No pattern takes a column that has another part, or a feature that is already named.
        """
        parts = (*self.groups, self.time, self.key, self.id, self.eligible, *self.features)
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
