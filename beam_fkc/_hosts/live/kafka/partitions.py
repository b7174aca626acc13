"""Decodes each partition's messages, and merges the partitions by time.

`RawMessages` collects what the client gives, `Decoding` turns that into tables, and a
`PartitionQueue` holds each partition's until `merge_order` says that they may be taken.

The next message is always the earliest of those that head their partitions, and of equals the one
in the lowest partition. That is a stable sort by each partition's running maximum. In a backlog it
depends only on what follows each head and on `Lane.before`, so it goes on alike from any cut.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from confluent_kafka import Message

from beam_fkc._operator.settings import Settings
from beam_fkc._options.spans import SECOND
from beam_fkc._records.column_names import (
    ELEMENT_TIME,
    MESSAGE,
    MESSAGE_KEY,
    OFFSET,
    PARTITION,
    ROW,
)
from beam_fkc._records.columns import LAST_MICROS
from beam_fkc._records.mapping import Mapped, map_tables, table_times
from beam_fkc._records.origins import SourceInfo

#: The time of a message that has none. It is taken as soon as it heads its partition.
UNTIMED = -(1 << 62)
#: A message is compared with so many on either side of it in its partition. So a run of under half
#: as many, from a clock that is ahead, holds nothing back.
NEIGHBORS = 128
#: Of those before it, one in so many is enough to tell where the partition was.
_STRIDE = 8


#: After so much silence, a partition has reached the median of its last few times, and not of its
#: last `NEIGHBORS`. A time that is as near to when its message came needs no others to confirm it.
_SETTLED, _LAST_FEW = 5 * SECOND, 5


#: Roughly what a waiting message takes beside its table's row.
_BYTES_BESIDE = 40
#: How far the clock of a producer may lead ours.
_CLOCK_ERROR = 5 * SECOND


class Lane(NamedTuple):
    """Holds the times of one partition's messages, as the merge sees them."""

    before: np.ndarray  #: of the last `NEIGHBORS` that were taken
    waiting: np.ndarray
    complete: bool  #: whether no more are known to follow
    #: If it is complete and more may yet be written: the latest time that others may be taken to.
    holds_at: int | None = None


class Merged(NamedTuple):
    """Says which messages may be taken now, and in which order."""

    counts: np.ndarray  #: how many can be taken from each lane now
    order: np.ndarray  #: their order, as indices into all those taken
    holder: int | None = None  #: the complete lane for which messages are left waiting


class Decoded(NamedTuple):
    """Holds messages that share a schema."""

    table: pa.Table
    rows: np.ndarray  #: the number of each among all the messages at hand, rising

    def between(self, start: int, stop: int, shift: int) -> "Decoded":
        """Return those numbered from `start` up to `stop`, with `shift` added to the numbers."""
        first, end = self.rows.searchsorted((start, stop)).tolist()
        return Decoded(self.table.slice(first, end - first), self.rows[first:end] + shift)


class Fetched(NamedTuple):
    """Holds messages that follow one another in a partition."""

    parts: list[Decoded]
    offsets: np.ndarray
    epochs: np.ndarray  #: of the leaders that took them, or -1
    times: np.ndarray  #: by which they are merged
    stamps: np.ndarray  #: Kafka's timestamps, in microseconds
    bytes: int


class RawMessages:
    """Collects the client's messages by columns, running no Python for each."""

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
        """Take what one call of the client gave."""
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
    """Turns a topic's messages into tables, and merged tables into points."""

    tables: Callable[[pa.Table], Iterator[pa.Table]]  #: of the framing's decoder
    topic: str
    settings: Settings
    kafka_times: bool  #: whether Kafka's timestamps count, and not the time of reading

    @property
    def needs_stamps(self) -> bool:
        """Say whether the job has any use for Kafka's timestamps."""
        return self.settings.fields.time is None or self.stamps_drive_clock

    @property
    def stamps_drive_clock(self) -> bool:
        """Say whether Kafka's timestamps make the watermark."""
        return self.kafka_times and self.settings.clock == "watermark"

    @property
    def times_are_of_reading(self) -> bool:
        """Say whether a record's time is when it is read."""
        return self.settings.fields.time is None and not self.kafka_times

    def by_partition(self, messages: RawMessages, now: int) -> Iterator[tuple[int, Fetched]]:
        """Decode the messages, and yield those of each partition with its number."""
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
        """Return decoded messages as points, in the `order` that lists their numbers."""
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


