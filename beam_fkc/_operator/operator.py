"""Summarises the records of one key. Every host drives this class, and no other.

A record counts in each of its windows that has not been emitted, so nothing is late for the clock
alone. The clock says only when a window is emitted, and it goes no further than both of these
allow:

- The key's own records, by `DataClock`.
- The source, which may have older records on another partition. A host that merges partitions
  itself gives the records in order. The packed Kafka reader gives a frontier with each block. For
  any other source, the runner's watermark must first pass the block.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from beam_fkc import _limits
from beam_fkc._core.points import Points
from beam_fkc._core.sketch.sliding import BLOCK
from beam_fkc._errors import DataError
from beam_fkc._operator.admission import OUT_OF_YEARS, SURE, out_of_years, winning_length
from beam_fkc._operator.blocks import (
    Block,
    ReorderBuffer,
    earliest_of,
    is_sorted,
    order_of,
    span_of,
    times_of,
)
from beam_fkc._operator.clock import LAPSE, SKEW, VOTERS, typical_last, wall_clock
from beam_fkc._operator.key_state import KeyState, Mark
from beam_fkc._operator.outputs import REJECTED, DeadLetter, too_far_ahead, too_late, wrong_length
from beam_fkc._operator.queuing import QueuingSketch
from beam_fkc._operator.settings import FOREVER, NO_TIME, Settings
from beam_fkc._operator.sketch import OpenSketch
from beam_fkc._operator.store import Store, read_pieces, write_pieces
from beam_fkc._operator.windows import KeyOutput, Windows
from beam_fkc._options.spans import SECOND
from beam_fkc._records.group_names import respelled

#: A processing-time timer this late means that the job was down, not that the key was silent.
_OUTAGE = 30 * SECOND

#: How far a runner's watermark may lead the wall clock.
_CLOCK_ERROR = SECOND

#: With so many points waiting, a key whose records are out of order stops sorting them.
_CROWD = 4 * BLOCK

_MOST_MARKS = 32

_NOTHING = Block(Points(np.empty((0, 1)), np.empty(0, np.int32), (), np.empty(0, np.int64)))


class Gauges(NamedTuple):
    """Describes one key as it was last saved."""

    points_held: int  #: by its sketch. Those of shards are in a later step, and do not count.
    state_bytes: int  #: its stored sketch, and about what its waiting points take
    points_waiting: int
    lag: int | None  #: the wall clock less its clock, in microseconds; None if it has none yet


class Timers(NamedTuple):
    """Says when a host must next call the operator, if no points come first. None is never."""

    event_time: int | None  #: `on_watermark` at this watermark; FOREVER is the end of the input
    processing_time: int | None  #: `on_wall_clock` at this wall time


class KeyOperator:
    """Takes a key's points, and puts out a coreset for each window and the dead letters.

    At each event of a stream, a host exhausts one of the `on_` methods, and then sets the `timers`.
    After `save`, the store has all of the key. A runner makes a new operator for each event, so
    that the event can be retried. A host in one process may keep it while it `has_state`, and save
    it only when the bytes are needed. `settings` are the key's own, and `now` is the wall clock.
    """

    def __init__(
        self, settings: Settings, store: Store, open_sketch: OpenSketch = QueuingSketch
    ) -> None:
        stored = store.key_state.read()
        self.state = KeyState.from_bytes(stored, settings) if stored else KeyState()
        self.has_state = bool(stored)
        self.counts: Counter[str] = Counter()  #: of points, duplicates and partly late records
        self.needed_delay = 0  #: a `max_delay` with which no record so far had been late
        #: For each record of the last block that had no stamp, the highest reading up to it.
        self.reached = np.empty(0, np.int64)
        self._settings = settings
        self._untaken: list[Points] = []  # of a bounded input
        self._store = store
        self._buffer = ReorderBuffer(self.state.index, store.levels)
        load = partial(read_pieces, store.window_state)
        change = None if self.state.earlier is None else self.state.earlier.change
        self._windows = Windows.of(settings, self.state.cursor, load, open_sketch, change)

    def on_points(self, block: Block, now: int) -> Iterator[KeyOutput]:
        """Take a block of a stream, and go on as far as the clock allows."""
        state, settings = self.state, self._settings
        if block.folds is not None:
            times = state.clock.unfolded(block.times, block.folds, now)
            block = block._replace(points=block.points._replace(times=times), folds=None)
        last_taken = state.cursor.last_taken
        if settings.idle is None:
            yield from self._admit(block, now, state.watermark or NO_TIME)
        elif block.stamp is None:
            yield from self._admit_one_by_one(block, now)
        else:
            reading = int(state.clock.observe(block.times, now, last=VOTERS).max())
            yield from self._admit(block, now, state.clock.peak)
            yield from self._advance_to(self._trusted(block, reading, now))
        if (
            last_taken is not None
            and self._buffer.size >= _CROWD
            and block.times.min() < last_taken
        ):
            yield from self._take_early()
        if self._waiting_bytes > self._limit:
            yield from self._make_room()

    def on_watermark(self, watermark: int, now: int | None = None) -> Iterator[KeyOutput]:
        """Follow the host's watermark. FOREVER ends the stream."""
        state, now = self.state, wall_clock() if now is None else now
        if watermark == FOREVER:
            yield from self._end(FOREVER)
        elif self._settings.clock == "watermark":
            oldest = earliest_of(
                state.cursor.last_taken, self._buffer.earliest, state.lengths.earliest
            )
            drained = oldest is not None and oldest <= now + _CLOCK_ERROR < watermark
            state.watermark = max(watermark, state.watermark or watermark)
            yield from self._advance(watermark - self._settings.max_delay, drained)
        elif (stamp := state.arrivals.stamp) is not None:
            yield from self._advance_to(self._passed([m.stamp <= watermark for m in self._marks]))
            silence = watermark - stamp
            if state.arrivals.live and self._is_idle(silence):
                # A drain fires each timer as if its time had come.
                go_on = self._end if watermark > now + _CLOCK_ERROR else self._advance_to
                yield from go_on(state.clock.after(silence, watermark))
            elif silence >= LAPSE:
                yield from self.on_pause()

    def on_wall_clock(self, set_for: int, now: int) -> Iterator[KeyOutput]:
        """Move a silent key on, for a processing-time timer that was set for `set_for`."""
        clock, arrivals = self.state.clock, self.state.arrivals
        if self._settings.idle is None or arrivals.live:
            return
        if now - set_for > _OUTAGE and not arrivals.grace_used:
            # The key's records may be in the backlog: give them `idle` to come.
            clock.heard, arrivals.grace_used = now, True
            return
        arrivals.grace_used = False
        if self._is_idle(set_for - clock.heard):
            clock.lapse()
            yield from self._advance_to(clock.after(set_for - clock.heard, set_for))
        elif arrivals.stamp is None and set_for - clock.heard >= LAPSE:
            yield from self.on_pause()

    def on_pause(self) -> Iterator[KeyOutput]:
        """Go by the last few records alone, since no others keep coming."""
        self.state.clock.lapse()
        return self._advance_to(self._settled)

    def on_bounded_input(self, blocks: Iterable[Points]) -> Iterator[KeyOutput]:
        """Sort and take all of a new key's points. None is late, and nothing is left to save."""
        by_length = _by_length(blocks)
        if not by_length:
            return
        tally = [(n, each.size, int(times_of(each).min())) for n, each in by_length.items()]
        dimensions = winning_length(tally)
        points = self._in_order(Block(by_length.pop(dimensions))).points
        for others in by_length.values():
            yield from self.refuse_length(Block(others), dimensions)
        yield from self.on_sorted(points, last=True)

    def on_sorted(self, points: Points, last: bool) -> Iterator[KeyOutput]:
        """Take the next stretch of a bounded input, which is in order and has no repeats.

        The host keeps this operator until the `last` stretch, and need not save it. Later points
        may have the time of the last one here, so no window closes on that time.
        """
        windows, points = self._windows, Points.concat([*self._untaken, points])
        yield from windows.take(points, FOREVER if last else times_of(points).item(-1))
        self.counts["points"] += windows.taken - windows.refused
        rest = points.take(slice(windows.taken, None))
        self._untaken = [rest] if rest.size else []

    def refuse_length(self, block: Block, dimensions: int) -> Iterator[KeyOutput]:
        """Reject points whose vectors are not of the key's length."""
        yield wrong_length(block, dimensions)

    def timers(self) -> Timers:
        """Return the timers that the key needs. They replace its earlier ones."""
        if not self.has_state:
            return Timers(None, None)
        settings, deadline = self._settings, self._deadline()
        if deadline is None:
            return Timers(FOREVER, None)
        event_time = deadline + settings.max_delay if settings.clock == "watermark" else FOREVER
        if settings.idle is None:
            return Timers(event_time, None)
        clock, arrivals, target = self.state.clock, self.state.arrivals, deadline + settings.lag
        idle = max(settings.idle, clock.silence_until(target))
        pause = LAPSE if self._settled >= target and idle > LAPSE else None
        if arrivals.stamp is None:
            return Timers(event_time, max(clock.heard + (pause or idle), target))
        due = [mark.stamp for mark in self._marks if mark.reading >= target]
        due += [arrivals.stamp + pause] if pause else []
        if arrivals.live:
            return Timers(min([*due, max(arrivals.stamp + idle, target)]), None)
        return Timers(min(due, default=FOREVER), max(clock.heard + idle, target))

    def gauges(self, now: int) -> Gauges:
        """Describe the key without reading the store. Its sketch counts as of the last `save`."""
        state, settings = self.state, self._settings
        reading = state.clock.peak
        if len(state.clock.votes) and self._is_idle(now - state.clock.heard):
            reading = state.clock.after(now - state.clock.heard, now)
        reading = max(reading - settings.lag + settings.max_delay, state.watermark or NO_TIME)
        nbytes = state.sketch_bytes + self._waiting_bytes
        waiting = self._buffer.size + state.lengths.size
        lag = now - reading if reading > NO_TIME // 2 else None
        return Gauges(state.points_held, nbytes, waiting, lag)

    def save(self) -> None:
        """Write what has changed to the store, or clear it if the key is forgotten."""
        self.reached = _NOTHING.times  # It is as long as the last block, and has served.
        self._buffer.save()
        if self._windows.changed:
            data = self._windows.to_bytes()
            write_pieces(self._store.window_state, data)
            self.state.points_held, self.state.sketch_bytes = self._windows.num_retained, len(data)
            self.state.earlier, self._windows.changed = None, False
        if self.has_state:
            self._store.key_state.write(self.state.to_bytes(self._settings))
        else:
            self._store.key_state.clear()

    # The clock

    @property
    def _marks(self) -> list[Mark]:
        return self.state.arrivals.marks

    @property
    def _settled(self) -> int:
        """Return how far the clock may go once the key's records have paused."""
        frontier = self.state.arrivals.frontier
        return min(self.state.clock.settled, FOREVER if frontier is None else frontier)

    def _is_idle(self, silence: int) -> bool:
        return self._settings.idle is not None and silence >= self._settings.idle

    def _trusted(self, block: Block, reading: int, now: int) -> int:
        """Note a runner's block, and return how far its source lets the clock go now."""
        state, arrivals, stamp = self.state, self.state.arrivals, block.stamp
        if stamp == NO_TIME or self._settings.clock == "watermark":
            stamp = None
        if state.clock.heard == now or arrivals.stamp is None:
            arrivals.stamp, arrivals.grace_used = stamp, False
            packed = block.frontier is not None  # A slow job may take its packs long after.
            arrivals.live = stamp is not None and (packed or abs(now - stamp) < SKEW)
        arrivals.frontier = block.frontier
        if block.frontier is not None:
            return min(reading, block.frontier)
        if stamp is None:
            return reading
        # The votes of earlier blocks may be from a partition that is ahead of this stamp.
        reading = min(reading, typical_last(block.times))
        deadline, marks = self._deadline(), self._marks
        if deadline is not None and reading - self._settings.lag >= deadline:
            marks[:] = marks[::2] if len(marks) >= _MOST_MARKS else marks
            marks.append(Mark(stamp, reading, now))
        # A watermark that is stuck holds the clock only as long as a lagging partition would.
        return self._passed([self._is_idle(now - mark.made) for mark in marks])

    def _passed(self, passed: list[bool]) -> int:
        """Remove these marks, and return their highest reading."""
        pairs = list(zip(self._marks, passed, strict=True))
        self._marks[:] = [mark for mark, gone in pairs if not gone]
        return max((mark.reading for mark, gone in pairs if gone), default=NO_TIME)

    def _admit_one_by_one(self, block: Block, now: int) -> Iterator[KeyOutput]:
        """Do what each record alone would, however the source's reads fall."""
        clock, size = self.state.clock, block.points.size
        peak, readings = clock.peak, clock.observe(block.times, now)
        self.state.arrivals.grace_used &= clock.heard != now
        self.reached, start, reach = np.maximum.accumulate(readings), 0, size
        while start < size:
            ahead = slice(start, start + reach)
            stop = start + self._run_length(block.times[ahead], readings[ahead])
            run = block if stop - start == size else block.take(slice(start, stop))
            yield from self._admit(run, now, max(peak, self.reached.item(stop - 1)))
            yield from self._advance_to(span_of(readings[start:stop])[1])
            start, reach = stop, max(4 * (stop - start), BLOCK)

    def _run_length(self, times: np.ndarray, readings: np.ndarray) -> int:
        """Count the records before the first that the others may make the key go past."""
        settings = self._settings
        if is_sorted(times):  # No reading is past its own record.
            return len(times)
        to = np.maximum.accumulate(readings[:-1]) - settings.lag
        if settings.config.micros is not None:
            to = settings.edges.end_by(to)
            passed = (times[1:] < to) & (to > self.state.cursor.emitted)
        else:
            passed = times[1:] < to
            if settings.forget_after is None:  # Only a full slice is taken.
                waiting = self._buffer.size + self.state.lengths.size
                passed[: max(self._windows.slice_size - waiting - 1, 0)] = False
        return int(passed.argmax()) + 1 if passed.any() else len(times)

    # Records on their way in

    def _admit(self, block: Block, now: int, clock: int) -> Iterator[KeyOutput]:
        """Let the points wait that have a window left, and give the others as dead letters."""
        settings, times = self._settings, block.times
        cursor, lengths = self.state.cursor, self.state.lengths
        if (outside := out_of_years(times, settings)) is not None:
            yield DeadLetter(REJECTED, OUT_OF_YEARS, block.where(outside))
            block, times = block.where(~outside), times[~outside]
        if len(times) and span_of(times)[1] > now + SKEW:
            # Times in the future must not take the room of the records that are due.
            horizon = SKEW if 2 * self._waiting_bytes > self._limit else settings.horizon
            if (ahead := times > now + horizon).any():
                yield too_far_ahead(block.where(ahead), horizon)
                block, times = block.where(~ahead), times[~ahead]
        misfit = lengths.is_sure and block.points.vectors.shape[1] != lengths.current
        if len(times) and span_of(times)[0] < cursor.emitted and not misfit:
            some_missed, all_missed = self._windows.missed(times)
            if some_missed.any():
                clock = max(clock, cursor.emitted + settings.max_delay)
                self.needed_delay = max(self.needed_delay, clock - int(times[some_missed].min()))
            cursor.late += int(some_missed.sum())
            self.counts["partly_late"] += int((some_missed & ~all_missed).sum())
            if all_missed.any():
                yield too_late(block.where(all_missed), cursor.emitted)
                block = block.where(~all_missed)
        if block.points.size:
            yield from self._accept(block)

    def _accept(self, block: Block) -> Iterator[KeyOutput]:
        """Let points wait for their windows, or first for the vote on their length."""
        settings, lengths, self.has_state = self._settings, self.state.lengths, True
        if settings.has_one_length:
            lengths.current = block.points.vectors.shape[1]
            self._wait(block)
        elif lengths.is_sure or lengths.takes_number(block.points):
            yield from self._sort_out(block)
        else:
            lengths.hold(self._store.doubtful, block)
            if lengths.lead >= SURE:
                yield from self._judge(FOREVER)

    def _wait(self, block: Block) -> None:
        """Put a block in the buffer, without what only a dead letter would need."""
        self._buffer.add(Block(block.points, block.places), self._windows.slice_size)

    def _sort_out(self, block: Block) -> Iterator[KeyOutput]:
        """Let the block wait if its vectors have the key's length, and else reject it."""
        lengths = self.state.lengths
        if lengths.note(block.points, self._settings.config.points):
            self._wait(block)
        else:
            yield from self.refuse_length(block, lengths.current or 0)

    def _judge(self, before: int) -> Iterator[KeyOutput]:
        """Give the key the commonest length, and sort out the doubtful points before this time."""
        lengths = self.state.lengths
        if (winner := lengths.commonest) != lengths.current:
            yield from self._give_up(self._remove_before(FOREVER).points, winner)
            lengths.current, lengths.support = winner, 0
        for block in lengths.release(self._store.doubtful, before):
            yield from self._sort_out(block)
        if lengths.is_sure and lengths.doubtful:
            yield from self._judge(FOREVER)

    def _give_up(self, rest: Points, length: int) -> Iterator[KeyOutput]:
        """End the sketch, given all waiting points, for one whose vectors have this length."""
        yield from self._windows.give_up(rest, length)
        self.counts["points"] += rest.size - self._windows.refused

    @property
    def _waiting_bytes(self) -> int:
        return self._buffer.nbytes(self.state.lengths.current or 0)

    @property
    def _limit(self) -> int:
        """Return the most bytes that may wait. By default, a whole slice always can."""
        if (mib := self._settings.options.max_waiting_mib) is not None:
            return mib << 20
        return _limits.WAITING_BYTES + BLOCK * 8 * (self.state.lengths.current or 0)

    def _make_room(self) -> Iterator[KeyOutput]:
        """Take what can be taken early, and fail if too much still waits."""
        yield from self._take_early()
        if self._waiting_bytes > self._limit:
            raise DataError(
                f"a key has over {self._limit >> 20:,} MiB of records that wait for later windows: "
                "shorten max_delay, find what holds its clock back, or raise max_waiting_mib"
            )

    # Going on

    def _deadline(self) -> int | None:
        """Return the earliest time for which `_advance` has anything to do."""
        if not self.has_state:
            return None
        full_at, doubted = self.state.index.full_at, self.state.lengths.earliest
        return earliest_of(
            self._windows.deadline(earliest_of(self._buffer.earliest, doubted)),
            None if full_at is None else full_at + 1,
            None if doubted is None else self._windows.due_at(doubted),
        )

    def _advance_to(self, reading: int) -> Iterator[KeyOutput]:
        return self._advance(reading - self._settings.lag)

    def _end(self, reading: int) -> Iterator[KeyOutput]:
        """End the stream. Windows that its last records have not passed are partial."""
        if self._settings.clock == "data":
            yield from self._advance_to(self.state.clock.newest)
        to = FOREVER if reading == FOREVER else reading - self._settings.lag
        yield from self._advance(to, cut_short=True)

    def _advance(self, to: int, cut_short: bool = False) -> Iterator[KeyOutput]:
        """Take the points before `to`, and close each window up to it.

        Doing so twice, or in smaller steps, gives nothing more and nothing else.
        """
        deadline, windows, lengths = self._deadline(), self._windows, self.state.lengths
        if to < (FOREVER if deadline is None else deadline):
            return
        if lengths.earliest is not None and windows.due_at(lengths.earliest) <= to:
            yield from self._judge(windows.due_before(to))
        yield from self._take(to, partial(windows.take, to=to, cut_short=cut_short))
        if not self._buffer.size and not windows.has_sketch:
            lengths.current, lengths.support = None, 0
            self.has_state = bool(lengths.doubtful) or not windows.can_forget(to)

    def _take_early(self) -> Iterator[KeyOutput]:
        """Take the points of the next window now, since the sketch needs no order inside it."""
        if (earliest := self._buffer.earliest) is not None:
            yield from self._take(self._windows.next_end(earliest), self._windows.take_early)

    def _take(
        self, before: int, take: Callable[[Points], Iterator[KeyOutput]]
    ) -> Iterator[KeyOutput]:
        """Offer the points before a time to `take`, and put back those that it leaves."""
        return self._offer(self._remove_before(before), before, take)

    def _offer(
        self, waiting: Block, before: int, take: Callable[[Points], Iterator[KeyOutput]]
    ) -> Iterator[KeyOutput]:
        windows = self._windows
        yield from take(waiting.points.take(slice(waiting.times.searchsorted(before))))
        self.counts["points"] += windows.taken - windows.refused
        self._buffer.put_back(waiting.take(slice(windows.taken, None)), windows.slice_size)

    def _remove_before(self, to: int) -> Block:
        """Take the points before `to`, and perhaps later ones, out of the buffer."""
        if not (blocks := self._buffer.remove_before(to)):
            return _NOTHING
        block = Block.concat(blocks)  # Some may have waited since an earlier release.
        points = respelled(block.points, self._settings.group_spellers)
        return self._in_order(Block(points, block.places))

    def _in_order(self, block: Block) -> Block:
        if (order := order_of(block.points, block.places)) is None:
            return block
        self.counts["duplicates"] += block.points.size - len(order)
        return block.take(order)


def _by_length(blocks: Iterable[Points]) -> dict[int, Points]:
    alike = defaultdict(list)
    for block in blocks:
        alike[block.vectors.shape[1]].append(block)
    return {length: Points.concat(some) for length, some in alike.items()}
