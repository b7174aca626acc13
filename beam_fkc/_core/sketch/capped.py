"""Keep a sliding window under a cap: the paper's sketch for new points, a reservoir for older ones.

New points go into a `SlidingWindow`. When that holds too many, its coreset *spills* into the
reservoir, which is thinned, and an empty `SlidingWindow` goes on. The cap is `max_points`, or what
the limit on a sketch's bytes allows.
"""

import copy
import warnings
from typing import Any

import numpy as np

from beam_fkc import _limits
from beam_fkc._core import envelope
from beam_fkc._core.config import MOST_SAMPLE, Config
from beam_fkc._core.coreset import NO_START, Coreset, WindowSample, exact_cover
from beam_fkc._core.points import Ineligible, Points, group_of, text_bytes
from beam_fkc._core.sketch.sample import RunSample
from beam_fkc._core.sketch.sliding import (
    BLOCK,
    FastCopy,
    SlidingWindow,
    checked_stored,
    other_metric,
    remedy,
)
from beam_fkc._core.sketch.thinning import Reservoir, thin
from beam_fkc._errors import SketchSizeWarning

#: Under this many points, a step's fixed costs would outweigh its work.
_LEAST_STEP = 256

#: An update of more coordinates gains nothing by a series, whose coresets are all held at once.
_SERIES_COORDINATES = 1 << 15

#: The reservoir's room where only the limit on bytes called for one. Each point that is thinned is
#: compared with about as many others.
_ROOM_AT_LIMIT = 16_384

# The stored form is a `SlidingWindow`'s own, wrapped in up to two envelopes. Each has one version.
#
#   FKCT  If there is a reservoir: the sliding window, and then the reservoir's parts.
#   FKCU  If there is a sample: all that is above, and then the sample's parts.
_KIND, _VERSION = b"FKCT", 1
_SAMPLED_KIND, _SAMPLED_VERSION = b"FKCU", 1


