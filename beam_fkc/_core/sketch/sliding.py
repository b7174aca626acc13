"""Keep the paper's sketch: a pool of points, and a ladder of guesses that refer to its rows.

Points come in blocks. Each block is appended to the pool, `update` gives the next ladder, and the
rows that no guess holds are dropped. A point's *age* decides when it expires: it is the point's
time in a time window, and otherwise its arrival number, so a lower age is an older point.

Where quotas follow the window, the sketch also counts each group's points, without holding them.
"""

import functools
import math
import struct
import warnings
from array import array
from bisect import bisect_left
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from beam_fkc import _limits
from beam_fkc._core import envelope
from beam_fkc._core.config import Config, LastEnd
from beam_fkc._core.coreset import COVER, NO_START, Coreset
from beam_fkc._core.geometry.metrics import TOLERANCE
from beam_fkc._core.points import Group, Ineligible, Points, group_of
from beam_fkc._core.quotas import by_name
from beam_fkc._core.sketch.high_dimension import products_pay, update_by_products
from beam_fkc._core.sketch.ladder import (
    REP,
    BlockRows,
    KernelParams,
    Ladder,
    check_ladder,
    gather,
    measured_pairs,
)
from beam_fkc._core.sketch.series import Series, update_series
from beam_fkc._core.sketch.update import update
from beam_fkc._errors import SketchSizeWarning
from beam_fkc._options.checks import plain_name

#: The points that one update takes. It decides which of the valid answers comes out.
BLOCK = 4096

# The stored form has one version. Its parts are _NUMBERS, the pool (empty if there is none), the
# arrival numbers, and the ladder's four arrays. Where groups are counted, two more follow: a JSON
# list of [group, length], and those groups' histograms.
_KIND, _VERSION = b"FKCW", 1
_NUMBERS = struct.Struct("<qqq")  # the points taken, the ladder's `lowest`, the first live row

_NO_LADDER = Ladder.with_room(1, 0)
_NO_ROWS = np.empty(0, np.int64)

#: So many stored distances are measured again, to notice another function of the same name.
PAIRS_CHECKED = 8

# A group's histogram has ages, and those points' running numbers in the group. It keeps all of the
# newest 2 * _DENSITY points, and ever fewer of the older ones, so that a size is over by at most
# 0.1%. Its first entry is before the window. If windows start on a known grid, the last point
# before each start is kept too, and sizes are exact there.
_DENSITY = 1024


class _Histogram(NamedTuple):
    """Counts one group's points. Python's arrays cost far less than NumPy's while they are few."""

    ages: "array[int]"
    numbers: "array[int]"  #: of the first entries, at least one; the others follow on without a gap

    @staticmethod
    def of(rows: np.ndarray) -> "_Histogram":
        """Make it of a row of ages and a row of numbers."""
        return _Histogram(array("q", rows[0].tobytes()), array("q", rows[1].tobytes()))

    def rows(self) -> np.ndarray:
        """Return all the ages and all the numbers, as two rows."""
        ages, numbers = self
        following = np.arange(numbers[-1] + 1, numbers[-1] + 1 + len(ages) - len(numbers))
        return np.concatenate([ages, numbers, following]).reshape(2, -1)

    def count_after(self, entry: int) -> int:
        """Return the number of points that came after an entry."""
        ages, numbers = self
        if entry >= len(numbers):
            return len(ages) - 1 - entry
        return numbers[-1] - numbers[entry] + len(ages) - len(numbers)

    def since(self, age: int) -> "_Histogram":
        """Return it from the last entry before this age on."""
        ages, numbers = self
        first = bisect_left(ages, age) - 1
        rest = numbers[first:] or array("q", [numbers[-1] + first + 1 - len(numbers)])
        return _Histogram(ages[first:], rest)


