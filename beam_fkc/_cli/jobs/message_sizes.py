"""How large a message a runner can write to a topic, and whether a job's summaries will fit."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

from beam_fkc._cli.jobs import preflight, status
from beam_fkc._cli.spec import KAFKA, Brokers, Job
from beam_fkc._errors import UsageError
from beam_fkc._options.checks import Quota, high_of, low_of
from beam_fkc._options.spans import parse_span

#: The settings that bound a message of Java's producer, and their defaults.
_KAFKA_LIMITS = {"max.request.size": 1 << 20, "buffer.memory": 32 << 20}
#: The most that the producer adds to a key and a value, when it holds them to those bounds.
_KAFKA_OVERHEAD = 93
_PUBSUB_BYTES, _DATAFLOW_BYTES = 10_000_000, 7_000_000
#: Room for the rest of a request to Pub/Sub.
_PUBSUB_OVERHEAD = 1000
#: The bytes of a number: the fewest, as in "0.0,", and those of one with all its digits.
_IN_JSON, _IN_AVRO = (4, 20), (8, 8)


class TopicLimit(NamedTuple):
    size: int  #: of a message's key and value
    advice: str


def topic_limit(url: str, producer: Mapping[str, str], on_dataflow: bool) -> TopicLimit:
    if not url.startswith(KAFKA):
        most = _DATAFLOW_BYTES if on_dataflow else _PUBSUB_BYTES
        return TopicLimit(most - _PUBSUB_OVERHEAD, "write the summaries to files")
    size, name = min((_setting(producer, name), name) for name in _KAFKA_LIMITS)
    advice = f"raise the Kafka setting {name}, and the topic's max.message.bytes"
    return TopicLimit(size - _KAFKA_OVERHEAD, advice)


@functools.cache
def asked_limit(url: str, producer: tuple[tuple[str, str], ...]) -> TopicLimit | None:
    """Return a Kafka topic's own, if this machine can ask. Otherwise the writer finds it out."""
    try:
        from beam_fkc._hosts.live.kafka.client import max_message_bytes
    except ModuleNotFoundError:
        return None
    if (size := max_message_bytes(url, dict(producer))) is None:
        return None
    return TopicLimit(max(size - _KAFKA_OVERHEAD, 1), "raise the topic's max.message.bytes")


def with_fitting_batches(producer: Mapping[str, str], limit: TopicLimit) -> Mapping[str, str]:
    """Java's producer splits a refused batch only down to `batch.size`, and then tries for ever."""
    size = producer.get("batch.size", "16384").strip()
    too_large = size.isdecimal() and int(size) > limit.size
    return {**producer, "batch.size": str(limit.size)} if too_large else producer


def check_summaries_fit(job: Job, limit: TopicLimit) -> None:
    """By the vectors alone, in windows that have enough points for their quotas."""
    if not job.options.get("vectors", True):
        return
    k = job.options.get("k") or job.options.get("k_per_window")
    counts = [_centers(quotas, k) for quotas in (job.quotas, *job.quotas_by_key.values())]
    if points := parse_span(job.options["window"]).points:
        counts = [min(count, points) for count in counts]
    places = job.options.get("fixed") or ()
    dimensions = len(places[0]) if places else job.fields.dimensions or len(job.fields.features)
    if _lists_places(job.brokers):
        counts = [count + len(places) for count in counts]
    fewest, usual = _IN_JSON if job.brokers.output_framing == "json" else _IN_AVRO

    def excess(centers: int, number_bytes: int, how: str) -> str | None:
        if (size := centers * dimensions * number_bytes) <= limit.size:
            return None
        return (
            f"a summary of {centers:,} centers with {dimensions:,} numbers each takes {how} "
            f"{size:,} bytes, and a message to {job.output} can have {limit.size:,}: {limit.advice}"
        )

    preflight.refuse(job, [excess(min(counts), fewest, "over")])
    if risk := excess(max(counts), usual, "about"):
        status.say(f"warning: {risk}")


def _centers(quotas: Mapping[str, Quota] | None, k: int | None) -> int:
    if not quotas:
        return k or 0
    least, most = (sum(map(end, quotas.values())) for end in (low_of, high_of))
    return max(least, min(most, k or most))


def _lists_places(brokers: Brokers) -> bool:
    return brokers.output_schema_version is None or brokers.output_schema_version >= 4


def _setting(producer: Mapping[str, str], name: str) -> int:
    text = producer.get(name, str(_KAFKA_LIMITS[name])).strip()
    if not text.isdecimal() or int(text) <= _KAFKA_OVERHEAD:
        raise UsageError(f"the Kafka setting {name} must be a number over {_KAFKA_OVERHEAD}")
    return int(text)
