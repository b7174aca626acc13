"""Asks the brokers what a topic is and where its partitions end, twice a second."""

import threading
from collections.abc import Iterable
from typing import NamedTuple

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec

from beam_fkc._errors import DataError
from beam_fkc._hosts.live.kafka.client import Connection, cause_of
from beam_fkc._hosts.live.kafka.settings import ClientSettings
from beam_fkc._operator.clock import wall_clock
from beam_fkc._options.spans import SECOND

#: What a question to the brokers may raise.
NO_ANSWER = (KafkaException, TimeoutError)

_SAMPLE_SECONDS, _FRESH_SECONDS, _TIMEOUT = 0.5, 3.0, 10.0
#: Seconds for which the brokers must deny the topic. One that has just started may not know it.
_GONE_SECONDS = 10.0
_NO_ID = "A" * 22  # from brokers before Kafka 2.8


class TopicSample(NamedTuple):
    time: int  #: the wall clock just before it was taken
    topic_id: str | None
    ends: list[int]  #: for each partition, the offset after its committed messages
    #: How long the brokers were away in recent outages. Producers could not write then, and may
    #: take a while to find out that they can again.
    excused: int = 0

    @property
    def quiet_until(self) -> int:
        """Return the time up to which it shows silence."""
        return self.time - self.excused


class TopicWatcher:
    def __init__(self, settings: ClientSettings, connection: Connection, idle: int) -> None:
        """An outage is excused until the brokers have been back for `idle`."""
        self._connection, self._topic, self._idle = connection, connection.topic, idle
        self._admin = connection.open(AdminClient, settings.admin)
        self.cluster: str | None = connection.first_contact(self._admin).cluster_id
        self.newest, self._cause = self._sample(), "it does not answer"
        self._is_gone = False

    def follow(self, closed: threading.Event) -> None:
        """Keep `newest` up to date. It ages while any partition's leader is away."""
        known = back = self.newest.time  # when the topic was last not denied, and an outage ended
        while not closed.wait(_SAMPLE_SECONDS):
            try:
                sample = self._sample()
            except NO_ANSWER as error:
                self._cause = cause_of(error)
                known = known if _denies_topic(error) else wall_clock()
                self._is_gone = wall_clock() - known > _GONE_SECONDS * SECOND
                continue
            known, excused = sample.time, self.newest.excused
            if (gap := sample.time - self.newest.time) > _FRESH_SECONDS * SECOND:
                excused, back = excused + gap, sample.time
            # Excuses run out, or brief troubles would add up for ever.
            excused = min(excused, gap + self._idle) if back == sample.time else excused
            self.newest = sample._replace(excused=excused * (sample.time - back < self._idle))

    def check_contact(self) -> bool:
        """Whether `newest` is fresh. Warns of an outage, and tells of its end."""
        self._admin.poll(0)
        if self._is_gone:
            raise DataError(f"cannot read {self._connection.url}: the topic was deleted")
        if (age := (wall_clock() - self.newest.time) / SECOND) > _FRESH_SECONDS:
            self._connection.stalled(age, self._cause)
            return False
        self._connection.answered()
        return True

    def kept(self, partitions: Iterable[int]) -> list[tuple[int, int]]:
        """For each, the first offset that it still has, and the next to be written."""
        partitions, level = list(partitions), IsolationLevel.READ_UNCOMMITTED
        firsts = self._offsets(partitions, OffsetSpec.earliest(), level)
        return list(zip(firsts, self._offsets(partitions, OffsetSpec.latest(), level), strict=True))

    def _sample(self) -> TopicSample:
        time = wall_clock()
        asked = self._admin.describe_topics(
            TopicCollection([self._topic]), request_timeout=_TIMEOUT
        )
        topic = asked[self._topic].result(2 * _TIMEOUT)
        partitions = range(len(topic.partitions))
        ends = self._offsets(partitions, OffsetSpec.latest(), IsolationLevel.READ_COMMITTED)
        return TopicSample(
            time, None if str(topic.topic_id) == _NO_ID else str(topic.topic_id), ends
        )

    def _offsets(
        self, partitions: Iterable[int], which: OffsetSpec, level: IsolationLevel
    ) -> list[int]:
        wanted = {TopicPartition(self._topic, number): which for number in partitions}
        asked = self._admin.list_offsets(wanted, isolation_level=level, request_timeout=_TIMEOUT)
        return [asked[partition].result(2 * _TIMEOUT).offset for partition in wanted]


def _denies_topic(error: Exception) -> bool:
    first = error.args[0] if error.args else None
    return isinstance(first, KafkaError) and first.code() == KafkaError.UNKNOWN_TOPIC_OR_PART
