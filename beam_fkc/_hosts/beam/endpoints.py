"""Add the steps that read a job's input topic, and those that write its outputs.

A runner fails for good on a message that its topic refuses, so each topic's limit is worked out
first, and what would exceed it goes to the rejects. Savepoints and updates find a job's steps by
their labels, so do not change them.
"""

import functools
from base64 import b64encode
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.metrics import Metrics

from beam_fkc import io
from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import LIST_REVISIONS, read_revisions
from beam_fkc._formats.write.center_rows import RowLayout
from beam_fkc._formats.write.csv_text import GUARDED, CsvText
from beam_fkc._formats.write.labels import stream_label_file
from beam_fkc._formats.write.outputs import row_file
from beam_fkc._hosts.beam.fair_centers import FairCentersResult, label_batches
from beam_fkc._hosts.beam.quirks import is_dataflow, is_direct
from beam_fkc._hosts.beam.runners import refuse
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.places import KAFKA, is_broker
from beam_fkc._hosts.status import say, warn
from beam_fkc._operator.labels import Labels
from beam_fkc._operator.monitoring import NAMESPACE
from beam_fkc._options.checks import Quota, high_of, low_of
from beam_fkc._records.column_names import MESSAGE, MESSAGE_KEY
from beam_fkc.io.files import WriteRollingFiles, WriteWholeFile
from beam_fkc.io.messages import EncodeMessages

#: The most bytes in a message to Pub/Sub, and in one that Dataflow sends there. Both leave 1,000
#: bytes for the rest of the request.
PUBSUB_BYTES, DATAFLOW_PUBSUB_BYTES = 9_999_000, 6_999_000

#: The settings that bound a message of Java's Kafka producer, and their defaults.
_KAFKA_LIMITS = {"max.request.size": 1 << 20, "buffer.memory": 32 << 20}
#: The most that the producer adds to a key and a value, when it holds them to those bounds.
_KAFKA_OVERHEAD = 93
#: The bytes of a number in a summary: the fewest, as in "0.0,", and those with all its digits.
_IN_JSON, _IN_AVRO = (4, 20), (8, 8)


def read_messages(pipeline: beam.Pipeline, job: Job) -> beam.PCollection:
    """Add the steps that read and decode the job's topic, and return its records as tables."""
    read, decode = _kafka_steps(job) if job.source.startswith(KAFKA) else _pubsub_steps(job)
    return pipeline | "Read" >> read | "Decode" >> decode


def write_summaries(
    summaries: beam.PCollection,
    job: Job,
    layout: RowLayout | None,
    after: list[beam.PCollection] | None = None,
) -> None:
    """Add the steps that write the job's output.

    `layout` is for an output with a row for each center. With `after`, the input is bounded, and
    one whole file is written once those collections are complete.
    """
    write: beam.PTransform
    if is_broker(job.output):
        _publish_summaries(summaries, job)
        return
    text = _CountedCsv(job.raw_csv)
    if layout is None and after is None:
        write = io.WriteRollingSummaries(job.output)
    elif layout is None:
        write = io.WriteSummaries(job.output, after=after or ())
    elif after is None:
        write = WriteRollingFiles(job.output, row_file(job.output, layout, False, text))
    else:
        write = WriteWholeFile(job.output, row_file(job.output, layout, True, text), after)
    summaries | "WriteSummaries" >> write


class _CountedCsv(CsvText):
    """Counts its guarded cells in a metric, since it runs on the workers."""

    def count(self, cells: int) -> None:
        Metrics.counter(NAMESPACE, GUARDED).inc(cells)


def write_dead_letters(
    entries: beam.PCollection, name: str, place: str, job: Job, bounded: bool
) -> list[beam.PCollection]:
    """Add the steps that write rejected or late records, with `name` in their labels.

    It returns the collections that a whole file of summaries must wait for.
    """
    if is_broker(place):
        limit = _limit_of(place, job, entries.pipeline)
        messages = entries | f"Encode{name}" >> io.EncodeJson(max_bytes=limit.size)
        messages | f"Write{name}" >> _write_topic(place, job, limit)
        return []
    write = io.WriteRejects(place) if bounded else io.WriteRollingRejects(place)
    return [entries | f"Write{name}" >> write]


