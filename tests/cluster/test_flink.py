"""The command between Kafka topics on a real Flink cluster: undisturbed, killed and restored."""

import contextlib
import json
import os
import re
import signal
from pathlib import Path

import apache_beam as beam
import fastavro
import pytest

from beam_fkc.io import ReadKafka, WriteKafka
from deploy.local.cluster import CACHE, PLAIN_LOGIN, Cluster
from deploy.local.processes import wait_for
from deploy.local.topics import Message
from tests.cluster.flink_run import Run
from tests.cluster.pickups import QUOTAS, ROWS, WINDOW, Pickups


@pytest.fixture(scope="module")
def cluster():
    with Cluster(CACHE / "test") as started:
        yield started


@pytest.fixture(scope="module")
def pickups(shared, tmp_path_factory):
    return Pickups(shared, tmp_path_factory.mktemp("pickups"))


@pytest.fixture
def run(pickups, cluster, request):
    name = re.sub(r"\W+|_", "-", request.node.name).strip("-")
    with contextlib.closing(Run(cluster, pickups, name)) as topics:
        yield topics


def test_flink_agrees_with_the_local_runner_and_the_oracle(run, pickups, cluster, tmp_path):
    """Despite bad messages, repeated ones, and a partition that never gets any."""
    messages, expected = pickups.messages(), pickups.local()
    bad = [None, b"\x02", b"\0\0\0\0\x07" + messages[0].value]
    repeated = [each for row, m in enumerate(messages) for each in [m] * (1 + (row % 100 == 0))]
    run.input.send([*repeated[:500], *map(Message, bad), *repeated[500:]])
    (config := tmp_path / "kafka.properties").write_text(
        "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\n"
        f'sasl.jaas.config={PLAIN_LOGIN} required username="job" password="{cluster.password}";'
    )
    group = "--kafka=group.id=ours", "--kafka=enable.auto.commit=true"
    job = run.start(f"--kafka-config={config}", *group, broker=cluster.sasl_broker)

    found = run.settled(len(expected))
    assert found == expected
    assert pickups.audit(list(found.values())) < 1.1
    assert job.failures == []
    wait_for(lambda: run.input.committed("ours") > 0, "the offsets")

    tombstone, short, framed = (json.loads(value)["reason"] for value in run.rejects.values())
    assert "tombstone" in tombstone
    assert "plain" in short
    assert "confluent" in framed.lower()

    logs = {log.stem: log.read_text(errors="replace") for log in cluster.folder.glob("*.log")}
    assert "sasl.jaas.config = [hidden]" in logs["taskmanager"]
    assert [name for name, text in logs.items() if cluster.password in text] == []


def test_passwords_stay_out_of_display_data(cluster):
    topic = f"kafka://{cluster.broker}/any", {"ssl.key.password": "hunter2"}
    pipeline = beam.Pipeline("BundleBasedDirectRunner")
    pipeline | ReadKafka(*topic, cluster.expansion_service)
    pipeline | beam.Create([(b"", b"")]) | WriteKafka(*topic, cluster.expansion_service)
    steps = pipeline.to_runner_api().components.transforms.values()
    shown = b"".join(item.payload for step in steps for item in step.display_data)
    assert cluster.broker.encode() in shown
    assert b"hunter2" not in shown


def kill_the_task_manager(cluster):
    cluster.processes["taskmanager"].kill()
    cluster.start_task_manager()


def kill_the_python_worker(cluster):
    pid = int((cluster.folder / "worker.pids").read_text().split()[-1])
    assert os.getpgid(pid) == cluster.processes["taskmanager"].pid
    os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize("kill", [kill_the_task_manager, kill_the_python_worker])
def test_recovery(run, pickups, cluster, kill):
    """The one checkpoint is taken by hand, so the kill loses work whose summaries are out."""
    messages, expected = pickups.messages(), pickups.local()
    run.input.send(messages[: ROWS // 3])
    job = run.start(
        beam=["--checkpointing_interval=3600000", "--min_pause_between_checkpoints=3600000"]
    )
    run.await_summaries(len(expected) // 4)
    checkpoint = job.take_checkpoint()

    run.input.send(messages[ROWS // 3 : 2 * ROWS // 3])
    run.await_summaries(len(expected) // 2)
    kill(cluster)
    run.input.send(messages[2 * ROWS // 3 :])

    assert run.await_summaries(len(expected)) == expected
    restored = wait_for(lambda: job.checkpoints["latest"]["restored"], "Flink's figures")
    assert restored["id"] == checkpoint["id"]
    assert len(run.output.values()) > len(expected)


def test_a_savepoint_resumes_with_its_own_settings_only(run, pickups, tmp_path):
    messages, expected = pickups.messages(), pickups.local()
    run.input.send(messages[: ROWS // 2])
    job = run.start()
    run.await_summaries(len(expected) // 4)
    resume = f"--savepoint_path={job.stop_with_savepoint(tmp_path)}"
    run.input.send(messages[ROWS // 2 :])
    before = len(run.output.values())

    changed = {"quotas": QUOTAS | {"B02512": 2}, "window": WINDOW // 2}
    once = "--number_of_execution_retries=0"
    client = run.start("--metric=manhattan", beam=[resume, once], **changed).client
    assert wait_for(lambda: client.exit_code is not None, "the refusal")
    assert client.exit_code != 0
    assert re.search(
        "written with other settings: metric was .*; quotas was .*; window was .86400s. and",
        Path(client.log).read_text(),
    )
    assert len(run.output.values()) == before

    run.start(beam=[resume])
    assert run.settled(len(expected)) == expected
    assert len(run.output.values()) == len(expected)


def test_the_watermark_orders_a_backlog_that_is_dealt_over_partitions(run, pickups):
    """Days apart as they are read, so the data clock would call most of them late."""
    run.input.send(pickups.messages(lambda record: record["row"] // 15_000 % 4)[:ROWS])
    run.start("--clock=watermark", "--kafka-timestamps=create", key=None)
    expected = pickups.local(key=None)
    assert run.settled(len(expected)) == expected


def test_idle_moves_a_silent_key_past_a_stuck_watermark(run, pickups, tmp_path):
    """Three partitions never get a message, and the fourth falls silent before a period ends."""
    run.input.send(pickups.messages()[:1])
    clock = "--clock=watermark", "--kafka-timestamps=create", "--idle=2s"
    job = run.start(*clock, every=5, window=5, files=tmp_path)
    (path,) = wait_for(lambda: job.check() or list(tmp_path.glob("out-*.avro")), "a file")
    with path.open("rb") as file:
        (summary,) = fastavro.reader(file)
    assert (str(summary["window_end"]), summary["count"]) == ("2014-04-01 00:00:05+00:00", 1)
    assert job.failures == []
