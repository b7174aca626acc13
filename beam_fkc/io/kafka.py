"""Reads and writes Kafka topics on a runner, through Java steps. Messages are bytes here."""

import atexit
import contextlib
import functools
import time
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka, WriteToKafka
from apache_beam.options.pipeline_options import CrossLanguageOptions
from apache_beam.transforms.external import NamedTupleBasedPayloadBuilder

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import parse_url, reset_of
from beam_fkc.io import java_services

#: The key in Beam's option `beam_services` of a running expansion service that has our steps.
SERVICE_NAME = "beam_fkc"

_READ, _WRITE = "beam_fkc:transform:read_packed_kafka:v2", "beam_fkc:transform:write_kafka:v1"
_TIMESTAMPS = {
    "processing": ReadFromKafka.processing_time_policy,
    "create": ReadFromKafka.create_time_policy,
    "append": ReadFromKafka.log_append_time,
}


class _ReadSettings(NamedTuple):
    topic: str
    config: Mapping[str, str]
    timestamps: str
    drain: bool
    submitted: int  #: in epoch milliseconds


class _WriteSettings(NamedTuple):
    topic: str
    config: Mapping[str, str]


class _TopicTransform(beam.PTransform):
    def __init__(
        self,
        url: str,
        config: Mapping[str, str] | None = None,
        expansion_service: str | None = None,
    ) -> None:
        super().__init__()
        brokers, self.topic = parse_url(url)
        self._config = {
            name: str(value).lower() if isinstance(value, bool) else str(value)
            for name, value in (config or {}).items()
        } | {"bootstrap.servers": brokers}
        self._service = expansion_service

    def default_label(self) -> str:
        return type(self).__name__

    def display_data(self) -> dict[str, Any]:
        return {"topic": self.topic, "brokers": self._config["bootstrap.servers"]}

    def _own_step(self, urn: str, settings: NamedTuple, pipeline: beam.Pipeline) -> beam.PTransform:
        payload = NamedTupleBasedPayloadBuilder(settings)
        return beam.ExternalTransform(urn, payload, _expanding(self._service, pipeline))


class ReadKafka(_TopicTransform):
    """Read a topic without end, for `DecodeAvro` or `DecodeJson`.

    The partitions are read in step, and one that lags holds back the clocks of `FairCenters`. So
    neither a backlog nor an outage makes a record late. Messages that were deleted before they were
    read fail the job, unless `config` sets `fail.on.data.loss` to false::

        pipeline | ReadKafka("kafka://broker:9092/trips") | DecodeAvro("plain", "trip.avsc")

    Args:
        url: kafka://HOST:PORT/TOPIC. Several brokers are separated by commas.
        config: Settings of the Kafka consumer, such as `security.protocol`. A job without saved
            state starts at the offsets of `group.id`, or else where `auto.offset.reset` says:
            by default, at the oldest message. Offsets live in checkpoints, and are committed to
            the group only with `enable.auto.commit`. `isolation.level` is `read_committed` by
            default, and `bootstrap.servers` is always that of `url`.
        expansion_service: HOST:PORT of a Java expansion service of your own. By default one is
            started on this machine, which needs a JDK.
        timestamps: By default, a record with no time field has Kafka's timestamp, and the
            watermark is the wall time up to which the topic has been read. With "processing" such
            a record has the time of reading, which is also the default of Beam's reader. With
            "create" or "append", whichever the topic keeps, Kafka's timestamps drive the watermark.
        packed: False takes Beam's own reader, whose elements are (key, value) pairs with None for
            what Kafka lacks. It is slower, misses added partitions, and does not read in step.
            Saved offsets are of one reader or the other.
        drain: Whether to end once each partition has been read to its end. It needs `packed`.
    """

    def __init__(
        self,
        url: str,
        config: Mapping[str, str] | None = None,
        expansion_service: str | None = None,
        timestamps: str | None = None,
        *,
        packed: bool = True,
        drain: bool = False,
    ) -> None:
        super().__init__(url, config, expansion_service)
        if timestamps is not None and timestamps not in _TIMESTAMPS:
            raise UsageError(f"timestamps must be processing, create or append, not {timestamps!r}")
        if drain and not packed:
            raise UsageError("only the packed reader can drain a topic")
        self._config = {"isolation.level": "read_committed"} | self._config
        self._config["auto.offset.reset"] = reset_of(self._config)
        for name in ("fail.on.data.loss", "enable.auto.commit"):
            if name in self._config:
                self._config[name] = self._config[name].strip().lower()
                if self._config[name] not in ("true", "false"):
                    raise UsageError(f"the Kafka setting {name} must be true or false")
        self._timestamps = timestamps or ("" if packed else "processing")
        self.gives_packs, self._drain = packed, drain
        #: Whether a timestamp only says when its message was read.
        self.stamps_as_read = self._timestamps == "processing"

    def expand(self, begin: Any) -> beam.PCollection:
        """Add the reader. Savepoints find its offsets by these labels, so do not change them.

        Flink's timers hold the number of the steps before theirs, so each reader is one step.

        Beam's `commit_offset_in_finalize` stays off, since it crashes a job on Flink.
        """
        if self.gives_packs:
            now = time.time_ns() // 1_000_000
            settings = _ReadSettings(self.topic, self._config, self._timestamps, self._drain, now)
            messages = begin | "Packs" >> self._own_step(_READ, settings, begin.pipeline)
        else:
            messages = begin | "Consume" >> ReadFromKafka(
                self._config,
                [self.topic],
                timestamp_policy=_TIMESTAMPS[self._timestamps],
                consumer_polling_timeout=1,  # seconds that a silent partition holds up the others
                expansion_service=_expanding(self._service, begin.pipeline),
            )
        messages.is_bounded = False
        return messages


