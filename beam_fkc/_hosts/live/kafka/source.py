"""Reads a Kafka topic as the source of a live run.

`TopicReader` fetches the partitions, and hands out their messages in one order. `TopicSource` runs
it in a thread of its own. The functions at the end say where reading starts: at a saved position
that still holds, or where a fresh run does.
"""

import contextlib
import math
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import zip_longest
from queue import Empty, Full, Queue
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
from confluent_kafka import Consumer, KafkaError, TopicPartition

from beam_fkc._errors import DataError, UsageError
from beam_fkc._hosts.live.kafka.client import (
    NO_ANSWER,
    Connection,
    TopicWatcher,
    Warn,
    cause_of,
    wait_briefly,
)
from beam_fkc._hosts.live.kafka.partitions import (
    NEIGHBORS,
    UNTIMED,
    Decoding,
    Lane,
    PartitionQueue,
    RawMessages,
    merge_order,
)
from beam_fkc._hosts.live.kafka.settings import FAIL_ON_LOSS, ClientSettings
from beam_fkc._hosts.live.ports import NOTHING, Backlog
from beam_fkc._operator.clock import wall_clock
from beam_fkc._options.spans import MINUTE, SECOND
from beam_fkc._records.mapping import Mapped

_DELIVERIES_AHEAD = 4
#: Seconds for which a run that ends for good still takes the messages that a partition held back.
_FINISH_SECONDS = 1.0


#: The most messages, and about the most bytes, that are fetched at once.
BATCH_MESSAGES, _BATCH_BYTES = 65_536, 8 << 20
#: The size of call at which the client is fastest.
CALL_MESSAGES = 4096
#: Partitions share this much for messages that wait for their turn, but each gets some.
WAITING_BYTES, LEAST_SHARE = 128 << 20, 1 << 20

_FETCH_SECONDS, _GROUP_SECONDS = 0.05, 30.0
_MAX_SAMPLES, _FIRST_BATCH = 64, 16
#: The client would skip the messages, or can never get past them.
_UNREADABLE = (KafkaError._BAD_MSG, KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED)
#: How librdkafka says that a leader's log ends before, or differs from, what has been read.
_TRUNCATED = re.compile(r"log truncation|No epoch found", re.IGNORECASE)
_TRUNCATED_AT = re.compile(r"broker end offset is (\d+)")


#: The first offset that a partition still has, and the next to be written.
Kept = tuple[int, int]


class Identity(TypedDict):
    """Names a topic beyond doubt. None is what a broker does not tell."""

    topic: str
    topic_id: str | None
    cluster: str | None


class TopicPosition(Identity):
    """Says where reading goes on. Its JSON is part of the state folder's format."""

    offsets: list[int]  #: for each partition, of the next message to take
    before: list[list[int]]  #: for each partition, its `Lane.before`
    heard: NotRequired[list[int]]  #: for each, its `PartitionQueue.heard`
    epochs: NotRequired[list[Sequence[int] | None]]  #: for each, its `PartitionQueue.epoch`
    again: NotRequired[list[int]]  #: the offsets at which a batch that was left unfinished ends


class Delivery(NamedTuple):
    """Holds some records, and says how things stand once they are taken."""

    mapped: Mapped
    position: TopicPosition
    progress: int | None  #: all that was written before this wall time has been taken
    watermark: int | None
    ended: bool
    holder: tuple[int, int] | None = None  #: a partition that holds others, and when it is idle
    owes_batch: bool = False


