"""The sketch's engine: a pool of points and a ladder of guesses over it. It trusts its input."""

import struct
import warnings

import numpy as np

from beam_fkc import _limits
from beam_fkc._errors import SketchSizeWarning
from beam_fkc.core import _envelope
from beam_fkc.core._config import Config
from beam_fkc.core._sliding.guess import Block
from beam_fkc.core._sliding.histogram import Marks, counted, dump_marks, load_marks, sizes_since
from beam_fkc.core._sliding.ladder import REP, Ladder, Rules, check_ladder, empty_ladder
from beam_fkc.core._sliding.update import update
from beam_fkc.core.coreset import EVER, Coreset, gather
from beam_fkc.core.points import Points

#: Points taken in one step.
BLOCK = 4096

_KIND, _VERSION = b"FKCW", 1
_NUMBERS = struct.Struct("<qqq")
_REMEDY = "Raise delta (--delta 2), set compact=True (--compact), or use fewer features"
_NO_LADDER = empty_ladder()
_NO_ROWS = np.empty(0, np.int64)


class SlidingWindow:
    """Its arrays are replaced and never written to, so `copy.copy` gives an independent sketch."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.taken = 0  #: points fed so far
        self.pool: Points | None = None  #: each point that some guess holds, in arrival order
        self._arrivals = _NO_ROWS
        self._ladder = _NO_LADDER
        self._marks: Marks = {}
        self._warned = False
        self._live = 0  # Rows before this were evicted, and go at the next update.

    @property
    def num_retained(self) -> int:
        return len(self._arrivals) - self._live

    @property
    def dimensions(self) -> int | None:
        return None if self.pool is None else self.pool.vectors.shape[1]

    def feed(self, points: Points) -> None:
        if not self.config.keeps_names:
            points = points._replace(groups=self.config.slots(points), names=self.config.names)
        if points.size <= BLOCK:
            self._feed_block(points)
            return
        for start in range(0, points.size, BLOCK):
            self._feed_block(points.take(slice(start, start + BLOCK)))

    def evict(self, now: int) -> None:
        """Forget the points of a time window that are before `now` less its length."""
        self._live = self._first_live(now)
        if not self.num_retained:
            self.pool, self._arrivals, self._ladder, self._live = None, _NO_ROWS, _NO_LADDER, 0
            self._marks = {}

    def coreset(self, now: int | None = None) -> Coreset:
        if self.pool is None:
            return Coreset.exact(Points(np.empty((0, 0)), np.empty(0, np.int32), self.config.names))
        config, live = self.config, self._first_live(now)
        rows, cover = gather(
            config.metric.gauge, self._ladder, config.rules.k, live, self.pool.size
        )
        ages = self._ages(self.pool, self._arrivals)
        since = self._since(int(ages[-1]) + 1 if now is None or config.micros is None else now)
        sizes = sizes_since(self._marks, since) if config.k_per_window else None
        return Coreset(self.pool.take(rows), cover, ages[rows], since, sizes)

    def _ages(self, points: Points, arrivals: np.ndarray) -> np.ndarray:
        """What decides when each point expires."""
        return arrivals if self.config.micros is None or points.times is None else points.times

    def _since(self, end: int) -> int:
        length = self.config.micros or self.config.points
        return EVER if length is None else end - length

    def _first_live(self, now: int | None) -> int:
        if now is None or self.config.micros is None or self.pool is None:
            return self._live
        assert self.pool.times is not None
        return max(self._live, int(self.pool.times.searchsorted(now - self.config.micros)))

    def _feed_block(self, block: Points) -> None:
        config, taken = self.config, self.taken + block.size
        if self.pool is not None and self.dimensions != block.vectors.shape[1]:
            raise ValueError(f"the sketch holds points of {self.dimensions} features")
        points = block if self.pool is None else Points.concat([self.pool, block])
        arrivals = np.concatenate([self._arrivals, np.arange(self.taken, taken)])
        if config.keeps_names:
            points = points.trimmed()
        ages, (slots, rules) = self._ages(points, arrivals), self._slots(points)
        since = self._since(int(ages[-1]) + 1)
        live = max(self._live, int(ages.searchsorted(since)))
        fresh = max(live, len(self._arrivals))
        ladder, kept, outside = config.metric.run(
            update,
            rules,
            self._ladder,
            config.metric.embed(_native(points.vectors)),
            Block(_native(slots), live, fresh),
        )
        if outside:
            warnings.warn(
                f"the points have distances outside distance_range={config.distance_range}, "
                "so the ladder of guesses was extended to keep the bounds right",
                RuntimeWarning,
                stacklevel=1,
            )
        self._check_size(len(kept), taken - int(arrivals[live]), points.vectors.shape[1])
        self._ladder, self.pool, self._arrivals = ladder, points.take(kept), arrivals[kept]
        self.taken, self._live = taken, 0
        if config.k_per_window:
            length = config.micros or config.points
            grid = (length, config.every) if length and config.every else None
            self._marks = counted(self._marks, block, ages[-block.size :], since, grid)

    def _slots(self, points: Points) -> tuple[np.ndarray, Rules]:
        """Where quotas follow the stream, any group might get all the centers."""
        config, groups = self.config, len(points.names)
        if config.k_per_window is None:
            return config.slots(points), config.rules
        if groups > _limits.MAX_GROUPS:
            raise ValueError(f"the window has more groups than the limit of {_limits.MAX_GROUPS}")
        keep = np.full(groups, config.k_per_window, np.int32)
        return points.groups, config.rules._replace(keep=keep)

    def _check_size(self, held: int, spanned: int, dimensions: int) -> None:
        """`spanned` points have come since the oldest one held: the window has at least as many."""
        if 8 * held * dimensions > _limits.MAX_SKETCH_BYTES:
            limit = f"{_limits.MAX_SKETCH_BYTES / 2**30:g} GiB"
            raise ValueError(f"the sketch has outgrown its limit of {limit}. {_REMEDY}")
        if spanned >= _limits.LARGE_WINDOW and held > 0.75 * spanned and not self._warned:
            self._warned = True
            # One text for all sketches, so that Python shows it once however many there are.
            message = (
                f"the sketch holds most of its window, as it does in high dimension. {_REMEDY}"
            )
            warnings.warn(message, SketchSizeWarning, stacklevel=1)

    def to_bytes(self) -> bytes:
        lowest, *arrays = self._ladder
        parts = [
            _NUMBERS.pack(self.taken, lowest, self._live),
            b"" if self.pool is None else self.pool.to_bytes(),
            *(array.tobytes() for array in (self._arrivals, *arrays)),
            *(dump_marks(self._marks) if self.config.k_per_window else ()),
        ]
        return _envelope.encode(_KIND, _VERSION, parts)

    @staticmethod
    def from_bytes(data: bytes | memoryview, config: Config) -> "SlidingWindow":
        _, parts = _envelope.decode(_KIND, _VERSION, data, "stored sketch")
        window = SlidingWindow(config)
        try:
            window._load(*parts)
        except (ValueError, TypeError, OverflowError, struct.error) as error:
            raise ValueError(f"the stored sketch is damaged: {error}") from None
        return window

    def _load(self, numbers: memoryview, pool: memoryview, *arrays: memoryview) -> None:
        self.taken, lowest, self._live = _NUMBERS.unpack(numbers)
        self.pool = Points.from_bytes(pool) if len(pool) else None
        if self.config.k_per_window:
            arrays, self._marks = arrays[:-2], load_marks(*arrays[-2:])
        kinds = ("<i8", "<i4", "<i4", "<i4", REP)
        self._arrivals, starts, *rest = (
            _envelope.load_array(part, kind) for part, kind in zip(arrays, kinds, strict=True)
        )
        self._ladder = Ladder(lowest, starts.reshape(-1, 3), *rest)
        rows = len(self._arrivals)
        check_ladder(self._ladder, self.config.rules, rows)
        if not 0 <= self._live <= rows <= self.taken < 2**62:
            raise ValueError("its counts do not add up")
        if rows != (0 if self.pool is None else self.pool.size):
            raise ValueError("its columns differ in length")
        if self.pool is None and not self._marks:
            return
        if self.pool is None:
            raise ValueError("it has group sizes but no points")
        names = self.pool.names
        if not rows or (None in names if self.config.keeps_names else names != self.config.names):
            raise ValueError("its groups are not those of its quotas")
        if self.config.metric.faults(self.pool.vectors):
            raise ValueError("a point is outside its metric's domain")
        if self.config.micros is not None and self.pool.times is None:
            raise ValueError("its points have no times")
        times = self._ages(self.pool, self._arrivals)
        in_order = (self._arrivals[1:] > self._arrivals[:-1]).all() & (
            times[1:] >= times[:-1]
        ).all()
        if not (in_order and self._arrivals[0] >= 0 and self._arrivals[-1] < self.taken):
            raise ValueError("its points are out of order")
        if any(own[0, -1] > times[-1] for own in self._marks.values()):
            raise ValueError("its group sizes are ahead of its points")


def _native(array: np.ndarray) -> np.ndarray:
    """Numba would compile every kernel again for a read-only or strided array."""
    return array if array.flags.carray else array.copy()
