"""Keeps the fair centers of a stream in the user's own process.

`FairCenterSketch` checks what it is given, lets single points wait in a small buffer, and feeds
them in blocks to the core's `CappedWindow`, or after a union to its `Net`. It also defines the
bytes of a stored sketch.
"""

import copy
import dataclasses
import math
import reprlib
import threading
from collections.abc import Iterable
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple, Unpack

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.metrics import TOLERANCE, CallableMetric, Metric
from beam_fkc._core.points import NO_GROUP, Ineligible, Name, Points, group_of
from beam_fkc._core.sketch import net
from beam_fkc._core.sketch.capped import CappedWindow
from beam_fkc._core.sketch.net import Net
from beam_fkc._core.solve.query import solve_coreset
from beam_fkc._library.summary import Summary, kept_centers
from beam_fkc._moved import public
from beam_fkc._options.catalog import (
    DEFAULT_DELTA,
    QueryKeywords,
    QueryOptions,
    SketchOptions,
)
from beam_fkc._options.checks import plain_name
from beam_fkc._options.declare import called_as, declared, init_of, refuse_assignment, takes
from beam_fkc._records.arrays import (
    coded,
    id_column,
    micros,
    table_fields,
    to_points,
    with_plain_places,
)
from beam_fkc._records.fields import Fields
from beam_fkc._records.labels import combined_group, combined_groups

#: A sketch is stored in the lowest version that can hold it. Version 2 holds a thinned window,
#: version 3 has ranges or one of these settings, and version 4 has the names of the columns.
#: Version 5 has a balance or is a union, and its part for those names may be empty.
_KIND, _VERSION = b"FKCS", 5
_SINCE_VERSION_3 = {"k", "fixed", "typical", "cluster_sizes"}

_PLAIN_NAMES = (str, int, np.str_, np.int64)
_ARRAY, _SEQUENCES = np.ndarray, (list, tuple)  # `update` would look them up for each point.
_POINTS_COMPARED = 8

_brief = reprlib.Repr()
_brief.maxdict, _brief.maxother = 12, 80


#: Single points wait in a buffer as plain Python values, since NumPy costs microseconds a call.
#: The buffer goes into the sketch as one block when it has this many points.
CAPACITY = 256

#: From so many features, a vector waits as a float64 array of its own, which is then faster.
LONG = 48

#: A point's vector, group, time in microseconds, and id.
_Row = tuple[list[float] | np.ndarray, Name, int | None, Any]


class _State(NamedTuple):
    """Holds all that an update changes.

    An update ends by replacing it, or by adding to `buffer`, so no signal finds it half done, and
    no other thread. Updates take turns by the sketch's lock.
    """

    window: CappedWindow | Net
    buffer: list[_Row]
    room: int  #: how many points may wait in the buffer

    @staticmethod
    def of(window: CappedWindow | Net, buffer: list[_Row]) -> "_State":
        """Return a state whose points wait only if no limit or user's function can refuse them."""
        room = min(CAPACITY - 1, window.surely_takes())
        return _State(window, buffer, room if window.config.metric.function is None else 0)


