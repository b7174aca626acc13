"""The command on a real broker, with no runner."""

import io
import json
import os
import random
import re
import signal
import subprocess
import sys
import time
import urllib.request
from collections import Counter
from datetime import datetime

import fastavro
import pytest

from beam_fkc._cli.command import main
from beam_fkc._hosts.live.state import read_commit
from beam_fkc.io import load_schema
from benchmarks import kills
from deploy.local.processes import HOST, Process, free_ports, wait_for
from deploy.local.topics import Message
from tests.cli.test_state import stop_at
from tests.cluster.flights import COMMAND, Flights, job_flags, named
from tests.cluster.local_kafka import START, point

JOB = ["--features=x", "--group=g", "--time=t", "--quota=a=1", "--window=10s", "--every=10s"]
JSON = ["--framing=json"]


def run(*words, command=COMMAND, **more):
    return subprocess.run([*command, "run", *words], capture_output=True, text=True, **more)


def test_kills_lose_and_repeat_nothing(broker):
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
        *(topic.url, *job_flags(), f"--schema={flights.schema}", "--drain"),
        *(f"--output={output.url}", f"--rejects={rejects.url}"),
        command=[sys.executable, "-X", "importtime", "-m", "beam_fkc"],
    )
    assert done.returncode == 0, done.stderr
    assert "confluent_kafka" in done.stderr
    assert "apache_beam" not in done.stderr
    found = named(each for each in map(json.loads, output.values()) if not each["partial"])
    assert found == flights.local()
    [reject] = map(json.loads, rejects.values())
    assert reject["record"]["__message__"] == "Pw=="
    assert reject["source"] == {"topic": topic.name, "partition": 0, "offset": 0}


def test_a_topic_goes_on_from_a_backfill_that_it_overlaps(new_topic, tmp_path):
    topic, messages = new_topic(2), [point(second, second % 2) for second in range(95)]
    topic.send(messages[20:])
    lines = [message.value.decode() + "\n" for message in messages]
    (past := tmp_path / "past.jsonl").write_text("".join(lines[:45]))
    stored = f"--state={tmp_path / 'state'}", f"--output={tmp_path / 'out.jsonl'}"
    assert run(str(past), *JOB, *stored).returncode == 0
    done = run(topic.url, *JOB, *JSON, *stored, "--drain")
    assert "skipped 25 records" in done.stderr

    def answers(text):
        """Without the ids, which only a file and a pipe number."""
        summaries = map(json.loads, text.splitlines())
        return [(s["window_end"], s["count"], s["centers"][0]["vector"]) for s in summaries]

    unbroken = run("-", *JOB, "--output=-", input="".join(lines)).stdout
    assert len(answers(unbroken)) == 10
    assert answers((tmp_path / "out.jsonl").read_text()) == answers(unbroken)


def test_labels_go_from_a_topic_to_a_topic(new_topic, tmp_path):
    topic, labels = new_topic(2), new_topic()
    topic.send([point(second, second % 2, n=second) for second in range(30)])
    outputs = f"--output={tmp_path / 'out.jsonl'}", f"--labels={labels.url}"
    done = run(topic.url, *JOB, *JSON, "--id=n", *outputs, "--drain")
    assert done.returncode == 0, done.stderr
    found = sorted(map(json.loads, labels.values()), key=lambda label: label["id"])
    assert [label["id"] for label in found] == list(range(30))
    assert {label["center_id"] for label in found[:10]} == {None}
    summaries = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    radii = {summary["window_end"]: summary["radius_bound"] for summary in summaries}
    for label in found[10:]:
        assert label["center_id"] // 10 == label["id"] // 10 - 1
        assert label["distance"] == label["id"] - label["center_id"]
        assert label["novel"] == (label["distance"] > radii[label["window_end"]])
    assert found[-1]["novel"]


