"""Holds the DoFns that decode a broker's messages, a batch at a time.

`Decode` gathers single messages into batches. `DecodePacks` takes the batches that our own Kafka
reader hands over, which are called packs; java/Pack.java has their layout. One reader has the whole
topic, so its packs come in order. Each lists the partitions, with what is left of each and how long
it has been quiet. From that and the records' own times comes the pack's frontier: the time before
which no partition that lags has anything more to give.
"""

import copy
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._formats.messages.decoding import JsonDecoder, MessageDecoder
from beam_fkc._records.column_names import (
    ELEMENT_TIME,
    FAULT,
    MESSAGE,
    MESSAGE_KEY,
    OFFSET,
    PARTITION,
)
from beam_fkc._records.columns import LAST_MICROS, filled
from beam_fkc._records.few_rows import MAX_ROWS, FewRows
from beam_fkc._records.fields import Fields
from beam_fkc._records.origins import ANY_MESSAGES, CAUGHT_UP, NOT_KNOWN, SourceInfo
from beam_fkc._records.paths import path_column
from beam_fkc._records.times import TimeParser
from beam_fkc.io.steps import counting_slow_rows, with_timestamp

_MAX_BATCH_MESSAGES = 16_384
_NO_TIMESTAMP = MIN_TIMESTAMP.micros
#: A partition's time is the median of its last few. In a backlog it is that of more, if the pack
#: has them, since a delay costs nothing there and a wrong clock may have sent a burst.
_FEW, _MANY = 5, 64
#: A record so far past the wall clock says nothing of its partition's time.
_FUTURE_MICROS = 60_000_000
#: The time of a bad record.
_NO_TIME = NOT_KNOWN


def decoded(
    messages: beam.PCollection, make_decoder: Callable[[], Any], fields: Fields | None
) -> beam.PCollection:
    """Apply the cheapest step that can decode these messages."""
    reader = _reader_of(messages)
    if reader is not None and reader.gives_packs:
        step: DecodeStep = _PackStep(DecodePacks(make_decoder, reader.topic, reader.stamps_as_read))
    elif reader is not None and reader.stamps_as_read and fields is not None and fields.time:
        step = DecodeStep(_DecodeUnstamped(make_decoder))
    else:
        step = DecodeStep(Decode(make_decoder))
    return messages | "Decode" >> step.with_output_types(pa.Table)


def _reader_of(messages: beam.PCollection) -> Any:
    """Return the `ReadKafka` that the messages come straight from, if there is one."""
    step = messages.producer
    while step is not None and not hasattr(step.transform, "stamps_as_read"):
        step = step.parent
    return step and step.transform


