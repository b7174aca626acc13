"""One partition's decoded messages, from when they are fetched until they are taken."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_fkc._hosts.live.kafka.merge import NEIGHBORS, UNTIMED, Lane
from beam_fkc._options.spans import SECOND

#: After so much silence, a partition has reached the median of its last few times, and not of its
#: last `NEIGHBORS`. A time that is as near to when its message came needs no others to confirm it.
_SETTLED, _LAST_FEW = 5 * SECOND, 5


class Decoded(NamedTuple):
    """Messages that share a schema."""

    table: pa.Table
    rows: np.ndarray  #: the number of each among all the messages at hand, rising

    def between(self, start: int, stop: int, shift: int) -> "Decoded":
        """Those numbered from `start` up to `stop`, with `shift` added to their numbers."""
        first, end = self.rows.searchsorted((start, stop)).tolist()
        return Decoded(self.table.slice(first, end - first), self.rows[first:end] + shift)


class Fetched(NamedTuple):
    """Messages that follow one another in a partition."""

    parts: list[Decoded]
    offsets: np.ndarray
    epochs: np.ndarray  #: of the leaders that took them, or -1
    times: np.ndarray  #: by which they are merged
    stamps: np.ndarray  #: Kafka's timestamps, in microseconds
    bytes: int


class PartitionQueue:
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
        """Of the next message to take."""
        return int(self._fetches[0].offsets[self._taken]) if self.size else self.fetched_to

    @property
    def earliest_stamp(self) -> int:
        """Of the messages that wait, or else the newest of those that were taken."""
        stamps = (each.stamps[start:stop].min() for each, start, stop in self._spans(self.size))
        return int(min(stamps, default=self._newest_stamp))

    def add(self, fetched: Fetched) -> None:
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
        """The next `count` messages, numbered from `number`."""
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
        start = self._taken
        for fetched in self._fetches:
            if count <= 0:
                return
            stop = min(len(fetched.offsets), start + count)
            yield fetched, start, stop
            count, start = count - (stop - start), 0
