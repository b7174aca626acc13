"""Which columns of a record play which part."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

from beam_fkc.records.errors import UsageError

#: Ticks in a second, for each unit of epoch time.
TIME_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class Fields:
    """Column names, and how to read the time where the data does not settle that.

    `features` and `keep` may be given as any sequence of names, or as one name.
    """

    features: tuple[str, ...]
    group: str
    time: str | None = None
    key: str | None = None
    id: str | None = None
    keep: tuple[str, ...] = ()
    time_unit: str | None = None  #: of bare numbers: s, ms, us or ns
    time_format: str | None = None  #: of text, as for `datetime.strptime`
    timezone: str | None = None  #: of times that have none: an IANA name or an offset; None is UTC

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", _names("features", self.features))
        object.__setattr__(self, "keep", _names("keep", self.keep))
        if not self.features:
            raise UsageError("features must name at least one column")
        _check_name("group", self.group)
        for part in ("time", "key", "id"):
            if getattr(self, part) is not None:
                _check_name(part, getattr(self, part))
        self._check_time()

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is needed, once each."""
        names = (*self.features, self.group, self.time, self.key, self.id, *self.keep)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    def _check_time(self) -> None:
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
