"""A topic as the source of a live run."""

import contextlib
import math
import queue
import threading
import time

from beam_fkc._hosts.live.kafka.client import wait_briefly
from beam_fkc._hosts.live.kafka.position import TopicPosition
from beam_fkc._hosts.live.kafka.reader import Delivery, TopicReader
from beam_fkc._hosts.live.ports import NOTHING, Backlog
from beam_fkc._operator.clock import wall_clock
from beam_fkc._options.spans import SECOND
from beam_fkc._records.mapping import Mapped

_DELIVERIES_AHEAD = 4
#: Seconds for which a run that ends for good still takes the messages that a partition held back.
_FINISH_SECONDS = 1.0


class TopicSource:
    """A thread fetches and decodes while the caller sketches, and only it waits for servers.

    Everything that the source tells is as of the records that `read` has given.
    """

    def __init__(self, reader: TopicReader) -> None:
        self._reader = reader
        start = self._before_last = reader.position()
        self._last = Delivery(NOTHING, start, None, None, False, owes_batch="again" in start)
        self._ends_at = math.inf
        self._deliveries: queue.Queue[Delivery | Exception] = queue.Queue(_DELIVERIES_AHEAD)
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
        """Messages stay in the topic."""
        return 0

    def read(self, timeout: float, most: int) -> Mapped:
        self._reader.most = most
        try:
            delivery = self._deliveries.get(timeout=timeout)
        except queue.Empty:
            return NOTHING
        if isinstance(delivery, Exception):
            raise delivery
        self._before_last, self._last = self._last.position, delivery
        return delivery.mapped

    def stop(self, for_good: bool) -> None:
        """What was fetched and not given is still in the topic."""
        self._reader.is_finishing = for_good and self._last.holder is not None
        self._ends_at = time.monotonic() + _FINISH_SECONDS * self._reader.is_finishing
        if not self._reader.is_finishing:
            self._reader.closed.set()

    def close(self) -> None:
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
            with contextlib.suppress(queue.Full):
                return self._deliveries.put(item, timeout=0.1)