class Decode(beam.DoFn):
    """Gathers messages, and decodes them in batches. Nothing is held past the end of a bundle."""

    #: Whether a small batch may come as `FewRows`, and not as a table. `DecodeStep` sets it.
    gives_few_rows = False

    def __init__(self, make_decoder: Callable[[], Any]) -> None:
        self._make_decoder = make_decoder

    def setup(self) -> None:
        self._decoder = self._make_decoder()

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._timestamps: list[int] = []

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Any:
        self._elements.append(element)
        self._timestamps.append(timestamp.micros)
        return self.finish_bundle() if len(self._timestamps) >= _MAX_BATCH_MESSAGES else ()

    def finish_bundle(self) -> Iterator[Any]:
        """Decode the gathered messages. Each table gets the earliest timestamp of its rows."""
        elements, timestamps = self._elements, self._timestamps
        self.start_bundle()
        if not elements:
            return
        if few := self._few_rows(elements, timestamps):
            yield with_timestamp(few, min(timestamps))
            return
        micros = np.array(timestamps, np.int64)
        batch, timed = _message_table(elements), micros > _NO_TIMESTAMP
        if timed.any():
            part = batch.append_column(ELEMENT_TIME, pa.array(micros))
            for table in self._tables(part if timed.all() else part.filter(timed)):
                yield with_timestamp(table, int(table[ELEMENT_TIME].to_numpy().min()))
        if not timed.all():
            for table in self._tables(batch.filter(~timed)):
                yield with_timestamp(table, _NO_TIMESTAMP)

    def _few_rows(self, elements: list[Any], timestamps: list[int]) -> FewRows | None:
        """Decode a small batch as `FewRows`, or return None if it must become a table."""
        if not self.gives_few_rows or len(elements) > MAX_ROWS or min(timestamps) <= _NO_TIMESTAMP:
            return None
        messages = [each[1] for each in elements] if isinstance(elements[0], tuple) else elements
        if set(map(type, messages)) != {bytes} or not (decoder := self.few_decoder(elements)):
            return None
        if not (few := decoder.few_records(messages)):
            return None

        def table() -> pa.Table:
            column = pa.array(timestamps, pa.int64())
            [whole] = self._tables(_message_table(elements).append_column(ELEMENT_TIME, column))
            return whole

        records, columns, field = few
        size = sum(map(len, messages))
        return FewRows(
            records, columns, timestamps, size, table, partial(_message_table, elements, field)
        )

    def few_decoder(self, elements: list[Any]) -> MessageDecoder | JsonDecoder | None:
        """Return the decoder that may read these elements as a small batch, if there is one."""
        return self._decoder

    def _tables(self, batch: pa.Table) -> Iterator[pa.Table]:
        return counting_slow_rows(self._decoder.tables(batch))


class _DecodeUnstamped(Decode):
    """Gives one timestamp to a whole batch, where timestamps only say when messages were read.

    Beam takes some microseconds to hand a DoFn an element's timestamp.
    """

    def process(self, element: Any) -> Any:  # type: ignore[override]
        self._elements.append(element)
        return self.finish_bundle() if len(self._elements) >= _MAX_BATCH_MESSAGES else None

    def finish_bundle(self) -> Iterator[Any]:
        elements, self._elements = self._elements, []
        if elements:
            now = time.time_ns() // 1_000_000 * 1000
            few = self._few_rows(elements, [now] * len(elements))
            for table in [few] if few else self._tables(_message_table(elements)):
                yield with_timestamp(table, now)


def _message_table(elements: list[Any], field: pa.Field = ANY_MESSAGES) -> pa.Table:
    columns = {MESSAGE: elements}
    if isinstance(elements[0], tuple):
        columns = {MESSAGE: [e[1] for e in elements], MESSAGE_KEY: [e[0] for e in elements]}
    fields = [field, pa.field(MESSAGE_KEY, field.type)][: len(columns)]
    return pa.table([pa.array(each, field.type) for each in columns.values()], pa.schema(fields))


class DecodeStep(beam.ParDo):
    """Applies a `Decode`, which gives `FewRows` if every step that reads its output takes them.

    Building a table costs more than all the rest for a small bundle. The readers are known only
    once the graph is whole, so they are looked for when it is handed to the runner.
    """

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        self._output = super().expand(messages)
        return self._output

    def to_runner_api_parameter(self, context: Any, **more: Any) -> Any:  # type: ignore[override]
        readers = _Readers(self._output)
        self._output.pipeline.visit(readers)
        self.fn = self.dofn = self._for_readers(readers.dofns)
        return super().to_runner_api_parameter(context, **more)

    def _for_readers(self, dofns: Sequence[Any]) -> Decode:
        """Return a copy of the DoFn that suits its readers. Another step may have the same one."""
        decode = copy.copy(self.fn)
        decode.gives_few_rows = {getattr(each, "takes_few_rows", False) for each in dofns} == {True}
        return decode


class _Readers(PipelineVisitor):
    """Finds the DoFns that read a collection."""

    def __init__(self, collection: beam.PCollection) -> None:
        self._collection = collection
        self.dofns: list[Any] = []

    def visit_transform(self, step: AppliedPTransform) -> None:
        if self._collection in (*step.inputs, *(side.pvalue for side in step.side_inputs)):
            self.dofns.append(getattr(step.transform, "fn", None))


