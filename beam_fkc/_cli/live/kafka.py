"""Kafka topics as the source and the sinks of a live run."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from beam_fkc._cli import secrets as _secrets
from beam_fkc._cli.failures import show_warnings
from beam_fkc._cli.jobs import status
from beam_fkc._cli.spec import Job, subject_of
from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import parse_url
from beam_fkc._formats.messages.decoding import JsonDecoder, avro_decoder_factory
from beam_fkc._formats.messages.encoding import (
    FIRST_CONTACT_SECONDS,
    AvroEncoder,
    EncodingError,
    Message,
    json_message,
)
from beam_fkc._hosts.live.ports import Sink, Source, Unwritable
from beam_fkc._operator.settings import Settings

try:
    from beam_fkc._hosts.live.kafka.client import Connection
    from beam_fkc._hosts.live.kafka.partitions import Decoding
    from beam_fkc._hosts.live.kafka.settings import ClientSettings
    from beam_fkc._hosts.live.kafka.sink import EncodeMessage, TopicSink
    from beam_fkc._hosts.live.kafka.source import TopicReader, TopicSource
except ModuleNotFoundError as error:
    if error.name != "confluent_kafka":
        raise
    raise UsageError("Kafka without --runner needs: pip install 'beam-fkc[kafka]'") from None


@contextlib.contextmanager
def open_source(job: Job, settings: Settings, position: Any, drain: bool) -> Iterator[Source]:
    """`position` is one that the source gave in an earlier run, or None."""
    kafka_times = job.brokers.kafka_timestamps != "processing"
    decoding = Decoding(_decoder(job).tables, parse_url(job.inputs[0])[1], settings, kafka_times)
    client = _client(job, job.inputs[0], job.brokers.kafka)
    reader = TopicReader(*client, decoding, position, drain)
    with contextlib.closing(TopicSource(reader)) as source:
        yield source


@contextlib.contextmanager
def open_sink(
    job: Job, flag: str, url: str, stopped: Callable[[], bool] = lambda: False
) -> Iterator[Sink]:
    """Once `stopped`, the sink waits for a broker that is down only a few seconds."""
    client = _client(job, url, job.brokers.producer(url))
    encode = _summary_encoder(job) if flag == "--output" else json_message
    sink = TopicSink(*client, encode, stopped)
    yield sink
    sink.prepare()


def _client(job: Job, url: str, given: Mapping[str, str]) -> tuple[ClientSettings, Connection]:
    if job.brokers.expansion_service:
        raise UsageError("--expansion-service applies only with --runner")
    show_warnings()  # A registry that is down is told of in the log.
    brokers, topic = parse_url(url)
    connection = Connection(brokers, topic, lambda line: status.say(f"warning: {line}"))
    settings = ClientSettings.of(brokers, given)
    for name, value in settings.shared.items():  # A translation may spell a secret otherwise.
        _secrets.note_setting(name, value)
    return settings, connection


def _decoder(job: Job) -> Any:
    brokers = job.brokers
    if brokers.framing == "json":
        return JsonDecoder(job.fields)
    registry = brokers.registry, brokers.registry_auth
    return avro_decoder_factory(
        brokers.framing or "", brokers.schemas, *registry, job.fields, job.input_subject
    )()


def _summary_encoder(job: Job) -> EncodeMessage:
    brokers = job.brokers
    if brokers.output_framing == "json":
        return json_message
    encoder = AvroEncoder(
        brokers.output_framing,
        brokers.registry,
        subject_of(job.output),
        brokers.registry_auth,
        brokers.output_schema_version,
    )
    encoder.register(FIRST_CONTACT_SECONDS)

    def encode(summary: Mapping[str, Any]) -> Message:
        try:
            return encoder(summary)
        except EncodingError as error:
            raise Unwritable(str(error)) from None

    return encode
