"""The stateful DoFns: thin shells that give a key's logic its state, timers and outputs.

Savepoints find state and timers by the names here. Do not change them.
"""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beam_fkc._engine.history import replay
from beam_fkc._engine.operator import KeyStream
from beam_fkc._engine.outputs import Refusal
from beam_fkc._engine.settings import FOREVER, Settings
from beam_fkc._engine.sharding.shards import Dispatcher
from beam_fkc._engine.store import Store
from beam_fkc._engine.tasks import pack
from beam_fkc._engine.windows import Snapshot
from beam_fkc._options.spans import MINUTE
from beam_fkc.core.points import Points
from beam_fkc.transforms._blocks import stamped
from beam_fkc.transforms._counters import count

CORESETS, ORDERS = "coresets", "orders"

#: 9999-01-01. A watermark passes it only when the input ends. Unlike the end of the global
#: window, it is a timestamp that can still be windowed, printed and written to files.
END_OF_INPUT = 253_370_764_800_000_000

_SCOUTS = (8, 64, 512)

_KEY, _TIMESTAMP = beam.DoFn.KeyParam, beam.DoFn.TimestampParam


def wall_clock() -> int:
    return time.time_ns() // 1000


class _Sketches(beam.DoFn):
    def __init__(self, settings: Settings, dispatches: bool = False) -> None:
        """A step that `dispatches` holds no sketch, and sends orders in place of coresets."""
        self._settings, self._dispatches = settings, dispatches

    def _dispatcher(self, key: str, now: int = 0) -> Dispatcher | None:
        return Dispatcher(self._settings, key, now) if self._dispatches else None

    def _replay(self, key: str, blocks: Iterable[bytes]) -> Iterator[Any]:
        counts: Counter[str] = Counter()
        settings, floor = self._settings.for_key(key), MIN_TIMESTAMP.micros
        remote = self._dispatcher(key)
        outputs = replay(map(Points.from_bytes, blocks), settings, counts, remote)
        yield from self._emit(key, outputs, floor, remote)
        count(counts)

    def _emit(
        self, key: str, outputs: Iterable[Snapshot | Refusal], floor: int, remote: Dispatcher | None
    ) -> Iterator[Any]:
        """Send each output to its tag, stamped no earlier than `floor`."""
        settings = self._settings
        name = None if settings.fields.key is None else key
        runs: Iterable[tuple[type, Iterator[Any]]] = groupby(outputs, type)
        for kind, run in runs:
            if kind is Snapshot:
                for batch in pack(name, run, floor, settings):
                    yield beam.pvalue.TaggedOutput(CORESETS, stamped(batch, batch.parcels[0].stamp))
                continue
            for refusal in run:
                count({refusal.output: refusal.points.size})
                for entry in refusal.entries(name, settings.fields):
                    yield beam.pvalue.TaggedOutput(refusal.output, stamped(entry, floor))
        for post in remote.drain() if remote else ():
            yield beam.pvalue.TaggedOutput(ORDERS, stamped(tuple(post), floor))


class BoundedSketches(_Sketches):
    """Nothing is late, so a key's blocks wait undecoded, and one timer does all its work."""

    HISTORY = BagStateSpec("history", BytesCoder())
    END = TimerSpec("end", TimeDomain.WATERMARK)

    _HISTORY, _END = beam.DoFn.StateParam(HISTORY), beam.DoFn.TimerParam(END)

    def process(self, element: tuple[str, bytes], history: Any = _HISTORY, end: Any = _END) -> None:
        history.add(element[1])
        end.set(Timestamp(micros=END_OF_INPUT))

    @on_timer(END)
    def on_end(self, key: Any = _KEY, history: Any = _HISTORY) -> Iterator[Any]:
        yield from self._replay(key, history.read())
        history.clear()


class GroupedSketches(_Sketches):
    """The same from a GroupByKey, for the in-process runners where that serves better."""

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Any]:
        yield from self._replay(*element)


