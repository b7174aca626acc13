"""Check one option's value, and return it in its plain form.

A check takes the name that its errors should use, and the value. Some functions here make a check,
such as `integer(1, 10)`. Rules that tie two options together stand with the code that reads both.
"""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

from beam_fkc._errors import UsageError
from beam_fkc._limits import MAX_GROUPS, MAX_K, MAX_TABLE_K
from beam_fkc._options.declare import Check
from beam_fkc._options.spans import parse_delay, parse_span
from beam_fkc._options.spelling import value_name

#: A quota is a number of centers, or the least and the most.
Quota = int | tuple[int, int]

#: In place of quotas: as many centers from each group.
EQUAL, PROPORTIONAL = "equal", "proportional"

METRIC_NAMES = ("euclidean", "manhattan", "chebyshev", "haversine", "angular", "jaccard")

#: In place of a metric, for a whole table: it is a matrix of costs from points to sites.
PRECOMPUTED = "precomputed"

#: Marks a sketch's `window` as not given. It follows an optional parameter, and None is a window.
NO_WINDOW: Any = "missing"

#: The ways to fit a scale to the data.
FITS = ("standard", "minmax")

#: The most values that all categorical columns have together. Each takes a coordinate of every
#: point.
MAX_CATEGORIES = 256

#: Distances that break the triangle inequality, each with a metric that orders pairs as it does.
_NOT_METRICS = {
    "cosine": "angular",
    "correlation": "angular",
    "dot": "angular",
    "inner_product": "angular",
    "sqeuclidean": "euclidean",
}


def switch(name: str, value: Any) -> bool:
    """Take any value as true or false."""
    return bool(value)


def integer(least: int, most: int) -> Check:
    """Make a check for a whole number in this range."""

    def check(name: str, value: Any) -> int:
        if not (is_integer(value) and least <= value <= most):
            raise UsageError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
        return int(value)

    return check


def number(least: float, most: float) -> Check:
    """Make a check for a number in this range."""

    def check(name: str, value: Any) -> float:
        real = isinstance(value, Real) and not isinstance(value, bool)
        if not least <= (float(value) if real else math.nan) <= most:
            raise UsageError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
        return float(value)

    return check


@dataclass(frozen=True)
class OneOf:
    """Checks that a value is one of these words."""

    choices: tuple[str, ...]

    def __call__(self, name: str, value: Any) -> str:
        if value not in self.choices:
            *others, last = self.choices
            raise UsageError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")
        return str(value)

    @property
    def metavar(self) -> str:
        """Return the choices as `--help` shows them."""
        return "{" + ",".join(self.choices) + "}"


def mapping(what: str) -> Check:
    """Make a check for a mapping. `what` says, for its error, what is mapped to what."""

    def check(name: str, value: Any) -> dict[Any, Any]:
        if not isinstance(value, Mapping):
            raise TypeError(f"{name} must map {what}, not be {value!r}")
        return dict(value)

    return check


def listed(name: str, value: Any) -> tuple[Any, ...]:
    """Take any iterable as a tuple."""
    return tuple(value)


def text(name: str, value: Any) -> str:
    """Check that a value is text."""
    if not isinstance(value, str):
        raise UsageError(f"{name} must be given as text, not as {value!r}")
    return value


def texts(name: str, value: Any) -> tuple[str, ...]:
    """Check one value or several, and return each once, as text."""
    given = sorted(value, key=str) if isinstance(value, Set) else _several(value)
    for each in given:
        if each is None or not (isinstance(each, str) or not _is_iterable(each)):
            raise UsageError(f"{name} must be text or numbers, not {each!r:.80}")
    return tuple(dict.fromkeys(map(str, given)))


def column(name: str, value: Any) -> str:
    """Check the name of a column."""
    if not isinstance(value, str) or not value:
        raise UsageError(f"{name} takes column names, and {value!r} is not one")
    return value


def columns(name: str, value: Any) -> tuple[str, ...]:
    """Check one name of a column, or any number of different ones."""
    names, seen = _several(value), set()
    for each in names:
        if column(name, each) in seen:
            raise UsageError(f"{name} names the column {each!r} twice")
        seen.add(each)
    return names


def some_columns(name: str, value: Any) -> tuple[str, ...]:
    """Check the names of one or more columns."""
    if not (names := columns(name, value)):
        raise UsageError(f"{name} takes column names, and needs at least one")
    return names


