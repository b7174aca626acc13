"""Reads from and writes to Google Cloud Pub/Sub. Running these steps needs the `gcp` extra.

Dataflow matches the steps of an updated job by the labels here, and their coders by their paths. Do
not change either.
"""

import functools
import re
from collections.abc import Mapping
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.gcp import pubsub

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import RevisionDecoder, revision_key
from beam_fkc._formats.messages.decoding import MessageDecoder, check_columns
from beam_fkc._records.fields import Fields
from beam_fkc.io import files  # noqa: F401  (registers the coder of Arrow tables)
from beam_fkc.io.decoding import Decode, DecodeStep

_SCHEME = "pubsub://"

_ATTRIBUTE_BYTES = 1024  # Pub/Sub's limit on an attribute's value


class ReadPubSub(beam.PTransform):
    """Read the data of each message of a subscription as bytes, without end.

    For example::

        pipeline | ReadPubSub("pubsub://projects/P/subscriptions/S") | DecodeJson(fields)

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
        return self._pull(begin, with_attributes=False)

    def _pull(self, begin: beam.pvalue.PBegin, with_attributes: bool) -> beam.PCollection:
        _require_client()
        return begin | "Pull" >> pubsub.ReadFromPubSub(
            subscription=self._subscription,
            id_label=self._id_attribute,
            timestamp_attribute=self._time_attribute,
            with_attributes=with_attributes,
        )


class WritePubSub(beam.PTransform):
    """Publish (key, value) pairs of bytes to a topic.

    The value is the message's data. A key that is not empty becomes its attribute `key`, cut to
    Pub/Sub's 1,024 bytes, so that subscriptions can filter by it::

        result.summaries | EncodeJson() | WritePubSub("pubsub://projects/P/topics/T")

    Args:
        url: The topic.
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


class ReadRevisions(ReadPubSub):
    """Read (`revision_key`, data) pairs. Its coders differ, so it cannot update a `ReadPubSub`."""

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        messages = self._pull(begin, with_attributes=True)
        messages.element_type = _Received
        return messages | "Revision" >> beam.Map(_with_revision)


class DecodeRevisions(beam.PTransform):
    """Decode what `ReadRevisions` gives, as `DecodeAvro` would. `schemas` are by revision id."""

    def __init__(self, schemas: Mapping[str, Any], fields: Fields) -> None:
        super().__init__()
        check_columns(fields, list(schemas.values()))
        self._decode = _ByRevision(functools.partial(RevisionDecoder, schemas, fields))

    def expand(self, pairs: beam.PCollection) -> beam.PCollection:
        return pairs | "Decode" >> DecodeStep(self._decode).with_output_types(pa.Table)


class _ByRevision(Decode):
    def few_decoder(self, elements: list[Any]) -> MessageDecoder | None:
        return self._decoder.of_all([key for key, _ in elements])


class _Message(pubsub.PubsubMessage):
    """Stands for a message to publish, so that it has a coder. Beam would pickle its own class."""


class _MessageCoder(beam.coders.Coder):
    _PAIR = beam.coders.TupleCoder([beam.coders.BytesCoder()] * 2)

    def encode(self, value: _Message) -> bytes:
        return self._PAIR.encode((value.attributes.get("key", "").encode(), value.data))

    def decode(self, encoded: bytes) -> _Message:
        return _message(self._PAIR.decode(encoded))


class _Received(pubsub.PubsubMessage):
    """Stands for a message that was read, for the same reason."""


class _ReceivedCoder(beam.coders.Coder):
    _TEXT = beam.coders.StrUtf8Coder()
    _PAIR = beam.coders.TupleCoder([beam.coders.BytesCoder(), beam.coders.MapCoder(_TEXT, _TEXT)])

    def encode(self, value: pubsub.PubsubMessage) -> bytes:
        return self._PAIR.encode((value.data, dict(value.attributes)))

    def decode(self, encoded: bytes) -> _Received:
        return _Received(*self._PAIR.decode(encoded))


beam.coders.registry.register_coder(_Message, _MessageCoder)
beam.coders.registry.register_coder(_Received, _ReceivedCoder)


def _with_revision(message: _Received) -> tuple[bytes, bytes]:
    return revision_key(message.attributes), message.data


def _message(pair: tuple[bytes, bytes]) -> _Message:
    key, value = pair
    text = (key or b"")[:_ATTRIBUTE_BYTES].decode(errors="ignore")
    return _Message(value, {"key": text} if text else {})


def _resource(url: str, kind: str, verb: str) -> str:
    if not re.fullmatch(f"{_SCHEME}projects/{pubsub.PROJECT_ID_REGEXP}/{kind}/[^/?#\\s]+", url):
        raise UsageError(
            f"cannot {verb} {url}: expected {_SCHEME}projects/PROJECT/{kind}/NAME, "
            "where PROJECT is a project's id"
        )
    return url.removeprefix(_SCHEME)


def _require_client() -> None:
    if pubsub.pubsub is None:
        raise UsageError("Pub/Sub needs Google's client libraries: install beam-fkc[gcp]")
