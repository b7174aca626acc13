"""One key's logic, with its timer rule. Every host drives this class and no other."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from beam_fkc._engine.key_state import KeyState
from beam_fkc._engine.ordering import in_order, times_of
from beam_fkc._engine.outputs import REJECTED, DeadLetter, too_late, wrong_length
from beam_fkc._engine.reorder import ReorderBuffer, earliest_of
from beam_fkc._engine.settings import FOREVER, NO_TIME, Settings
from beam_fkc._engine.sketch import LocalSketch, OpenSketch, SketchOutput
from beam_fkc._engine.store import Store, read_pieces, write_pieces
from beam_fkc._engine.windows import Windows
from beam_fkc._options.spans import SECOND
from beam_fkc.core.points import Points

#: A processing-time timer this late means that the job was down, not that the key was silent.
_OUTAGE = 30 * SECOND

#: The most that may wait for one key's clock, in bytes.
WAITING_BYTES = 4 << 30
_TOO_MANY = (
    f"over {WAITING_BYTES >> 30} GiB of its key's points already wait for the clock: "
    "shorten max_delay, or find what holds the watermark back"
)

_NO_POINTS = Points(np.empty((0, 1)), np.empty(0, np.int32), (), np.empty(0, np.int64))

KeyOutput = SketchOutput | DeadLetter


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

    def on_points(self, points: Points, now: int) -> Iterator[KeyOutput]:
        """Buffer a block of a stream, and go on as far as its times allow."""
        state, settings, times = self.state, self._settings, times_of(points)
        estimator = state.estimator
        if state.dimensions not in (None, points.vectors.shape[1]):
            yield wrong_length(points, state.dimensions or 0)
            return
        low_watermark = state.cursor.low_watermark
        if low_watermark == NO_TIME:
            estimator.recheck_first(times, settings, now)
        if estimator.newest is not None:
            low_watermark = max(low_watermark, estimator.newest - self._lag)
        late = times < low_watermark
        if late.any():
            yield too_late(points.take(np.flatnonzero(late)), low_watermark)
            points = points.take(np.flatnonzero(~late))
        if not points.size:
            return
        if (self._buffer.size + points.size) * (8 * points.vectors.shape[1] + 20) > WAITING_BYTES:
            # Their times still move the clock, or nothing would ever make room.
            yield DeadLetter(REJECTED, _TOO_MANY, points)
        else:
            self.has_state, state.dimensions = True, points.vectors.shape[1]
            self._buffer.add(points, self._windows.slice_size)
        if settings.idle is not None:
            estimator.observe(times_of(points), settings, now)
            if estimator.newest is not None:
                yield from self._advance(estimator.newest - self._lag)

    def on_watermark(self, watermark: int) -> Iterator[SketchOutput]:
        """Follow the host's watermark, if that is the key's clock. FOREVER ends the input."""
        if watermark == FOREVER:
            yield from self._advance(FOREVER)
        elif self._settings.clock == "watermark":
            yield from self._advance(watermark - self._settings.max_delay)

    def on_wall_clock(self, set_for: int, now: int) -> Iterator[SketchOutput]:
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
            yield from self._advance(estimate - self._lag)

    def on_bounded_input(self, blocks: Iterable[Points]) -> Iterator[KeyOutput]:
        """Sort and take all of a new key's points. None is late, and nothing is left to save."""
        by_length = _by_length(blocks)
        if not by_length:
            return
        dimensions = min(by_length) if len(by_length) == 1 else _first_length(by_length)
        points = self._in_order(by_length.pop(dimensions))
        self.counts["points"] += points.size
        for others in by_length.values():
            yield wrong_length(others, dimensions)
        yield from self._windows.take(points, FOREVER)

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
        return Timers(event_time, self.state.estimator.reaches(deadline + self._lag, settings.idle))

    def save(self) -> None:
        if self._windows.changed:
            write_pieces(self._store.window_state, self._windows.to_bytes())
        if self.has_state:
            self._store.key_state.write(self.state.to_bytes(self._settings))
        else:
            self._store.key_state.clear()

    @property
    def _lag(self) -> int:
        """How far the key stays behind its estimator: `idle` more if a watermark comes first."""
        settings = self._settings
        return settings.max_delay + (0 if settings.clock == "data" else settings.idle or 0)

    def _deadline(self) -> int | None:
        """No `_advance` to an earlier time has anything to do."""
        if not self.has_state:
            return None
        timed, full_at = self._windows.deadline(self._buffer.earliest), self.state.index.full_at
        return timed if full_at is None else earliest_of(timed, full_at + 1)

    def _advance(self, to: int) -> Iterator[SketchOutput]:
        """Take the points before `to`, and close each window up to it.

        Doing so twice, or in smaller steps, gives nothing more and nothing else.
        """
        deadline, windows = self._deadline(), self._windows
        if to < (FOREVER if deadline is None else deadline):
            return
        points = self._remove_before(to)
        yield from windows.take(points.take(slice(times_of(points).searchsorted(to))), to)
        self.counts["points"] += windows.taken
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