def write_labels(result: FairCentersResult, place: str, job: Job, columns: tuple[str, ...]) -> None:
    """Add the steps that write a stream's labels. One too large for its topic is a reject."""
    if not is_broker(place):
        form = stream_label_file(place, columns, _CountedCsv(job.raw_csv))
        form = form._replace(encode=functools.partial(_encode_one, form.encode))
        label_batches(result) | "WriteLabels" >> WriteRollingFiles(place, form)
        return
    limit = _limit_of(place, job, result.labels.pipeline)
    encode = io.EncodeJson(max_bytes=limit.size)
    result.labels | "EncodeLabels" >> encode | "WriteLabels" >> _write_topic(place, job, limit)
    if job.rejects is not None:
        entries = result.labels | "UnwrittenLabels" >> encode.unwritten()
        write_dead_letters(entries, "UnwrittenLabels", job.rejects, job, bounded=False)


def _encode_one(encode: Callable[[list[Labels]], bytes], labels: Labels) -> bytes:
    return encode([labels])


# Reading a topic


def _kafka_steps(job: Job) -> tuple[beam.PTransform, beam.PTransform]:
    brokers, decode = job.brokers, _decoder(job)
    how = brokers.kafka, brokers.expansion_service, brokers.kafka_timestamps
    return io.ReadKafka(job.source, *how, packed=brokers.packed, drain=job.drain), decode


def _pubsub_steps(job: Job) -> tuple[beam.PTransform, beam.PTransform]:
    """Return the reader and the decoder, which follow revisions if --schema lists them."""
    from beam_fkc.io.pubsub import DecodeRevisions, ReadRevisions

    brokers, defaults = job.brokers, job.source_defaults
    if flags := " ".join(f"--{name.replace('_', '-')} {n}" for name, n in defaults.items()):
        say(f"using the defaults for Pub/Sub: {flags}")
    attributes = {"id_attribute": brokers.id_attribute, "time_attribute": brokers.time_attribute}
    if any(listed := [read_revisions(path) for path in brokers.schemas]):
        revisions, *others = listed
        if others or not revisions or brokers.framing != "plain":
            raise UsageError(
                "a list of revisions must be the only --schema, with the plain framing"
            )
        return ReadRevisions(job.source, **attributes), DecodeRevisions(revisions, job.fields)
    if brokers.framing == "plain":
        say(
            "every message is read by one schema; if the topic has a schema of its own, "
            f"follow its revisions by giving --schema the output of `{LIST_REVISIONS}`"
        )
    decode = _decoder(job)
    return io.ReadPubSub(job.source, **attributes), decode


def _decoder(job: Job) -> beam.PTransform:
    if job.brokers.framing == "json":
        return io.DecodeJson(job.fields)
    return io.DecodeAvro(*job.avro_input)


# Writing to a topic


class _Limit(NamedTuple):
    """Says how large a topic's messages can be, and what to do about larger summaries."""

    size: int  #: of a message's key and value
    advice: str


def _publish_summaries(summaries: beam.PCollection, job: Job) -> None:
    """Write summaries to their topic, and those that it cannot take to the rejects.

    Those get writes of their own: joining them to the other rejects would rename the stage that
    writes these, and Flink would refuse an earlier savepoint. Their files are rolling ones, since
    the other rejects' file may be written whole.
    """
    limit = _limit_of(job.output, job, summaries.pipeline)
    _check_summaries_fit(job, limit)
    encode = _encoder(job, limit.size)
    messages = summaries | "EncodeSummaries" >> encode
    refused = messages | "WriteSummaries" >> _write_topic(job.output, job, limit)
    if job.rejects is None:
        return
    entries = summaries | "Unwritten" >> encode.unwritten()
    write_dead_letters(entries, "Unwritten", job.rejects, job, bounded=False)
    if job.output.startswith(KAFKA) and job.brokers.expansion_service is None:
        entries = refused | "Refused" >> beam.Map(_refused_entry)
        write_dead_letters(entries, "Refused", job.rejects, job, bounded=False)


def _refused_entry(message: tuple[bytes, bytes]) -> dict[str, Any]:
    """Return the reject for a summary that was too large for a topic whose limit was not known."""
    key, value = message
    record = {MESSAGE: b64encode(value).decode(), MESSAGE_KEY: b64encode(key).decode()}
    reason = f"this summary could not be written: its topic refused {len(value):,} bytes"
    return {"key": key.decode() or None, "reason": reason, "record": record}


