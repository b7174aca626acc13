"""Google Cloud Pub/Sub as a source and a sink of messages. Running them needs the `gcp` extra.

Dataflow matches the steps of an updated job by the labels here. Do not change them.
"""

import re

import apache_beam as beam
from apache_beam.io.gcp import pubsub

from beam_fkc._errors import UsageError

SCHEME = "pubsub://"

_ATTRIBUTE_BYTES = 1024  # Pub/Sub's limit on an attribute's value


class ReadPubSub(beam.PTransform):
    """The data of each message of `pubsub://projects/P/subscriptions/S`, as unbounded bytes.

    Args:
        url: The subscription. A topic is refused: it keeps nothing while the job is down.
        id_attribute: An attribute by which Dataflow drops messages that were published twice.
        time_attribute: An attribute with the event time, in epoch milliseconds or RFC 3339.
            The watermark follows it, and not the time of publishing.
    """

    def __init__(
        self, url: str, *, id_attribute: str | None = None, time_attribute: str | None = None
    ) -> None:
        super().__init__()
        self._subscription = _resource(url, "subscriptions", "read")
        self._id_attribute, self._time_attribute = id_attribute, time_attribute

    def default_label(self) -> str:
        return "ReadPubSub"

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        _require_client()
        return begin | "Pull" >> pubsub.ReadFromPubSub(
            subscription=self._subscription,
            id_label=self._id_attribute,
            timestamp_attribute=self._time_attribute,
        )


class WritePubSub(beam.PTransform):
    """Publish (key, value) pairs of bytes to `pubsub://projects/P/topics/T`.

    The value is the message's data. A key that is not empty becomes its attribute `key`, cut to
    Pub/Sub's 1,024 bytes, so that subscriptions can filter by it.
    """

    def __init__(self, url: str) -> None:
        super().__init__()
        self._topic = _resource(url, "topics", "write")

    def default_label(self) -> str:
        return "WritePubSub"

    def expand(self, pairs: beam.PCollection) -> beam.PCollection:
        _require_client()
        messages = pairs | "ToMessage" >> beam.Map(_message)
        return messages | "Publish" >> pubsub.WriteToPubSub(self._topic, with_attributes=True)


class _Message(pubsub.PubsubMessage):
    """A subclass, so that it can have a coder: Beam would pickle a `PubsubMessage`."""


class _MessageCoder(beam.coders.Coder):
    _PAIR = beam.coders.TupleCoder([beam.coders.BytesCoder()] * 2)

    def encode(self, value: _Message) -> bytes:
        return self._PAIR.encode((value.attributes.get("key", "").encode(), value.data))

    def decode(self, encoded: bytes) -> _Message:
        return _message(self._PAIR.decode(encoded))


beam.coders.registry.register_coder(_Message, _MessageCoder)


def _message(pair: tuple[bytes, bytes]) -> _Message:
    key, value = pair
    text = (key or b"")[:_ATTRIBUTE_BYTES].decode(errors="ignore")
    return _Message(value, {"key": text} if text else {})


def _resource(url: str, kind: str, verb: str) -> str:
    if not re.fullmatch(f"{SCHEME}projects/{pubsub.PROJECT_ID_REGEXP}/{kind}/[^/?#\\s]+", url):
        raise UsageError(
            f"cannot {verb} {url}: expected {SCHEME}projects/PROJECT/{kind}/NAME, "
            "where PROJECT is a project's id"
        )
    return url.removeprefix(SCHEME)


def _require_client() -> None:
    if pubsub.pubsub is None:
        raise UsageError("Pub/Sub needs Google's client libraries: install beam-fkc[gcp]")
