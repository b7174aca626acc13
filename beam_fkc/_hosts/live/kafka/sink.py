"""Writes an output of a live run to a Kafka topic, each message at least once."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from beam_fkc._hosts.live.kafka.client import Connection
from beam_fkc._hosts.live.kafka.settings import ClientSettings
from beam_fkc._hosts.live.ports import Unwritable

Pair = tuple[bytes, bytes]
#: Gives an entry's key and value.
EncodeMessage = Callable[[Mapping[str, Any]], Pair]

_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
#: Seconds that a run which is told to stop still waits for the brokers.
_GRACE = 5.0


class TopicSink:
    """Is a `Sink` for a topic.

    Only the broker knows what is too large for its topic. So a message that is larger than all
    before it is sent alone, and its answer is awaited.
    """

    def __init__(
        self,
        settings: ClientSettings,
        connection: Connection,
        encode: EncodeMessage,
        stopped: Callable[[], bool],
    ) -> None:
        self._connection, self._encode, self._stopped = connection, encode, stopped
        reports = {"on_delivery": self._note_failure, "delivery.report.only.error": True}
        self._producer = connection.open(Producer, settings.producer | reports)
        connection.first_contact(self._producer)
        self._largest = 0  # that the topic is known to take
        self._failed: list[tuple[KafkaError, Pair]] = []
        self._waiting, self._moved = 0, 0.0  # the unconfirmed messages, and when they last fell
        self._given_up = False

    def add(self, entry: Mapping[str, Any]) -> None:
        pair = self._encode(entry)
        if (size := sum(map(len, pair))) <= self._largest:
            self._produce(pair)
            return
        self.prepare()
        if not self._send_alone(pair):
            raise Unwritable(
                f"its message takes {size:,} bytes, which is too much for "
                f"{self._connection.url} (see max.message.bytes of the topic)"
            )
        self._largest = size

    def flush(self) -> None:
        """Let a failure or an outage be known. The client sends by itself."""
        self._producer.poll(0)
        if self._failed:
            self.prepare()
        waiting, now = len(self._producer), time.monotonic()
        if waiting >= self._waiting > 0:
            self._connection.stalled(now - self._moved, "it does not answer")
        else:
            self._moved = now
            self._connection.answered()
        self._waiting = waiting

    def prepare(self) -> None:
        """Wait until the brokers have every message."""
        self._await_answers()
        failed, self._failed = self._failed, []
        for _, pair in failed:  # Each fits, but a batch of them did not.
            if not self._send_alone(pair):
                self._largest = 0
                raise OSError(f"{self._connection.url} no longer takes messages of a size it took")

    def confirm(self) -> None:
        """Do nothing, since no message waits for a commit."""

    def _send_alone(self, pair: Pair) -> bool:
        """Send one message and wait for it. Return False if it is too large."""
        self._produce(pair)
        self._await_answers()
        failed, self._failed = self._failed, []
        return not failed

    def _produce(self, pair: Pair) -> None:
        key, value = pair
        try:
            self._producer.produce(self._connection.topic, value, key)
        except BufferError:
            if not len(self._producer):
                self._failed.append((KafkaError(KafkaError.MSG_SIZE_TOO_LARGE), pair))
                return
            self._await_answers()
            self._produce(pair)
        except KafkaException as error:
            self._failed.append((error.args[0], pair))

    def _await_answers(self) -> None:
        url, start = self._connection.url, time.monotonic()
        while waiting := self._producer.flush(0.2):
            seconds = time.monotonic() - start
            if self._given_up or (self._stopped() and seconds > _GRACE):
                self._given_up = True
                raise OSError(f"stopped while {url} had not confirmed {waiting:,} of the messages")
            self._connection.stalled(seconds, "it does not answer")
        self._connection.answered()
        for error, _ in self._failed:
            if error.code() not in _TOO_LARGE:
                raise OSError(f"cannot write to {url}: {error.str()}")

    def _note_failure(self, error: KafkaError | None, message: Any) -> None:
        if error is not None:
            self._failed.append((error, (message.key() or b"", message.value())))
