"""Writing to a real broker's topics from this process, and a broker that goes away."""

import io
import json
import threading
import time

import fastavro
import pytest

from beam_fkc import UsageError
from beam_fkc._formats.messages.framing import confluent_header, single_object_header
from beam_fkc._hosts.live.kafka import sink as sink_module
from beam_fkc._hosts.live.ports import Unwritable
from beam_fkc.io import RegistryError, load_schema
from deploy.local.processes import wait_for
from tests.cluster.local_kafka import point, read, sink, source
from tests.io.mock_registry import serving
from tests.io.summaries import WITH_OUTLIERS

SUMMARY = WITH_OUTLIERS[0]


def reject(size, key=None):
    return {"key": key, "reason": "why", "record": {"text": "x" * size}}


@pytest.mark.parametrize("framing", ["plain", "single-object", "confluent"])
def test_summaries_are_written_in_each_framing(new_topic, framing):
    topic, schema = new_topic(), load_schema("summary")
    headers = {"single-object": single_object_header(schema), "confluent": confluent_header(77)}
    with (
        serving() as registry,
        sink(topic.url, "--output", output_framing=framing, registry=registry.url) as opened,
    ):
        for _ in range(3):
            opened.add(SUMMARY)
        opened.prepare()
        first, _, _ = topic.values()
    header = headers.get(framing, b"")
    assert first.startswith(header)
    found = fastavro.schemaless_reader(io.BytesIO(first[len(header) :]), schema)
    assert (found["count"], len(found["centers"])) == (SUMMARY["count"], len(SUMMARY["centers"]))
    subject = f"/subjects/{topic.name}-value"
    assert registry.calls == [subject, f"{subject}/versions"] * (framing == "confluent")


def test_a_registry_or_a_topic_that_cannot_be_written_is_told_at_the_start(new_topic):
    topic = new_topic()
    with serving() as registry:
        registry.login = "me:s3cret"
        with pytest.raises(RegistryError, match="refuses access"):
            sink(
                topic.url, "--output", output_framing="confluent", registry=registry.url
            ).__enter__()
    with pytest.raises(UsageError, match="there is no such topic"):
        sink(f"{topic.url}-absent", "--late").__enter__()


def test_keys_land_where_javas_producer_puts_them(new_topic):
    """The hashes are those that Kafka's own `Utils.murmur2` gives."""
    hashes = {None: 275646681, "21": -973932308, "foobar": -790332482, "abc": 479470107}
    topic = new_topic(7)
    with sink(topic.url, "--late") as opened:
        for key in [*hashes] * 3:
            opened.add(reject(1, key))
    found = {(json.loads(each.value())["key"], each.partition()) for each in topic.messages()}
    assert found == {(key, (value & 0x7FFFFFFF) % 7) for key, value in hashes.items()}


@pytest.mark.parametrize("limited", ["topic", "client"])
def test_what_is_too_large_ends_nothing(new_topic, limited):
    """The topic's limit is also below the size of the client's batches."""
    topic = new_topic(1, {"max.message.bytes": "5000"} if limited == "topic" else {})
    kafka = {"max.request.size": "5000"} if limited == "client" else {}
    with sink(topic.url, "--rejects", kafka=kafka) as opened:
        for size in [2000] * 20 + [10]:
            opened.add(reject(size))
        for size in (9000, 3_000_000):
            with pytest.raises(Unwritable, match="too much for kafka://"):
                opened.add(reject(size))
    assert len(topic.values()) == 21
    with sink(topic.url, "--output", kafka=kafka) as opened:
        with pytest.raises(Unwritable, match="too much for kafka://"):
            opened.add(SUMMARY | {"centers": SUMMARY["centers"] * 200})
        opened.add(SUMMARY)
    assert [json.loads(value) for value in topic.values()[21:]] == [SUMMARY]


def test_a_broker_that_goes_away_is_waited_for(broker, new_topic, capsys, monkeypatch):
    monkeypatch.setattr(sink_module, "_GRACE", 0.5)
    topic, output, said = new_topic(2), new_topic(), []

    def has_said(text):
        said.append(capsys.readouterr().err)
        return text in "".join(said)

    topic.send([point(1), point(2, 1)])
    with source(topic.url) as opened, sink(output.url, "--late") as patient:
        assert read(opened, 2) == [1, 2]
        patient.add(reject(1))
        hasty = sink(new_topic().url, "--late", stopped=lambda: True).__enter__()
        with source(topic.url):
            broker.kill()
            gone = time.time()
            patient.add(reject(1))
            patient.flush()
            with pytest.raises(OSError, match=r"stopped while .* had not confirmed 1 of"):
                hasty.add(reject(1))
        assert time.time() - gone < 10
        assert read(opened, until=lambda: has_said(f"waiting for {topic.url}")) == []
        wait_for(lambda: patient.flush() or has_said(f"waiting for {output.url}"), "a warning", 30)
        assert (opened.progress or 0) < gone * 10**6
        (writer := threading.Thread(target=patient.prepare)).start()
        writer.join(0.5)
        assert writer.is_alive()

        broker.start()
        back = time.time()
        topic.send([point(3), point(4)])
        assert read(opened, 2) == [3, 4]
        read(opened, until=lambda: has_said(f"{topic.url} answers again"))
        read(opened, until=lambda: (opened.progress or 0) > gone * 10**6)
        assert opened.progress < (time.time() - (back - gone) / 2) * 10**6  # It was no silence.
        writer.join(60)
    assert len(output.values()) == 2
