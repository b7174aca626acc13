"""Define the steps of `FairCenters`, in the order in which a record passes them.

    records -> ToBlocks -> Sketches (a KeyOperator for each key) -> coresets -> Solve -> summaries

With shards, or with sticky centers on a stream, the sketches are kept in later steps:

    records -> ToBlocks -> Sketches -> commands -> Shards -> coresets -> Unite -> summaries

The steps only give the operator its state and timers, and route its outputs. Savepoints find state
and timers by the strings here, so do not change them.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.coders import BytesCoder
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._core.points import Points
from beam_fkc._errors import DataError
from beam_fkc._hosts.beam import quirks
from beam_fkc._hosts.beam.batches import SolveBatch, solve_batches
from beam_fkc._hosts.beam.history import take_history
from beam_fkc._hosts.beam.labels import TO_LABEL, operator_messages, summary_message
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.clock import typical_last, wall_clock
from beam_fkc._operator.labels import open_operator
from beam_fkc._operator.monitoring import COUNTERS, GAUGES, NAMESPACE, UnknownGroups
from beam_fkc._operator.operator import Gauges, KeyOperator, Timers
from beam_fkc._operator.outputs import (
    REJECTED,
    DeadLetter,
    TimedSummary,
    output_key,
    summary_counts,
)
from beam_fkc._operator.queuing import QueuingSketch
from beam_fkc._operator.settings import FOREVER, NO_TIME, Settings
from beam_fkc._operator.shards import Merger, Receiver, Resequencer, ShardedSketch, receive_all
from beam_fkc._operator.sketch import KeyedFragment, WindowCoreset
from beam_fkc._operator.store import VALUE_BYTES, Store
from beam_fkc._operator.windows import KeyOutput
from beam_fkc._options.spans import SECOND
from beam_fkc._records.column_names import ELEMENT_TIME, OFFSET
from beam_fkc._records.columns import filled
from beam_fkc._records.few_rows import MAX_ROWS, FewRows, FewRowsMapper
from beam_fkc._records.mapping import Mapped, map_records, map_table
from beam_fkc._records.origins import NOT_KNOWN, Originals, SourceInfo
from beam_fkc._records.paths import table_column
from beam_fkc.io.steps import Throttle, with_timestamp

#: The tags of outputs. They are part of a job's graph.
CORESETS, COMMANDS = "coresets", "orders"

#: Records that come one by one are mapped to points once there are so many.
_RECORDS_AT_ONCE = 8192
#: With many keys, only a large chunk splits into blocks that are worth an element each.
_KEYED_BYTES = 32 << 20
#: So many rejected records in a row are no accident.
_LONG_RUN = 100

_NO_TIMESTAMP = MIN_TIMESTAMP.micros
_KEY, _TIMESTAMP = beam.DoFn.KeyParam, beam.DoFn.TimestampParam
_LOG = logging.getLogger(__name__)

_Output = KeyedFragment | TimedSummary


# From records to blocks


class ToBlocks(beam.DoFn):
    """Turns records into blocks of points by key, so that no later step works point by point.

    It yields (key, encoded block), with the earliest timestamp of the elements that went into it.
    Without a key field the key is "". Nothing is held past the end of a bundle. The blocks of a
    `stream` carry their whole records, since only a key can tell which are late. Frontiers are
    passed on only if the tables come `in_order` from one reader.

    A stream's keys stay as they are written. This step cannot see under which spelling a savepoint
    holds a key, and no later step can move a key's state.
    """

    #: A decoder before this step looks for it, and may then send `FewRows` in place of tables.
    takes_few_rows = True

    def __init__(self, settings: Settings, stream: bool = False, in_order: bool = False) -> None:
        settings = settings.with_keys_as_written() if stream else settings
        self.settings, self._stream, self._in_order = settings, stream, in_order
        self._unknown_groups = UnknownGroups(settings)
        self._rejections = _RejectionLog()
        self._few = FewRowsMapper(settings.fields, settings.config.metric)

    def start_bundle(self) -> None:
        self._records: list[Any] = []
        self._timestamps: list[int] = []
        self._packs: list[tuple[pa.Table, int]] = []  # alike, each with its element's timestamp
        self._blocks: dict[tuple[str, int], list[Block]] = defaultdict(list)
        self._bytes = 0
        self._earliest: int | None = None
        self._frontier: int | None = None

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        micros, is_pack = timestamp.micros, self._may_wait(element)
        if self._packs and not (is_pack and _are_alike(element, self._packs[0][0])):
            yield from self._map_packs()
        if is_pack:
            self._packs.append((element, micros))
            self._bytes += element.nbytes
        elif isinstance(element, FewRows):
            yield from self._map_few_rows(element, micros)
        elif isinstance(element, pa.Table | pa.RecordBatch):
            yield from self._map_table(element, micros)
        else:
            self._records.append(element)
            self._timestamps.append(micros)
            if len(self._records) < _RECORDS_AT_ONCE:
                return
            yield from self._map_records()
        if self._bytes >= (VALUE_BYTES if self.settings.fields.key is None else _KEYED_BYTES):
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        if self._records:
            yield from self._map_records()
        yield from self._flush()

    def _may_wait(self, element: Any) -> bool:
        """Say whether an element is a keyed pack of messages whose times are its own.

        Such packs are mapped together, since each alone may have only a record or two for a key.
        """
        fields = self.settings.fields
        if not (self._stream and fields.key is not None and isinstance(element, pa.Table)):
            return False
        names = element.schema.names
        return OFFSET in names and (fields.time is not None or ELEMENT_TIME in names)

    def _map_packs(self) -> Iterator[Any]:
        (tables, micros), self._packs = zip(*self._packs, strict=True), []
        settings, table = self.settings, pa.concat_tables(tables).combine_chunks()
        mapped = map_table(table, settings.fields, settings.config.metric, stream=True)
        self._frontier = SourceInfo.of(tables[-1]).frontier if self._in_order else None
        stamps = np.repeat(micros, [len(each) for each in tables])
        return self._hold(mapped, min(micros), stamps, last=np.max)

    def _map_few_rows(self, few: FewRows, micros: int) -> Iterator[Any]:
        if (mapped := self._few.map(few.records, few.timestamps, few.columns)) is None:
            return self._map_table(few.table(), micros)
        if self._stream:
            mapped = replace(mapped, originals=Originals.of_table(few.messages()))
            self._bytes += few.size
        return self._hold(mapped, micros, np.array(few.timestamps))

    def _map_table(self, table: pa.Table | pa.RecordBatch, micros: int) -> Iterator[Any]:
        settings, names = self.settings, table.schema.names
        own = None if micros <= _NO_TIMESTAMP else micros
        mapped = map_table(table, settings.fields, settings.config.metric, own, self._stream)
        if self._stream:
            self._bytes += table.nbytes
            self._frontier = SourceInfo.of(table).frontier if self._in_order else None
        # Rows had timestamps of their own as elements, unless they came in a pack.
        gathered = self._stream and ELEMENT_TIME in names and OFFSET not in names
        stamps = filled(table_column(table, ELEMENT_TIME), micros) if gathered else None
        return self._hold(mapped, micros, stamps)

    def _map_records(self) -> Iterator[Any]:
        records, stamps = self._records, np.array(self._timestamps, np.int64)
        micros, self._records, self._timestamps = self._timestamps, [], []
        if len(records) <= MAX_ROWS and set(map(type, records)) == {dict}:
            earliest = min(micros)
            if earliest > _NO_TIMESTAMP and (few := self._few.map(records, micros, None)):
                few = replace(few, originals=Originals.of_records(records))
                yield from self._hold(few, earliest, stamps)
                return
        fields, metric = self.settings.fields, self.settings.config.metric
        for has_time in (True, False):
            rows = np.flatnonzero((stamps > _NO_TIMESTAMP) == has_time)
            if len(rows):
                some = records if len(rows) == len(records) else [records[row] for row in rows]
                own = stamps[rows] if has_time else None
                mapped = map_records(some, fields, metric, own, stream=self._stream)
                yield from self._hold(mapped, int(stamps[rows].min()), own)

    def _hold(
        self,
        mapped: Mapped,
        timestamp: int,
        stamps: np.ndarray | None,
        last: Callable[[np.ndarray], Any] = typical_last,
    ) -> Iterator[Any]:
        """Yield the rejects, and keep the blocks until the next flush.

        `stamps` are the timestamps of the records, unless all have that of their element. A
        block gets the `last` of its own.
        """
        for warning in self._unknown_groups.warnings(mapped):
            _LOG.warning("%s", warning)
        _count({"read": mapped.read, REJECTED: len(mapped.rejected)})
        reason = mapped.rejected[0]["reason"] if mapped.rejected else ""
        self._rejections.note(mapped.read, len(mapped.rejected), reason)
        for entry in mapped.rejected:
            yield beam.pvalue.TaggedOutput(REJECTED, with_timestamp(entry, timestamp))
        if not self._stream:
            mapped = replace(mapped, originals=None)
        blocks = Block.all_of(mapped, own_times=self.settings.fields.time is not None)
        for (key, block), rows in zip(blocks, mapped.rows, strict=True):
            if (points := block.points).size:
                block = block._replace(points=_timed(points, self.settings))
                if self._stream:
                    stamp = timestamp if stamps is None else int(last(stamps[rows]))
                    block = block._replace(stamp=stamp if stamp > _NO_TIMESTAMP else NO_TIME)
                self._blocks[key, points.vectors.shape[1]].append(block)
                self._bytes += points.vectors.nbytes + points.size * _other_bytes(points)
        self._earliest = timestamp if self._earliest is None else min(self._earliest, timestamp)

    def _flush(self) -> Iterator[Any]:
        """Yield the blocks that are held. Only a key's last one may tell the frontier."""
        if self._packs:
            yield from self._map_packs()
        blocks, earliest = self._blocks, self._earliest or 0
        self._blocks, self._bytes, self._earliest = defaultdict(list), 0, None
        left = Counter(key for key, _ in blocks)
        for (key, _), alike in blocks.items():
            left[key] -= 1
            frontier = NOT_KNOWN if left[key] and self._frontier is not None else self._frontier
            for data in Block.concat(alike)._replace(frontier=frontier).encode():
                yield with_timestamp((key, data), earliest)


