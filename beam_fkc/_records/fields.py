"""Says which column of a record plays which part, and what the numbers of a point then are.

A point's vector has the features first. After them comes an indicator, 0 or 1, for each value of
each categorical column.
"""

import functools
import itertools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from beam_fkc._errors import UsageError
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._moved import public
from beam_fkc._options.catalog import ColumnOptions
from beam_fkc._options.declare import declared
from beam_fkc._records.column_names import did_you_mean, fold_name, listed, matches

#: In `keep`, every column.
ALL = "*"


#: Ticks in a second, for each unit of epoch time.
TIME_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

#: Days since 1899-12-30, as spreadsheets count them.
EXCEL = "excel"


_LATITUDE = re.compile(r"lat\b|latitud|breite")
_LONGITUDE = re.compile(r"(lon|lng|long)\b|longitud|l(ä|ae)nge")
#: As a rule x runs east and y north, but surveyors have it the other way.
_EASTING, _NORTHING = re.compile(r"\b(x|east(ing)?)\b"), re.compile(r"\b(y|north(ing)?)\b")
_PLAINLY_LATITUDE = re.compile(r"\b(lat|latitude|latitud|breitengrad)\b")
_PLAINLY_LONGITUDE = re.compile(r"\b(lon|lng|long|longitude|longitud|l(ä|ae)ngengrad)\b")
_LONGITUDE_FIRST = re.compile(r"(lon|lng|long) ?lat|\bcoordinates$")


_FIXED_OFFSET = re.compile(r"([+-])([01]\d|2[0-3])(?::?([0-5]\d))?")


#: A mismatch differs in two indicators, which together must count as one difference of 1.
_INDICATOR_FACTORS = {"euclidean": math.sqrt(0.5), "manhattan": 0.5, "chebyshev": 1.0}


@public
@dataclass(frozen=True)
class Fields:
    """Names the columns that a job reads, and says how to read them.

    The attributes are the options of `FairCenters` of the same names. Readers and decoders take a
    `Fields` so that they decode only those columns. `features`, `group`, `key` and `keep` may each
    be one name or several. A name may be a dotted path, and that of a feature may be a pattern.

    >>> Fields(["lat", "lon"], group="base", time="ts").columns
    ('lat', 'lon', 'base', 'ts')
    """

    features: tuple[str, ...]
    group: str | tuple[str, ...] | None = None  #: a tuple only for two columns or more
    time: str | None = None
    key: str | tuple[str, ...] | None = None  #: likewise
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

    #: The columns among the features that a table or a file has shown to hold geographic points.
    shapes: tuple[str, ...] = field(default=(), repr=False, compare=False, kw_only=True)

    # `select` learns these from a whole table. They are no options.
    #: The features that are times, each with the order of day and month if that had to be found.
    times: tuple[tuple[str, str | None], ...] = field(default=(), repr=False, kw_only=True)
    #: Those of the `times` that are durations or times of day, and so no moments.
    durations: tuple[str, ...] = field(default=(), repr=False, kw_only=True)
    #: What fills a gap in each feature and category. If this is None, any gap makes a row bad.
    fills: tuple[tuple[str, Any], ...] | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        vars(self).update(vars(ColumnOptions(**self.keywords)))
        if not (self.features or self.categorical):
            raise UsageError("features takes column names, and needs at least one")
        if len(self.groups) == 1:
            vars(self).update(group=self.groups[0])
        if len(self.key_columns) == 1:
            vars(self).update(key=self.key_columns[0])
        if both := [name for name, _ in self.categorical if name in self.features]:
            raise UsageError(f"{both[0]!r} is among both the features and the categorical columns")
        self._check_time()
        self._check_dimensions()

    @staticmethod
    def of(options: ColumnOptions) -> "Fields":
        """Return the fields that these options name."""
        return Fields(**vars(ColumnOptions.picked_from(options)))

    @property
    def keywords(self) -> dict[str, Any]:
        """Return the options of `FairCenters` that these fields stand for."""
        return {name: getattr(self, name) for name in declared(ColumnOptions)}

    @property
    def groups(self) -> tuple[str, ...]:
        """Return the group's columns as a tuple, however many there are."""
        return (self.group,) if isinstance(self.group, str) else self.group or ()

    @property
    def key_columns(self) -> tuple[str, ...]:
        """Return the key's columns in the same way."""
        return (self.key,) if isinstance(self.key, str) else self.key or ()

    @property
    def patterns(self) -> tuple[str, ...]:
        """Return the features that hold a `*`, and `*` itself if every column is kept."""
        return tuple(name for name in self.features if "*" in name) + (ALL,) * (ALL in self.keep)

    @property
    def used(self) -> tuple[str, ...]:
        """Return the columns that play a part, without those that are only kept."""
        others = (
            *dict(self.categorical),
            *self.groups,
            self.time,
            *self.key_columns,
            self.id,
            self.eligible,
        )
        return tuple(name for name in (*self.features, *others) if name is not None)

    @property
    def columns(self) -> tuple[str, ...]:
        """Return every column that is needed, once each."""
        return tuple(dict.fromkeys((*self.used, *self.keep)))

    def expanded(self, columns: Sequence[str], unfit: Mapping[str, str] | None = None) -> "Fields":
        """Return these fields with each pattern replaced by the `columns` that match it.

        A feature's pattern takes no column that has another part, and none of `unfit`, which maps a
        column to the reason why it cannot be a feature. A column that is named `*` is no pattern.
        """
        taken = set(self.used)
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
    """Adds how a job spells its names, where its quotas or its stored state settle that."""

    spellings: tuple[tuple[str, str], ...] = ()  #: a column, and a name that quotas spell unusually
    keys_as_written: bool = False  #: whether keys get their `written_name`