# The packs of our own Kafka reader.


class _PackedPartition(NamedTuple):
    """Describes a partition, once the pack's messages have been taken from it."""

    partition: int
    next_offset: int
    left: int
    quiet_millis: int


class Order(NamedTuple):
    """Says how `FairCenters` times the records."""

    field: str | None  #: the column of times, or None for Kafka's timestamps
    parser: TimeParser
    idle: int  #: in microseconds


class DecodePacks(Decode):
    """Decodes each pack into tables that carry their topic and their frontier."""

    #: `_PackStep` sets it. Without it, tables have no frontier.
    order: Order | None = None

    def __init__(self, make_decoder: Callable[[], Any], topic: str, stamps_as_read: bool) -> None:
        super().__init__(make_decoder)
        self._topic, self._stamps_as_read, self._name = topic, stamps_as_read, uuid.uuid4().hex

    def process(self, element: bytes) -> Iterator[pa.Table]:  # type: ignore[override]
        """Decode one pack. Only its last table carries the frontier that holds after the pack."""
        batch, lanes = unpack(element)
        # Tables of rejects first, so that the frontier comes with records.
        tables = sorted(self._tables(batch), key=_good_rows)
        frontier: int | None = None
        if lanes and self.order and self.order.field is None and self._stamps_as_read:
            frontier = CAUGHT_UP
        elif lanes and self.order:
            frontier = _FRONTIERS.setdefault(self._name, _Frontier()).advance(
                tables, lanes, self.order
            )
        for table in tables:
            own = frontier if table is tables[-1] or frontier is None else NOT_KNOWN
            yield SourceInfo(topic=self._topic, frontier=own).attach(table)


class _PackStep(DecodeStep):
    def _for_readers(self, dofns: Sequence[Any]) -> Decode:
        """Time the records as every `FairCenters` that reads them does, if they all agree."""
        decode = copy.copy(self.fn)
        each = [dofn.settings for dofn in dofns if getattr(dofn, "takes_few_rows", False)]
        fields = [settings.fields for settings in each]
        ways = {(f.time, TimeParser(f.time_unit, f.time_format, None, f.timezone)) for f in fields}
        if len(ways) == 1:
            decode.order = Order(*ways.pop(), max(settings.idle or 0 for settings in each))
        return decode


