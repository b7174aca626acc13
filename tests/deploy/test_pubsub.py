"""Pub/Sub's addresses and messages, and the example program with stand-ins for the service."""

import io
import json
import runpy
from collections import defaultdict
from pathlib import Path

import apache_beam as beam
import fastavro
import pytest
from apache_beam.io.gcp import pubsub as beam_pubsub

from beam_fkc import UsageError
from beam_fkc.io import pubsub
from beam_fkc.io.pubsub import ReadPubSub, WritePubSub
from tests.transforms.support import pipeline

ROOT = Path(__file__).parents[2]
PROJECT = "pubsub://projects/some-project"
SCHEMA = ROOT / "deploy/flink/trip.avsc"

_PUBLISHED = defaultdict(list)


def _publish(message, topic):
    _PUBLISHED[topic.rpartition("/")[2]].append((message.attributes, json.loads(message.data)))


def trip(seconds, base):
    record = {"ts": seconds * 1000, "lat": 40.0 + seconds, "lon": -73.0, "base": base}
    fastavro.schemaless_writer(data := io.BytesIO(), json.loads(SCHEMA.read_text()), record)
    return data.getvalue()


@pytest.mark.parametrize(
    ("transform", "url"),
    [
        (ReadPubSub, f"{PROJECT}/topics/trips"),
        (ReadPubSub, f"{PROJECT}/subscriptions/"),
        (ReadPubSub, "projects/some-project/subscriptions/trips"),
        (WritePubSub, f"{PROJECT}/subscriptions/trips"),
        (WritePubSub, "pubsub://projects/P/topics/trips"),
    ],
)
def test_a_wrong_address_is_refused_with_the_right_form(transform, url):
    with pytest.raises(UsageError, match="expected pubsub://projects/PROJECT/"):
        transform(url)


def test_missing_libraries_are_named(monkeypatch):
    monkeypatch.setattr(beam_pubsub, "pubsub", None)
    with pytest.raises(UsageError, match=r"beam-fkc\[gcp\]"):
        pipeline() | ReadPubSub(f"{PROJECT}/subscriptions/trips")


@pytest.mark.parametrize(
    ("key", "attributes"), [("", {}), ("k", {"key": "k"}), ("€" * 400, {"key": "€" * 341})]
)
def test_a_key_becomes_an_attribute_that_fits(key, attributes):
    message = pubsub._message((key.encode(), b"\xff"))
    coder = beam.coders.registry.get_coder(type(message))
    copy = coder.decode(coder.encode(message))
    assert (copy.data, copy.attributes) == (b"\xff", attributes)


def run_program(monkeypatch):
    messages = [trip(1, "north"), trip(2, "north"), b"\x01", trip(3, "south")]
    monkeypatch.setattr(beam_pubsub, "pubsub", object())
    monkeypatch.setattr(beam_pubsub, "ReadFromPubSub", lambda **_: beam.Create(messages))
    monkeypatch.setattr(beam_pubsub, "WriteToPubSub", lambda topic, **_: beam.Map(_publish, topic))
    flags = f"""--input={PROJECT}/subscriptions/trips --output={PROJECT}/topics/summaries
        --rejects={PROJECT}/topics/rejects --features=lat,lon --group=base --key=base --time=ts
        --quotas=north=2,south=1 --window=1h --every=1h"""
    program = runpy.run_path(str(ROOT / "pipelines/pubsub_summaries.py"))
    args = program["parser"]().parse_args([*flags.split(), f"--writer_schema={SCHEMA}"])
    with pipeline() as job:
        program["build"](job, args)


def test_a_summary_that_is_too_large_goes_to_the_rejects(monkeypatch):
    monkeypatch.setattr("beam_fkc.dataflow.MAX_MESSAGE_BYTES", 100)
    run_program(monkeypatch)
    reasons = [body["reason"] for _, body in _PUBLISHED.pop("rejects")]
    assert sum("over the limit of 100" in reason for reason in reasons) == 2
    assert "summaries" not in _PUBLISHED


def test_the_program_publishes_summaries_and_rejects(monkeypatch):
    run_program(monkeypatch)
    counts = {attributes["key"]: body["count"] for attributes, body in _PUBLISHED.pop("summaries")}
    assert counts == {"north": 2, "south": 1}
    ((_, reject),) = _PUBLISHED.pop("rejects")
    assert "plain" in reject["reason"]