class StreamSketches(_Sketches):
    """A timer holds the output watermark, so no output is stamped before the event behind it."""

    HEAD = ReadModifyWriteStateSpec("head", BytesCoder())
    SKETCH = BagStateSpec("sketch", BytesCoder())
    ARRIVED = BagStateSpec("arrived", BytesCoder())
    SHELF_1 = BagStateSpec("shelf_1", BytesCoder())
    SHELF_2 = BagStateSpec("shelf_2", BytesCoder())
    SHELF_3 = BagStateSpec("shelf_3", BytesCoder())
    SHELF_4 = BagStateSpec("shelf_4", BytesCoder())
    DUE = TimerSpec("due", TimeDomain.WATERMARK)
    ALARM = TimerSpec("alarm", TimeDomain.REAL_TIME)

    _HEAD, _SKETCH, _ARRIVED, _S1, _S2, _S3, _S4 = map(
        beam.DoFn.StateParam, (HEAD, SKETCH, ARRIVED, SHELF_1, SHELF_2, SHELF_3, SHELF_4)
    )
    _DUE, _ALARM = map(beam.DoFn.TimerParam, (DUE, ALARM))

    # Beam hands over state only as default arguments, so each callback must list all of it.
    # fmt: off
    def process(
        self, element: tuple[str, bytes], timestamp: Any = _TIMESTAMP,
        head: Any = _HEAD, sketch: Any = _SKETCH, arrived: Any = _ARRIVED,
        s1: Any = _S1, s2: Any = _S2, s3: Any = _S3, s4: Any = _S4,
        due: Any = _DUE, alarm: Any = _ALARM,
    ) -> Iterator[Any]:
        key, now = element[0], wall_clock()
        remote = self._dispatcher(key, now)
        stream = self._open(key, Store(head, sketch, (arrived, s1, s2, s3, s4)), remote)
        stream.head.stamp = timestamp.micros
        outputs = stream.add(Points.from_bytes(element[1]), now)
        yield from self._emit(key, outputs, timestamp.micros, remote)
        self._settle(stream, due, alarm, now)

    @on_timer(DUE)
    def on_due(
        self, key: Any = _KEY, timestamp: Any = _TIMESTAMP,
        head: Any = _HEAD, sketch: Any = _SKETCH, arrived: Any = _ARRIVED,
        s1: Any = _S1, s2: Any = _S2, s3: Any = _S3, s4: Any = _S4,
        due: Any = _DUE, alarm: Any = _ALARM,
    ) -> Iterator[Any]:
        fired = timestamp.micros
        remote = self._dispatcher(key, wall_clock())
        stream = self._open(key, Store(head, sketch, (arrived, s1, s2, s3, s4)), remote)
        to = FOREVER if fired >= END_OF_INPUT else fired - self._settings.max_delay
        yield from self._emit(key, stream.advance(to), fired, remote)
        stream.head.stamp = fired
        self._settle(stream, due, alarm, now := wall_clock())
        self._scout(stream, due, fired, now)

    @on_timer(ALARM)
    def on_alarm(
        self, key: Any = _KEY, timestamp: Any = _TIMESTAMP,
        head: Any = _HEAD, sketch: Any = _SKETCH, arrived: Any = _ARRIVED,
        s1: Any = _S1, s2: Any = _S2, s3: Any = _S3, s4: Any = _S4,
        due: Any = _DUE, alarm: Any = _ALARM,
    ) -> Iterator[Any]:
        fired, now = timestamp.micros, wall_clock()
        remote = self._dispatcher(key, now)
        stream = self._open(key, Store(head, sketch, (arrived, s1, s2, s3, s4)), remote)
        outputs = stream.wake(_set_for(stream, fired, now), now)
        yield from self._emit(key, outputs, max(fired, stream.head.stamp or 0), remote)
        self._settle(stream, due, alarm, max(fired, now), rang=True)
    # fmt: on

    def _open(self, key: str, store: Store, remote: Dispatcher | None) -> KeyStream:
        return KeyStream(self._settings.for_key(key), store, remote)

    def _scout(self, stream: KeyStream, due: Any, fired: int, now: int) -> None:
        """On a backlog, find out how far the watermark has run ahead, by timers further on.

        Flink takes up to a second to fire a timer that is set in the past, which would be a second
        for each summary. A key that keeps up with the wall clock sets none of these.
        """
        if self._settings.clock != "watermark" or (next_due := stream.due) is None:
            return
        step = max(next_due + self._settings.max_delay - fired, 1000)
        for steps in _SCOUTS:
            if (ahead := fired + steps * step) < now:
                due.set(_whole_millis(ahead), dynamic_timer_tag=f"scout_{steps}")

    def _settle(
        self, stream: KeyStream, due: Any, alarm: Any, now: int, rang: bool = False
    ) -> None:
        """Store the key and set its timers, or leave nothing of it."""
        settings = self._settings
        stream.save()
        count(stream.counts)
        if not stream.known:
            due.clear()
        elif settings.clock == "watermark" and (next_due := stream.due) is not None:
            due.set(_whole_millis(min(next_due + settings.max_delay, END_OF_INPUT)))
        else:
            due.set(_whole_millis(END_OF_INPUT))
        if settings.idle is None:
            return
        if (wake_at := stream.alarm) is None:
            if not rang:  # Prism rings an alarm that is cleared, so this would never end
                alarm.clear()
        else:
            # An alarm holds the output watermark where it was set, so a far one goes in hops.
            alarm.set(_whole_millis(min(wake_at, now + max(settings.idle, MINUTE))))


def _set_for(stream: KeyStream, fired: int, now: int) -> int:
    """The wall time of an alarm. Prism gives the timestamp of the event that set it instead."""
    stamp, alarm = stream.head.stamp, stream.alarm
    if stamp is None or alarm is None or fired // 1000 != stamp // 1000:
        return fired
    return min(alarm, now)


def _whole_millis(micros: int) -> Timestamp:
    """Portable runners keep timers to the millisecond, and rounding down would fire too early."""
    return Timestamp(micros=-(-micros // 1000) * 1000)
