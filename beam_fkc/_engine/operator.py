"""One key's logic, with its timer rule. Every host drives this class and no other."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from beam_fkc import _limits
from beam_fkc._engine.admission import OUT_OF_YEARS, out_of_years
from beam_fkc._engine.key_state import KeyState
from beam_fkc._engine.ordering import in_order, times_of
from beam_fkc._engine.outputs import REJECTED, DeadLetter, too_late, too_many_wait, wrong_length
from beam_fkc._engine.reorder import ReorderBuffer, earliest_of
from beam_fkc._engine.settings import FOREVER, NO_TIME, Settings
from beam_fkc._engine.sketch import LocalSketch, OpenSketch
from beam_fkc._engine.store import Store, read_pieces, write_pieces
from beam_fkc._engine.watermark import wall_clock
from beam_fkc._engine.windows import KeyOutput, Windows
from beam_fkc._options.spans import SECOND
from beam_fkc.core._sliding.window import BLOCK
from beam_fkc.core.points import Points, row_bytes, text_bytes

#: A processing-time timer this late means that the job was down, not that the key was silent.
_OUTAGE = 30 * SECOND

#: How far the clock of a source may lead ours.
_CLOCK_ERROR = SECOND

_NO_POINTS = Points(np.empty((0, 1)), np.empty(0, np.int32), (), np.empty(0, np.int64))


class Gauges(NamedTuple):
    """One key as it was last saved."""

    points_held: int  #: by its sketch. Those of shards are in a later step, and do not count.
    state_bytes: int  #: its stored sketch, and about what its waiting points take
    points_waiting: int
    lag: int | None  #: the wall clock less its clock, in microseconds; None if it has none yet


class Timers(NamedTuple):
    """When a host must next call the operator, if no points come first. None: never."""

    event_time: int | None  #: `on_watermark` at this watermark; FOREVER is the end of the input
    processing_time: int | None  #: `on_wall_clock` at this wall time


class KeyOperator:
    """Make one for each event, exhaust an `on_` method, call `save`, and then set the `timers`.

    Nothing outside the store lasts, so an event can be retried. `settings` are the key's own, and
    `now` is always the wall clock.
    """

    def __init__(
        self, settings: Settings, store: Store, open_sketch: OpenSketch = LocalSketch
    ) -> None:
        stored = store.key_state.read()
        self.state = KeyState.from_bytes(stored, settings) if stored else KeyState()
        self.has_state = bool(stored)
        self.counts: Counter[str] = Counter()  #: of points and duplicates
        self._settings = settings
        self._store = store
        self._buffer = ReorderBuffer(self.state.index, store.levels)
        load = partial(read_pieces, store.window_state)
        self._windows = Windows.of(settings, self.state.cursor, load, open_sketch)
        if self.state.lowered:  # Now, since the key is saved with the new quotas.
            self._windows.lower_quotas()

    def on_points(self, points: Points, now: int) -> Iterator[KeyOutput]:
        """Buffer a block of a stream, and go on as far as its times allow."""
        state, settings, times = self.state, self._settings, times_of(points)
        estimator = state.estimator
        if (outside := out_of_years(times, settings)) is not None:
            yield DeadLetter(REJECTED, OUT_OF_YEARS, points.take(np.flatnonzero(outside)))
            points, times = points.take(np.flatnonzero(~outside)), times[~outside]
            if not points.size:
                return
        if state.dimensions not in (None, points.vectors.shape[1]):
            yield wrong_length(points, state.dimensions or 0)
            return
        low_watermark = state.cursor.low_watermark
        if low_watermark == NO_TIME:
            estimator.recheck_first(times, settings, now)
        moved_by = None
        if estimator.newest is not None and estimator.newest - self._settings.lag >= low_watermark:
            moved_by, low_watermark = estimator.newest, estimator.newest - self._settings.lag
        late = times < low_watermark
        if late.any():
            behind = points.take(np.flatnonzero(late))
            yield too_late(behind, low_watermark, moved_by, estimator.newest_id)
            points = points.take(np.flatnonzero(~late))
        if not points.size:
            return
        yield from self._hold(points)
        if settings.idle is not None:
            # The times of points that found no room count too, or nothing would ever make room.
            estimator.observe(points, settings, now)
            if estimator.newest is not None:
                yield from self._advance(estimator.newest - self._settings.lag)

    def on_watermark(self, watermark: int, now: int | None = None) -> Iterator[KeyOutput]:
        """Follow the host's watermark, if that is the key's clock. FOREVER ends the stream."""
        if watermark == FOREVER:
            yield from self._advance(FOREVER, cut_short=True)
        elif self._settings.clock == "watermark":
            drained = self._is_drained(watermark, wall_clock() if now is None else now)
            self.state.watermark = max(watermark, self.state.watermark or watermark)
            yield from self._advance(watermark - self._settings.max_delay, drained)

    def on_wall_clock(self, set_for: int, now: int) -> Iterator[KeyOutput]:
        """Move a silent key on, for a processing-time timer that was set for `set_for`."""
        estimator, idle = self.state.estimator, self._settings.idle
        if idle is None:
            return
        if now - set_for > _OUTAGE and not estimator.grace_used:
            # The key's records may be in the backlog: give them `idle` to come.
            estimator.last_activity, estimator.grace_used = now, True
            return
        estimator.grace_used = False
        if (estimate := estimator.at(set_for, idle)) is not None:
            yield from self._advance(estimate - self._settings.lag)

    def on_bounded_input(self, blocks: Iterable[Points]) -> Iterator[KeyOutput]:
        """Sort and take all of a new key's points. None is late, and nothing is left to save."""
        by_length = _by_length(blocks)
        if not by_length:
            return
        dimensions = min(by_length) if len(by_length) == 1 else _first_length(by_length)
        points = self._in_order(by_length.pop(dimensions))
        for others in by_length.values():
            yield wrong_length(others, dimensions)
        yield from self._windows.take(points, FOREVER)
        self.counts["points"] += points.size - self._windows.refused

    def timers(self) -> Timers:
        """The timer rule. These replace the key's earlier timers."""
        if not self.has_state:
            return Timers(None, None)
        settings, deadline = self._settings, self._deadline()
        if deadline is None:
            return Timers(FOREVER, None)
        event_time = deadline + settings.max_delay if settings.clock == "watermark" else FOREVER
        if settings.idle is None:
            return Timers(event_time, None)
        return Timers(
            event_time, self.state.estimator.reaches(deadline + settings.lag, settings.idle)
        )

    def gauges(self, now: int) -> Gauges:
        """Call it after `save`. It reads nothing from the store."""
        state, idle = self.state, self._settings.idle
        estimate = None if idle is None else state.estimator.at(now, idle)
        if estimate is not None:
            estimate -= self._settings.lag - self._settings.max_delay
        clocks = [t for t in (state.watermark, estimate) if t is not None and t > NO_TIME // 2]
        nbytes = state.sketch_bytes + self._buffer.nbytes(state.dimensions or 0)
        lag = now - max(clocks) if clocks else None
        return Gauges(state.points_held, nbytes, self._buffer.size, lag)

    def save(self) -> None:
        if self._windows.changed:
            data = self._windows.to_bytes()
            write_pieces(self._store.window_state, data)
            self.state.points_held, self.state.sketch_bytes = self._windows.num_retained, len(data)
        if self.has_state:
            self._store.key_state.write(self.state.to_bytes(self._settings))
        else:
            self._store.key_state.clear()

    def _deadline(self) -> int | None:
        """No `_advance` to an earlier time has anything to do."""
        if not self.has_state:
            return None
        timed, full_at = self._windows.deadline(self._buffer.earliest), self.state.index.full_at
        return timed if full_at is None else earliest_of(timed, full_at + 1)

    def _hold(self, points: Points) -> Iterator[DeadLetter]:
        """Buffer the points, as far as the limit on those that wait allows."""
        dimensions, mib = points.vectors.shape[1], self._settings.options.max_waiting_mib
        # A whole slice must be able to wait, however long its vectors are.
        limit = _limits.WAITING_BYTES + BLOCK * 8 * dimensions if mib is None else mib << 20
        room = limit - self._buffer.nbytes(dimensions)

        def nbytes(rows: int) -> int:
            return rows * row_bytes(dimensions) + text_bytes(points.take(slice(rows)))

        if points.size * row_bytes(dimensions) + text_bytes(points) > room:
            fitting = bisect_right(range(1, points.size), room, key=nbytes)
            yield too_many_wait(points.take(slice(fitting, None)), limit)
            points = points.take(slice(fitting))
        if points.size:
            self.has_state, self.state.dimensions = True, dimensions
            self._buffer.add(points, self._windows.slice_size)

    def _is_drained(self, watermark: int, now: int) -> bool:
        """Whether the watermark has passed the wall clock, while the key's points have not.

        A drain fires each timer as if its time had come, so this is the only sign of one.
        """
        oldest = earliest_of(self.state.cursor.last_taken, self._buffer.earliest)
        return oldest is not None and oldest <= now + _CLOCK_ERROR < watermark

    def _advance(self, to: int, cut_short: bool = False) -> Iterator[KeyOutput]:
        """Take the points before `to`, and close each window up to it.

        Doing so twice, or in smaller steps, gives nothing more and nothing else.
        """
        deadline, windows = self._deadline(), self._windows
        if to < (FOREVER if deadline is None else deadline):
            return
        points = self._remove_before(to)
        due = points.take(slice(times_of(points).searchsorted(to)))
        yield from windows.take(due, to, cut_short)
        self.counts["points"] += windows.taken - windows.refused
        self._buffer.put_back(points.take(slice(windows.taken, None)), windows.slice_size)
        if not self._buffer.size and not windows.has_sketch:
            self.state.dimensions = None
            self.has_state = not windows.can_forget(to)

    def _remove_before(self, to: int) -> Points:
        blocks = self._buffer.remove_before(to)
        return self._in_order(Points.concat(blocks)) if blocks else _NO_POINTS

    def _in_order(self, points: Points) -> Points:
        ordered = in_order(points)
        self.counts["duplicates"] += points.size - ordered.size
        return ordered


def _by_length(blocks: Iterable[Points]) -> dict[int, Points]:
    alike = defaultdict(list)
    for block in blocks:
        alike[block.vectors.shape[1]].append(block)
    return {length: Points.concat(some) for length, some in alike.items()}


def _first_length(by_length: dict[int, Points]) -> int:
    """As on a stream, the earliest point sets the length; among equally early, the commonest."""
    return min(by_length, key=lambda n: (times_of(by_length[n]).min(), -by_length[n].size, n))