_Histograms = dict[Group, _Histogram]
_EMPTY_HISTOGRAM = _Histogram(array("q", [np.iinfo(np.int64).min // 2]), array("q", [0]))


class FastCopy:
    """Makes `copy.copy` several times faster than its default, which each update would feel."""

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        return other


class SlidingWindow(FastCopy):
    """Takes points that are already checked, and gives a coreset of those in the window.

    Its arrays are replaced and never written to, so `copy.copy` gives an independent sketch.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self.taken = 0  #: points fed so far
        self.pool: Points | None = None  #: each point that some guess holds, in arrival order
        self._arrivals = _NO_ROWS
        self._ladder = _NO_LADDER
        self._histograms: _Histograms = {}
        self._warned = False
        self._live = 0  # Rows before this were evicted, and go at the next update.

    @property
    def num_retained(self) -> int:
        """Return the number of points held."""
        return len(self._arrivals) - self._live

    @property
    def dimensions(self) -> int | None:
        """Return the length of the vectors held, or None if there are none."""
        return None if self.pool is None else self.pool.vectors.shape[1]

    @property
    def oldest_age(self) -> int | None:
        """Return the age of the pool's oldest point, or None if there is none."""
        return None if self.pool is None else int(self._ages(self.pool, self._arrivals)[0])

    def surely_takes(self) -> int:
        """Return how many more points, whatever they are, cannot be refused for a limit."""
        if not self.config.retention.counts_groups:
            return _limits.MAX_POINTS
        return _limits.MAX_GROUPS - len(self._histograms)

    def successor(self) -> "SlidingWindow":
        """Return a sketch that holds no point, and goes on with this one's counts."""
        other = SlidingWindow(self.config)
        other.taken, other._histograms = self.taken, self._histograms
        return other

    def group_sizes(self, since: int) -> dict[Group, int] | None:
        """Return each group's number of counted points from this age on, if groups are counted."""
        return (
            _sizes_since(self._histograms, since) if self.config.retention.counts_groups else None
        )

    def feed(self, points: Points) -> None:
        """Take in points, a block at a time."""
        if not self.config.retention.keeps_names:
            points = self.config.groups.renamed(points)
        if points.size <= BLOCK:
            self._feed_block(points)
            return
        for start in range(0, points.size, BLOCK):
            self._feed_block(points.take(slice(start, start + BLOCK)))

    def feed_series(self, points: Points, sizes: list[int], starts: list[int]) -> list[Coreset]:
        """Do as `CappedWindow.feed_series` does, given the blocks joined and the size of each."""
        config, pool = self.config, self.pool
        assert pool is not None
        assert config.micros is not None
        if not config.retention.keeps_names:
            points = config.groups.renamed(points)
        both, edges = Points.concat([pool, points]), np.cumsum([pool.size, *sizes])
        assert both.times is not None
        (group_index, params), coords = self._kernel_params(both), config.metric.embed(both.vectors)
        series = Series(
            coords, group_index, both.times, edges, np.array(starts), config.micros, self._live
        )
        self._ladder, held, self._live, out = update_series(
            config.metric, params, self._ladder, series
        )
        chosen, coresets = both.take(out.rows), []
        for block, (first, stop) in enumerate(pairwise(out.edges.tolist())):
            if config.retention.counts_groups:
                fed = both.take(slice(edges[block], edges[block + 1]))
                ages = both.times[edges[block] : edges[block + 1]]
                self._histograms = self._counted(fed, ages, self._since(ages.item(-1) + 1))
            own, since = chosen.take(slice(first, stop)), starts[block]
            assert own.times is not None
            cover, counts = out.cover[first:stop], self.group_sizes(since)
            coresets.append(Coreset(own, cover, own.times, since, counts))
        before, self.taken = self.taken, self.taken + sum(sizes[: len(coresets)])
        self._arrivals = np.concatenate([self._arrivals, np.arange(before, self.taken)])[held]
        self.pool = both.take(held).tidy() if config.retention.keeps_names else both.take(held)
        self._check_size(len(held), self.taken - self._arrivals.item(0))
        return coresets

    def evict(self, now: int) -> None:
        """Forget the points of a time window that are before `now` less its length."""
        self._live = self._first_live(now)
        if self._live == len(self._arrivals):
            self.pool, self._arrivals, self._ladder, self._live = None, _NO_ROWS, _NO_LADDER, 0
            self._histograms = {}

    def coreset(self, now: int | None = None) -> Coreset:
        """Return a coreset of the window that ends before `now`, or with the newest point."""
        config = self.config
        if self.pool is None:
            nothing = Points(np.empty((0, 0)), np.empty(0, np.int32), config.groups.names)
            return Coreset.exact(nothing)
        rows, cover = np.empty(self.pool.size, np.int64), np.empty(self.pool.size, COVER)
        live = self._first_live(now)
        count = gather(config.metric.spec, self._ladder, config.retention.k, live, rows, cover)
        rows, ages = rows[:count], self._ages(self.pool, self._arrivals)
        since = self._since(ages.item(-1) + 1 if now is None or config.micros is None else now)
        return Coreset(
            self.pool.take(rows), cover[:count], ages[rows], since, self.group_sizes(since)
        )

    def all_held(self, k: int) -> Coreset:
        """Return the coreset of a ladder that was made for `k`, with every other point held."""
        assert self.pool is not None
        size, live = self.pool.size, self._live
        rows, cover = np.empty(size, np.int64), np.empty(size, COVER)
        count = gather(self.config.metric.spec, self._ladder, k, live, rows, cover)
        whole = Coreset.exact(self.pool).cover.copy()
        whole["cell"] = count + np.arange(size)
        whole[rows[:count]] = cover[:count]
        whole["cell"][live:] = np.unique(whole["cell"][live:], return_inverse=True)[1]
        ages = self._ages(self.pool, self._arrivals)
        return Coreset(self.pool.take(slice(live, None)), whole[live:], ages[live:])

    def _fits_metric(self) -> bool:
        """Return False if a user's function disagrees with some of the stored distances."""
        metric = self.config.metric
        if self.pool is None or metric.function is None:
            return True
        pairs = measured_pairs(self._ladder, PAIRS_CHECKED)
        tolerance = TOLERANCE * max((stored for *_, stored in pairs), default=0.0)
        for row, other, stored in pairs:
            pair = metric.embed(self.pool.vectors[[row, other]])
            if abs(metric.distances_from(pair, 0)[1] - stored) > tolerance:
                return False
        return True

    def _ages(self, points: Points, arrivals: np.ndarray) -> np.ndarray:
        """Return each point's age."""
        return arrivals if self.config.micros is None or points.times is None else points.times

    def _since(self, end: int) -> int:
        """Return the least age in the window that ends before `end`."""
        length = self.config.micros or self.config.points
        return NO_START if length is None else end - length

    def _first_live(self, now: int | None) -> int:
        """Return the first row of the pool that has not expired by `now`."""
        if now is None or self.config.micros is None or self.pool is None:
            return self._live
        assert self.pool.times is not None
        return max(self._live, int(self.pool.times.searchsorted(now - self.config.micros)))

    def _feed_block(self, block: Points) -> None:
        config, taken = self.config, self.taken + block.size
        if self.pool is not None and self.dimensions != block.vectors.shape[1]:
            raise ValueError(f"the sketch holds points of {self.dimensions} features")
        old, new = block.vectors[:0] if self.pool is None else self.pool.vectors, block.vectors
        parts = [block] if self.pool is None else [self.pool, block]
        if by_products := products_pay(config, old, new):
            # These vectors are many, so they are copied only once it is known which stay.
            parts = [part._replace(vectors=part.vectors[:, :0]) for part in parts]
        points = Points.concat(parts)
        arrivals = np.concatenate([self._arrivals, np.arange(self.taken, taken)])
        if config.retention.keeps_names:  # Under a balance, each name is a part of the problem.
            points = points.trimmed() if config.attributes else points.tidy()
        ages, (group_index, params) = self._ages(points, arrivals), self._kernel_params(points)
        since = self._since(ages.item(-1) + 1)
        histograms = self._counted(block, ages[-block.size :], since)
        live = max(self._live, int(ages.searchsorted(since)))
        rows = BlockRows(_native(group_index), live, max(live, len(self._arrivals)))
        metric, before = config.metric, self._ladder
        if by_products:
            ladder, kept, outside = update_by_products(metric, params, before, old, new, rows)
        else:
            coords = metric.embed(_native(points.vectors))
            ladder, kept, outside = update(metric, params, before, coords, rows)
        if outside:
            warnings.warn(
                f"the points have distances outside distance_range={config.options.distance_range}"
                ", so the ladder of guesses was extended to keep the bounds right",
                RuntimeWarning,
                stacklevel=1,
            )
        self._check_size(len(kept), taken - arrivals.item(live))
        pool = points.take(kept)
        if by_products:
            pool = pool._replace(vectors=_taken(old, new, kept))
        self._ladder, self.pool, self._arrivals = ladder, pool, arrivals[kept]
        self.taken, self._live, self._histograms = taken, 0, histograms

    def _kernel_params(self, points: Points) -> tuple[np.ndarray, KernelParams]:
        """Return each point's entry in `reps_per_group`, and the parameters of an update."""
        config = self.config
        if not config.retention.reps_of_every_group:
            return config.groups.group_index(points), _params_of(config)
        groups, count = points.groups, len(points.names)
        if any_ineligible := Ineligible in map(type, points.names):  # They share the last list.
            ineligible = np.array([type(name) is Ineligible for name in points.names])
            groups = np.where(ineligible[groups], np.int32(count), groups)
        return groups, _params_of(config, count, any_ineligible)

    def _counted(self, block: Points, ages: np.ndarray, since: int) -> _Histograms:
        config = self.config
        if not config.retention.counts_groups:
            return self._histograms
        if config.retention.counts_ineligible and Ineligible in map(type, block.names):
            block = _all_eligible(block)
        histograms = _with_block(self._histograms, block, ages, since, config.last_end)
        if config.limits_groups and len(histograms) > _limits.MAX_GROUPS:
            what = "combinations of values" if config.attributes else "groups"
            raise ValueError(f"the window has more {what} than the limit of {_limits.MAX_GROUPS}")
        return histograms

    def _check_size(self, held: int, spanned: int) -> None:
        """Warn once if the sketch holds most of its window.

        `spanned` points have come since the oldest one held, so the window has at least as many.
        """
        config = self.config
        if self._warned or config.options.max_points:
            return
        if spanned >= _limits.LARGE_WINDOW and held > 0.75 * spanned:
            self._warned = True
            # The text has no count in it, so that Python shows it once for a job's many sketches.
            message = "the sketch holds most of its window, as it does in high dimension"
            warnings.warn(f"{message}. {remedy(config)}", SketchSizeWarning, stacklevel=1)

    def to_bytes(self) -> bytes:
        """Return the stored form. It does not hold the settings."""
        ladder = self._ladder
        arrays = self._arrivals, *ladder[1:]
        parts = [
            _NUMBERS.pack(self.taken, ladder.lowest, self._live),
            b"" if self.pool is None else self.pool.to_bytes(),
            *(each.tobytes() for each in arrays),
            *(_dump_histograms(self._histograms) if self.config.retention.counts_groups else ()),
        ]
        return envelope.encode(_KIND, _VERSION, parts)

    @staticmethod
    def from_bytes(
        data: bytes | memoryview, config: Config, thinned: bool = False, lowered: bool = False
    ) -> "SlidingWindow":
        """Read a sketch that was stored with these settings. Raise ValueError if it is damaged.

        If `thinned`, its group sizes may count points that a reservoir holds. If `lowered`, it may
        have been stored under other quotas.
        """
        _, parts = envelope.decode(_KIND, _VERSION, data, "stored sketch")
        window = SlidingWindow(config)
        try:
            window._load(lowered, *parts)
            if window.pool is None and window._histograms and not thinned:
                raise ValueError("it has group sizes but no points")
        except (ValueError, TypeError, OverflowError, struct.error) as error:
            raise ValueError(f"the stored sketch is damaged: {error}") from None
        if not window._fits_metric():
            raise other_metric(config)
        return window

    def _load(
        self, lowered: bool, numbers: memoryview, pool: memoryview, *arrays: memoryview
    ) -> None:
        config = self.config
        self.taken, lowest, self._live = _NUMBERS.unpack(numbers)
        self.pool = Points.from_bytes(pool) if len(pool) else None
        if config.retention.counts_groups:
            arrays, self._histograms = arrays[:-2], _load_histograms(*arrays[-2:])
        kinds = ("<i8", "<i4", "<i4", "<i4", REP)
        self._arrivals, starts, v_attractors, c_attractors, reps = (
            envelope.load_array(part, kind) for part, kind in zip(arrays, kinds, strict=True)
        )
        self._ladder = Ladder(lowest, starts.reshape(-1, 3), v_attractors, c_attractors, reps)
        rows = len(self._arrivals)
        check_ladder(
            self._ladder, rows if lowered else config.retention.k, rows, 1 + config.options.beta
        )
        if lowered:
            self._ladder = self._ladder.for_fewer(config.retention.k)
        if not 0 <= self._live <= rows <= self.taken < 2**62:
            raise ValueError("its counts do not add up")
        if rows != (0 if self.pool is None else self.pool.size):
            raise ValueError("its columns differ in length")
        if self.pool is not None:
            self.pool = checked_stored(config, self.pool, lowered)
            self._check_ages(self.pool)

    def _check_ages(self, pool: Points) -> None:
        if self.config.micros is not None and pool.times is None:
            raise ValueError("its points have no times")
        arrivals, ages = self._arrivals, self._ages(pool, self._arrivals)
        in_order = (arrivals[1:] > arrivals[:-1]).all() and (ages[1:] >= ages[:-1]).all()
        if not (in_order and arrivals[0] >= 0 and arrivals[-1] < self.taken):
            raise ValueError("its points are out of order")
        if any(own.ages[-1] > ages[-1] for own in self._histograms.values()):
            raise ValueError("its group sizes are ahead of its points")


def checked_stored(config: Config, points: Points, lowered: bool) -> Points:
    """Return stored points, under the names of quotas that may have been `lowered` since.

    Raise ValueError unless a sketch with these settings could hold them.
    """
    if lowered and not config.retention.keeps_names:
        points = config.groups.renamed(points)
    names = points.names
    named = None not in names if config.retention.keeps_names else names == config.groups.names
    if not (points.size and named):
        raise ValueError("its groups are not those of its quotas")
    if config.metric.invalid_rows(points.vectors):
        raise ValueError("a point is outside its metric's domain")
    config.check_features(points)
    return points


def remedy(config: Config) -> str:
    """Return the sentence that tells a user what to set for a smaller sketch."""
    if config.attributes:
        return "Set compact=True (--compact), or balance fewer attributes or values"
    if config.retention.counts_groups:
        return "Set compact=True (--compact), or give quotas and set max_points (--max-points)"
    cap = max(2, math.ceil(4 * config.least_points / 1000)) * 1000
    return f"Set max_points={cap} (--max-points {cap}) to bound its memory and its time"


def other_metric(config: Config) -> ValueError:
    """Return the error for a sketch that was stored with another function of the metric's name."""
    return ValueError(
        f"the metric, {config.metric.name}, gives other distances than the stored sketch "
        "holds: it was made with another function of that name"
    )


def _taken(old: np.ndarray, new: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `np.concatenate([old, new])[rows]` for ascending rows, without that concatenation."""
    taken, cut = np.empty((len(rows), new.shape[1])), rows.searchsorted(len(old))
    # In its default mode, `take` would write to a buffer first.
    old.take(rows[:cut], axis=0, out=taken[:cut], mode="clip")
    new.take(rows[cut:] - len(old), axis=0, out=taken[cut:], mode="clip")
    return taken


@functools.lru_cache(maxsize=64)
def _params_of(config: Config, groups: int = 0, any_ineligible: bool = False) -> KernelParams:
    """Return an update's parameters. The last two arguments count where quotas follow windows."""
    if reps := config.retention.reps_of_every_group:
        per_group = np.array([reps] * groups + [1] * any_ineligible)
    else:
        per_group = np.maximum(config.groups.quotas, 1)
    return KernelParams(
        config.retention.k,
        per_group.astype(np.int32),
        config.retention.reps_any_group,
        config.delta,
        1 + config.options.beta,
        config.options.compact,
        *(config.options.distance_range or (0.0, 0.0)),
    )


def _native(values: np.ndarray) -> np.ndarray:
    """Copy a read-only or strided array, for which numba would compile every kernel again."""
    return values if values.flags.carray else values.copy()


def _all_eligible(points: Points) -> Points:
    """Return the points with those that are not eligible back in their groups."""
    code: dict[Any, int] = {}
    codes = np.array([code.setdefault(group_of(name), len(code)) for name in points.names])
    return points._replace(groups=codes.astype(np.int32)[points.groups], names=tuple(code))


def _with_block(
    histograms: _Histograms,
    block: Points,
    ages: np.ndarray,
    since: int,
    last_end: LastEnd | None,
) -> _Histograms:
    """Return the histograms with a block's points added. `last_end` is as in `Config`."""
    histograms, start = dict(histograms), 0
    by_group = array("q", ages.take(block.groups.argsort(kind="stable")).tobytes())
    name: Any
    for name, count in zip(block.names, np.bincount(block.groups).tolist(), strict=False):
        start += count
        if count and type(name) is not Ineligible:
            old = histograms.get(name, _EMPTY_HISTOGRAM)
            both = _Histogram(old.ages + by_group[start - count : start], old.numbers)
            if both.count_after(0) >= 2 * _DENSITY:
                both = _Histogram.of(_sparser(both.rows(), since, last_end))
            histograms[name] = both
    return {
        name: own if own.ages[1] >= since else own.since(since)
        for name, own in histograms.items()
        if own.ages[-1] >= since
    }


def _sparser(histogram: np.ndarray, since: int, last_end: LastEnd | None) -> np.ndarray:
    """Return a histogram without the older entries that its precision does not need."""
    ages, numbers = histogram
    _, power = np.frexp(np.maximum(1, (numbers[-1] - numbers) // _DENSITY))
    keep = numbers & ((1 << (power.astype(np.int64) - 1)) - 1) == 0
    keep[max(0, ages.searchsorted(since) - 1)] = keep[-1] = True
    if last_end is not None:
        period = last_end(ages)
        keep[:-1] |= period[1:] != period[:-1]
    return histogram.compress(keep, axis=1)


def _sizes_since(histograms: _Histograms, since: int) -> dict[Group, int]:
    return {
        name: own.count_after(bisect_left(own.ages, since, 1) - 1)
        for name, own in histograms.items()
        if own.ages[-1] >= since
    }


def _dump_histograms(histograms: _Histograms) -> list[bytes]:
    names = sorted(histograms, key=by_name)
    index = envelope.dump_json([[name, len(histograms[name].ages)] for name in names])
    return [index, b"".join(histograms[name].rows().tobytes() for name in names)]


def _load_histograms(index: memoryview, data: memoryview) -> _Histograms:
    numbers, histograms = envelope.load_array(data, "<i8"), {}
    for name, length in envelope.load_json(index):
        own, numbers = numbers[: 2 * length].reshape(2, length), numbers[2 * length :]
        if plain_name(name) is None or length < 2 or not 0 <= own[1, 0] < own[1, -1] < 2**62:
            raise ValueError("its group sizes do not add up")
        if (own[0, 1:] < own[0, :-1]).any() or (own[1, 1:] <= own[1, :-1]).any():
            raise ValueError("its group sizes are out of order")
        histograms[name] = _Histogram.of(own)
    return histograms
