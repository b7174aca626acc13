"""`FairCenterSketch`: the checked, public face of the sliding-window sketch."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from beam_fkc.core import _envelope
from beam_fkc.core._config import Config, check_sticky
from beam_fkc.core._quotas import is_integer, plain_name
from beam_fkc.core._sliding.buffer import CAPACITY, Row, points_of, rows_of
from beam_fkc.core._sliding.window import SlidingWindow
from beam_fkc.core._validation import micros, to_points
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.own_metric import OwnMetric
from beam_fkc.core.points import Group, Points
from beam_fkc.core.solve import solve_coreset
from beam_fkc.core.summary import Summary

_KIND, _VERSION = b"FKCS", 1

_MISSING: Any = "missing"  # None is a window of its own.
_PLAIN_NAMES = (str, int, np.str_, np.int64)


class FairCenterSketch:
    """Fair centers of a sliding window, from a sketch whose size does not grow with the window.

    The algorithm is that of Ceccarello, Pietracaprina, Pucci and Visonà, "Fair Center Clustering
    in Sliding Windows". A query's radius is at most `3 + 7 * delta * (1 + beta)` times the optimum:
    13.5 by default, though each summary certifies bounds of its own that are far closer.

    Args:
        quotas: how many centers each group gives. Other groups are covered, but give none.
        window: a number of points, a `timedelta`, or None to keep everything in view.
        delta: the coreset's precision, 0.5 by default. Smaller is closer, and takes more memory.
        beta: each guess at the radius is `1 + beta` times the one below.
        epsilon: sets `delta` so that the radius is within `3 + epsilon` times the optimum.
        metric: "euclidean", "manhattan", "chebyshev", "haversine", "angular", or a function of
            two vectors that obeys the triangle inequality.
        solver: "jones", or "chen" for the far slower matroid-center algorithm.
        compact: keep validation points only. The size no longer depends on the dimension, and the
            guarantee becomes `31 + 28 * beta`.
        distance_range: `(dmin, dmax)`, the least and greatest distance between distinct points,
            for a fixed ladder of guesses. Data outside it extends the ladder, with a warning.
        scale: a factor for each feature. Bounds are in scaled units, and centers in their own.
        outliers: how many points of a window may be left uncovered. Summaries list them.
        k_per_window: in place of `quotas`, share this many centers out by each window's own groups.

    >>> sketch = FairCenterSketch({"a": 1, "b": 1}, window=3)
    >>> sketch.update_many([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "b"])
    >>> [(center.id, center.group) for center in sketch.query().centers]
    [(1, 'b'), (2, 'a')]
    """

    def __init__(
        self,
        quotas: Mapping[Any, int] | None = None,
        window: int | timedelta | None = _MISSING,
        *,
        delta: float | None = None,
        beta: float = 2.0,
        epsilon: float | None = None,
        metric: Any = "euclidean",
        solver: str = "jones",
        compact: bool = False,
        distance_range: tuple[float, float] | None = None,
        scale: Sequence[float] | None = None,
        outliers: int = 0,
        k_per_window: int | None = None,
    ) -> None:
        if isinstance(window, np.timedelta64):
            window = window.astype("timedelta64[us]").item()
        if isinstance(window, timedelta):
            lengths: tuple[Any, Any] = None, window // timedelta(microseconds=1)
        elif window is None or is_integer(window):
            lengths = window, None
        else:
            raise ValueError(f"window is a whole number of points or a timedelta, not {window!r}")
        config = Config.of(
            quotas,
            *lengths,
            delta=delta,
            beta=beta,
            epsilon=epsilon,
            metric=metric,
            solver=solver,
            compact=compact,
            distance_range=distance_range,
            scale=scale,
            outliers=outliers,
            k_per_window=k_per_window,
        )
        self._start(SlidingWindow(config), [])

    def _start(self, window: SlidingWindow, waiting: list[Row]) -> None:
        self._window, self._waiting = window, waiting

    def update(
        self, x: Any, group: Group, timestamp: Any = None, id: int | str | None = None
    ) -> None:
        """Add one point. Raises ValueError, and changes nothing, if it cannot be taken."""
        row = self._plain_row(x, group, timestamp, id)
        if row is None:
            times, ids = (None if value is None else [value] for value in (timestamp, id))
            (row,) = rows_of(self._check([x], [group], times, ids))
        config = self._window.config
        # A user's function may fail on this very point, which must then be the one refused.
        if len(self._waiting) + 1 < CAPACITY and config.metric.function is None:
            self._waiting.append(row)
        else:
            self._start(self._settled(points_of([row])), [])

    def update_many(self, X: Any, groups: Any, timestamps: Any = None, ids: Any = None) -> None:
        """Add the rows of `X`, in order: the fast way in. If any is refused, none is added."""
        points = self._check(X, groups, timestamps, ids)
        if points.size:
            self._start(self._settled(points), [])

    def query(
        self,
        now: Any = None,
        *,
        polish: bool = True,
        previous: Summary | None = None,
        sticky: float | None = None,
    ) -> Summary:
        """Summarise `[now - window, now)`, or the window that ends just after the newest point.

        With `sticky`, the centers of `previous`, an earlier summary of this sketch, are kept as
        far as a radius within `1 + sticky` times that of a fresh solution allows.
        """
        return merge([self], now, polish=polish, previous=previous, sticky=sticky)

    @property
    def num_retained(self) -> int:
        """How many distinct points of the window the sketch holds."""
        return self._settled().num_retained

    def to_bytes(self) -> bytes:
        """The whole sketch, with its settings, in a versioned form that has a checksum."""
        config = self._window.config
        settings = _envelope.dump_json(config.describe() | {"solver": config.solver})
        waiting = points_of(self._waiting).to_bytes() if self._waiting else b""
        return _envelope.encode(_KIND, _VERSION, [settings, self._window.to_bytes(), waiting])

    @classmethod
    def from_bytes(cls, data: bytes, metric: Any = None) -> "FairCenterSketch":
        """The sketch that `to_bytes` stored. Raises ValueError if the bytes are damaged.

        Code is never stored: a sketch whose metric is a function needs it again, as `metric`.
        """
        _, parts = _envelope.decode(_KIND, _VERSION, data, "stored sketch")
        if len(parts) != 3:
            raise ValueError("the stored sketch is damaged: a part is missing")
        settings, stored, waiting = parts
        config = _stored_config(settings, metric)
        window = SlidingWindow.from_bytes(stored, config)
        sketch = cls.__new__(cls)
        sketch._start(window, [])
        if window.pool is not None and window.pool.ids is None:
            raise ValueError("the stored sketch is damaged: its points have no ids")
        if len(waiting):
            points = Points.from_bytes(waiting)
            if (
                not 0 < points.size < CAPACITY
                or points.ids is None
                or None in points.ids.tolist()
                or (config.keeps_names and None in points.names)
                or window.dimensions not in (None, points.vectors.shape[1])
                or config.metric.faults(points.vectors)
            ):
                raise ValueError("the stored sketch is damaged: its newest points do not fit it")
            sketch._check_times(points)
            sketch._start(window, rows_of(points))
        return sketch

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(), self._window.config.metric.function)

    def _settled(self, *more: Points) -> SlidingWindow:
        """The engine with all waiting points in it; a copy, so that a failure changes nothing."""
        if self._waiting:
            more = (points_of(self._waiting), *more)
        if not more:
            return self._window
        window = copy.copy(self._window)
        window.feed(Points.concat(more))
        return window

    def _last(self) -> tuple[int | None, int | None]:
        """The newest point's number of features, and its time."""
        if self._waiting:
            return len(self._waiting[-1][0]), self._waiting[-1][2]
        times = None if self._window.pool is None else self._window.pool.times
        return self._window.dimensions, None if times is None else int(times[-1])

    def _plain_row(self, x: Any, group: Any, timestamp: Any, id: Any) -> Row | None:
        """The usual good point, checked without NumPy. None leaves the verdict to `_check`."""
        config, (dimensions, newest) = self._window.config, self._last()
        if id is None:
            id = self._window.taken + len(self._waiting)
        if type(group) not in _PLAIN_NAMES or type(id) not in _PLAIN_NAMES:
            return None
        try:
            vector = x.tolist() if type(x) is np.ndarray and x.dtype.kind == "f" else x[:]
            time = None if timestamp is None else micros(timestamp)
            fits = type(vector) in (list, tuple) and len(vector) == dimensions
            if not (fits and config.metric.takes(vector)):
                return None
        except (TypeError, ValueError, LookupError, OverflowError):
            return None
        if (time is None) != (newest is None) or (time or 0) < (newest or 0):
            return None
        return vector, group if type(group) is str else plain_name(group), time, id

    def _check(self, X: Any, groups: Any, timestamps: Any, ids: Any) -> Points:
        config, seen = self._window.config, self._window.taken + len(self._waiting)
        points = to_points(config, X, groups, timestamps, ids, seen, self._last()[0])
        if points.size:
            self._check_times(points)
        return points

    def _check_times(self, points: Points) -> None:
        times, (dimensions, newest) = points.times, self._last()
        if times is None and self._window.config.micros is not None:
            raise ValueError("row 0: a time window needs a timestamp for each point")
        if dimensions is not None and (times is None) != (newest is None):
            raise ValueError("row 0: give a timestamp with every point or with none")
        if times is None:
            return
        if newest is not None and times[0] < newest:
            raise ValueError("row 0: its timestamp goes back in time")
        if len(times) > 1 and (back := times[1:] < times[:-1]).any():
            raise ValueError(f"row {back.argmax() + 1}: its timestamp goes back in time")