def _are_alike(table: pa.Table, other: pa.Table) -> bool:
    """Say whether two tables have the same topic and the same columns, whatever their frontiers."""
    own, theirs = table.schema.remove_metadata(), other.schema.remove_metadata()
    same_topic = SourceInfo.of(table).topic == SourceInfo.of(other).topic
    return same_topic and own.equals(theirs, check_metadata=True)


def _timed(points: Points, settings: Settings) -> Points:
    """Give NO_TIME to points that have no time, or refuse them if their window needs one."""
    if points.times is not None:
        return points
    if settings.config.micros is not None:
        raise DataError(
            "the records have no time, which a time window needs: name their time field, "
            "give the elements timestamps, or use a count window such as '10000pts'"
        )
    if points.ids is None and not settings.whole_input:
        raise DataError(
            "the records have no time and no id, so they have no order for a count window: "
            "name their time field or their id field"
        )
    return points._replace(times=np.full(points.size, NO_TIME))


def _other_bytes(points: Points) -> int:
    """Estimate what a row holds beside its vector."""
    return 20 if points.records is None else 80 + len(points.records[0] or "")


# From blocks to coresets


class _Sketches(beam.DoFn):
    """Drives an operator for each key.

    If `sharded`, the step holds no sketch, and sends commands in place of coresets.
    """

    def __init__(self, settings: Settings, sharded: bool = False) -> None:
        self._settings, self._sharded = settings, sharded
        self._rejections = _RejectionLog()

    def ask_for_labels(self, settings: Settings) -> None:
        """Take the settings of the job with labels, under which the step has one more output."""
        self._settings = settings

    def _operator(self, key: str, store: Store, now: int) -> KeyOperator:
        open_sketch = partial(ShardedSketch, key=key, now=now) if self._sharded else QueuingSketch
        return open_operator(self._settings.for_key(key), store, open_sketch)

    def _run_bounded(self, key: str, blocks: Iterable[bytes]) -> Iterator[Any]:
        operator = self._operator(key, Store.in_memory(), now=0)
        yield from self._emit(key, take_history(operator, blocks), MIN_TIMESTAMP.micros)
        _count(operator.counts)

    def _emit(self, key: str, outputs: Iterable[KeyOutput], floor: int) -> Iterator[Any]:
        """Send each output to its tag, with a timestamp no earlier than `floor`."""
        name, kept = output_key(key, self._settings), None
        by_kind: Iterable[tuple[type, Iterator[Any]]] = groupby(outputs, type)
        for kind, alike in by_kind:
            if kind is WindowCoreset:
                for batch in solve_batches(name, alike, floor, self._settings, kept):
                    kept = batch.kept
                    yield TaggedOutput(CORESETS, with_timestamp(batch, batch.tasks[0].timestamp))
            elif kind is DeadLetter:
                yield from self._emit_dead_letters(name, alike, floor)
            elif kind is KeyedFragment:
                for fragment in alike:
                    yield TaggedOutput(COMMANDS, with_timestamp(tuple(fragment), floor))
            else:
                for output in alike:
                    for message in operator_messages(name, output):
                        yield TaggedOutput(TO_LABEL, with_timestamp(message, floor))

    def _emit_dead_letters(
        self, key: str | None, dead_letters: Iterable[DeadLetter], timestamp: int
    ) -> Iterator[Any]:
        for dead in dead_letters:
            _count({dead.output: dead.points.size})
            for entry in dead.entries(key, self._settings.fields):
                yield TaggedOutput(dead.output, with_timestamp(entry, timestamp))


