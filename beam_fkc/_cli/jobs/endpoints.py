"""The steps that read the command's input topic, and write its outputs.

Savepoints and updates find a job's steps by their labels. Do not change them.
"""

from base64 import b64encode
from typing import Any

import apache_beam as beam

from beam_fkc import io
from beam_fkc._cli.jobs import pubsub_input
from beam_fkc._cli.jobs.message_sizes import (
    TopicLimit,
    asked_limit,
    check_summaries_fit,
    topic_limit,
    with_fitting_batches,
)
from beam_fkc._cli.spec import KAFKA, PUBSUB, Brokers, Job, is_broker, subject_of
from beam_fkc._formats.write.center_rows import RowLayout
from beam_fkc._formats.write.outputs import row_format
from beam_fkc._hosts.beam.quirks import is_dataflow, is_direct
from beam_fkc._records.column_names import MESSAGE, MESSAGE_KEY
from beam_fkc.io.files import _WriteRolling, _WriteRows
from beam_fkc.io.messages import EncodeMessages


def read_messages(pipeline: beam.Pipeline, job: Job) -> beam.PCollection:
    [url], brokers = job.inputs, job.brokers
    if url.startswith(PUBSUB):
        pubsub_input.announce(job)
        if (revised := pubsub_input.read_by_revision(pipeline, job)) is not None:
            return revised
    decode: beam.PTransform
    if brokers.framing == "json":
        decode = io.DecodeJson(job.fields)
    else:
        registry = brokers.registry, brokers.registry_auth
        decode = io.DecodeAvro(
            brokers.framing or "", brokers.schemas, *registry, job.fields, job.input_subject
        )
    read: beam.PTransform
    if url.startswith(KAFKA):
        how = brokers.kafka, brokers.expansion_service, brokers.kafka_timestamps
        read = io.ReadKafka(url, *how, packed=brokers.packed, drain=job.live.drain)
    else:
        read = io.ReadPubSub(
            url, id_attribute=brokers.id_attribute, time_attribute=brokers.time_attribute
        )
    return pipeline | "Read" >> read | "Decode" >> decode


def write_summaries(
    summaries: beam.PCollection,
    job: Job,
    layout: RowLayout | None,
    after: list[beam.PCollection] | None = None,
) -> None:
    """With `after`, the input is bounded, and a file waits for those collections.

    `layout` is for an output that holds rows.
    """
    if is_broker(job.output):
        limit = _limit(summaries, job.output, job.brokers)
        check_summaries_fit(job, limit)
        encode = _encoder(job, limit.size)
        messages = summaries | "EncodeSummaries" >> encode
        refused = messages | "WriteSummaries" >> _topic(job.output, job.brokers, limit)
        if job.rejects is not None:
            _write_unwritten(summaries, encode, job.rejects, job.brokers)
            if job.output.startswith(KAFKA) and job.brokers.expansion_service is None:
                entries = refused | "Refused" >> beam.Map(_refused_entry)
                write_dead_letters(entries, "Refused", job.rejects, job.brokers, bounded=False)
    elif layout is not None and after is None:
        formats = row_format(job.output, layout, whole=False)
        summaries | "WriteSummaries" >> _WriteRolling(job.output, *formats)
    elif layout is not None and after is not None:
        summaries | "WriteSummaries" >> _WriteRows(job.output, layout, after)
    elif after is None:
        summaries | "WriteSummaries" >> io.WriteRollingSummaries(job.output)
    else:
        summaries | "WriteSummaries" >> io.WriteSummaries(job.output, after=after)


def write_dead_letters(
    entries: beam.PCollection, name: str, destination: str, brokers: Brokers, bounded: bool
) -> list[beam.PCollection]:
    """Writes rejected or late records. Returns what a bounded file of summaries must wait for."""
    if is_broker(destination):
        limit = _limit(entries, destination, brokers)
        messages = entries | f"Encode{name}" >> io.EncodeJson(max_bytes=limit.size)
        messages | f"Write{name}" >> _topic(destination, brokers, limit)
        return []
    write = io.WriteRejects(destination) if bounded else io.WriteRollingRejects(destination)
    return [entries | f"Write{name}" >> write]


def _write_unwritten(
    summaries: beam.PCollection, encode: EncodeMessages, destination: str, brokers: Brokers
) -> None:
    """Summaries that their topic cannot take go to the rejects by a write of their own.

    Joining them to the other rejects would rename the stage that writes those, and Flink would
    refuse an earlier savepoint. Files are rolling ones, since the others' may be written whole.
    """
    entries = summaries | "Unwritten" >> encode.unwritten()
    write_dead_letters(entries, "Unwritten", destination, brokers, bounded=False)


def _refused_entry(message: tuple[bytes, bytes]) -> dict[str, Any]:
    """Return the reject for a summary that was too large for a topic whose limit was not known."""
    key, value = message
    record = {MESSAGE: b64encode(value).decode(), MESSAGE_KEY: b64encode(key).decode()}
    reason = f"this summary could not be written: its topic refused {len(value):,} bytes"
    return {"key": key.decode() or None, "reason": reason, "record": record}


def _limit(entries: beam.PCollection, url: str, brokers: Brokers) -> TopicLimit:
    limit = topic_limit(url, brokers.producer(url), is_dataflow(entries.pipeline))
    if url.startswith(KAFKA) and not is_direct(entries.pipeline):
        return min(limit, asked_limit(url, tuple(brokers.producer(url).items())) or limit)
    return limit


def _encoder(job: Job, max_bytes: int) -> EncodeMessages:
    url, brokers = job.output, job.brokers
    if brokers.output_framing == "json":
        return io.EncodeJson(max_bytes=max_bytes)
    encode = io.EncodeAvro(
        brokers.output_framing,
        brokers.registry,
        subject_of(url),
        brokers.registry_auth,
        brokers.output_schema_version,
        max_bytes=max_bytes,
    )
    try:
        return encode if job.skip_checks else encode.register()
    except io.RegistryError as error:
        raise io.RegistryError(f"{error} (--skip-checks leaves it to the workers)") from None


def _topic(url: str, brokers: Brokers, limit: TopicLimit) -> beam.PTransform:
    if url.startswith(KAFKA):
        return io.WriteKafka(
            url, with_fitting_batches(brokers.producer(url), limit), brokers.expansion_service
        )
    return io.WritePubSub(url)