class TopicReader:
    """Fetches and merges a topic's partitions: with `drain`, only what they had at first."""

    def __init__(
        self,
        settings: ClientSettings,
        connection: Connection,
        decoding: Decoding,
        saved: TopicPosition | None,
        drain: bool,
    ) -> None:
        self._settings, self._connection, self._decoding = settings, connection, decoding
        self._topic, self._drain = connection.topic, drain
        self._consumer = connection.open(Consumer, settings.consumer)
        self.closed = threading.Event()
        try:
            self.watcher = TopicWatcher(settings, connection, decoding.settings.idle or MINUTE)
            self._samples = deque([self.watcher.newest])  # those that reading has not passed
            self._sampled = self._samples[0]
            self._ends = self._first_ends = self._sampled.ends
            self._identity = Identity(
                topic=self._topic, topic_id=self._samples[0].topic_id, cluster=self.watcher.cluster
            )
            self._queues = self._start(saved)
        except NO_ANSWER as error:
            raise OSError(f"cannot read {connection.url}: {cause_of(error)}") from None
        connection.first_contact(self._consumer)  # or it would look for the leaders a second later
        starts = [self._start_of(number) for number in range(len(self._queues))]
        self._consumer.assign(starts)
        for start in starts:
            if start.leader_epoch is not None:  # Only a seek has the leader check the epoch.
                self._consumer.seek(start)
        self._again = saved.get("again") if saved else None
        self._holder: tuple[int, int] | None = None
        self._progress: int | None = None
        self._watermark: int | None = None
        self._batch, self._now = _FIRST_BATCH, 0
        self.most = BATCH_MESSAGES  #: about how many records a delivery should have
        self.is_finishing = False  #: if set, no partition is waited for any more

    def position(self) -> TopicPosition:
        """Return where reading goes on after the records that have been given."""
        queues = self._queues
        position: TopicPosition = {
            **self._identity,
            "offsets": [queue.offset for queue in queues],
            "before": [queue.before[_first_timed(queue.before) :].tolist() for queue in queues],
            "heard": [queue.heard for queue in queues],
            "epochs": [queue.epoch for queue in queues],
        }
        if self._again is not None:
            position["again"] = self._again
        return position

    def advance(self) -> Delivery:
        """Return the next records. It waits only briefly, so there may well be none."""
        if self._again is not None:
            mapped = self._take_again(self._again)
        elif not (mapped := self._take()).read:
            self._fetch()
            mapped = self._take()
        self._balance()
        position, owes = self.position(), self._again is not None
        if owes:
            return Delivery(mapped, position, None, None, False, owes_batch=True)
        ended = self._is_bounded and _has_passed(position["offsets"], self._ends)
        while not self._drain and self._samples:
            if not _has_passed(position["offsets"], self._samples[0].ends):
                break
            self._progress = max(self._samples.popleft().quiet_until, self._progress or 0)
        self._move_watermark()
        return Delivery(mapped, position, self._progress, self._watermark, ended, self._holder)

    @property
    def _is_bounded(self) -> bool:
        return self._drain or self.is_finishing

    def count_unread(self, position: TopicPosition) -> int:
        """Return the consumer's lag. Any thread may ask."""
        ends = self._ends if self._drain else self.watcher.newest.ends
        pairs = zip_longest(ends, position["offsets"], fillvalue=0)
        return sum(max(end - offset, 0) for end, offset in pairs)

    def store(self, position: TopicPosition) -> None:
        """Note a position for the group's next commit, if there are any."""
        if self._settings.commits:
            self._consumer.store_offsets(offsets=self._partitions(position["offsets"]))

    def close(self) -> None:
        """Close the consumer."""
        self._consumer.close()

    def _start(self, saved: TopicPosition | None) -> list[PartitionQueue]:
        """Return a queue for each partition, at the offset where reading starts."""
        settings, warn = self._settings, self._connection.warn
        if saved is not None:
            _check_same_topic(saved, self._identity)
        kept = self.watcher.kept(range(len(self._ends)))
        if saved is None:
            offsets = _fresh_offsets(kept, self._ends, self._committed, settings, warn)
            return list(map(PartitionQueue, offsets))
        offsets = _resumed_offsets(saved, kept, settings, warn)
        known = len(saved["offsets"])
        # A message that retention has deleted, or that was lost and given up, cannot be checked.
        epochs = [
            epoch if epoch and epoch[1] >= 0 and first < epoch[0] <= offset else None
            for epoch, offset, (first, _) in zip(
                saved.get("epochs", [None] * known), offsets, kept, strict=False
            )
        ]
        heard = saved.get("heard", [UNTIMED] * known)
        return [
            *map(PartitionQueue, offsets, saved["before"], heard, epochs),
            *map(PartitionQueue, offsets[known:]),
        ]

    def _start_of(self, number: int) -> TopicPartition:
        """Start right after the last message taken, so that its epoch can be checked."""
        if (epoch := self._queues[number].epoch) is None:
            return TopicPartition(self._topic, number, self._queues[number].offset)
        return TopicPartition(self._topic, number, epoch[0], leader_epoch=epoch[1])

    def _committed(self) -> list[int]:
        found = self._consumer.committed(self._partitions([-1] * len(self._ends)), _GROUP_SECONDS)
        if error := next((each.error for each in found if each.error), None):
            raise OSError(f"cannot get the offsets of {self._settings.group}: {error.str()}")
        return [each.offset for each in found]

    def _take(self) -> Mapped:
        """Merge the partitions as they were at the last sample, so that all are of one moment.

        After an outage any partition may have a backlog, so none is taken to be at its end.
        """
        is_last = self._follow_topic() or self._is_bounded
        several, queues = len(self._queues) > 1, self._queues
        most = max(min(2 * self._batch // len(queues), self._batch), 64) + NEIGHBORS * several
        ends = self._ends if several else [queues[0].fetched_to]
        lanes = [queue.lane(most, end, is_last) for queue, end in zip(queues, ends, strict=True)]
        if several and not (self._is_bounded or self._decoding.times_are_of_reading):
            lanes = list(map(self._holding, queues, lanes))
        return self._take_merged(lanes)

    def _holding(self, queue: PartitionQueue, lane: Lane) -> Lane:
        """Let a partition that is at its end, and not idle, hold its next window open."""
        settings, now = self._decoding.settings, self._sampled.quiet_until
        if not lane.complete or settings.idle is None or now - queue.heard >= settings.idle:
            return lane
        if (reached := queue.reached(lane, now)) is None:
            return lane
        if settings.config.micros:  # Its next record may be `max_delay` before those it has given.
            reached = settings.edges.end_after(reached - settings.max_delay) - 1
        return lane._replace(holds_at=reached + settings.max_delay)

    def _take_again(self, ends: list[int]) -> Mapped:
        """Return all of the batch that was left unfinished, once it has all been fetched."""
        self._follow_topic()
        ends = [min(end, last) for end, last in zip_longest(ends, self._ends, fillvalue=0)]
        if not _has_passed([queue.fetched_to for queue in self._queues], ends):
            self._fetch()
            return NOTHING
        self._again, pairs = None, zip(self._queues, ends, strict=True)
        return self._take_merged([queue.lane(queue.size, end, True) for queue, end in pairs])

    def _take_merged(self, lanes: list[Lane]) -> Mapped:
        settings = self._decoding.settings
        counts, order, holder = merge_order(lanes, settings.max_delay)
        self._holder = None
        if holder is not None:
            idle_at = self._queues[holder].heard + (settings.idle or 0) + self._sampled.excused
            self._holder = holder, idle_at
        if not len(order):
            return NOTHING
        starts = (np.cumsum(counts) - counts).tolist()
        taken = map(PartitionQueue.take, self._queues, counts.tolist(), starts)
        parts = [part for each in taken for part in each]
        return self._decoding.mapped(parts, order, self._tick())

    def _tick(self) -> int:
        self._now = max(wall_clock(), self._now + 1)  # The system's clock may be set back.
        return self._now

    def _follow_topic(self) -> bool:
        """Take in the newest sample, and say whether it is fresh."""
        fresh, sample = self.watcher.check_contact(), self.watcher.newest
        if sample is self._sampled:
            return fresh
        self._sampled = sample
        _check_same_topic(self._identity, {**self._identity, "topic_id": sample.topic_id})
        if self._is_bounded or len(sample.ends) < len(self._ends):  # A broker may lag behind.
            return fresh
        if added := self._partitions([0] * len(sample.ends))[len(self._queues) :]:
            self._queues += [PartitionQueue(0) for _ in added]
            self._consumer.incremental_assign(added)
        self._ends = sample.ends
        if len(self._samples) >= _MAX_SAMPLES:
            self._samples = deque(list(self._samples)[::2])
        self._samples.append(sample)
        return fresh

    def _fetch(self) -> None:
        messages = RawMessages(self._decoding.needs_stamps)
        deadline = time.monotonic() + _FETCH_SECONDS
        while (room := self._batch - len(messages)) and (left := deadline - time.monotonic()) > 0:
            messages.add(self._consumer.consume(min(room, CALL_MESSAGES), left))
        if len(messages):
            self._keep(messages)
        for event in messages.events:
            self._on_event(event)

    def _keep(self, messages: RawMessages) -> None:
        """Decode fetched messages into their queues, and size the next fetch."""
        weight, now = 0, wall_clock()
        for number, fetched in self._decoding.by_partition(messages, now):
            weight += fetched.bytes
            queue = self._queues[number]
            if fetched.times.max() > UNTIMED:
                # A producer that replays old records may give them old timestamps too.
                is_old = (
                    number < len(self._first_ends)
                    and fetched.offsets[-1] < self._first_ends[number]
                )
                written = 1000 * messages.newest[number].timestamp()[1] if is_old else now
                queue.heard = max(queue.heard, min(written, now))
            if not self._drain or fetched.offsets[-1] < self._ends[number]:
                queue.add(fetched)
                continue
            if count := int(fetched.offsets.searchsorted(self._ends[number])):
                queue.add(fetched._replace(offsets=fetched.offsets[:count]))
            queue.fetched_to = max(queue.fetched_to, self._ends[number])
        # Batches grow slowly, so that a run that is killed again and again still commits some.
        fitting = max(_BATCH_BYTES * len(messages) // weight, _FIRST_BATCH)
        self._batch = min(fitting, self._batch * 3 // 2, self.most, BATCH_MESSAGES)

    def _on_event(self, event: Any) -> None:
        error, number = event.error(), event.partition()
        if error.code() == KafkaError._PARTITION_EOF:  # Markers of transactions take offsets too.
            end = min(event.offset(), self._ends[number]) if self._drain else event.offset()
            self._queues[number].fetched_to = max(self._queues[number].fetched_to, end)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._recover(number, error.str())
        elif error.fatal() or error.code() in _UNREADABLE:
            raise DataError(f"cannot read {self._connection.url}: {error.str()}")
        elif self._settings.group or error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
            self._connection.troubled(error.str())

    def _recover(self, number: int, cause: str) -> None:
        """Restart a partition that lacks the client's offset, or has other messages there."""
        queue, since = self._queues[number], wall_clock()
        while not self.closed.wait(0.2):
            self._follow_topic()
            if self._sampled.time < since:  # Only a later sample shows a topic that was made anew.
                continue
            try:
                [kept] = self.watcher.kept([number])
            except NO_ANSWER:
                continue
            settings, warn, offset = self._settings, self._connection.warn, queue.fetched_to
            if _TRUNCATED.search(cause):
                found = _TRUNCATED_AT.search(cause)
                offset = min(max(int(found[1]) if found else 0, kept[0]), offset)
                loss = (
                    f"partition {number} of {self._topic} was read up to offset "
                    f"{queue.fetched_to:,}, and its log has since been cut back to {offset:,}"
                )
                _report_loss(loss, settings, warn)
            offset = _checked_offset(self._topic, number, offset, kept, settings, warn)
            queue.go_on_at(offset)
            partition = [TopicPartition(self._topic, number, queue.fetched_to)]
            self._consumer.incremental_unassign(partition)
            self._consumer.incremental_assign(partition)
            return

    def _balance(self) -> None:
        """Pause the partitions that are far ahead. One that the merge waits for never is."""
        share = max(WAITING_BYTES // len(self._queues), LEAST_SHARE)
        for number, queue in enumerate(self._queues):
            full = queue.size > NEIGHBORS and queue.bytes > (share // 2 if queue.paused else share)
            if self._again is not None:  # All of that batch is needed at once.
                full = full and (
                    number >= len(self._again) or queue.fetched_to >= self._again[number]
                )
            done = self._drain and queue.fetched_to >= self._ends[number]
            if (full or done) != queue.paused:
                queue.paused = not queue.paused
                switch = self._consumer.pause if queue.paused else self._consumer.resume
                switch([TopicPartition(self._topic, number)])

    def _move_watermark(self) -> None:
        """Raise the watermark. A partition with a backlog holds it at its earliest."""
        marks = [self._progress or UNTIMED]
        if self._decoding.times_are_of_reading:  # No record can be behind the wall clock.
            marks = [self._tick()]
        elif self._decoding.stamps_drive_clock:
            behind = [
                queue.earliest_stamp
                for queue, end in zip(self._queues, self._ends, strict=True)
                if queue.size or queue.fetched_to < end
            ]
            marks = [] if self._drain and not behind else [*behind, self._sampled.quiet_until]
        if (mark := min(marks, default=UNTIMED)) > (self._watermark or UNTIMED):
            self._watermark = mark

    def _partitions(self, offsets: list[int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, *each) for each in enumerate(offsets)]


class TopicSource:
    """Is a `Source` whose thread fetches and decodes while the caller sketches.

    Only that thread ever waits for a server.
    """

    def __init__(self, reader: TopicReader) -> None:
        self._reader = reader
        start = self._before_last = reader.position()
        self._last = Delivery(NOTHING, start, None, None, False, owes_batch="again" in start)
        self._ends_at = math.inf
        self._deliveries: Queue[Delivery | Exception] = Queue(_DELIVERIES_AHEAD)
        self._threads = [
            threading.Thread(target=self._deliver, daemon=True),
            threading.Thread(target=reader.watcher.follow, args=(reader.closed,), daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    @property
    def ended(self) -> bool:
        return self._last.ended or time.monotonic() >= self._ends_at

    @property
    def progress(self) -> int | None:
        return self._last.progress

    @property
    def watermark(self) -> int | None:
        return self._last.watermark

    @property
    def owes_batch(self) -> bool:
        return self._last.owes_batch

    @property
    def backlog(self) -> Backlog:
        last, cause = self._last, None
        if last.holder is not None:
            number, idle_at = last.holder
            seconds = max((idle_at - wall_clock()) // SECOND, 0)
            cause = f"partition {number} holds the clock, for {seconds:,} s more if it stays silent"
        return Backlog(messages=self._reader.count_unread(last.position), cause=cause)

    def position(self, again: bool = False) -> TopicPosition:
        if again and not self.owes_batch:
            return {**self._before_last, "again": self._last.position["offsets"]}
        return self._last.position

    def count_held(self) -> int:
        """Return 0, since messages stay in the topic."""
        return 0

    def read(self, timeout: float, most: int) -> Mapped:
        self._reader.most = most
        try:
            delivery = self._deliveries.get(timeout=timeout)
        except Empty:
            return NOTHING
        if isinstance(delivery, Exception):
            raise delivery
        self._before_last, self._last = self._last.position, delivery
        return delivery.mapped

    def stop(self, for_good: bool) -> None:
        """Take in no more. What was fetched and not given is still in the topic."""
        self._reader.is_finishing = for_good and self._last.holder is not None
        self._ends_at = time.monotonic() + _FINISH_SECONDS * self._reader.is_finishing
        if not self._reader.is_finishing:
            self._reader.closed.set()

    def close(self) -> None:
        """End the threads and the consumer."""
        self._reader.closed.set()
        wait_briefly(self._threads)

    def _deliver(self) -> None:
        reader, sent = self._reader, self._last
        try:
            while not (reader.closed.is_set() or sent.ended):
                delivery = reader.advance()
                if delivery.mapped.read or delivery[1:] != sent[1:]:
                    self._put(sent := delivery)
                reader.store(self._last.position)
        except Exception as error:
            self._put(error)
        reader.closed.wait()
        reader.store(self._last.position)
        reader.close()

    def _put(self, item: Delivery | Exception) -> None:
        while not self._reader.closed.is_set():
            with contextlib.suppress(Full):
                return self._deliveries.put(item, timeout=0.1)


def _has_passed(offsets: list[int], ends: list[int]) -> bool:
    return all(offset >= end for offset, end in zip(offsets, ends, strict=False))


def _first_timed(times: np.ndarray) -> int:
    return int(np.append(times != UNTIMED, True).argmax())


def _check_same_topic(saved: Identity, found: Identity) -> None:
    """Refuse a position that was saved for another topic, or for an earlier one."""

    def differs(old: str | None, new: str | None) -> bool:
        return None not in (old, new) and old != new

    topic, afresh = saved["topic"], "so its offsets mean nothing here: start with a new --state"
    if topic != found["topic"]:
        raise UsageError(f"the state is of the topic {topic}, not {found['topic']}, {afresh}")
    if differs(saved["cluster"], found["cluster"]):
        clusters = f"{saved['cluster']}, not {found['cluster']}"
        raise UsageError(f"the state is of the Kafka cluster {clusters}, {afresh}")
    if differs(saved["topic_id"], found["topic_id"]):
        raise UsageError(f"the topic {topic} was deleted and created again, {afresh}")


def _resumed_offsets(
    saved: TopicPosition, kept: list[Kept], settings: ClientSettings, warn: Warn
) -> list[int]:
    """Return where a resumed run starts. A new partition is read from its start."""
    offsets = saved["offsets"]
    if len(kept) < len(offsets):
        raise UsageError(
            f"the topic {saved['topic']} has {len(kept)} partitions and had {len(offsets)}, "
            "so it was deleted and created again: start with a new --state"
        )
    offsets = [*offsets, *[0] * (len(kept) - len(offsets))]
    return [
        _checked_offset(saved["topic"], number, offset, kept[number], settings, warn)
        for number, offset in enumerate(offsets)
    ]


def _checked_offset(
    topic: str, partition: int, offset: int, kept: Kept, settings: ClientSettings, warn: Warn
) -> int:
    """Return `offset` if the partition has it, or else the nearest if a loss is allowed."""
    first, end = kept
    if first <= offset <= end:
        return offset
    loss = f"partition {partition} of {topic} " + (
        f"no longer has offsets {offset:,} to {first - 1:,}, which were never read"
        if offset < first
        else f"was read up to offset {offset:,}, and now ends at {end:,}"
    )
    _report_loss(loss, settings, warn)
    return min(max(offset, first), end)


def _report_loss(loss: str, settings: ClientSettings, warn: Warn) -> None:
    """End the run, unless a loss is allowed."""
    if settings.fail_on_loss:
        raise DataError(f"{loss}: to go on from what it has, give --kafka {FAIL_ON_LOSS}=false")
    warn(f"{loss}; going on from what it has")


def _fresh_offsets(
    kept: list[Kept],
    ends: list[int],
    committed: Callable[[], list[int]],
    settings: ClientSettings,
    warn: Warn,
) -> list[int]:
    """Return where a new run starts: at the group's offsets, or by `auto.offset.reset`."""
    offsets = committed() if settings.group else [-1] * len(kept)
    for number, (offset, (first, last)) in enumerate(zip(offsets, kept, strict=True)):
        if first <= offset <= last:
            continue
        lack = f"the group {settings.group} has no offset that partition {number} still has"
        if settings.reset == "none":
            lack = lack if settings.group else "there is no group.id"
            raise UsageError(f"{lack}, and auto.offset.reset is none: set it to earliest or latest")
        if offset >= 0:
            warn(f"{lack}, so reading starts at the {settings.reset} message")
        offsets[number] = first if settings.reset == "earliest" else ends[number]
    return offsets