def merge(
    sketches: Iterable[FairCenterSketch],
    now: Any = None,
    *,
    polish: bool = True,
    previous: Summary | None = None,
    sticky: float | None = None,
) -> Summary:
    """One summary of several sketches' windows together, with the guarantee of a single one.

    The sketches need the same settings, and no point in common. Give them ids that differ. The
    other arguments are those of `FairCenterSketch.query`.
    """
    parts = list(sketches)
    if not parts or len(set(map(id, parts))) < len(parts):
        raise ValueError("merge needs one sketch or more, each of them once")
    config = parts[0]._window.config
    if len(parts) > 1 and any(p._window.config.describe() != config.describe() for p in parts):
        raise ValueError("sketches can be merged only if they have the same settings")
    lasts = [last for last in (part._last() for part in parts) if last[0] is not None]
    if len({(dimensions, time is None) for dimensions, time in lasts}) > 1:
        raise ValueError("the sketches' points differ in their features, or in having times")
    newest = max((time for _, time in lasts if time is not None), default=None)
    end = None if newest is None else newest + 1
    if now is not None:
        if config.micros is None:
            raise ValueError("now= needs a time window: make the sketch with a timedelta")
        end = micros(now)
        if newest is not None and end <= newest:
            raise ValueError(f"now must be past the newest point, which is at {newest / 1e6} s")
    coresets = [part._settled().coreset(end) for part in parts]
    coreset = coresets[0] if len(parts) == 1 else Coreset.union(coresets)
    kept = None
    if previous is not None:
        kept = previous._kept
        if kept is None or sticky is None:
            raise ValueError("previous= takes a summary from these sketches, and needs sticky=")
        if len(parts) > 1 and config.points:
            raise ValueError("sticky centers of several sketches need a time window")
        if kept.points.size and lasts and kept.points.vectors.shape[1] != lasts[0][0]:
            raise ValueError("the previous summary has other features than the sketch")
    answer = solve_coreset(coreset, config, polish, kept, check_sticky(sticky))
    return Summary.of(answer, config.metric)


def _stored_config(settings: memoryview, metric: Any) -> Config:
    try:
        description = _envelope.load_json(settings)
        name = description["metric"]
        own = name.startswith(OwnMetric.PREFIX)
        if callable(metric) if own else metric in (None, name):
            return Config.from_description(description | {"metric": metric or name})
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise ValueError(f"the stored sketch is damaged: {error}") from None
    raise ValueError(f"the stored sketch's metric is {name}: pass the same as metric=")
