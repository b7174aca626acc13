"""The DoFns that host a `KeyOperator`: they give it state and timers, and route its outputs.

Savepoints find state and timers by the strings here. Do not change them.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._hosts.beam import quirks as _quirks
from beam_fkc._hosts.beam.counters import RejectionLog, count, note_key
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.operator import KeyOperator, Timers
from beam_fkc._operator.outputs import REJECTED, DeadLetter, output_key
from beam_fkc._operator.settings import FOREVER, Settings
from beam_fkc._operator.sharding.shards import ShardedSketch
from beam_fkc._operator.sketch import LocalSketch, WindowCoreset
from beam_fkc._operator.store import Store
from beam_fkc._operator.tasks import solve_batches
from beam_fkc._operator.windows import KeyOutput
from beam_fkc.io.timestamps import with_timestamp

#: The tags of outputs. They are part of a job's graph.
CORESETS, COMMANDS = "coresets", "orders"

_KEY, _TIMESTAMP = beam.DoFn.KeyParam, beam.DoFn.TimestampParam


class _Sketches(beam.DoFn):
    def __init__(self, settings: Settings, sharded: bool = False) -> None:
        """If `sharded`, the step holds no sketch, and sends commands in place of coresets."""
        self._settings, self._sharded = settings, sharded
        self._rejections = RejectionLog()

    def _operator(self, key: str, store: Store, now: int) -> KeyOperator:
        open_sketch = partial(ShardedSketch, key=key, now=now) if self._sharded else LocalSketch
        return KeyOperator(self._settings.for_key(key), store, open_sketch)

    def _run_bounded(self, key: str, blocks: Iterable[bytes]) -> Iterator[Any]:
        operator = self._operator(key, Store.in_memory(), now=0)
        outputs = operator.on_bounded_input(
            Block.from_bytes(data, copy=False).points for data in blocks
        )
        yield from self._emit(key, outputs, MIN_TIMESTAMP.micros)
        count(operator.counts)

    def _emit(self, key: str, outputs: Iterable[KeyOutput], floor: int) -> Iterator[Any]:
        """Send each output to its tag, with a timestamp no earlier than `floor`."""
        name = output_key(key, self._settings)
        by_kind: Iterable[tuple[type, Iterator[Any]]] = groupby(outputs, type)
        for kind, alike in by_kind:
            if kind is WindowCoreset:
                for batch in solve_batches(name, alike, floor, self._settings):
                    yield TaggedOutput(CORESETS, with_timestamp(batch, batch.tasks[0].timestamp))
            elif kind is DeadLetter:
                yield from self._emit_dead_letters(name, alike, floor)
            else:
                for fragment in alike:
                    yield TaggedOutput(COMMANDS, with_timestamp(tuple(fragment), floor))

    def _emit_dead_letters(
        self, key: str | None, dead_letters: Iterable[DeadLetter], timestamp: int
    ) -> Iterator[Any]:
        for dead in dead_letters:
            count({dead.output: dead.points.size})
            for entry in dead.entries(key, self._settings.fields):
                yield TaggedOutput(dead.output, with_timestamp(entry, timestamp))


class BoundedSketches(_Sketches):
    """Nothing is late, so a key's blocks wait undecoded, and one timer does all its work."""

    HISTORY = BagStateSpec("history", BytesCoder())
    END = TimerSpec("end", TimeDomain.WATERMARK)

    _HISTORY, _END = beam.DoFn.StateParam(HISTORY), beam.DoFn.TimerParam(END)

    def process(self, element: tuple[str, bytes], history: Any = _HISTORY, end: Any = _END) -> None:
        history.add(element[1])
        end.set(_quirks.timer_time(FOREVER))

    @on_timer(END)
    def on_end(self, key: Any = _KEY, history: Any = _HISTORY) -> Iterator[Any]:
        yield from self._run_bounded(key, history.read())
        history.clear()


class GroupedSketches(_Sketches):
    """The same from a GroupByKey, for the in-process runners where that serves better."""

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Any]:
        yield from self._run_bounded(*element)


