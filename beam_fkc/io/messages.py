"""Decodes a broker's messages into records, and encodes what `FairCenters` puts out as messages."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import PortableOptions

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.decoding import JsonDecoder, avro_decoder_factory
from beam_fkc._formats.messages.encoding import (
    FIRST_CONTACT_SECONDS,
    MAX_DEAD_LETTER_BYTES,
    AvroEncoder,
    EncodingError,
    Message,
    dead_letter_message,
    json_message,
)
from beam_fkc._formats.messages.framing import SchemaLike
from beam_fkc._formats.messages.registry import Registry
from beam_fkc._formats.messages.registry_access import Auth
from beam_fkc._operator.monitoring import NAMESPACE, UNWRITTEN
from beam_fkc._operator.outputs import unwritten_entry
from beam_fkc._records.fields import Fields
from beam_fkc.io import files  # noqa: F401  (registers the coder of Arrow tables)
from beam_fkc.io.decoding import decoded
from beam_fkc.io.steps import Throttle

#: The runners whose workers share this process, or its environment and its files.
_LOCAL_RUNNERS = ("SwitchingDirectRunner", "BundleBasedDirectRunner", "FnApiRunner", "PrismRunner")
_UNWRITTEN = Metrics.counter(NAMESPACE, UNWRITTEN)
_LOG = logging.getLogger(__name__)

_Encoder = Callable[[Mapping[str, Any]], Message]


class DecodeAvro(beam.PTransform):
    """Decode Avro messages, or (key, value) pairs, into Arrow tables for `FairCenters`.

    A message that cannot be decoded travels on as an unreadable row, so `FairCenters` counts it
    and puts it in `rejected`, with its bytes. Each row keeps its element's timestamp::

        messages | DecodeAvro("confluent", registry="http://registry:8081") | FairCenters(...)

    Args:
        framing: "plain", "single-object" or "confluent". It is never guessed.
        schemas: The writers' schemas, as paths or dicts: exactly one for "plain", and all that
            may come for "single-object".
        registry: The URL of the schema registry, for "confluent".
        registry_auth: "USER:PASSWORD" for it, or a `RegistryAuth`, which says where the workers
            of a cluster find their secrets.
        fields: If given, only these columns are decoded.
        subject: The topic's subject, by which the registry finds ids in its other contexts.
    """

    def __init__(
        self,
        framing: str,
        schemas: SchemaLike | Sequence[SchemaLike] = (),
        registry: str | None = None,
        registry_auth: Auth = None,
        fields: Fields | None = None,
        subject: str | None = None,
    ) -> None:
        super().__init__()
        factory = avro_decoder_factory(framing, schemas, registry, registry_auth, fields, subject)
        self._make_decoder, self._fields = factory, fields

    def default_label(self) -> str:
        return "DecodeAvro"

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        _say_what_workers_need(messages.pipeline, self._make_decoder.keywords["registry"])
        return decoded(messages, self._make_decoder, self._fields)


class DecodeJson(beam.PTransform):
    """Decode messages that are each one JSON object in UTF-8, as `DecodeAvro` does Avro.

    For example::

        messages | DecodeJson(Fields(["lat", "lon"], group="base")) | FairCenters(...)

    Args:
        fields: The columns to read. They must be named, since the messages have no schema.
    """

    def __init__(self, fields: Fields) -> None:
        super().__init__()
        self._make_decoder, self._fields = partial(JsonDecoder, fields), fields

    def default_label(self) -> str:
        return "DecodeJson"

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        return decoded(messages, self._make_decoder, self._fields)


class EncodeMessages(beam.PTransform):
    """Encode entries as messages, and leave out those that their topic would refuse.

    A runner would fail on such a message, and again at each restart.
    """

    def __init__(self, encode: _Encoder, max_bytes: int | None, label: str | None = None) -> None:
        super().__init__(label)
        if max_bytes is not None and (type(max_bytes) is not int or max_bytes < 1):
            raise UsageError(f"max_bytes must be a positive integer, not {max_bytes!r}")
        self._limited = _Limited(encode, max_bytes)

    def default_label(self) -> str:
        return type(self).__name__

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        return entries | "Encode" >> beam.ParDo(_Encode(self._limited))

    def unwritten(self) -> beam.PTransform:
        """Return a transform of the same input that gives a reject for each entry left out."""
        # It encodes again, since a second output would rename the step that savepoints know.
        return beam.ParDo(_FindUnwritten(self._limited))


class EncodeAvro(EncodeMessages):
    """Encode summaries in Avro, as (key, value) messages.

    A message's key is the summary's in UTF-8, or empty::

        result.summaries | EncodeAvro("single-object") | WriteKafka("kafka://broker:9092/centers")

    Args:
        framing: "plain", "single-object" or "confluent".
        registry: The URL of the schema registry, for "confluent".
        subject: Where the registry has the schema, which is by custom the topic's name followed by
            "-value". The schema is registered if it is not there.
        registry_auth: As in `DecodeAvro`.
        schema_version: That of `load_schema("summary", version)`, and by default the newest.
            Consumers of "plain" and "single-object" hold the schema themselves, so give theirs.
        max_bytes: As in `EncodeJson`.
    """

    def __init__(
        self,
        framing: str,
        registry: str | None = None,
        subject: str | None = None,
        registry_auth: Auth = None,
        schema_version: int | None = None,
        *,
        max_bytes: int | None = None,
    ) -> None:
        encoder = AvroEncoder(framing, registry, subject, registry_auth, schema_version)
        super().__init__(encoder, max_bytes)
        self._encoder = encoder

    def register(self) -> Self:
        """Get the schema's id now, for "confluent", so that a refusal comes before the job does.

        Otherwise each worker gets it at its first summary. A refusal raises `RegistryError`.
        """
        self._encoder.register(FIRST_CONTACT_SECONDS)
        return self

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        _say_what_workers_need(entries.pipeline, self._encoder.registry)
        return super().expand(entries)


class EncodeJson(EncodeMessages):
    """Encode summaries, or late or rejected records, as (key, value) messages of JSON.

    A record that would take over 1,000,000 bytes, or over `max_bytes`, is cut down::

        result.rejected | EncodeJson() | WriteKafka("kafka://broker:9092/rejects")

    Args:
        label: The step's label.
        max_bytes: The most that the topic takes, for a key and a value together. A summary that is
            larger gives no message. It is logged and counted, and `unwritten()` finds it.
    """

    def __init__(self, label: str | None = None, *, max_bytes: int | None = None) -> None:
        super().__init__(partial(_json_message, max_bytes), max_bytes, label)


def _say_what_workers_need(pipeline: beam.Pipeline, registry: Registry | None) -> None:
    """Warn at submission, since a worker finds what it lacks only at its first message."""
    loopback = pipeline.options.view_as(PortableOptions).environment_type == "LOOPBACK"
    local = loopback or type(pipeline.runner).__name__ in _LOCAL_RUNNERS
    if registry is not None and registry.access.needs and not local:
        needs = " and ".join(registry.access.needs)
        told = "no secret of the schema registry travels with the job"
        warnings.warn(f"{told}: every worker must have {needs}", stacklevel=1)


def _json_message(max_bytes: int | None, entry: Mapping[str, Any]) -> Message:
    if "reason" not in entry:
        return json_message(entry)
    return dead_letter_message(
        entry, min(max_bytes or MAX_DEAD_LETTER_BYTES, MAX_DEAD_LETTER_BYTES)
    )


class _Limited:
    """Wraps an encoder, and raises `EncodingError` for a message that is too large."""

    def __init__(self, encode: _Encoder, max_bytes: int | None) -> None:
        self._encode, self._max_bytes = encode, max_bytes

    def __call__(self, entry: Mapping[str, Any]) -> Message:
        key, value = self._encode(entry)
        if self._max_bytes is not None and (size := len(key) + len(value)) > self._max_bytes:
            raise EncodingError(
                f"its message takes {size:,} bytes, over the limit of {self._max_bytes:,}"
            )
        return key, value


class _Encode(beam.DoFn):
    def __init__(self, encode: _Encoder) -> None:
        self._encode, self._throttle = encode, Throttle()

    def process(self, entry: Mapping[str, Any]) -> Iterator[Message]:
        try:
            yield self._encode(entry)
        except EncodingError as error:
            _UNWRITTEN.inc()
            if self._throttle.allows():
                _LOG.warning("left an entry out of its topic (`unwritten` counts them): %s", error)


class _FindUnwritten(beam.DoFn):
    def __init__(self, encode: _Encoder) -> None:
        self._encode = encode

    def process(self, entry: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        try:
            self._encode(entry)
        except EncodingError as error:
            yield unwritten_entry(entry, str(error))