class BoundedSketches(_Sketches):
    """Keeps a key's blocks undecoded until the input ends, since none of them can be late."""

    HISTORY = BagStateSpec("history", BytesCoder())
    END = TimerSpec("end", TimeDomain.WATERMARK)

    _HISTORY, _END = beam.DoFn.StateParam(HISTORY), beam.DoFn.TimerParam(END)

    def process(self, element: tuple[str, bytes], history: Any = _HISTORY, end: Any = _END) -> None:
        history.add(element[1])
        end.set(quirks.timer_time(FOREVER))

    @on_timer(END)
    def on_end(self, key: Any = _KEY, history: Any = _HISTORY) -> Iterator[Any]:
        yield from self._run_bounded(key, history.read())
        history.clear()


class GroupedSketches(_Sketches):
    """Takes all of a key's blocks from a GroupByKey, on runners where that serves better."""

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Any]:
        yield from self._run_bounded(*element)


class StreamSketches(_Sketches):
    """Drives a key's operator on a stream, at each block and at each of its two timers.

    A timer holds the output watermark, so no output's timestamp is before that of its event.
    """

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
        outputs = operator.on_watermark(FOREVER if fired >= quirks.END_OF_INPUT else fired)
        yield from self._emit(key, outputs, fired)
        now = wall_clock()
        timers = self._commit(operator, event_timer, processing_timer, now)
        if timers.event_time is not None:
            for tag, time in quirks.probe_timers(fired, timers.event_time, now):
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
        outputs = operator.on_wall_clock(quirks.processing_timer_time(operator, fired, now), now)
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
        _count(operator.counts)
        _note_key(operator.gauges(now))
        timers = operator.timers()
        if timers.event_time is None:
            event_timer.clear()
        else:
            event_timer.set(quirks.timer_time(timers.event_time))
        if (idle := self._settings.idle) is not None:
            quirks.set_processing_timer(processing_timer, timers.processing_time, now, idle, firing)
        return timers


