"""From the client's messages to each partition's tables, and from merged tables to points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from confluent_kafka import Message

from beam_fkc._hosts.live.kafka.merge import UNTIMED
from beam_fkc._hosts.live.kafka.partition import Decoded, Fetched
from beam_fkc._operator.settings import Settings
from beam_fkc._options.spans import SECOND
from beam_fkc._records.columns import LAST_MICROS
from beam_fkc._records.interleaving import map_tables, table_times
from beam_fkc._records.mapping import Mapped
from beam_fkc._records.source_info import (
    ELEMENT_TIME,
    MESSAGE,
    MESSAGE_KEY,
    OFFSET,
    PARTITION,
    ROW,
    SourceInfo,
)

#: Roughly what a waiting message takes beside its table's row.
_BYTES_BESIDE = 40
#: How far the clock of a producer may lead ours.
_CLOCK_ERROR = 5 * SECOND


class RawMessages:
    """The client's messages by columns. Its own methods are mapped, so no Python runs for each."""

    def __init__(self, with_stamps: bool) -> None:
        self.values: list[bytes | None] = []
        self.keys: list[bytes | None] = []
        self.partitions: list[np.ndarray] = []
        self.offsets: list[np.ndarray] = []
        self.epochs: list[np.ndarray] = []
        self.millis: list[int] = []
        self.newest: dict[int, Message] = {}  #: the last of each partition
        self.events: list[Message] = []  #: errors, and the ends of partitions
        self._with_stamps = with_stamps

    def __len__(self) -> int:
        return len(self.values)

    def add(self, messages: list[Message]) -> None:
        if any(map(Message.error, messages)):
            self.events += filter(Message.error, messages)
            messages = list(filterfalse(Message.error, messages))
        if not (size := len(messages)):
            return
        self.values += map(Message.value, messages)
        self.keys += map(Message.key, messages)
        if self._with_stamps:
            self.millis += map(itemgetter(1), map(Message.timestamp, messages))
        partitions: list[Any] = list(map(Message.partition, messages))
        first, last = messages[0].offset() or 0, messages[-1].offset() or 0
        if last - first + 1 == size == partitions.count(partitions[0]):
            self.partitions.append(np.full(size, partitions[0]))
            self.offsets.append(np.arange(first, last + 1))
            self.newest[partitions[0]] = messages[-1]
            one_leader = messages[0].leader_epoch() == messages[-1].leader_epoch()
        else:
            self.partitions.append(np.array(partitions))
            self.offsets.append(np.fromiter(map(Message.offset, messages), np.int64, size))
            self.newest.update(zip(partitions, messages, strict=True))
            one_leader = False
        epochs = map(Message.leader_epoch, messages[:1] if one_leader else messages)
        self.epochs.append(np.broadcast_to([-1 if each is None else each for each in epochs], size))


@dataclass(frozen=True)
class Decoding:
    tables: Callable[[pa.Table], Iterator[pa.Table]]  #: of the framing's decoder
    topic: str
    settings: Settings
    kafka_times: bool  #: whether Kafka's timestamps count, and not the time of reading

    @property
    def needs_stamps(self) -> bool:
        return self.settings.fields.time is None or self.stamps_drive_clock

    @property
    def stamps_drive_clock(self) -> bool:
        return self.kafka_times and self.settings.clock == "watermark"

    @property
    def times_are_of_reading(self) -> bool:
        return self.settings.fields.time is None and not self.kafka_times

    def by_partition(self, messages: RawMessages, now: int) -> Iterator[tuple[int, Fetched]]:
        partitions, offsets = np.concatenate(messages.partitions), np.concatenate(messages.offsets)
        size, epochs = len(messages), np.concatenate(messages.epochs)
        parts, times, stamps = self._decode(messages, partitions, offsets)
        # A time in the future says nothing of how far its partition has come.
        times = np.where(times > now + _CLOCK_ERROR + self.settings.max_delay, UNTIMED, times)
        order = np.argsort(partitions, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(partitions[order])) + 1):
            own = parts if len(rows) == size else [_subset(part, rows, size) for part in parts]
            weight = sum(part.table.nbytes for part in own) + _BYTES_BESIDE * len(rows)
            own_stamps = stamps[rows] if len(stamps) else stamps
            fetched = Fetched(own, offsets[rows], epochs[rows], times[rows], own_stamps, weight)
            yield int(partitions[rows[0]]), fetched

    def mapped(self, parts: Sequence[Decoded], order: np.ndarray, now: int) -> Mapped:
        """`order` lists the messages' numbers as they are to be taken."""
        ranks = np.empty(len(order), np.int64)
        ranks[order] = np.arange(len(order))
        alike: dict[pa.Schema, list[Decoded]] = {}
        for part in parts:
            alike.setdefault(_with_metadata(part.table.schema), []).append(part)
        tables = []
        for same in alike.values():
            rows = ranks[np.concatenate([part.rows for part in same])]
            table = pa.concat_tables([part.table for part in same])
            if not (rows[1:] > rows[:-1]).all():
                table, rows = table.take(by_rank := np.argsort(rows, kind="stable")), rows[by_rank]
            tables.append((SourceInfo(topic=self.topic).attach(table), rows))
        return map_tables(tables, self.settings.fields, self.settings.config.metric, now)

    def _decode(
        self, messages: RawMessages, partitions: np.ndarray, offsets: np.ndarray
    ) -> tuple[list[Decoded], np.ndarray, np.ndarray]:
        size, fields = len(messages), self.settings.fields
        columns = {
            MESSAGE: pa.array(messages.values, pa.large_binary()),
            MESSAGE_KEY: pa.array(messages.keys, pa.large_binary()),
            PARTITION: partitions.astype(np.int32),
            OFFSET: offsets,
            ROW: np.arange(size),
        }
        stamps = 1000 * np.array(messages.millis, np.int64).clip(0, LAST_MICROS // 1000)
        if fields.time is None and self.kafka_times:
            columns[ELEMENT_TIME] = stamps
        tables = self.tables(pa.table(columns))
        parts = [Decoded(table.drop_columns(ROW), table[ROW].to_numpy()) for table in tables]
        if fields.time is None:
            return parts, stamps, stamps
        times = np.empty(size, np.int64)
        for table, rows in parts:
            times[rows] = table_times(table, fields, UNTIMED)
        return parts, times, stamps


def _with_metadata(schema: pa.Schema) -> Any:
    """Schemas compare equal without it, and it tells JSON from plain text."""
    return tuple((field.name, field.type, str(field.metadata)) for field in schema)


def _subset(part: Decoded, rows: np.ndarray, size: int) -> Decoded:
    """A copy, so that a few messages that wait do not keep their whole batch in memory."""
    numbers = np.full(size, -1)
    numbers[rows] = np.arange(len(rows))
    own = np.flatnonzero(numbers[part.rows] >= 0)
    return Decoded(part.table.take(own), numbers[part.rows[own]])