@public
class FairCenterSketch:
    """Keeps fair centers of a sliding window, in a size that does not grow with it.

    The algorithm is that of Ceccarello, Pietracaprina, Pucci and Visonà, "Fair Center Clustering in
    Sliding Windows". A query's radius is at most `3 + 7 * delta * (1 + beta)` times the optimum.
    That is 13.5 by default, though each summary certifies bounds of its own that are far closer.

    >>> sketch = FairCenterSketch({"a": 1, "b": 1}, window=3)
    >>> sketch.update_many([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "b"])
    >>> [(center.id, center.group) for center in sketch.query().centers]
    [(1, 'b'), (2, 'a')]

    Each setting can be read as an attribute, and none can be changed.

    >>> sketch, sketch.window
    (<FairCenterSketch(quotas={'a': 1, 'b': 1}, window=3), num_seen=4>, 3)
    """

    @init_of(SketchOptions)
    def __init__(self, *args: Any, **options: Any) -> None:
        self._fields = table_fields(options.get("fixed"), options.get("metric"))
        options = with_plain_places(options, self._fields)
        with called_as("FairCenterSketch", SketchOptions):
            checked = SketchOptions(*args, **options)
        self._state = _State.of(CappedWindow(Config(checked)), [])
        self._lock = threading.RLock()

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_assignment(self, FairCenterSketch, SketchOptions, name)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        """Show the settings that are not at their defaults."""
        defaults = {name: each.default for name, each in declared(SketchOptions).items()}
        defaults["delta"] = None if self._config.options.compact else DEFAULT_DELTA
        values = {name: _setting(self, name) for name in ("quotas", "window", *defaults)}
        shown = (f"{n}={_brief.repr(v)}" for n, v in values.items() if v != defaults[n])
        return f"<{type(self).__name__}({', '.join(shown)}), num_seen={self.num_seen}>"

    def update(
        self,
        x: Any,
        group: Any = None,
        timestamp: Any = None,
        id: int | str | None = None,
        eligible: bool = True,
    ) -> None:
        """Add one point. Raise ValueError, and change nothing, if it is refused.

        The arguments are one row of those of `update_many`. With `balance`, `group` is a mapping
        from each attribute to its value, or a tuple of the values in the attributes' order.
        """
        with self._lock:
            if attributes := self._state.window.config.attributes:
                group = combined_group(group, attributes)
            row = self._plain_row(x, group, timestamp, id, eligible)
            if row is None:
                groups, times, ids = (
                    None if value is None else [value] for value in (group, timestamp, id)
                )
                (row,) = _rows_of(self._check([x], groups, times, ids, [eligible]))
            _, buffer, room = self._state
            if len(buffer) < room:
                buffer.append(row)
            else:
                self._state = _State.of(self._settled(_points_of([row])), [])

    def update_many(
        self,
        X: Any,
        groups: Any = None,
        timestamps: Any = None,
        ids: Any = None,
        eligible: Any = None,
    ) -> None:
        """Add the rows of `X` in order. This is the fast way in.

        `groups`, `timestamps`, `ids` and `eligible` each have a value for every row. Timestamps
        never go back, and ids are by default the points' numbers. Rows for which `eligible` is
        false are covered, but never chosen. Once a table has been given, the columns of later ones
        are found by their names. With `balance`, `groups` is a table or a mapping that has a column
        for each attribute.

        All the rows go in, or none does: a refused row raises ValueError. After a signal's
        exception, `num_seen` tells which it was.
        """
        with self._lock:
            fields = self._fields or table_fields(X, self._config.metric.name)
            if groups is not None and self._config.attributes:
                groups = combined_groups(groups, self._config.attributes)
            points = self._check(X, groups, timestamps, ids, eligible, fields)
            window, buffer, room = self._state
            # Each step is a pass over all that it holds, so such a sketch lets small blocks wait.
            is_full = isinstance(window, Net) or window.reservoir is not None
            if is_full and 0 < points.size <= room - len(buffer):
                buffer.extend(_rows_of(points))
            elif points.size:
                self._state = _State.of(self._settled(points), [])
            if points.size:
                self._fields = fields

    @takes(QueryOptions)
    def query(
        self, now: Any = None, *, previous: Summary | None = None, **options: Unpack[QueryKeywords]
    ) -> Summary:
        """Return the summary of the window, and change nothing.

        A time window covers `[now - window, now)`, and by default ends just after the newest point.
        With `sticky`, the centers of `previous`, an earlier summary of this sketch, are kept as far
        as a radius within `1 + sticky` times that of a fresh solution allows.
        """
        with called_as("query", QueryOptions):
            checked = QueryOptions(**options)
        return _summarise([self._snapshot()], now, previous, checked)

    @classmethod
    def union(cls, sketches: Iterable["FairCenterSketch"]) -> "FairCenterSketch":
        """Return a sketch with no window, of all that these sketches' windows hold now.

        It can take more points, and be queried, stored and united again. Both bounds hold for any
        tree of unions, and it holds no more than `max_points`, or by default about 4,000 points.

        >>> hours = [FairCenterSketch(k=2, window="1h") for _ in range(24)]
        >>> for hour, sketch in enumerate(hours):
        ...     sketch.update([hour % 2], timestamp=3600 * hour, id=hour)
        >>> FairCenterSketch.union(hours).query().radius_bound
        0.0

        The sketches need the same settings, but for their windows, and no point in common. Give
        them ids that differ. They are left as they were, also if ValueError refuses them.
        """
        parts = _alike("union", sketches, but="window")
        fields = _common_fields(part._fields for part in parts)
        nets = [Net.of(part._settled()) for part in parts]
        _check_ids(map(_held, nets))
        config = parts[0]._config
        if config.options.window is not None:
            config = Config(dataclasses.replace(config.options, window=None))
        united = cls.__new__(cls)
        united._fields, united._lock = fields, threading.RLock()
        united._state = _State.of(Net.union(config, nets), [])
        return united

    @property
    def num_seen(self) -> int:
        """Count the points that have been added to the sketch, or to those that it unites."""
        window, buffer, _ = self._state
        return window.taken + len(buffer)

    @property
    def num_retained(self) -> int:
        """Count the points held, with the sample: never over `max_points`."""
        return self._settled().num_retained

    def to_bytes(self) -> bytes:
        """Return the sketch and its settings, in a versioned form with a checksum."""
        window, buffer, _ = self._state
        settings = window.config.describe() | {"solver": window.config.options.solver}
        buffered = _points_of(buffer).to_bytes() if buffer else b""
        parts = [envelope.dump_json(settings), window.to_bytes(), buffered]
        version = 1 if isinstance(window, Net) or window.reservoir is None else 2
        if settings.keys() & _SINCE_VERSION_3 or tuple in map(type, window.config.quotas.values()):
            version = 3
        names = b"" if self._fields is None else envelope.dump_json(self._fields.features)
        if (newest := window.config.attributes or isinstance(window, Net)) or names:
            version, parts = 5 if newest else 4, [*parts, names]
        return envelope.encode(_KIND, version, parts)

    @classmethod
    def from_bytes(cls, data: bytes, metric: Any = None) -> "FairCenterSketch":
        """Return the sketch that `to_bytes` stored, or raise ValueError if damaged.

        Code is never stored, so a sketch whose metric is a function needs it again, as `metric`.
        """
        version, parts = envelope.decode(_KIND, _VERSION, data, "stored sketch")
        if len(parts) != (3 if version < 4 else 4):
            raise ValueError("the stored sketch is damaged: a part is missing")
        settings, stored, buffered, *names = parts
        config = _stored_config(settings, metric)
        window = (Net if stored[:4] == net.KIND else CappedWindow).from_bytes(stored, config)
        sketch = cls.__new__(cls)
        sketch._state, sketch._lock = _State.of(window, []), threading.RLock()
        sketch._fields = _stored_names(*names) if version == 4 or any(names) else None
        if any(points.ids is None for points in _held(window)):
            raise ValueError("the stored sketch is damaged: its points have no ids")
        if len(buffered):
            points = Points.from_bytes(buffered)
            if (
                not 0 < points.size < CAPACITY
                or points.ids is None
                or None in points.ids.tolist()
                or (config.retention.keeps_names and None in points.names)
                or sketch._last()[0] not in (None, points.vectors.shape[1])
                or config.metric.invalid_rows(points.vectors)
            ):
                raise ValueError("the stored sketch is damaged: its newest points do not fit it")
            sketch._check_times(points)
            config.check_features(points)
            sketch._state = _State.of(window, _rows_of(points))
        return sketch

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(), self._config.metric.function)

    @property
    def _config(self) -> Config:
        return self._state.window.config

    def _snapshot(self) -> "FairCenterSketch":
        """Return the sketch as it is now, to be read while other threads update this one."""
        snapshot, state = FairCenterSketch.__new__(FairCenterSketch), self._state
        own = _State(state.window, state.buffer[:], state.room)
        vars(snapshot).update(_state=own, _fields=self._fields)
        return snapshot

    def _settled(self, *more: Points) -> CappedWindow | Net:
        """Return the window with the buffer in it, as a copy in case that fails."""
        window, buffer, _ = self._state
        if buffer:
            more = (_points_of(buffer), *more)
        if not more:
            return window
        window = copy.copy(window)
        window.feed(Points.concat(more))
        return window

    def _last(self) -> tuple[int | None, int | None]:
        """Return the newest point's number of features, and its time."""
        window, buffer, _ = self._state
        if buffer:
            return len(buffer[-1][0]), buffer[-1][2]
        if (held := window.latest) is None:
            return None, None
        return held.vectors.shape[1], None if held.times is None else int(held.times[-1])

    def _plain_row(self, x: Any, group: Any, timestamp: Any, id: Any, eligible: Any) -> _Row | None:
        """Check the usual good point without NumPy, or leave it to `_check` with None."""
        window, buffer, _ = self._state
        if buffer:
            latest, _, newest, _ = buffer[-1]
            dimensions: int | None = len(latest)
        else:
            dimensions, newest = self._last()
        if id is None:
            id = window.taken + len(buffer)
        elif type(id) not in _PLAIN_NAMES:
            return None
        if type(group) is not str or not window.config.takes_groups:
            if group is None and not window.config.needs_groups:
                group = NO_GROUP
            elif type(group) in _PLAIN_NAMES and window.config.takes_groups:
                group = plain_name(group)
            else:
                return None
        if eligible is not True:
            if type(eligible) not in (bool, np.bool_):
                return None
            group = group if eligible else Ineligible(group)
        try:
            if type(x) is not _ARRAY or x.dtype.kind != "f":
                vector = tested = x[:]
            elif len(x) < LONG or x.ndim != 1 or x.itemsize > 8:
                vector = tested = x.tolist()
            else:  # Of a long vector, every metric's quick test needs only the length.
                vector = x.astype(np.float64)
                tested = [math.sqrt(np.vdot(vector, vector))]
            time = None if timestamp is None else micros(timestamp)
            fits = type(tested) in _SEQUENCES and len(vector) == dimensions
            if not (fits and window.config.metric.is_valid(tested)):
                return None
        except (TypeError, ValueError, LookupError, OverflowError, NotImplementedError):
            return None
        if time is not newest and (time is None or newest is None or time < newest):
            return None
        return vector, group, time, id

    def _check(
        self,
        X: Any,
        groups: Any,
        timestamps: Any,
        ids: Any,
        eligible: Any,
        fields: Fields | None = None,
    ) -> Points:
        config, dimensions = self._config, self._last()[0]
        config.check_grouping(groups is not None)
        if getattr(getattr(groups, "dtype", None), "kind", None) in ("m", "M"):
            self._check_groups_may_be_times()
        labels = groups, timestamps, ids
        points = to_points(config.metric, X, *labels, self.num_seen, dimensions, eligible, fields)
        config.check_features(points)
        if points.size:
            self._check_times(points)
        return points

    def _check_groups_may_be_times(self) -> None:
        """Refuse times beside integers, as which 08c0760 took those in nanoseconds."""
        held = self._state.window.latest
        if held is not None and int in {type(group_of(name)) for name in held.names}:
            raise ValueError(
                "the groups are times, but the sketch holds groups that are integers. If it took "
                "such times under an earlier release, go on with groups.astype('int64')"
            )

    def _check_times(self, points: Points) -> None:
        times, (dimensions, newest) = points.times, self._last()
        if times is None and self._config.micros is not None:
            raise ValueError("row 0: a time window needs a timestamp for each point")
        if dimensions is not None and (times is None) != (newest is None):
            raise ValueError("row 0: give a timestamp with every point or with none")
        if times is None:
            return
        if newest is not None and times[0] < newest:
            raise ValueError("row 0: its timestamp goes back in time")
        if len(times) > 1 and (back := times[1:] < times[:-1]).any():
            raise ValueError(f"row {back.argmax() + 1}: its timestamp goes back in time")


