"""Connects to Kafka's brokers, reports their outages, and asks them about a topic."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.messages.brokers import parse_url
from beam_fkc._hosts.live.kafka.settings import ClientSettings
from beam_fkc._operator.clock import wall_clock
from beam_fkc._options.spans import SECOND

Client = TypeVar("Client")
Warn = Callable[[str], None]

#: Seconds that the first contact may take; that it gets while no broker takes a connection, or
#: the topic is unknown; that an outage lasts before it is told, and told again; and for closing.
_CONTACT, _REFUSED, _QUIET, _REMINDER, _CLOSING = 15.0, 2.0, 5.0, 60.0, 0.7

_LOG = logging.getLogger(__name__)


#: How long a check before a job waits for the brokers.
_ASKING_SECONDS = 3.0


#: What a question to the brokers may raise.
NO_ANSWER = (KafkaException, TimeoutError)

_SAMPLE_SECONDS, _FRESH_SECONDS, _TIMEOUT = 0.5, 3.0, 10.0
#: Seconds for which the brokers must deny the topic. One that has just started may not know it.
_GONE_SECONDS = 10.0
_NO_ID = "A" * 22  # from brokers before Kafka 2.8


class Connection:
    """Opens clients for one topic, and hears what goes wrong between them and the brokers."""

    def __init__(self, brokers: str, topic: str, warn: Warn) -> None:
        self.topic, self.url, self.warn = topic, f"kafka://{brokers}/{topic}", warn
        self._error: KafkaError | None = None
        self._all_down = False
        self._warned_at: float | None = None
        self._next_trouble = 0.0

    def open(self, kind: Callable[..., Client], settings: Mapping[str, Any]) -> Client:
        """Make a client of this class. Raise UsageError if it refuses a setting."""
        try:
            return kind({**settings, "error_cb": self._hear, "logger": self})
        except (KafkaException, TypeError, ValueError) as error:
            cause = cause_of(error)
        if unknown := re.search(r'No such configuration property: "(.*?)"', cause):
            raise UsageError(
                f"the Kafka setting {unknown[1]} cannot be used without --runner: "
                "librdkafka has none of that name"
            )
        # librdkafka quotes a value that it refuses.
        cause = re.sub(r'(?s)value ".*" for', "value for", cause)
        raise UsageError(f"the Kafka settings cannot be used: {cause}")

    def first_contact(self, client: Any) -> Any:
        """Wait for the brokers, and return their metadata, with the topic in it."""
        start, timeout = time.monotonic(), 0.25
        while True:
            try:
                metadata = client.list_topics(self.topic, timeout)
            except KafkaException as error:
                client.poll(0)
                self._check_reachable(error, time.monotonic() - start)
                timeout = timeout if self._all_down else min(2 * timeout, 4)
                continue
            if (fault := metadata.topics[self.topic].error) is None:
                self._error = None
                return metadata
            if time.monotonic() - start > _REFUSED:  # A broker may be creating it.
                absent = fault.code() == KafkaError.UNKNOWN_TOPIC_OR_PART
                cause = "there is no such topic" if absent else fault.str()
                raise UsageError(f"cannot use {self.url}: {cause}")
            time.sleep(0.2)

    def stalled(self, seconds: float, cause: str) -> None:
        """Note that the brokers have not answered for `seconds`, and warn now and then."""
        if seconds >= (_QUIET if self._warned_at is None else self._warned_at + _REMINDER):
            self._warned_at = seconds
            self.warn(f"waiting for {self.url}: {self._error.str() if self._error else cause}")

    def troubled(self, cause: str) -> None:
        """Warn, at most once a minute, of an error after which the client tries again."""
        if (now := time.monotonic()) >= self._next_trouble:
            self._next_trouble = now + _REMINDER
            self.warn(f"trouble with {self.url}, which is tried again: {cause}")

    def answered(self) -> None:
        """Note that the brokers answer, and say so if an outage was reported."""
        if self._warned_at is not None:
            self.warn(f"{self.url} answers again")
        self._warned_at, self._error = None, None

    def log(self, _level: int, text: str, *values: Any) -> None:
        """Log for librdkafka, under --verbose only: it calls each try to connect an error."""
        _LOG.info(text, *values)

    def _hear(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self._all_down = True
        else:
            self._error = error

    def _check_reachable(self, failure: KafkaException, seconds: float) -> None:
        error = self._error or failure.args[0]
        if error.code() == KafkaError._AUTHENTICATION:
            raise UsageError(f"cannot log in to {self.url}: {error.str()}") from None
        if error.code() == KafkaError._SSL:
            raise UsageError(f"cannot set up TLS with {self.url}: {error.str()}") from None
        if seconds > (_REFUSED if self._all_down else _CONTACT):
            raise OSError(
                f"cannot reach {self.url}: check the address and security.protocol ({error.str()})"
            ) from None


class TopicSample(NamedTuple):
    """Says where a topic's partitions ended at one moment."""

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
    """Asks the brokers twice a second what a topic is, and where its partitions end."""

    def __init__(self, settings: ClientSettings, connection: Connection, idle: int) -> None:
        """Take the first sample. An outage is excused until it has been over for `idle`."""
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
        """Say whether `newest` is fresh. Warn of an outage, and tell of its end."""
        self._admin.poll(0)
        if self._is_gone:
            raise DataError(f"cannot read {self._connection.url}: the topic was deleted")
        if (age := (wall_clock() - self.newest.time) / SECOND) > _FRESH_SECONDS:
            self._connection.stalled(age, self._cause)
            return False
        self._connection.answered()
        return True

    def kept(self, partitions: Iterable[int]) -> list[tuple[int, int]]:
        """Return each partition's first offset, and the next to be written."""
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


def max_message_bytes(url: str, given: Mapping[str, str]) -> int | None:
    """Return the size of the largest message that a topic takes.

    Return None if this machine cannot ask, since the brokers or the settings may be for workers
    alone.
    """
    try:
        admin, topic = _admin_for(url, given)
        resource = ConfigResource(ResourceType.TOPIC, topic)
        [answer] = admin.describe_configs([resource], request_timeout=_ASKING_SECONDS).values()
        return int(answer.result(2 * _ASKING_SECONDS)["max.message.bytes"].value)
    except (UsageError, KafkaException, KeyError, OSError):
        return None


def is_missing(url: str, given: Mapping[str, str]) -> bool:
    """Say whether the brokers answer this machine, and have no such topic."""
    try:
        admin, topic = _admin_for(url, given)
        return topic not in admin.list_topics(timeout=_ASKING_SECONDS).topics
    except (UsageError, KafkaException, OSError):
        return False


def cause_of(error: BaseException) -> str:
    """Return the text of a client's error."""
    first = error.args[0] if error.args else "it does not answer"
    return first.str() if isinstance(first, KafkaError) else str(first)


def wait_briefly(threads: Iterable[threading.Thread]) -> None:
    """Give daemon threads a moment to end. They may be waiting for a server that is down."""
    deadline = time.monotonic() + _CLOSING
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))


def _denies_topic(error: Exception) -> bool:
    first = error.args[0] if error.args else None
    return isinstance(first, KafkaError) and first.code() == KafkaError.UNKNOWN_TOPIC_OR_PART


def _admin_for(url: str, given: Mapping[str, str]) -> tuple[AdminClient, str]:
    brokers, topic = parse_url(url)
    settings = ClientSettings.of(brokers, given).admin
    return Connection(brokers, topic, lambda _: None).open(AdminClient, settings), topic