def unpack(pack: bytes) -> tuple[pa.Table, list[_PackedPartition]]:
    """Return a pack's messages, whose bytes are not copied, and its partitions."""
    size = int.from_bytes(pack[:8], "little")
    millis = np.frombuffer(pack, "<i8", size, 8)
    lengths = np.frombuffer(pack, "<i4", 2 * size, 8 + 8 * size)
    starts = np.concatenate([[8 + 16 * size], lengths.clip(0)]).cumsum()
    buffers = [np.packbits(lengths >= 0, bitorder="little"), starts, pack]
    both = pa.Array.from_buffers(pa.large_binary(), 2 * size, list(map(pa.py_buffer, buffers)))
    both.validate()
    micros = 1000 * millis.clip(max=LAST_MICROS // 1000)
    columns = {MESSAGE: both[size:], MESSAGE_KEY: both[:size], ELEMENT_TIME: micros}
    if (end := int(starts[-1])) == len(pack):  # An older pack, in a savepoint, may end here.
        return pa.table(columns), []
    columns[OFFSET] = np.frombuffer(pack, "<i8", size, end).copy()  # It may be unaligned.
    columns[PARTITION] = np.frombuffer(pack, "<i4", size, end + 8 * size).copy()
    lanes = np.frombuffer(pack[end + 12 * size :], "<i8").reshape(-1, len(_PackedPartition._fields))
    return pa.table(columns), [_PackedPartition(*lane) for lane in lanes.tolist()]


def _good_rows(table: pa.Table) -> int:
    return table[FAULT].null_count if FAULT in table.schema.names else len(table)


class _Frontier:
    """Follows the record times of each partition, from pack to pack.

    What it remembers is only a hint, and so is in no checkpoint. Without it, a partition that lags
    holds every clock until its next message, or until it is idle.
    """

    def __init__(self) -> None:
        #: For each partition: its last offset, and its last times, with `_NO_TIME` for a bad one.
        self._recent: dict[int, tuple[int, list[int]]] = {}

    def advance(
        self, tables: Sequence[pa.Table], lanes: Sequence[_PackedPartition], order: Order
    ) -> int:
        """Take the decoded tables of a pack, and return the frontier after them."""
        own = self._last_times(tables, order)
        for lane in lanes:
            first, times = own.get(lane.partition, (lane.next_offset, []))
            last, earlier = self._recent.get(lane.partition, (-1, []))
            if last >= first:  # The reader went back, as to a checkpoint.
                earlier = []
                del self._recent[lane.partition]
            if times:
                self._recent[lane.partition] = lane.next_offset - 1, (earlier + times)[-_MANY:]
        return min(
            self._time_of(lane, len(own.get(lane.partition, (0, []))[1]), order) for lane in lanes
        )

    def _time_of(self, lane: _PackedPartition, fresh: int, order: Order) -> int:
        if not lane.left and 1000 * lane.quiet_millis >= order.idle:
            return CAUGHT_UP
        _, times = self._recent.get(lane.partition, (-1, []))
        if not (usable := [each for each in times if each != _NO_TIME]):
            # One that gives nothing but bad records would otherwise hold the clocks for good.
            return CAUGHT_UP if times and not lane.left else NOT_KNOWN
        recent = sorted(usable[-max(fresh, _FEW) :] if lane.left else usable[-_FEW:])
        return recent[(len(recent) - 1) // 2]

    def _last_times(
        self, tables: Sequence[pa.Table], order: Order
    ) -> dict[int, tuple[int, list[int]]]:
        """Return each partition's first offset in the pack, and the times of its last messages."""
        firsts: dict[int, int] = {}
        found: dict[int, list[tuple[int, int]]] = {}
        for table in tables:
            partitions, offsets = table[PARTITION].to_numpy(), table[OFFSET].to_numpy()
            by_partition = np.argsort(partitions, kind="stable")  # Each is in its offsets' order.
            runs = np.split(by_partition, np.flatnonzero(np.diff(partitions[by_partition])) + 1)
            for run in runs:
                number, first = int(partitions[run[0]]), int(offsets[run[0]])
                firsts[number] = min(first, firsts.get(number, first))
            rows = np.concatenate([run[-_MANY:] for run in runs])
            times = _record_times(table, rows, order)
            for number, *pair in np.column_stack([partitions[rows], offsets[rows], times]).tolist():
                found.setdefault(number, []).append((pair[0], pair[1]))
        return {
            number: (firsts[number], [micros for _, micros in sorted(pairs)[-_MANY:]])
            for number, pairs in found.items()
        }


#: The frontier of each step. A worker makes new instances of a DoFn at will, and they share it.
_FRONTIERS: dict[str, _Frontier] = {}


def _record_times(table: pa.Table, rows: np.ndarray, order: Order) -> np.ndarray:
    """Return the times of these rows, with `_NO_TIME` for a bad record or one in the future."""
    some = table.drop_columns([MESSAGE, MESSAGE_KEY]).take(rows)
    if (column := path_column(some, order.field or ELEMENT_TIME)) is None:
        return np.full(len(rows), _NO_TIME)
    if order.field is None:
        micros = filled(column, _NO_TIME)
    else:
        parsed = order.parser.read_column(column)
        if parsed.null_count:  # Of a local time that came twice, the first reading is safe.
            parsed, _ = order.parser.with_repeated(parsed, column)
        micros = filled(parsed, _NO_TIME)
    usable = micros <= time.time_ns() // 1000 + _FUTURE_MICROS
    if FAULT in some.schema.names:
        usable &= filled(some[FAULT].combine_chunks().is_null(), False)
    return np.where(usable, micros, _NO_TIME)