class _Setting:
    """Shows a setting as an attribute. Unlike a property, a subclass can assign over it."""

    def __init__(self, name: str, doc: str) -> None:
        self._name, self.__doc__ = name, doc

    def __get__(self, sketch: FairCenterSketch | None, _: type | None = None) -> Any:
        if sketch is None:
            return self
        value = _setting(sketch, self._name)
        return _read_only(value)


def _read_only(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return MappingProxyType({name: _read_only(inner) for name, inner in value.items()})


for _name, _option in declared(SketchOptions).items():
    setattr(FairCenterSketch, _name, _Setting(_name, _option.help))


@takes(QueryOptions)
def merge(
    sketches: Iterable[FairCenterSketch],
    now: Any = None,
    *,
    previous: Summary | None = None,
    **options: Unpack[QueryKeywords],
) -> Summary:
    """Return one summary of several sketches' windows, with the guarantee of a single sketch.

    The sketches need the same settings, and no point in common. Give them ids that differ. They
    share one window, so for sketches of different periods use `FairCenterSketch.union`. The other
    arguments are those of `FairCenterSketch.query`.
    """
    parts = _alike("merge", sketches)
    if now is None:
        _check_one_window(parts)
    with called_as("merge", QueryOptions):
        checked = QueryOptions(**options)
    return _summarise(parts, now, previous, checked)


def describe_stored(data: bytes) -> dict[str, Any]:
    """Return facts about a stored sketch, for JSON.

    If its metric is a function, only its settings can be read.
    """
    version, parts = envelope.decode(_KIND, _VERSION, data, "stored sketch")
    settings = envelope.load_json(parts[0]) if parts else {}
    facts = {"format_version": version, "bytes": len(data)}
    metric = settings.get("metric") if isinstance(settings, dict) else None
    if not str(metric).startswith(CallableMetric.PREFIX):
        sketch = FairCenterSketch.from_bytes(data)
        facts |= {
            "points_seen": sketch.num_seen,
            "points_held": sketch.num_retained,
            "thinned": sketch._state.window.coreset().thinned,
        }
    return facts | {"settings": {n: value for n, value in settings.items() if value is not None}}


def _summarise(
    parts: list[FairCenterSketch], now: Any, previous: Summary | None, options: QueryOptions
) -> Summary:
    """Solve the union of the sketches' coresets."""
    config, fields = parts[0]._config, _common_fields(part._fields for part in parts)
    lasts = [last for last in (part._last() for part in parts) if last[0] is not None]
    newest = max((time for _, time in lasts if time is not None), default=None)
    end = None if newest is None else newest + 1
    if now is not None:
        if config.micros is None:
            raise ValueError("now= needs a time window: make the sketch with a timedelta")
        end = micros(now)
        if newest is not None and end <= newest:
            raise ValueError(f"now must be past the newest point, which is at {newest / 1e6} s")
    windows = [part._settled() for part in parts]
    coresets = [window.coreset(end) for window in windows]
    if len(parts) > 1:
        _check_ids(
            [each.points, *([each.sample.points] if each.sample else [])] for each in coresets
        )
    coreset = coresets[0] if len(parts) == 1 else Coreset.union(coresets)
    kept = None
    if previous is not None:
        kept = kept_centers(previous)
        if kept is None or options.sticky is None:
            raise ValueError("previous= takes a summary from these sketches, and needs sticky=")
        if len(parts) > 1 and config.points:
            raise ValueError("sticky centers of several sketches need a time window")
        if kept.points.size and lasts and kept.points.vectors.shape[1] != lasts[0][0]:
            raise ValueError("the previous summary has other features than the sketch")
    if options.typical is not None and not config.sampled:
        raise ValueError(
            "typical needs a sample of the window: make the sketch with typical or cluster_sizes"
        )
    counts = [window.count for window in windows]
    count = None if None in counts else sum(filter(None, counts))
    answer = solve_coreset(coreset, config, options, kept, patient=coreset.united)
    return Summary.of(answer, config.metric, fields, count=count, balance=config.attributes)


def _alike(
    caller: str, sketches: Iterable[FairCenterSketch], but: str | None = None
) -> list[FairCenterSketch]:
    """Return snapshots of the sketches. Refuse them if they differ, `but` for one setting."""
    parts = list(sketches)
    if not parts or len(set(map(id, parts))) < len(parts):
        raise ValueError(f"{caller} needs one sketch or more, each of them once")
    for number, part in enumerate(parts):
        if not isinstance(part, FairCenterSketch):
            raise TypeError(f"{caller} takes sketches, and item {number} is {_brief.repr(part)}")
    parts = [part._snapshot() for part in parts]
    first, config = parts[0], parts[0]._config
    ours = _settings_by_name(config)
    for number, part in enumerate(parts[1:], 1):
        theirs = _settings_by_name(part._config)
        if changed := [n for n in ours | theirs if n != but and ours.get(n) != theirs.get(n)]:
            values = ((n, *(_brief.repr(_setting(p, n)) for p in (first, part))) for n in changed)
            named = "; ".join(
                f"{n} is {a} in sketch 0, and {b} in sketch {number}" for n, a, b in values
            )
            raise ValueError(f"{caller} needs sketches with the same settings, but {named}")
        if not all(_agree(config.metric, part._config.metric, each) for each in (first, part)):
            raise ValueError(
                f"{caller} needs sketches with the same metric, and these have "
                f"different ones that are each called {config.metric.name}"
            )
    lasts = [last for last in (part._last() for part in parts) if last[0] is not None]
    if len(lengths := sorted({dimensions or 0 for dimensions, _ in lasts})) > 1:
        raise ValueError(
            f"the sketches' points differ in their features: some have {lengths[0]}, "
            f"and some {lengths[-1]}"
        )
    if len({time is None for _, time in lasts}) > 1:
        raise ValueError("the sketches' points differ in having times: give all a time, or none")
    return parts


def _settings_by_name(config: Config) -> dict[str, Any]:
    settings = config.describe()
    window = settings.pop("points"), settings.pop("micros")
    return settings | {"window": window}


def _check_one_window(parts: list[FairCenterSketch]) -> None:
    """Refuse time sketches of which some have nothing in the window that the newest ends."""
    length = parts[0]._config.micros
    times = [time for _, time in (part._last() for part in parts) if time is not None]
    if length and (stale := sum(time <= max(times) - length for time in times)):
        raise ValueError(
            f"all the points of {stale} of these sketches are before the window, which ends with "
            f"the newest point, at {max(times) / 1e6} s. To cover them too, use "
            "FairCenterSketch.union(sketches).query(). To leave them out, give now="
        )


def _check_ids(sketches: Iterable[list[Points]]) -> None:
    """Refuse an id that two sketches hold, since a summary could not say which point it means."""
    holders: dict[Any, int] = {}
    for number, held in enumerate(sketches):
        ids = [name for points in held if points.ids is not None for name in points.ids.tolist()]
        if not holders.keys().isdisjoint(ids):
            name = next(filter(holders.__contains__, ids))
            raise ValueError(
                f"sketches {holders[name]} and {number} both hold a point with the id {name!r}. "
                "Each sketch numbers its points from 0 by default, so give them ids that differ, "
                "as in update_many(..., ids=...), and give no point to two of them"
            )
        holders |= dict.fromkeys(ids, number)


def _held(window: CappedWindow | Net) -> list[Points]:
    """Return all the points that a sketch holds."""
    if isinstance(window, Net):
        return window.held
    others = (part and part.points for part in (window.reservoir, window.runs))
    return [points for points in (window.recent.pool, *others) if points is not None]


def _agree(metric: Metric, other: Metric, sketch: FairCenterSketch) -> bool:
    """Say whether two metrics of one name give the same distances on some of a sketch's points."""
    pool = sketch._state.window.latest
    if metric.function is other.function or pool is None:
        return True
    some = metric.embed(pool.vectors[:: pool.size // _POINTS_COMPARED + 1].copy())
    ours, theirs = metric.distances_from(some, 0), other.distances_from(some, 0)
    return bool(np.abs(ours - theirs).max() <= TOLERANCE * ours.max())


def _common_fields(several: Iterable[Fields | None]) -> Fields | None:
    """Return the sketches' fields if they agree. Refuse a column that is in two places."""
    known = sorted({each.features: each for each in several if each is not None}.items())
    places: dict[str, int] = {}
    for features, _ in known:
        for place, name in enumerate(features):
            if places.setdefault(name, place) != place:
                raise ValueError(
                    f"the sketches were given their columns in different orders: {name!r} is "
                    f"feature {places[name]} of one, and {place} of another"
                )
    return known[0][1] if len(known) == 1 else None


def _setting(sketch: FairCenterSketch, name: str) -> Any:
    config = sketch._config
    return config.resolved[name] if name == "delta" else getattr(config.options, name)


def _stored_config(settings: memoryview, metric: Any) -> Config:
    try:
        description = envelope.load_json(settings)
        name = description["metric"]
        own = name.startswith(CallableMetric.PREFIX)
        if callable(metric) if own else metric in (None, name):
            return Config.from_description(description | {"metric": metric or name})
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise ValueError(f"the stored sketch is damaged: {error}") from None
    raise ValueError(f"the stored sketch's metric is {name}: pass the same as metric=")


def _stored_names(part: memoryview) -> Fields:
    try:
        names = envelope.load_json(part)
    except ValueError:
        names = None
    if not isinstance(names, list) or set(map(type, names)) != {str}:
        raise ValueError("the stored sketch is damaged: its columns' names are not text")
    return Fields(tuple(names))


def _rows_of(points: Points) -> list[_Row]:
    assert points.ids is not None
    times = [None] * points.size if points.times is None else points.times.tolist()
    groups = [points.names[code] for code in points.groups.tolist()]
    long = points.vectors.shape[1] >= LONG
    columns = (
        list(points.vectors.copy()) if long else points.vectors.tolist(),
        groups,
        times,
        points.ids.tolist(),
    )
    return list(zip(*columns, strict=True))


def _points_of(rows: list[_Row]) -> Points:
    vectors, groups, times, ids = zip(*rows, strict=True)
    shape = len(rows), len(vectors[0])
    if shape[1] < LONG:
        table = np.fromiter(chain.from_iterable(vectors), np.float64, shape[0] * shape[1])
    else:
        table = np.array(vectors, np.float64)
    return Points(
        table.reshape(shape),
        *coded(groups),
        None if times[0] is None else np.array(times, np.int64),
        id_column(ids),
    )