class PartitionQueue:
    """Holds one partition's decoded messages, from when they are fetched until taken."""

    def __init__(
        self,
        offset: int,
        before: Sequence[int] = (),
        heard: int = UNTIMED,
        epoch: Sequence[int] | None = None,
    ) -> None:
        self.fetched_to = offset  #: the offset after all that has been fetched
        self.before = np.array([*[UNTIMED] * NEIGHBORS, *before][-NEIGHBORS:], np.int64)
        self.heard = heard  #: the wall time at which its last message with a time was written
        self.epoch = epoch  #: the offset after the last message taken, and that message's epoch
        self.size = self.bytes = 0
        self.paused = False
        self._fetches: deque[Fetched] = deque()
        self._taken = 0  # of the first of them
        self._newest_stamp = UNTIMED

    @property
    def offset(self) -> int:
        """Return the offset of the next message to take."""
        return int(self._fetches[0].offsets[self._taken]) if self.size else self.fetched_to

    @property
    def earliest_stamp(self) -> int:
        """Return the earliest timestamp that waits, or else the newest taken."""
        stamps = (each.stamps[start:stop].min() for each, start, stop in self._spans(self.size))
        return int(min(stamps, default=self._newest_stamp))

    def add(self, fetched: Fetched) -> None:
        """Append messages that were fetched."""
        self._fetches.append(fetched)
        self.fetched_to = int(fetched.offsets[-1]) + 1
        self.size += len(fetched.offsets)
        self.bytes += fetched.bytes

    def go_on_at(self, offset: int) -> None:
        """Fetch on from `offset`. If that is a step back, the topic no longer has what follows."""
        if offset < self.fetched_to:
            spans = list(self._spans(self.count_before(offset)))
            self._fetches = deque(f._replace(offsets=f.offsets[:stop]) for f, _, stop in spans)
            self.size = sum(stop - start for _, start, stop in spans)
            self.bytes = sum(fetched.bytes for fetched in self._fetches)
            self._taken, self.epoch = self._taken * bool(spans), None
        self.fetched_to = offset

    def count_before(self, end: int) -> int:
        """Return how many of the messages that wait have an offset under `end`."""
        if self.fetched_to <= end:
            return self.size
        counts = (each.offsets.searchsorted(end) for each in self._fetches)
        return max(int(sum(counts)) - self._taken, 0)

    def lane(self, most: int, end: int, is_last: bool) -> Lane:
        """Return up to `most` of the messages before `end`. `is_last`: none are known past it."""
        size = self.count_before(end)
        times = [each.times[start:stop] for each, start, stop in self._spans(min(most, size))]
        waiting = np.concatenate(times) if times else np.empty(0, np.int64)
        return Lane(self.before, waiting, is_last and self.fetched_to >= end and size <= most)

    def reached(self, lane: Lane, now: int) -> int | None:
        """Return the time that its complete lane has come to, leaving out a few that are ahead."""
        times = np.concatenate([lane.before, lane.waiting[-NEIGHBORS:]])
        if not len(times := times[times != UNTIMED]):
            return None
        if abs(times[-1] - self.heard) <= _SETTLED:
            return int(times[-1])
        last = np.sort(times[-(_LAST_FEW if now - self.heard > _SETTLED else NEIGHBORS) :])
        return int(last[(len(last) - 1) // 2])

    def take(self, count: int, number: int) -> Iterator[Decoded]:
        """Yield the next `count` messages, numbered from `number`."""
        for fetched, start, stop in list(self._spans(count)):
            parts = (part.between(start, stop, number - start) for part in fetched.parts)
            yield from (part for part in parts if len(part.rows))
            number += stop - start
            last = fetched.times[max(start, stop - NEIGHBORS) : stop]
            self.before = np.append(self.before, last)[-NEIGHBORS:]
            self.epoch = [int(fetched.offsets[stop - 1]) + 1, int(fetched.epochs[stop - 1])]
            self._newest_stamp = int(fetched.stamps[start:stop].max(initial=self._newest_stamp))
            self.size, self._taken = self.size - (stop - start), stop
            if stop == len(fetched.offsets):
                self.bytes, self._taken = self.bytes - self._fetches.popleft().bytes, 0

    def _spans(self, count: int) -> Iterator[tuple[Fetched, int, int]]:
        """Yield each fetch that has some of the next messages, and where they lie in it."""
        start = self._taken
        for fetched in self._fetches:
            if count <= 0:
                return
            stop = min(len(fetched.offsets), start + count)
            yield fetched, start, stop
            count, start = count - (stop - start), 0


def merge_order(lanes: Sequence[Lane], slack: int) -> Merged:
    """Return which of the lanes' messages may be taken now, and their order.

    `slack` is how far a message may lead its followers without counting as out of place.
    """
    if len(lanes) == 1:
        return Merged(np.array([len(lanes[0].waiting)]), np.arange(len(lanes[0].waiting)))
    keys = [np.maximum.accumulate(_sort_keys(lane, slack)) for lane in lanes]
    if any(not (len(key) or lane.complete) for key, lane in zip(keys, lanes, strict=True)):
        return Merged(np.zeros(len(lanes), int), np.empty(0, int))
    # Whatever is still to come in a backlog sorts after the last known message of its own lane.
    ends = [(keys[n][-1], n) for n, lane in enumerate(lanes) if not lane.complete]
    holds = [(lane.holds_at, n) for n, lane in enumerate(lanes) if lane.holds_at is not None]
    counts, holder = [len(key) for key in keys], None
    if limits := sorted(ends + holds):
        bound, owner = limits[0]
        counts = [_count_to(key, n, bound, owner) for n, key in enumerate(keys)]
        if lanes[owner].complete:  # Its own messages wait only for those of other lanes.
            heads = [(key[counts[n]], n) for n, key in enumerate(keys) if counts[n] < len(key)]
            others = [limit for limit in limits + heads if limit[1] != owner]
            counts[owner] = _count_to(keys[owner], owner, *min(others, default=(-UNTIMED, 0)))
            holder = owner if sum(counts) < sum(map(len, keys)) else None
    taken = np.concatenate([key[:count] for key, count in zip(keys, counts, strict=True)])
    return Merged(np.array(counts), np.argsort(taken, kind="stable"), holder)


def _count_to(keys: np.ndarray, lane: int, bound: int, owner: int) -> int:
    """Return how many of a lane's keys come no later than `bound` does in the lane `owner`."""
    return int(keys.searchsorted(bound, "right" if lane <= owner else "left"))


def _sort_keys(lane: Lane, slack: int) -> np.ndarray:
    """Return each message's time, for those whose followers are known.

    One that is ahead would hold its followers back, so it gets the time of the earliest of them.
    It is ahead if, among its next few for some few, most are over `slack` earlier. Followers that
    are also behind the messages before it are themselves out of place, and have no say.
    """
    size = len(lane.waiting) if lane.complete else max(len(lane.waiting) - NEIGHBORS, 0)
    times = np.concatenate([lane.before, lane.waiting, np.full(NEIGHBORS, UNTIMED)])
    keys, first = lane.waiting[:size].copy(), NEIGHBORS + 1
    soonest, width = np.where(times == UNTIMED, -UNTIMED, times)[first:], 1
    while width < NEIGHBORS:  # Each is the least of the `width` times from it on.
        soonest, width = np.minimum(soonest[:-width], soonest[width:]), 2 * width
    if not len(rows := np.flatnonzero(keys > soonest[:size] + slack)):
        return keys
    windows = np.lib.stride_tricks.sliding_window_view(times, NEIGHBORS)
    before = windows[rows, ::_STRIDE]
    level = before.min(1, where=before != UNTIMED, initial=-UNTIMED)
    level[(before != UNTIMED).mean(1) < 0.6] = UNTIMED  # So few may all be ahead.
    after = windows[rows + first]
    has_say = after >= np.maximum(level - slack, UNTIMED + 1)[:, None]
    earlier = has_say & (after < (keys[rows] - slack)[:, None])
    votes = 2 * earlier.view(np.int8) - has_say.view(np.int8)
    ahead = np.flatnonzero(votes.cumsum(1, np.int16).max(1) > 0)
    keys[rows[ahead]] = after[ahead].min(1, where=earlier[ahead], initial=-UNTIMED)
    return keys


def _with_metadata(schema: pa.Schema) -> Any:
    """Return a schema as a key that also has its metadata, which tells JSON from text."""
    return tuple((field.name, field.type, str(field.metadata)) for field in schema)


def _subset(part: Decoded, rows: np.ndarray, size: int) -> Decoded:
    """Copy some rows, so that a few messages that wait do not keep their whole batch in memory."""
    numbers = np.full(size, -1)
    numbers[rows] = np.arange(len(rows))
    own = np.flatnonzero(numbers[part.rows] >= 0)
    return Decoded(part.table.take(own), numbers[part.rows[own]])
