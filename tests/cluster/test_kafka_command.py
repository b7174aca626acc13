"""The command on a real broker, with no runner."""

import io
import json
import signal
import subprocess
import sys

import fastavro

from beam_fkc.io import load_schema
from benchmarks import kills
from deploy.local.processes import wait_for
from deploy.local.topics import Message
from tests.cluster.flights import COMMAND, Flights, job_flags, named
from tests.cluster.local_kafka import point

JOB = ["--features=x", "--group=g", "--time=t", "--quota=a=1", "--window=10s", "--every=10s"]
JSON = ["--framing=json", "--kafka=auto.offset.reset=earliest"]


def run(*words, command=COMMAND, **more):
    return subprocess.run([*command, "run", *words], capture_output=True, text=True, **more)


def test_kills_change_nothing(broker):
    tally = kills.survive(broker, 10, seed=1)
    assert tally["kills"] == 10
    assert tally["inside a commit"]
    assert tally["with records committed"]


def test_a_backlog_dealt_over_partitions_gives_the_summaries_of_a_file(new_topic, tmp_path):
    """The partitions are days apart as they are fetched. Beam is never imported."""
    flights, topic = Flights(tmp_path), new_topic(4)
    output, rejects = new_topic(3), new_topic()
    topic.send([Message(b"?"), *flights.messages(lambda record: record["row"] // 3_300 % 4)])
    done = run(
        *(topic.url, *job_flags(), f"--schema={flights.schema}", JSON[1], "--drain"),
        *(f"--output={output.url}", f"--rejects={rejects.url}"),
        command=[sys.executable, "-X", "importtime", "-m", "beam_fkc"],
    )
    assert done.returncode == 0, done.stderr
    assert "confluent_kafka" in done.stderr
    assert "apache_beam" not in done.stderr
    found = named(each for each in map(json.loads, output.values()) if not each["partial"])
    assert found == flights.local()
    assert [json.loads(value)["record"]["__message__"] for value in rejects.values()] == ["Pw=="]


def test_a_stopped_run_goes_on_and_a_silent_key_goes_idle(new_topic, tmp_path):
    """It starts at the newest message, so only its saved offsets lead it to those since."""
    topic, output = new_topic(2), tmp_path / "out.jsonl"
    flags = [
        topic.url,
        *JOB,
        JSON[0],
        "--idle=1s",
        f"--output={output}",
        f"--state={tmp_path / 's'}",
    ]
    for sent in ([], [point(8), point(9, 1)]):
        topic.send(sent)
        with subprocess.Popen([*COMMAND, "run", *flags], stderr=subprocess.PIPE) as live:
            try:
                assert any(line.startswith(b"reading") for line in live.stderr)
                wait_for(lambda sent=sent: not sent or output.read_text(), "a summary", 60)
            finally:
                live.send_signal(signal.SIGTERM)
            assert live.wait(30) == 0
    [summary] = map(json.loads, output.read_text().splitlines())
    assert (summary["count"], summary["partial"], summary["centers"][0]["id"]) == (2, False, None)


def test_standard_input_writes_to_a_topic_and_a_huge_summary_becomes_a_reject(new_topic):
    output, rejects = (new_topic(1, {"max.message.bytes": "3000"}) for _ in range(2))
    notes = {1: "short", 11: "long" * 2000, 21: "short"}
    lines = "\n".join(point(second, note=note).value.decode() for second, note in notes.items())
    topics = f"--output={output.url}", f"--rejects={rejects.url}"
    done = run("-", *JOB, "--keep=note", *topics, input=lines)
    assert done.returncode == 0, done.stderr
    assert [json.loads(value)["centers"][0]["vector"] for value in output.values()] == [[1], [21]]
    [reject] = map(json.loads, rejects.values())
    assert "too much for kafka://" in reject["reason"]


def test_a_wrong_password_is_one_message_and_no_log_shows_it(broker, tmp_path):
    (config := tmp_path / "client.properties").write_text(
        "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\ndebug=security,conf\n"
        'sasl.jaas.config=PlainLoginModule required username="job" password="hunter\\\\"2";'
    )
    url = f"kafka://{broker.listeners['SASL_PLAINTEXT']}/any"
    done = run(url, *JOB, *JSON, "--output=-", f"--kafka-config={config}", "--verbose")
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith(f"beam-fkc: error: cannot log in to {url}")
    assert "SASL" in done.stderr
    assert "hunter" not in done.stderr


def test_input_and_output_log_in_differently(broker, new_topic, tmp_path):
    source, output = new_topic(), new_topic()
    source.send([point(1)])
    login = f"sasl.username=job\nsasl.password={broker.password}\nsecurity.protocol="
    (tmp_path / "in").write_text(f"{login}SASL_PLAINTEXT\nsasl.mechanism=PLAIN")
    (tmp_path / "out").write_text(
        f"{login}SASL_SSL\nsasl.mechanism=SCRAM-SHA-512\n"
        f"ssl.ca.location={broker.certificates.authority}"
    )
    done = run(
        *(f"kafka://{broker.listeners['SASL_PLAINTEXT']}/{source.name}", *JOB, *JSON, "--drain"),
        f"--output=kafka://{broker.listeners['SASL_SSL']}/{output.name}",
        *(f"--kafka-config={tmp_path / 'in'}", f"--output-kafka-config={tmp_path / 'out'}"),
    )
    assert done.returncode == 0, done.stderr
    assert [json.loads(value)["count"] for value in output.values()] == [1]


def test_new_sites_from_a_topic_to_avro_messages(new_topic, tmp_path):
    topic, output = new_topic(), new_topic()
    topic.send([point(second, ok="yes" if second != 8 else "no") for second in range(10)])
    (depots := tmp_path / "depots.csv").write_text("x\n2\n")
    done = run(
        *(topic.url, *JSON, "--features=x", "--time=t", "--window=10s", "--every=10s", "--drain"),
        *("--k=1", "--eligible=ok", f"--fixed={depots}", "--cluster-sizes"),
        *(f"--output={output.url}", "--output-framing=plain", "--output-schema-version=4"),
    )
    assert done.returncode == 0, done.stderr
    [value] = output.values()
    summary = fastavro.schemaless_reader(io.BytesIO(value), load_schema("summary", 4))
    assert [(c["vector"], c["cluster_size"]) for c in summary["centers"]] == [([7], 5)]
    assert summary["fixed"] == [{"vector": [2], "cluster_size": 5}]
