"""The live runs whose state folders are golden: each was stopped after `STOP` records.

The golden files depend on everything here. Add cases, and change none.
"""

import contextlib
import io
import json
import os
import shlex
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient

from beam_fkc._cli.command import main

START, STOP, SIZE = 1_700_000_040, 250, 480
QUOTAS = {"a": 2, "b": 1}
TOPIC, PARTITIONS = "trips", 3

_TOPIC_ID = "dHJpcHMtdHJpcHMtdHJpcA"
_JOB = "--features x --group g --key k --id id --quota a=2 --quota b=1 --state state"
_DEAD_LETTERS = "--late late.jsonl --rejects bad.jsonl"
_TIME, _COUNT = "--window 60s --every 20s", "--window 50pts --every 10pts"
_DELAY = "--time t --max-delay 10s"

#: With `--max-delay`, the records are out of order, and those of the last ten seconds wait.
CASES = {
    "time": f"{_TIME} {_DELAY} --sticky 0.3 {_DEAD_LETTERS}",
    "count": f"{_COUNT} {_DELAY} --sticky 0.3 {_DEAD_LETTERS}",
    "time-defaults": f"{_TIME} --time t",
    "count-untimed": _COUNT,
    "capped": f"--window 240s --every 40s {_DELAY} --max-points 60 --cluster-sizes --keep note",
    "kafka": f"{_TIME} {_DELAY} --sticky 0.3 {_DEAD_LETTERS}",
    "kafka-untimed": _COUNT,
}


def flags(name):
    return shlex.split(f"{_JOB} {CASES[name]} --output out.jsonl")


def records(name):
    """One record a second, for three keys in turn. Every 97th has no number for a feature."""
    disorder = 7 if "--max-delay" in CASES[name] else 1
    return [
        {
            "id": n,
            "k": "uvw"[n % 3],
            "g": "ab"[n // 3 % 2],
            "t": START + n + n**2 % disorder + n / 1024,
            "x": "oops" if n % 97 == 96 else [n**3 % 9973 / 64, n**5 % 10_007 / 32],
            "note": f"record {n}",
        }
        for n in range(SIZE)
    ]


def piped(name):
    """Return the bytes before the stop and those after it. The stop cuts a line in two."""
    lines = [json.dumps(record).encode() + b"\n" for record in records(name)]
    data, cut = b"".join(lines), sum(map(len, lines[:STOP])) + 9
    return data[:cut], data[cut:]


@contextlib.contextmanager
def topic(sent):
    """Serve these records from librdkafka's mock broker, a partition for each key.

    It gives the words that name the topic as an input, and the id of its cluster.
    """
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    for record in sent:
        message, millis = json.dumps(record), int(record["t"] * 1000)
        producer.produce(TOPIC, message, partition=record["id"] % PARTITIONS, timestamp=millis)
    assert producer.flush(30) == 0
    metadata = producer.list_topics(TOPIC, 30)
    (broker,) = metadata.brokers.values()
    words = [f"kafka://{broker.host}:{broker.port}/{TOPIC}", "--framing=json"]
    with patch.object(AdminClient, "describe_topics", _describe_topics):
        yield words, metadata.cluster_id


def _describe_topics(admin, topics, **_):
    """The mock has no controller, to which this question would go."""
    partitions = list(admin.list_topics(TOPIC, 30).topics[TOPIC].partitions.values())
    (answer := Future()).set_result(SimpleNamespace(topic_id=_TOPIC_ID, partitions=partitions))
    return {TOPIC: answer}


def run_on_pipe(data, words):
    with tempfile.TemporaryFile("w+") as stdin, patch.object(sys, "stdin", stdin):
        stdin.buffer.write(data)
        stdin.seek(0)
        return main(["run", "-", *words])


def record(name):
    """Return the files that the stopped run leaves, and the counts that it committed."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        if name.startswith("kafka"):
            with topic(records(name)[:STOP]) as (source, _):
                threading.Thread(target=_stop_soon, daemon=True).start()
                status = main(["run", *source, "--kafka=auto.offset.reset=earliest", *flags(name)])
        else:
            status = run_on_pipe(piped(name)[0], flags(name))
        counts = committed_counts()
        assert (status, counts["read"]) == (0, STOP)
        paths = sorted(path for path in Path().rglob("*") if path.is_file())
        return {path.as_posix(): path.read_bytes() for path in paths}, counts


def committed_counts():
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main(["inspect", "state", "--json"]) == 0
    return json.loads(text.getvalue())["counts"]


def _stop_soon():
    while not (Path("out.jsonl").exists() and Path("out.jsonl").stat().st_size):
        time.sleep(0.1)
    time.sleep(3)
    os.kill(os.getpid(), signal.SIGTERM)