def indicator_count(fields: Fields) -> int:
    """Return how many numbers the categorical columns add to a vector."""
    return sum(len(values) for _, values in fields.categorical)


@functools.lru_cache(maxsize=16)
def vector_names(fields: Fields) -> tuple[str, ...]:
    """Return the features, and then `column=value` for each indicator."""
    indicators = (f"{name}={value}" for name, values in fields.categorical for value in values)
    return (*map(str, fields.features), *indicators)


def coordinate_names(fields: Fields) -> tuple[str, ...]:
    """Return the features, or `v[0]`, `v[1]` and so on if the only one is an array."""
    if len(fields.features) != 1 or (fields.dimensions or 1) == 1:
        return fields.features
    return tuple(f"{fields.features[0]}[{n}]" for n in range(fields.dimensions or 0))


def category_values(fields: Fields, vector: Sequence[float]) -> dict[str, str]:
    """Return the value of each categorical column that a point's vector stands for."""
    indicators = iter(vector[len(vector) - indicator_count(fields) :])
    return {
        column: max(zip(itertools.islice(indicators, len(values)), values, strict=True))[1]
        for column, values in fields.categorical
    }


def usual_metric(fields: Fields, scaled: bool) -> str:
    """Return the metric if none is given: haversine for a lone column of points, else euclidean."""
    is_place = any(fields.features == (f"{name}.lat", f"{name}.lon") for name in fields.shapes)
    return "haversine" if is_place and not (scaled or fields.categorical) else "euclidean"


def check_order(fields: Fields, metric: object) -> None:
    """Refuse features whose names put longitude first, if the metric is haversine.

    The numbers cannot tell, since both orders can be valid places.
    """
    if metric != "haversine":
        return
    words = [name_words(name) for name in fields.features]
    if len(words) == 2:
        (lat, lon), (lat_next, lon_next) = (
            (bool(_LATITUDE.search(name)), bool(_LONGITUDE.search(name))) for name in words
        )
        if (lon and not lat and not lon_next) or (lat_next and not lon_next and not lat):
            first, second = fields.features
            raise UsageError(
                f"haversine takes latitude, then longitude, and the features are {first!r}, then "
                f"{second!r}: give them in the order {second},{first}"
            )
        if not (lat or lon_next) and (_EASTING.search(words[0]) or _NORTHING.search(words[1])):
            first, second = fields.features
            raise UsageError(
                f"which of {first!r} and {second!r} is the latitude? haversine takes it first, and "
                f"on maps it is {second!r}: give them in the order {second},{first}. If it is "
                f"{first!r}, rename that column, or give a job --latitude-first "
                "(latitude_first=True in Python)"
            )
    elif _LONGITUDE_FIRST.search(words[0]):
        warnings.warn(
            f"haversine takes latitude first. If {fields.features[0]!r} has longitude first, as "
            "GeoJSON does, every distance is wrong: give two columns in its place",
            stacklevel=2,
        )


