"""What all of librdkafka's clients need here: making one, first contact, outages and closing."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from beam_fkc._errors import UsageError

Client = TypeVar("Client")
Warn = Callable[[str], None]

#: Seconds that the first contact may take; that it gets while no broker takes a connection, or
#: the topic is unknown; that an outage lasts before it is told, and told again; and for closing.
_CONTACT, _REFUSED, _QUIET, _REMINDER, _CLOSING = 15.0, 2.0, 5.0, 60.0, 0.7

_LOG = logging.getLogger(__name__)


class Connection:
    """Hears what goes wrong between a client and its brokers."""

    def __init__(self, brokers: str, topic: str, warn: Warn) -> None:
        self.topic, self.url, self.warn = topic, f"kafka://{brokers}/{topic}", warn
        self._error: KafkaError | None = None
        self._all_down = False
        self._warned_at: float | None = None
        self._next_trouble = 0.0

    def open(self, kind: Callable[..., Client], settings: Mapping[str, Any]) -> Client:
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
        """The cluster's metadata, with the topic in it."""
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
        """Call it again and again while the brokers do not answer, as for `seconds` by now."""
        if seconds >= (_QUIET if self._warned_at is None else self._warned_at + _REMINDER):
            self._warned_at = seconds
            self.warn(f"waiting for {self.url}: {self._error.str() if self._error else cause}")

    def troubled(self, cause: str) -> None:
        """For an error after which the client tries again by itself."""
        if (now := time.monotonic()) >= self._next_trouble:
            self._next_trouble = now + _REMINDER
            self.warn(f"trouble with {self.url}, which is tried again: {cause}")

    def answered(self) -> None:
        if self._warned_at is not None:
            self.warn(f"{self.url} answers again")
        self._warned_at, self._error = None, None

    def log(self, _level: int, text: str, *values: Any) -> None:
        """librdkafka logs each attempt to connect as an error, so only --verbose shows its log."""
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


def cause_of(error: BaseException) -> str:
    first = error.args[0] if error.args else "it does not answer"
    return first.str() if isinstance(first, KafkaError) else str(first)


def wait_briefly(threads: Iterable[threading.Thread]) -> None:
    """For daemons that may be waiting for a broker or a registry that is down."""
    deadline = time.monotonic() + _CLOSING
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