# From coresets to summaries


class Solve(beam.DoFn):
    """Solves coresets. It is a step of its own so that it can run on other workers."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def ask_for_labels(self, settings: Settings) -> None:
        """Take the settings of the job with labels, under which the step has one more output."""
        self._settings = settings

    def process(self, batch: SolveBatch) -> Iterator[Any]:
        for timestamp, summary in batch.summaries(self._settings):
            yield from _emit_summary(summary, timestamp, self._settings.labelled)


def _emit_summary(summary: Any, timestamp: int, labelled: bool) -> Iterator[Any]:
    _note_summary(summary)
    if labelled:
        yield TaggedOutput(TO_LABEL, with_timestamp(summary_message(summary), timestamp))
    yield with_timestamp(summary, timestamp)


class _Receive(beam.DoFn):
    """Hosts the shards of sketches, or the mergers of their coresets.

    It needs no timers: each output is released by an element, and its timestamp is not before that
    element's.
    """

    def __init__(self, receiver_at: Callable[[str], Receiver[_Output]]) -> None:
        self._receiver_at, self._labelled = receiver_at, False

    def ask_for_labels(self, settings: Settings) -> None:
        """Merge for the job with labels, under which the step has one more output."""
        self._receiver_at, self._labelled = partial(Merger, settings), True

    def _emit(self, outputs: Iterable[_Output], floor: int) -> Iterator[Any]:
        for output in outputs:
            if isinstance(output, KeyedFragment):
                yield with_timestamp(tuple(output), floor)
            else:
                time, summary = output
                yield from _emit_summary(summary, max(time, floor), self._labelled)


class ReceiveGrouped(_Receive):
    """Receives all the fragments to an address at once, from a GroupByKey on a bounded input."""

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Any]:
        address, fragments = element
        outputs = receive_all(fragments, self._receiver_at(address))
        yield from self._emit(outputs, MIN_TIMESTAMP.micros)


class ReceiveStream(_Receive):
    """Receives fragments one by one, and keeps those that come before their turn."""

    NEXT_NUMBER = ReadModifyWriteStateSpec("head", BytesCoder())
    PENDING = BagStateSpec("early", BytesCoder())
    RECEIVER_STATE = BagStateSpec("memory", BytesCoder())

    _NEXT_NUMBER, _PENDING, _RECEIVER_STATE = map(
        beam.DoFn.StateParam, (NEXT_NUMBER, PENDING, RECEIVER_STATE)
    )

    def process(
        self,
        element: tuple[str, bytes],
        timestamp: Any = beam.DoFn.TimestampParam,
        next_number: Any = _NEXT_NUMBER,
        pending: Any = _PENDING,
        receiver_state: Any = _RECEIVER_STATE,
    ) -> Iterator[Any]:
        address, fragment = element
        resequencer = Resequencer(next_number, pending, receiver_state)
        outputs = resequencer.add(fragment, self._receiver_at(address))
        yield from self._emit(outputs, timestamp.micros)


# Metrics and the log

_COUNTERS = {name: Metrics.counter(NAMESPACE, name) for name in COUNTERS}
#: Beam's gauges are 64-bit integers, so the radius is scaled, and capped at _LARGEST.
_GAUGES = {
    name: Metrics.gauge(NAMESPACE, f"{name}_millionths" if name == "last_radius" else name)
    for name in GAUGES
}
_LARGEST = 2.0**62


class _RejectionLog:
    """Warns once a minute while a worker rejects all that it gets, which may else go unseen."""

    def __init__(self) -> None:
        self._in_a_row, self._took_any, self._throttle = 0, False, Throttle()

    def note(self, read: int, rejected: int, reason: str) -> None:
        """Note how many of the records that were just read were rejected, and one reason."""
        if rejected < read:
            self._in_a_row, self._took_any = 0, True
            return
        self._in_a_row += read
        if read and (self._in_a_row >= _LONG_RUN or not self._took_any) and self._throttle.allows():
            _LOG.warning(
                "FairCenters has rejected all of this worker's last %d record(s), so they give no "
                "summary (`result.rejected` has them). One of the reasons: %s",
                self._in_a_row,
                reason[:500],
            )


def _count(amounts: Mapping[str, int]) -> None:
    for name, amount in amounts.items():
        _COUNTERS[name].inc(amount)


def _note_summary(summary: Mapping[str, Any]) -> None:
    _count(dict.fromkeys(summary_counts(summary), 1))
    if (radius := summary["radius_bound"]) is not None:
        _GAUGES["last_radius"].set(round(min(radius * 1e6, _LARGEST)))


def _note_key(gauges: Gauges) -> None:
    """Set the gauges. Each has one value, so it is that of the key that was handled last."""
    for name in ("points_held", "state_bytes", "points_waiting"):
        _GAUGES[name].set(getattr(gauges, name))
    if gauges.lag is not None:
        _GAUGES["clock_lag_seconds"].set(gauges.lag // SECOND)