def place_columns(names: Sequence[str]) -> tuple[str, str] | None:
    """Return the latitude and the longitude, if just one of the names plainly says each."""
    north, east = (
        [name for name in names if pattern.search(name_words(name))]
        for pattern in (_PLAINLY_LATITUDE, _PLAINLY_LONGITUDE)
    )
    return (north[0], east[0]) if len(north) == len(east) == 1 and north != east else None


def name_words(name: str) -> str:
    """Return the words of a column's name in lower case, such as "pickup lat" for `pickupLat2`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\W\d_]+", " ", spaced).strip().lower()


def is_linear(metric: Any) -> bool:
    """Say whether a metric is a named one in which scales and categories can count."""
    return isinstance(metric, str) and metric in _INDICATOR_FACTORS


def scale_of(scale: Mapping[str, float] | None, fields: Fields, metric: Any) -> list[float] | None:
    """Return a factor for each number of a vector, or None if none is scaled.

    `scale` gives factors by name, and `metric` is the value of that option. Indicators get the
    factor with which a mismatch counts as a difference of 1.
    """
    if not fields.categorical:
        return _named_factors(scale, fields) if scale else None
    if not is_linear(metric):
        raise UsageError(
            f"categorical columns need one of the metrics {listed([*_INDICATOR_FACTORS])}"
        )
    for name, values in fields.categorical:
        if not values:
            raise UsageError(
                f"the values of {name!r} must be known before the first record: list them, as in "
                f"--categorical '{name}=a|b' (categorical={{{name!r}: ['a', 'b']}} in Python)"
            )
    return _named_factors(scale or {}, fields) + [_INDICATOR_FACTORS[metric]] * indicator_count(
        fields
    )


def array_length(scale: Mapping[str, float], fields: Fields) -> int | None:
    """Return the length of the array feature if `scale` names each element, or else None."""
    every = {f"{fields.features[0]}[{n}]" for n in range(len(scale))}
    return len(scale) if len(fields.features) == 1 and set(scale) == every else None


@functools.cache
def zone_named(name: str) -> tzinfo:
    """Return the time zone with this name or offset. Raise UsageError if there is none."""
    if name.upper() in ("UTC", "Z"):
        return UTC
    if found := _FIXED_OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise UsageError(
            f"{name!r} is not a time zone: give a name such as Europe/Rome, or an offset as +02:00"
        ) from None


def _matching(pattern: str, columns: Sequence[str], unfit: Mapping[str, str]) -> list[str]:
    """Return the fit columns that match. Letter case counts, unless nothing then matches."""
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


def _named_factors(scale: Mapping[str, float], fields: Fields) -> list[float]:
    """Return a factor for each coordinate. Those that `scale` does not name get 1."""
    names = coordinate_names(fields)
    known = {*names, *fields.features}
    for name in scale:
        if name not in known:
            array = str(name).partition("[")[0] in fields.features and not fields.dimensions
            raise UsageError(
                f"scale names {name!r}, which is not a feature{did_you_mean(str(name), names)}; "
                f"the features are {listed(names)}"
                + (". For an array, give --dimensions (dimensions= in Python)" if array else "")
            )
    default = 1.0 if names == fields.features else scale.get(fields.features[0], 1.0)
    return [scale.get(name, default) for name in names]
