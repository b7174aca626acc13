"""Open a job's Kafka topics as the source and the sinks of a live run.

It is imported only for a job that has a topic, since the Kafka client is an extra.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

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
from beam_fkc._hosts import secrets
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.live.ports import Sink, Source, Unwritable
from beam_fkc._hosts.status import show_logged_warnings, warn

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
def open_source(job: Job, position: Any) -> Iterator[Source]:
    """Open the job's input topic, at the `position` that it gave in an earlier run, if any."""
    is_json = job.brokers.framing == "json"
    decoder = JsonDecoder(job.fields) if is_json else avro_decoder_factory(*job.avro_input)()
    kafka_times = job.brokers.kafka_timestamps != "processing"
    decoding = Decoding(decoder.tables, parse_url(job.source)[1], job.settings, kafka_times)
    reader = TopicReader(*_client(job.source, job.brokers.kafka), decoding, position, job.drain)
    with contextlib.closing(TopicSource(reader)) as source:
        yield source


@contextlib.contextmanager
def open_sink(job: Job, flag: str, url: str, stopped: Callable[[], bool]) -> Iterator[Sink]:
    """Open the topic of an output. Once `stopped`, it waits only briefly for a broker."""
    client = _client(url, job.brokers.producer(url))
    is_avro = flag == "--output" and job.brokers.output_framing != "json"
    sink = TopicSink(*client, _avro_encoder(job) if is_avro else json_message, stopped)
    yield sink
    sink.prepare()


def _client(url: str, given: Mapping[str, str]) -> tuple[ClientSettings, Connection]:
    show_logged_warnings()  # A registry that is down is told of in the log.
    brokers, topic = parse_url(url)
    connection = Connection(brokers, topic, warn)
    settings = ClientSettings.of(brokers, given)
    for name, value in settings.shared.items():  # A translation may spell a secret otherwise.
        secrets.note_setting(name, value)
    return settings, connection


def _avro_encoder(job: Job) -> EncodeMessage:
    encoder = AvroEncoder(*job.avro_output)
    encoder.register(FIRST_CONTACT_SECONDS)

    def encode(summary: Mapping[str, Any]) -> Message:
        try:
            return encoder(summary)
        except EncodingError as error:
            raise Unwritable(str(error)) from None

    return encode