class WriteKafka(_TopicTransform):
    """Write (key, value) pairs of bytes to a topic at least once, and give back those too large.

    A pair that the topic refuses for its size is also logged, and counted as `unwritten`::

        result.summaries | EncodeJson() | WriteKafka("kafka://broker:9092/centers")

    Args:
        url: kafka://HOST:PORT/TOPIC. Several brokers are separated by commas.
        config: Settings of the Kafka producer.
        expansion_service: HOST:PORT of a Java expansion service of your own. It gets Beam's writer,
            which gives nothing back, and fails the job on a pair that is too large.
    """

    def expand(self, messages: beam.PCollection) -> Any:
        pairs = messages | "Pairs" >> beam.Map(_pair).with_output_types(tuple[bytes, bytes])
        if self._service is not None:
            service = _expanding(self._service, pairs.pipeline)
            return pairs | "Produce" >> WriteToKafka(
                self._config, self.topic, expansion_service=service
            )
        settings = _WriteSettings(self.topic, self._config)
        refused = pairs | "Produce" >> self._own_step(_WRITE, settings, pairs.pipeline)
        refused.is_bounded = messages.is_bounded
        return refused


def _pair(message: tuple[bytes, bytes]) -> tuple[bytes, bytes]:
    """Pass a pair on. Java can read pairs only from a step of exactly this type."""
    key, value = message
    return key, value


@contextlib.contextmanager
def _expanding(service: Any, pipeline: beam.Pipeline) -> Iterator[Any]:
    """Stand between Beam and an expansion service, and take the display data out of its answers.

    Beam's Java steps list every client setting there, passwords too, for consoles to show.
    """
    running = pipeline.options.view_as(CrossLanguageOptions).beam_services.get(SERVICE_NAME)
    with beam.ExternalTransform.service(service or running or _own_service()) as stub:

        def expand(request: Any) -> Any:
            response = stub.Expand(request)
            if "Unknown urn: beam_fkc" in response.error:
                raise UsageError(
                    "that expansion service lacks this release's Kafka reader: give none, and one "
                    "that has it is started"
                )
            for step in (response.transform, *response.components.transforms.values()):
                step.ClearField("display_data")
            return response

        yield SimpleNamespace(Expand=expand, artifact_service=lambda: stub.artifact_service())


@functools.cache
def _own_service() -> str:
    """Start an expansion service that lasts as long as this process, and return its address."""
    atexit.register((stack := contextlib.ExitStack()).close)
    jars = java_services.jars_for(java_services.DEFAULT_FLINK)
    return stack.enter_context(java_services.running(jars)).expansion_service