def categories(name: str, value: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Check categorical columns. Return each with its values as text, if any were listed."""
    given = value.items() if isinstance(value, Mapping) else _several(value)
    pairs = [each if isinstance(each, tuple) and len(each) == 2 else (each, ()) for each in given]
    names = columns(name, [column for column, _ in pairs])
    values = [texts(f"the values of {column!r}", values) for column, values in pairs]
    if (count := sum(map(len, values))) > MAX_CATEGORIES:
        raise UsageError(f"{name} has {count} values in all, over the limit of {MAX_CATEGORIES}")
    return tuple(zip(names, values, strict=True))


def by_group(name: str, value: Any) -> dict[Any, Any]:
    """Check only that quotas are a mapping, where groups get their names later."""
    if isinstance(value, str) and value == EQUAL:
        raise UsageError(
            "equal quotas need all the groups before the first point, which only a table or "
            "files can show: give each group its number"
        )
    return mapping("each group to its number of centers")(name, value)


def by_group_or_equal(name: str, value: Any) -> dict[Any, Any] | str:
    """Check quotas as `by_group` does, where they may also be "equal"."""
    return EQUAL if isinstance(value, str) and value == EQUAL else by_group(name, value)


def quotas(name: str, value: Any, most: int = MAX_K) -> dict[str | int, Quota]:
    """Check each group's name and quota. A range whose ends are equal becomes a number."""
    if len(by_group(name, value)) > MAX_GROUPS:
        raise UsageError(f"{name} names {len(value)} groups, over the limit of {MAX_GROUPS}")
    checked = {}
    for group, quota in value.items():
        if (plain := group_name(group)) is None:
            raise UsageError(f"a group is a str or an int, but {name} has {group!r}")
        if plain in checked:
            raise UsageError(f"{name} names the group {plain!r} twice")
        checked[plain] = _quota(group, quota)
    if (least := sum(map(low_of, checked.values()))) > most:
        raise UsageError(f"the quotas add up to {least}, over the limit of {most}")
    return checked


def table_quotas(name: str, value: Any) -> dict[str | int, Quota]:
    """Check the quotas of a whole table, which may ask for more centers than a sketch's."""
    return quotas(name, value, MAX_TABLE_K)


def balance(name: str, value: Any) -> dict[str, Any]:
    """Check each attribute's rule: a word, or quotas by its values. Names become text."""
    checked: dict[str, Any] = {}
    for attribute, rule in mapping("each attribute to its quotas")(name, value).items():
        if isinstance(rule, str) and rule in (EQUAL, PROPORTIONAL):
            checked[str(attribute)] = rule
        elif hasattr(rule, "items"):
            checked[str(attribute)] = _by_value(name, attribute, rule)
        else:
            raise UsageError(
                f"{name} takes '{PROPORTIONAL}', '{EQUAL}' or quotas by value for each attribute, "
                f"but {attribute!r} has {rule!r}"
            )
    if not checked:
        raise UsageError(f"{name} names no attribute: leave it out")
    for attribute in checked:
        if longer := [other for other in checked if other.startswith(f"{attribute}=")]:
            raise UsageError(
                f"{name} could not tell the quotas of {attribute!r} from those of {longer[0]!r}, "
                "since it names each as attribute=value: rename one"
            )
    return checked


def _by_value(name: str, attribute: Any, rule: Any) -> dict[str, Quota]:
    """Check one attribute's quotas. A value gets the name that it has as a row's label."""
    checked: dict[str, Quota] = {}
    for value, quota in rule.items():
        if (plain := group_name(value)) is None:
            raise UsageError(f"a value is a str or an int, but {name} has {attribute}={value!r}")
        if str(plain) in checked:
            raise UsageError(f"{name} names {attribute}={plain} twice")
        checked[str(plain)] = _quota(f"{attribute}={plain}", quota)
    return checked


def _quota(group: Any, quota: Any) -> Quota:
    ends = tuple(quota) if isinstance(quota, tuple | list) else (quota, quota)
    if len(ends) != 2 or not all(is_integer(end) and end >= 0 for end in ends):
        raise UsageError(
            f"the quota of {group!r} must be a whole number from 0, or a range (low, high) of "
            f"two, not {quota!r}"
        )
    low, high = map(int, ends)
    if low > high:
        raise UsageError(f"the quota of {group!r} has a low of {low}, above its high of {high}")
    return low if low == high else (low, high)


def low_of(quota: Quota) -> int:
    """Return the fewest centers that a quota asks for."""
    return quota[0] if isinstance(quota, tuple) else quota


def high_of(quota: Quota) -> int:
    """Return the most centers that a quota allows."""
    return quota[1] if isinstance(quota, tuple) else quota


def number_of_centers(quotas: Mapping[Any, Quota], k: int | None, limit: int = MAX_K) -> int:
    """Return `k`, or as many as the quotas allow if that is fewer. Raise if they ask for more."""
    least, most = (sum(map(end, quotas.values())) for end in (low_of, high_of))
    if k is None and most > limit:
        raise UsageError(f"the quotas add up to {most}, over the limit of {limit}: give k")
    if k is not None and least > k:
        raise UsageError(
            f"the quotas ask for at least {least} centers, but k is {k}: raise k, or lower them"
        )
    return most if k is None else min(k, most)


def places(name: str, value: Any) -> tuple[tuple[float, ...], ...] | None:
    """Check rows of numbers from a list, an array or a table. Return None if there is no row."""
    rows = value.to_numpy() if hasattr(value, "to_numpy") else value
    if isinstance(rows, str | bytes | Mapping) or not _is_iterable(rows):
        raise UsageError(f"{name} must list places, as in [[40.7, -74.0]], not be {value!r:.80}")
    checked: list[tuple[float, ...]] = []
    for number, row in enumerate(rows.tolist() if hasattr(rows, "tolist") else rows):
        is_row = _is_iterable(row) and not isinstance(row, bytes | Mapping | Set)
        values = list(row) if is_row else []
        if not values or not all(map(_is_finite, values)):
            raise UsageError(
                f"{name}, row {number}: a place is a sequence of finite numbers, not {row!r:.80}"
            )
        if checked and len(values) != len(checked[0]):
            raise UsageError(
                f"{name}, row {number}: it has {len(values)} features, not {len(checked[0])}"
            )
        checked.append(tuple(map(float, values)))
    if len(checked) > MAX_K:
        raise UsageError(f"{name} has {len(checked)} places, over the limit of {MAX_K}")
    return tuple(checked) or None


def metric(name: str, value: Any) -> Any:
    """Check a metric's name or function. Refuse well-known distances that are not metrics."""
    if isinstance(value, str) and value in METRIC_NAMES:
        return str(value)
    if (known_as := str(value)) == PRECOMPUTED:
        raise UsageError(
            f"{name} {PRECOMPUTED!r} needs all the sites before the first point, which only a "
            "whole table has: use solve, select or `beam-fkc select`"
        )
    if callable(value):
        scipys = (getattr(value, "__module__", None) or "").startswith("scipy.spatial")
        known_as = getattr(value, "__name__", "") if scipys else ""
    if known_as in _NOT_METRICS:
        raise UsageError(
            f"{known_as!r} breaks the triangle inequality, on which the bounds rest: "
            f"use {_NOT_METRICS[known_as]!r}"
        )
    if not callable(value):
        raise UsageError(f"unknown metric {value!r}: the metrics are {', '.join(METRIC_NAMES)}")
    return value


def metric_or_matrix(name: str, value: Any) -> Any:
    """Check the metric of a whole table, which may itself hold the costs."""
    return PRECOMPUTED if isinstance(value, str) and value == PRECOMPUTED else metric(name, value)


def count_or_share(name: str, value: Any) -> int | float:
    """Check a whole number from 0, or a share under 1. Only a share comes back as a float."""
    if is_integer(value) and 0 <= value < 2**62:
        return int(value)
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < 1:
        return float(value) or 0
    raise UsageError(
        f"{name} must be a whole number from 0, or a share under 1 such as 0.01, not {value!r}"
    )


def read_later(name: str, value: Any) -> Any:
    """Take a table or an array as it is. It is checked once it has been read."""
    return value


def factors(name: str, value: Any) -> tuple[float, ...]:
    """Check a list of scale factors, one for each feature."""
    if isinstance(value, str | Mapping) or not _is_iterable(value):
        raise UsageError(f"{name} must list a factor for each feature, not be {value!r}")
    return tuple(number(1e-150, 1e150)("a scale factor", each) for each in value)


def factors_by_name(name: str, value: Any) -> dict[str, float]:
    """Check that scale factors are given by the features' names, as a stream needs them."""
    if isinstance(value, str) and value in FITS:
        raise UsageError(
            f"{name}={value!r} needs all the data before the first point, which a transform does "
            "not have: give factors, as in scale={'a': 10}. "
            f"`beam-fkc run --scale {value}` prints them for a sample in a file"
        )
    return mapping("features to factors, as in {'a': 10}")(name, value)


def factors_or_fit(name: str, value: Any) -> str | dict[str, Any] | tuple[float, ...]:
    """Check a table's scale: the name of a fit, or factors by name or in order."""
    if isinstance(value, str):
        return OneOf(FITS)(name, value)
    if hasattr(value, "keys"):  # a mapping, or a pandas Series such as `1 / table.std()`
        return {str(label): factor for label, factor in value.items()}
    return factors(name, value)


def distance_range(name: str, value: Any) -> tuple[float, float]:
    """Check a pair of a least and a greatest distance."""
    if isinstance(value, str) or not _is_iterable(value) or len(ends := list(value)) != 2:
        raise UsageError(f"{name} must be a pair (dmin, dmax), not {value!r}")
    dmin = number(1e-150, 1e160)(f"{name}'s dmin", ends[0])
    return dmin, number(dmin, 1e160)(f"{name}'s dmax", ends[1])


def window_length(name: str, value: Any) -> int | timedelta | None:
    """Check a sketch's window: a number of points, a duration, None, or the text for one."""
    if isinstance(value, str):
        if value == NO_WINDOW:
            raise UsageError(
                f"give a {name}: a number of points, a duration such as '24h', or None"
            )
        points, micros, calendar = parse_span(value, name)
        if calendar:
            raise UsageError(
                f"a sketch's {name} ends at each query, so it cannot follow the calendar: give a "
                f"duration such as '24h', or start a sketch with {name}=None for each {calendar}"
            )
        value = points if micros is None else timedelta(microseconds=micros)
    if getattr(getattr(value, "dtype", None), "kind", None) == "m":  # NumPy's timedelta64
        if value.dtype.name.endswith(("64", "[M]", "[Y]")):
            raise UsageError(f"{name} needs a unit of one fixed length, and {value!r} has none")
        value = value.astype("timedelta64[us]").item()
    if value is None:
        return None
    timed = isinstance(value, timedelta)
    if not (timed or is_integer(value)):
        raise UsageError(
            f"{name} is a whole number of points, a timedelta, or text such as '24h', not {value!r}"
        )
    length = value // timedelta(microseconds=1) if timed else int(value)
    if not 0 < length < 2**62:
        raise UsageError(f"{name} must be a positive number of points or a positive duration")
    return timedelta(microseconds=length) if timed else length


def span(name: str, value: Any) -> Any:
    """Check a span such as "24h" or "10000pts", and return it as it was given."""
    parse_span(value, name)
    return value


def delay(name: str, value: Any) -> timedelta:
    """Check a duration that may be zero."""
    return timedelta(microseconds=parse_delay(value, name))


def positive_delay(name: str, value: Any) -> timedelta:
    """Check a duration that is longer than zero."""
    if not (length := delay(name, value)):
        raise UsageError(f"{name} must be longer than zero")
    return length


def is_integer(value: object) -> bool:
    """Return whether a value is a whole number of any library, and no bool or duration."""
    return isinstance(value, Integral) and type(value).__name__ not in ("bool", "timedelta64")


def plain_name(value: Any) -> str | int | None:
    """Return a group or an id as a plain str or int, or None if it is neither."""
    if isinstance(value, str):
        return str.__str__(value) if type(value) is str else "".join(value)
    return int(value) if is_integer(value) else None


def group_name(value: Any) -> str | int | None:
    """Return a group as a str or an int. A date or the like gets the name it has in a table."""
    return value_name(value) if (plain := plain_name(value)) is None else plain


def _several(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if _is_iterable(value) and not isinstance(value, str) else (value,)


def _is_finite(value: Any) -> bool:
    """Test a number as `math.isfinite` does, but take an int that no float can hold too."""
    return isinstance(value, Real) and bool(value < 1e300) and not value <= -1e300


def _is_iterable(value: Any) -> bool:
    """Try to iterate, since a NumPy array of no dimensions passes for an `Iterable` and is none."""
    try:
        iter(value)
    except TypeError:
        return False
    return True