class CappedWindow(FastCopy):
    """Takes a stream's points, and gives a coreset of those that are in the window.

    Until the cap binds, it is the paper's sketch, in its answers and in its bytes. Its parts are
    replaced and never changed, so `copy.copy` gives an independent sketch.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self.recent = SlidingWindow(config)  #: all points since the last spill
        self.reservoir: Reservoir | None = None  #: those before it, while one is in the window
        self.runs: RunSample | None = None  #: a sample of the window, if the options call for one
        self._most_text: int | None = 0  # It holds no more bytes of text. None if unknown.

    @property
    def taken(self) -> int:
        """Return the number of points that have been fed."""
        return self.recent.taken

    @property
    def count(self) -> int | None:
        """Return the window's points, or None for a time window, which cannot tell."""
        return None if self.config.micros else min(self.taken, self.config.points or self.taken)

    @property
    def num_retained(self) -> int:
        """Return the number of points held. One that is in the sample too counts twice."""
        return self._held + (0 if self.runs is None else self.runs.size)

    @property
    def _held(self) -> int:
        return self.recent.num_retained + (0 if self.reservoir is None else self.reservoir.size)

    @property
    def latest(self) -> Points | None:
        """Return some of the points held, of which the last is the newest; or None if none is."""
        if self.recent.pool is None and self.reservoir is not None:
            return self.reservoir.points
        return self.recent.pool

    def surely_takes(self) -> int:
        """Return how many more points, whatever they are, cannot be refused for a limit."""
        return self.recent.surely_takes()

    def feed(self, points: Points) -> None:
        """Take in valid points, in arrival order. In a time window, their times never fall."""
        dimensions, start = points.vectors.shape[1], 0
        if (held := self.latest) is not None and held.vectors.shape[1] != dimensions:
            raise ValueError(f"the sketch holds points of {held.vectors.shape[1]} features")
        self.config.check_features(points)
        cap = self._cap(dimensions)
        while start < points.size:
            step, recent = self._step(cap, dimensions), copy.copy(self.recent)
            whole = not start and points.size <= step
            recent.feed(some := points if whole else points.take(slice(start, start + step)))
            self.recent, start = recent, start + step
            if self.reservoir is not None:
                self.reservoir = self.reservoir.from_age(self._since(None))
            if self._held > (fitting := min(cap, self._cap_with_text(some))):
                self._spill(fitting)
            if self.config.sampled:
                self._sample(some)

    def takes_series(self, points: Points) -> bool:
        """Say whether `feed_series` may begin with these points.

        They must follow those of a time window that is the paper's sketch alone. Under a balance
        they cannot, since each block changes which groups are named.
        """
        config, pool = self.config, self.recent.pool
        if pool is None or pool.times is None or points.times is None or config.micros is None:
            return False
        return (
            pool.times.item(-1) <= points.times.item(0)
            and pool.vectors.shape[1] == points.vectors.shape[1]
            and self.reservoir is None
            and not (config.sampled or config.attributes or config.options.distance_range)
        )

    def feed_series(self, blocks: list[Points], starts: list[int]) -> list[Coreset]:
        """Feed each block, and then return the coreset of the window that has its start.

        Each of those windows holds its block's last point. The result is that of `feed`, `evict`
        and `coreset`, but only for so many blocks as it has coresets, which may be none.
        """
        pool, sizes = self.recent.pool, [block.size for block in blocks]
        assert pool is not None
        dimensions = pool.vectors.shape[1]
        longest = min(
            self._step(self._cap(dimensions), dimensions),
            _SERIES_COORDINATES // dimensions - pool.size,
        )
        if max(sizes) > longest or not may_hold(self.config, pool, points := Points.concat(blocks)):
            return []
        self.recent, self._most_text = copy.copy(self.recent), None
        return self.recent.feed_series(points, sizes, starts)

    def evict(self, now: int) -> None:
        """Forget the points of a time window that are before `now` less its length."""
        if self.reservoir is not None:
            self.reservoir = self.reservoir.from_age(self._since(now))
        if self.reservoir is None or self.recent.pool is not None:  # Or its group sizes stay.
            self.recent = copy.copy(self.recent)
            self.recent.evict(now)
        if self.runs is not None:
            self.runs = self.runs.from_age(now - (self.config.micros or 0))

    def coreset(self, now: int | None = None) -> Coreset:
        """Return a coreset of the window that ends before `now`, or with the newest point."""
        coreset, config = self._coreset(now), self.config
        if not config.sampled:
            return coreset
        if self.runs is None or (runs := self.runs.from_age(self._since(now))) is None:
            none = coreset.ages[:0]
            return coreset._replace(
                sample=WindowSample(coreset.points.take(none), none, none, 0, 0)
            )
        return coreset._replace(sample=runs.sample(self.count))

    def outgrow(self, centers: int) -> int | None:
        """Go on for a larger question than the stored one, which had so many centers.

        The ladder has dropped points that this one needs. So all that it holds moves to the
        reservoir, whose balls keep `radius_bound` true, and a new ladder takes the points to come.
        Return the age of the newest point so far, or None if none is held.
        """
        config = self.config
        if self.recent.pool is not None:
            k = config.retention.k + min(max(centers, 1) - max(config.question.k, 1), 0)
            held = Reservoir.of(self.recent.all_held(k), config.metric)
            self.reservoir = held if self.reservoir is None else self.reservoir.followed_by(held)
            self.recent = self.recent.successor()
        return None if self.reservoir is None else self.reservoir.ages.item(-1)

    def _sample(self, points: Points) -> None:
        """Add the points that were just fed. The sample takes what room the cap leaves."""
        config, arrivals = self.config, np.arange(self.taken - points.size, self.taken)
        if not config.retention.keeps_names:
            points = config.groups.renamed(points)
        ages = arrivals if config.micros is None or points.times is None else points.times
        new = RunSample.of(points, ages, arrivals)
        both = new if self.runs is None else self.runs.followed_by(new)
        live = both.from_age(self._since(None))
        assert live is not None
        room = (config.options.max_points or _limits.MAX_POINTS) - self._held
        self.runs = live.within(min(room, MOST_SAMPLE))
        if config.retention.keeps_names:
            self.runs = self.runs._replace(points=self.runs.points.trimmed())

    def _coreset(self, now: int | None) -> Coreset:
        """Return the coreset without its sample."""
        recent = self.recent.coreset(now)
        if self.reservoir is None:
            return recent
        since = self._since(now)
        if (older := self.reservoir.from_age(since)) is None:
            return recent
        union = Coreset.union([older.coreset(self.config.metric, since), recent])
        return union._replace(sizes=self.recent.group_sizes(since))

    def _since(self, now: int | None) -> int:
        """Return the least age in the window."""
        config, latest = self.config, self.latest
        if config.micros is None:
            return NO_START if config.points is None else self.taken - config.points
        assert latest is not None
        assert latest.times is not None
        return (int(latest.times[-1]) + 1 if now is None else now) - config.micros

    def _cap(self, dimensions: int) -> int:
        """Return `max_points`, or as many vectors as the limit on bytes allows if that is fewer."""
        config = self.config
        limit = max(_size_limit(config) // (8 * dimensions), config.least_points)
        return min(limit, config.cap or limit)

    def _cap_with_text(self, new: Points) -> int:
        """Return how many points fit once their ids and kept columns count too.

        The text of all the points is measured only when the limit is near.
        """
        limit = _size_limit(self.config)
        room = limit - (vectors := 8 * new.vectors.shape[1] * self._held)
        if self._most_text is not None:
            self._most_text += text_bytes(new)
        if self._most_text is None or self._most_text > room:
            held = self.recent.pool, self.reservoir and self.reservoir.points
            self._most_text = sum(text_bytes(points) for points in held if points is not None)
        if self._most_text <= room:
            return _limits.MAX_POINTS
        fitting = limit * self._held // (vectors + self._most_text)
        return max(fitting, self.config.least_points)

    def _step(self, cap: int, dimensions: int) -> int:
        """Return how many points to take in next.

        While the sketch is thinned, that is not many more than can fit. Nor do very long vectors
        take it more than half past the limit on bytes.
        """
        most = min(BLOCK, max(_size_limit(self.config) // 2 // (8 * dimensions), _LEAST_STEP))
        if self.reservoir is None:
            return most
        return min(most, max(cap - self._held + 1, cap // 8, _LEAST_STEP))

    def _spill(self, cap: int) -> None:
        """Move the ladder's coreset into the reservoir, and leave half of the cap to a new one."""
        config, reservoir, since = self.config, self.reservoir, self._since(None)
        spare = (cap - config.least_points) // 2
        if cap != config.cap:
            spare = min(spare, _ROOM_AT_LIMIT)
            if reservoir is None:
                _warn_of_the_limit(config)
        room = config.least_points + spare
        spilled = Reservoir.of(self.recent.coreset(), config.metric)
        # It is thinned in pieces, so that the work for each point depends on the room alone.
        pieces = -(-spilled.size // max(2 * room, 4 * _LEAST_STEP))
        for number in range(pieces):
            rows = slice(number * spilled.size // pieces, (number + 1) * spilled.size // pieces)
            piece = spilled.take(rows)
            whole = piece if reservoir is None else reservoir.followed_by(piece)
            reservoir = thin(whole, config, room, since, piece.size)
        self.recent, self.reservoir = self.recent.successor(), reservoir

    def to_bytes(self) -> bytes:
        """Return the stored form. It does not hold the settings."""
        if self.runs is None:
            return self._held_bytes()
        parts = [self._held_bytes(), *self.runs.to_parts()]
        return envelope.encode(_SAMPLED_KIND, _SAMPLED_VERSION, parts)

    def _held_bytes(self) -> bytes:
        if self.reservoir is None:
            return self.recent.to_bytes()
        parts = [self.recent.to_bytes(), *self.reservoir.to_parts(self.config.metric)]
        return envelope.encode(_KIND, _VERSION, parts)

    @staticmethod
    def from_bytes(
        data: bytes | memoryview, config: Config, lowered: bool = False
    ) -> "CappedWindow":
        """Read a sketch that was stored with these settings. Raise ValueError if it is damaged.

        If `lowered`, it may have been stored under higher quotas, or a higher k. If any was lower,
        call `outgrow` next.
        """
        parts: list[memoryview] = []
        if data[:4] == _SAMPLED_KIND:
            _, parts = envelope.decode(_SAMPLED_KIND, _SAMPLED_VERSION, data, "stored sketch")
            data = parts[0] if parts else b""
        window = CappedWindow._from_held_bytes(data, config, lowered)
        try:
            window._load_sample(parts[1:], lowered)
        except ValueError as error:
            raise ValueError(f"the stored sketch is damaged: {error}") from None
        return window

    def _load_sample(self, parts: list[memoryview], lowered: bool) -> None:
        config, latest = self.config, self.latest
        if bool(parts) != (config.sampled and latest is not None):
            raise ValueError("it has a sample where its settings have none, or lacks one")
        if not parts or latest is None:
            return
        runs = RunSample.from_parts(parts, config.micros is not None, self.taken)
        points = checked_stored(config, runs.points, lowered)
        if _shape(points) != _shape(latest):
            raise ValueError("its sample is unlike its other points")
        if config.micros and runs.from_age(self._since(None)) is not runs:
            raise ValueError("its sample is out of order")
        self.runs = runs._replace(points=points)

    @staticmethod
    def _from_held_bytes(data: bytes | memoryview, config: Config, lowered: bool) -> "CappedWindow":
        window = CappedWindow(config)
        window._most_text = None
        if data[:4] != _KIND:
            window.recent = SlidingWindow.from_bytes(data, config, lowered=lowered)
            return window
        _, parts = envelope.decode(_KIND, _VERSION, data, "stored sketch")
        recent = parts[0] if parts else b""
        window.recent = SlidingWindow.from_bytes(recent, config, thinned=True, lowered=lowered)
        try:
            window.reservoir, fits_metric = Reservoir.from_parts(config, parts[1:], lowered)
            window._check_parts_fit(window.reservoir)
        except ValueError as error:
            raise ValueError(f"the stored sketch is damaged: {error}") from None
        if not fits_metric:
            raise other_metric(config)
        return window

    def _check_parts_fit(self, reservoir: Reservoir) -> None:
        """Raise ValueError unless a stored reservoir goes with the stored sliding window."""
        config, older, pool = self.config, reservoir.points, self.recent.pool
        cap = config.options.max_points or _limits.MAX_POINTS
        if self.num_retained > cap:
            raise ValueError("its thinned points do not fit its settings")
        if pool is not None and _shape(pool) != _shape(older):
            raise ValueError("its thinned points are unlike its others")
        newest, following = int(reservoir.ages[-1]), self.recent.oldest_age
        if config.micros is None:  # Ages are arrival numbers, which no two points share.
            following = (self.taken if following is None else following) - 1
        overlaps = following is not None and newest > following
        if overlaps or reservoir.until.min() < self._since(None):
            raise ValueError("its thinned points are out of order")


def may_hold(config: Config, *parts: Points) -> bool:
    """Say whether all these points fit under a sketch's cap, and its limit on bytes."""
    size = nbytes = 0
    for points in parts:
        size, nbytes = size + points.size, nbytes + points.vectors.nbytes + text_bytes(points)
    return nbytes <= _size_limit(config) and size <= (config.cap or size)


def exact_coreset(config: Config, points: Points, since: int) -> Coreset:
    """Return the coreset of a time window of just these points, with all that a sketch gives."""
    sizes: dict[Any, int] | None = None
    retention, sample = config.retention, None
    if config.attributes:  # Each name is a part of the problem.
        points = points.trimmed()
    assert points.times is not None
    if retention.counts_groups:
        sizes = {}
        for name, count in zip(points.names, np.bincount(points.groups).tolist(), strict=False):
            if count and type(name) is not Ineligible:
                sizes[name] = sizes.get(name, 0) + count
            elif count and retention.counts_ineligible:
                sizes[group_of(name)] = sizes.get(group_of(name), 0) + count
    if config.sampled:
        sample = WindowSample(points, points.times, np.ones(points.size, np.int64), points.size, 0)
    return Coreset(points, exact_cover(points.size), points.times, since, sizes, False, sample)


def _size_limit(config: Config) -> int:
    """Return the most bytes that a sketch with these settings may hold."""
    capped = config.options.max_points is not None
    return _limits.MAX_CAPPED_SKETCH_BYTES if capped else _limits.MAX_SKETCH_BYTES


def _shape(points: Points) -> tuple[int, bool]:
    """Return what all parts of one sketch share: the dimension, and whether times are absent."""
    return points.vectors.shape[1], points.times is None


def _warn_of_the_limit(config: Config) -> None:
    limit = f"{_size_limit(config) / 2**20:g} MiB"
    message = f"the sketch has reached its limit of {limit}, and thins itself. {remedy(config)}"
    warnings.warn(message, SketchSizeWarning, stacklevel=1)