class StreamSketches(_Sketches):
    """A timer holds the output watermark, so no output's timestamp is before that of its event."""

    KEY_STATE = ReadModifyWriteStateSpec("head", BytesCoder())
    WINDOW_STATE = BagStateSpec("sketch", BytesCoder())
    LEVEL_0 = BagStateSpec("arrived", BytesCoder())
    LEVEL_1 = BagStateSpec("shelf_1", BytesCoder())
    LEVEL_2 = BagStateSpec("shelf_2", BytesCoder())
    LEVEL_3 = BagStateSpec("shelf_3", BytesCoder())
    LEVEL_4 = BagStateSpec("shelf_4", BytesCoder())
    DOUBTFUL = BagStateSpec("doubtful", BytesCoder())
    EVENT_TIMER = TimerSpec("due", TimeDomain.WATERMARK)
    PROCESSING_TIMER = TimerSpec("alarm", TimeDomain.REAL_TIME)

    _KEY_STATE, _WINDOW_STATE, _L0, _L1, _L2, _L3, _L4 = map(
        beam.DoFn.StateParam, (KEY_STATE, WINDOW_STATE, LEVEL_0, LEVEL_1, LEVEL_2, LEVEL_3, LEVEL_4)
    )
    _DOUBTFUL = beam.DoFn.StateParam(DOUBTFUL)
    _EVENT_TIMER, _PROCESSING_TIMER = map(beam.DoFn.TimerParam, (EVENT_TIMER, PROCESSING_TIMER))

    # Beam hands over state only as default arguments, so each callback must list all of it.
    # fmt: off
    def process(
        self, element: tuple[str, bytes], timestamp: Any = _TIMESTAMP,
        key_state: Any = _KEY_STATE, window_state: Any = _WINDOW_STATE,
        l0: Any = _L0, l1: Any = _L1, l2: Any = _L2, l3: Any = _L3, l4: Any = _L4,
        doubtful: Any = _DOUBTFUL,
        event_timer: Any = _EVENT_TIMER, processing_timer: Any = _PROCESSING_TIMER,
    ) -> Iterator[Any]:
        (key, block), now = element, wall_clock()
        store = Store(key_state, window_state, (l0, l1, l2, l3, l4), doubtful)
        operator = self._operator(key, store, now)
        operator.state.timestamp = timestamp.micros
        arrived = Block.from_bytes(block)
        outputs = self._watched(operator.on_points(arrived, now), arrived.points.size)
        yield from self._emit(key, outputs, timestamp.micros)
        self._commit(operator, event_timer, processing_timer, now)

    @on_timer(EVENT_TIMER)
    def on_event_timer(
        self, key: Any = _KEY, timestamp: Any = _TIMESTAMP,
        key_state: Any = _KEY_STATE, window_state: Any = _WINDOW_STATE,
        l0: Any = _L0, l1: Any = _L1, l2: Any = _L2, l3: Any = _L3, l4: Any = _L4,
        doubtful: Any = _DOUBTFUL,
        event_timer: Any = _EVENT_TIMER, processing_timer: Any = _PROCESSING_TIMER,
    ) -> Iterator[Any]:
        fired, now = timestamp.micros, wall_clock()
        store = Store(key_state, window_state, (l0, l1, l2, l3, l4), doubtful)
        operator = self._operator(key, store, now)
        operator.state.timestamp = fired
        outputs = operator.on_watermark(FOREVER if fired >= _quirks.END_OF_INPUT else fired)
        yield from self._emit(key, outputs, fired)
        now = wall_clock()
        timers = self._commit(operator, event_timer, processing_timer, now)
        if timers.event_time is not None:
            for tag, time in _quirks.probe_timers(fired, timers.event_time, now):
                event_timer.set(time, dynamic_timer_tag=tag)

    @on_timer(PROCESSING_TIMER)
    def on_processing_timer(
        self, key: Any = _KEY, timestamp: Any = _TIMESTAMP,
        key_state: Any = _KEY_STATE, window_state: Any = _WINDOW_STATE,
        l0: Any = _L0, l1: Any = _L1, l2: Any = _L2, l3: Any = _L3, l4: Any = _L4,
        doubtful: Any = _DOUBTFUL,
        event_timer: Any = _EVENT_TIMER, processing_timer: Any = _PROCESSING_TIMER,
    ) -> Iterator[Any]:
        fired, now = timestamp.micros, wall_clock()
        store = Store(key_state, window_state, (l0, l1, l2, l3, l4), doubtful)
        operator = self._operator(key, store, now)
        outputs = operator.on_wall_clock(_quirks.processing_timer_time(operator, fired, now), now)
        yield from self._emit(key, outputs, max(fired, operator.state.timestamp or 0))
        self._commit(operator, event_timer, processing_timer, max(fired, now), firing=True)
    # fmt: on

    def _watched(self, outputs: Iterable[KeyOutput], read: int) -> Iterator[KeyOutput]:
        """Pass on the outputs of a block of `read` records, and note how many were rejected."""
        rejected, reason = 0, ""
        for output in outputs:
            if isinstance(output, DeadLetter) and output.output == REJECTED:
                rejected, reason = rejected + output.points.size, output.reason
            yield output
        self._rejections.note(read, rejected, reason)

    def _commit(
        self,
        operator: KeyOperator,
        event_timer: Any,
        processing_timer: Any,
        now: int,
        firing: bool = False,
    ) -> Timers:
        """Store the key and set its timers, or leave nothing of it."""
        operator.save()
        count(operator.counts)
        note_key(operator.gauges(now))
        timers = operator.timers()
        if timers.event_time is None:
            event_timer.clear()
        else:
            event_timer.set(_quirks.timer_time(timers.event_time))
        if (idle := self._settings.idle) is not None:
            _quirks.set_processing_timer(
                processing_timer, timers.processing_time, now, idle, firing
            )
        return timers