def test_a_stopped_run_goes_on_and_a_silent_key_goes_idle(new_topic, tmp_path):
    """It starts at the newest message, so only its saved offsets lead it to those since."""
    topic, output = new_topic(2), tmp_path / "out.jsonl"
    flags = [
        topic.url,
        *JOB,
        *JSON,
        "--kafka=auto.offset.reset=latest",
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


def test_standard_input_writes_to_a_topic_and_what_is_too_large_is_kept_whole(new_topic):
    output, rejects = (new_topic(1, {"max.message.bytes": "3000"}) for _ in range(2))
    notes = {1: "short", 11: "long" * 2000, 21: "short"}
    lines = "\n".join(point(second, note=note).value.decode() for second, note in notes.items())
    lines += "\nsmall\n" + "large" * 2000
    topics = f"--output={output.url}", f"--rejects={rejects.url}"
    done = run("-", *JOB, "--keep=note", *topics, input=lines)
    assert done.returncode == 0, done.stderr
    assert [json.loads(value)["centers"][0]["vector"] for value in output.values()] == [[1], [21]]
    assert [json.loads(value)["record"] for value in rejects.values()] == ["small"]
    line, summary = (json.loads(line) for line in done.stderr.splitlines() if line[0] == "{")
    assert line["record"] == "large" * 2000
    assert summary["record"]["centers"][0]["record"] == {"note": notes[11]}
    assert "too much for kafka://" in summary["reason"]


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


class Defaults:
    """A job with no flags but its question, its endpoints and its state."""

    def __init__(self, topic, folder, every, time="--time=t"):
        self.topic, self.folder, self.every, self.sent = topic, folder, every, Counter()
        self.words = [topic.url, *JSON, "--features=x", "--k=1", *time.split()]
        self.words += [f"--window={every}s", f"--every={every}s"]
        self.words += [f"--output={folder / 'out.jsonl'}", f"--state={folder / 'state'}"]

    def send(self, records):
        """Each is a time and a partition."""
        records = list(records)
        self.sent.update((int(t // self.every) + 1) * self.every for t, _ in records)
        self.topic.send(
            Message(json.dumps({"x": t % 7, "t": t}).encode(), partition, int(1000 * t))
            for t, partition in records
        )

    def start(self, request):
        [self.port] = free_ports(1)
        words = [*COMMAND, "run", *self.words, f"--metrics-port={self.port}"]
        request.addfinalizer((job := Process(words, self.folder / "log")).kill)
        wait_for(lambda: job.check() or "reading" in (self.folder / "log").read_text(), "the job")
        return job

    def metric(self, name):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{HOST}:{self.port}/metrics") as page:
            return float(re.search(rf"^beam_fkc_{name} (.+)", page.read().decode(), re.M)[1])

    def counts(self):
        summaries = map(json.loads, (self.folder / "out.jsonl").read_text().splitlines())
        return [
            (datetime.fromisoformat(s["window_end"]).timestamp(), s["count"]) for s in summaries
        ]

    def drain(self, job=None):
        """Ends the stream, in which each record must have counted."""
        if job is not None:
            os.kill(job.pid, signal.SIGTERM)
            assert wait_for(lambda: job.exit_code is not None and [job.exit_code], "a stop") == [0]
        done = run(*self.words, "--drain")
        total = self.sent.total()
        assert f"read {total:,} records: {total:,} points\n" in done.stderr
        assert self.counts() == sorted(self.sent.items())
        assert list(self.folder.glob("out.*.jsonl")) == []


def test_three_live_partitions_with_jitter_lose_nothing(new_topic, tmp_path, request):
    dice, stream = random.Random(1), Defaults(new_topic(3), tmp_path, every=5)
    job = stream.start(request)
    while len(stream.counts()) < 3:
        stream.send((time.time() + dice.uniform(-1, 1), n % 3) for n in range(150))
        time.sleep(job.check() or 0.1)
    stream.drain(job)


@pytest.mark.parametrize(("partitions", "time"), [(2, "--time=t"), (16, "--time=t"), (16, "")])
@pytest.mark.parametrize("live", [False, True])
def test_a_days_backlog_loses_nothing(new_topic, tmp_path, request, partitions, time, live):
    """The first partition has four records in five. With no --time, Kafka's timestamps count."""
    dice, stream = random.Random(2), Defaults(new_topic(partitions), tmp_path, 600, time)
    stream.send(
        (START + n + dice.uniform(-1, 1), dice.randrange(1, partitions) * (dice.random() < 0.2))
        for n in range(86_400)
    )
    if job := live and stream.start(request):
        wait_for(lambda: stream.metric("read_total") == 86_400, "the backlog")
        assert stream.metric("consumer_lag_messages") == 0
    stream.drain(job or None)


def test_a_device_whose_clock_is_ahead_costs_no_record(new_topic, tmp_path):
    """It sends 2% of the records, twenty at a time."""
    stream = Defaults(new_topic(3), tmp_path, every=60)
    stream.send((START + n / 4 + 1800 * (n % 1000 < 20), n // 20 % 3) for n in range(20_000))
    stream.drain()


def test_a_partition_whose_producer_stalls_is_waited_for(new_topic, tmp_path, request):
    stream, start = Defaults(new_topic(3), tmp_path, every=60), time.time() // 60 * 60 - 900
    job = stream.start(request)
    stream.send((start + n / 4, n % 3) for n in range(600))
    wait_for(lambda: len(stream.counts()) == 2, "two summaries")
    stream.send((start + n / 4, n % 3) for n in range(600, 3000) if n % 3)
    wait_for(lambda: "partition 0 holds the clock" in (tmp_path / "log").read_text(), "the cause")
    assert (len(stream.counts()), stream.metric("consumer_lag_messages") > 1400) == (2, True)
    stream.send((start + n / 4, 0) for n in range(600, 3000, 3))
    wait_for(lambda: len(stream.counts()) == 12, "the other summaries")
    stream.drain(job)


def test_a_stop_inside_a_batch_loses_and_repeats_nothing(new_topic, tmp_path, monkeypatch):
    topic, output, state = new_topic(3), tmp_path / "out.jsonl", tmp_path / "state"
    topic.send(point(n // 200, n % 3, k=n % 400) if n % 97 else Message(b"?") for n in range(3000))
    words = ["run", topic.url, *JOB, *JSON, "--key=k", f"--output={output}", f"--state={state}"]
    for call in (5, 3):
        with monkeypatch.context() as patch:
            stop_at(
                patch,
                "add",
                call,
                is_counted=lambda _, part, *times: 0 < part.read < len(part.originals.rows),
            )
            assert main(words) == 0
        assert read_commit(state).checkpoint.unfinished.keys
    assert main([*words, "--drain"]) == 0
    summaries = [json.loads(line) for line in output.read_text().splitlines()]
    assert len({(s["key"], s["window_end"]) for s in summaries}) == len(summaries)
    rejects = (tmp_path / "out.rejects.jsonl").read_text().splitlines()
    assert (sum(s["count"] for s in summaries), len(rejects)) == (2969, 31)


def test_a_count_window_follows_the_topics_order(new_topic):
    (topic := new_topic()).send(
        Message(b'{"x": %d}' % x, 0, 1000 * START) for x in (100, 101, 0, 10)
    )
    words = "--features=x", "--k=1", "--window=2pts", "--every=2pts", "--output=-", "--drain"
    found = map(json.loads, run(topic.url, *JSON, *words).stdout.splitlines())
    assert [(s["centers"][0]["vector"][0] > 50, round(s["radius_bound"])) for s in found] == [
        (True, 1),
        (False, 10),
    ]