def _encoder(job: Job, max_bytes: int) -> EncodeMessages:
    if job.brokers.output_framing == "json":
        return io.EncodeJson(max_bytes=max_bytes)
    encode = io.EncodeAvro(*job.avro_output, max_bytes=max_bytes)
    try:
        return encode if job.skip_checks else encode.register()
    except io.RegistryError as error:
        raise io.RegistryError(f"{error} (--skip-checks leaves it to the workers)") from None


def _write_topic(url: str, job: Job, limit: _Limit) -> beam.PTransform:
    if not url.startswith(KAFKA):
        return io.WritePubSub(url)
    producer = job.brokers.producer(url)
    # Java's producer splits a refused batch only down to `batch.size`, and then tries for ever.
    batch = producer.get("batch.size", "16384").strip()
    if batch.isdecimal() and int(batch) > limit.size:
        producer = {**producer, "batch.size": str(limit.size)}
    return io.WriteKafka(url, producer, job.brokers.expansion_service)


def _limit_of(url: str, job: Job, pipeline: beam.Pipeline) -> _Limit:
    """Return the least of the limits that the service, the producer and the topic have."""
    if not url.startswith(KAFKA):
        size = DATAFLOW_PUBSUB_BYTES if is_dataflow(pipeline) else PUBSUB_BYTES
        return _Limit(size, "write the summaries to files")
    producer = job.brokers.producer(url)
    size, name = min((_producer_limit(producer, name), name) for name in _KAFKA_LIMITS)
    advice = f"raise the Kafka setting {name}, and the topic's max.message.bytes"
    limit = _Limit(size - _KAFKA_OVERHEAD, advice)
    asked = None if is_direct(pipeline) else _ask_topic(url, tuple(producer.items()))
    return min(limit, asked or limit)


def _producer_limit(producer: Mapping[str, str], name: str) -> int:
    text = producer.get(name, str(_KAFKA_LIMITS[name])).strip()
    if not text.isdecimal() or int(text) <= _KAFKA_OVERHEAD:
        raise UsageError(f"the Kafka setting {name} must be a number over {_KAFKA_OVERHEAD}")
    return int(text)


@functools.cache
def _ask_topic(url: str, producer: tuple[tuple[str, str], ...]) -> _Limit | None:
    """Return a Kafka topic's own limit, if this machine can ask. Otherwise the writer finds out."""
    try:
        from beam_fkc._hosts.live.kafka.client import max_message_bytes
    except ModuleNotFoundError:
        return None
    if (size := max_message_bytes(url, dict(producer))) is None:
        return None
    return _Limit(max(size - _KAFKA_OVERHEAD, 1), "raise the topic's max.message.bytes")


def _check_summaries_fit(job: Job, limit: _Limit) -> None:
    """Refuse a job whose summaries cannot fit their topic, and warn if they may not.

    It counts the vectors alone, in windows that have enough points for their quotas.
    """
    if not job.options.get("vectors", True):
        return
    k = job.options.get("k") or job.options.get("k_per_window")
    counts = [_centers(quotas, k) for quotas in (job.quotas, *job.quotas_by_key.values())]
    if points := job.settings.config.points:
        counts = [min(count, points) for count in counts]
    places = job.options.get("fixed") or ()
    dimensions = len(places[0]) if places else job.fields.dimensions or len(job.fields.features)
    version = job.brokers.output_schema_version
    if version is None or version >= 4:  # Earlier schemas do not list the fixed places.
        counts = [count + len(places) for count in counts]
    fewest, usual = _IN_JSON if job.brokers.output_framing == "json" else _IN_AVRO

    def excess(centers: int, number_bytes: int, how: str) -> str | None:
        if (size := centers * dimensions * number_bytes) <= limit.size:
            return None
        return (
            f"a summary of {centers:,} centers with {dimensions:,} numbers each takes {how} "
            f"{size:,} bytes, and a message to {job.output} can have {limit.size:,}: {limit.advice}"
        )

    refuse(job, excess(min(counts), fewest, "over"))
    if risk := excess(max(counts), usual, "about"):
        warn(risk)


def _centers(quotas: Mapping[str, Quota] | None, k: int | None) -> int:
    """Return how many centers a summary has when each group has enough points."""
    if not quotas:
        return k or 0
    least, most = (sum(map(end, quotas.values())) for end in (low_of, high_of))
    return max(least, min(most, k or most))
