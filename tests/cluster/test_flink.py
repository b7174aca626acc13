"""The command between Kafka topics on a real Flink cluster: undisturbed, killed and restored."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import apache_beam as beam
import fastavro
import pytest

from beam_fkc._operator.summary_record import with_defaults
from beam_fkc.io import ReadKafka, WriteKafka
from deploy.local.broker import CACHE, PLAIN_LOGIN
from deploy.local.processes import wait_for
from deploy.local.topics import Message
from tests.cluster.flights import COMMAND, QUOTAS, ROWS, SKETCHING, job_flags, named
from tests.cluster.flink_run import Run
from tests.released import releases


def test_flink_agrees_with_the_local_runner_and_the_oracle(run, flights, cluster, tmp_path):
    """Despite bad messages, repeated ones, and a partition that never gets any."""
    messages, expected = flights.messages(), flights.local()
    bad = [None, b"\x02", b"\0\0\0\0\x07" + messages[0].value]
    repeated = [each for row, m in enumerate(messages) for each in [m] * (1 + (row % 100 == 0))]
    run.input.send([*repeated[:500], *map(Message, bad), *repeated[500:]])
    password, sasl = cluster.kafka.password, cluster.kafka.listeners["SASL_PLAINTEXT"]
    (config := tmp_path / "kafka.properties").write_text(
        "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\n"
        f'sasl.jaas.config={PLAIN_LOGIN} required username="job" password="{password}";'
    )
    group = "--kafka=group.id=ours", "--kafka=enable.auto.commit=true"
    job = run.start(f"--kafka-config={config}", *group, broker=sasl)

    found = run.finished(len(expected))
    assert found == expected
    assert flights.audit(list(found.values())) < 1.1
    assert job.failures == []
    wait_for(lambda: run.input.committed("ours") > 0, "the offsets")

    tombstone, short, framed = (json.loads(value)["reason"] for value in run.rejects.values())
    assert "tombstone" in tombstone
    assert "plain" in short
    assert "confluent" in framed.lower()

    logs = {log.stem: log.read_text(errors="replace") for log in cluster.folder.rglob("*.log")}
    assert "sasl.jaas.config = [hidden]" in logs["taskmanager"]
    assert [name for name, text in logs.items() if password in text] == []


def test_one_process_agrees_with_flink_on_json_messages(run, flights):
    """With no --id, and with a reject that its topic would refuse whole."""
    bad = [None, b"{", b'{"origin": "JFK"}', b"x" * 800_000]
    run.input.send([*map(Message, bad), *flights.json_messages(3_000)])
    job = run.start(framing="json", id=None)
    command = [*COMMAND, "run", run.input.url, *job_flags(id=None), "--framing=json", "--drain"]
    flags = "--output=-", "--rejects=-"
    done = subprocess.run([*command, *flags], stdout=subprocess.PIPE, check=True)
    entries = list(map(json.loads, done.stdout.splitlines()))
    ours = named(each for each in entries if each.get("partial") is False)
    assert len(ours) > 40
    assert run.finished(len(ours)) == ours
    theirs = sorted(map(json.loads, run.rejects.values()), key=str)
    rejects = sorted((each for each in entries if "reason" in each), key=str)
    assert [each["reason"] for each in theirs] == [each["reason"] for each in rejects]
    assert [each in rejects for each in theirs].count(False) == 1  # the one that was cut down
    assert job.failures == []


def test_passwords_stay_out_of_display_data(cluster):
    topic = f"kafka://{cluster.broker}/any", {"ssl.key.password": "hunter2"}
    pipeline = beam.Pipeline("BundleBasedDirectRunner")
    pipeline | "Packed" >> ReadKafka(*topic, cluster.expansion_service)
    pipeline | "Beam" >> ReadKafka(*topic, cluster.expansion_service, packed=False)
    pipeline | beam.Create([(b"", b"")]) | WriteKafka(*topic, cluster.expansion_service)
    steps = pipeline.to_runner_api().components.transforms.values()
    shown = b"".join(item.payload for step in steps for item in step.display_data)
    assert cluster.broker.encode() in shown
    assert b"hunter2" not in shown


def kill_the_task_manager(cluster):
    cluster.processes["taskmanager"].kill()
    cluster.start_task_manager()


def kill_the_python_workers(cluster):
    """All of them, since Beam deals the steps among them, and one may get only idle steps."""
    killed = 0
    for pid in map(int, (cluster.folder / "worker.pids").read_text().split()):
        with suppress(ProcessLookupError):  # It served an earlier job.
            if os.getpgid(pid) == cluster.processes["taskmanager"].pid:
                os.kill(pid, signal.SIGKILL)
                killed += 1
    assert killed


@pytest.mark.parametrize("kill", [kill_the_task_manager, kill_the_python_workers])
def test_recovery(run, flights, cluster, kill):
    """The one checkpoint is taken by hand, so the kill loses work whose summaries are out."""
    messages, expected = flights.messages(), flights.local()
    run.input.send(messages[: ROWS // 3])
    by_hand = "--checkpointing_interval=3600000", "--min_pause_between_checkpoints=3600000"
    # Until the new TaskManager is up, each restart fails at once for want of slots.
    job = run.start(beam=[*by_hand, "--number_of_execution_retries=100"])
    run.await_summaries(len(expected) // 4)
    checkpoint = job.take_checkpoint()

    run.input.send(messages[ROWS // 3 : 2 * ROWS // 3])
    run.await_summaries(len(expected) // 2)
    kill(cluster)
    run.input.send(messages[2 * ROWS // 3 :])

    assert run.finished(len(expected)) == expected
    restored = wait_for(lambda: job.checkpoints["latest"]["restored"], "Flink's figures")
    assert restored["id"] == checkpoint["id"]
    assert len(run.output.values()) > len(expected)


def test_a_savepoint_resumes_with_its_own_settings_only(run, flights, tmp_path):
    messages, expected = flights.messages(), flights.local()
    run.input.send(messages[: ROWS // 2])
    job = run.start()
    run.await_summaries(len(expected) // 4)
    resume = f"--savepoint_path={job.stop_with_savepoint(tmp_path)}"
    run.input.send(messages[ROWS // 2 :])
    before = len(run.output.values())

    changed = {"quotas": QUOTAS | {"UA": 5}, "window": "12h"}
    once = "--number_of_execution_retries=0"
    client = run.start("--metric=manhattan", beam=[resume, once], **changed).client
    assert wait_for(lambda: client.exit_code is not None, "the refusal")
    assert client.exit_code != 0
    assert re.search(
        "written with other settings: metric was .*; window was .86400s. and",
        Path(client.log).read_text(),
    )
    assert len(run.output.values()) == before

    run.start(beam=[resume])
    assert run.finished(len(expected)) == expected
    assert len(run.output.values()) == len(expected)


class Checkout:
    """Starts jobs whose client and workers all run the package of one folder."""

    def __init__(self, tree, folder):
        self.package, self._folder = str(tree / "beam_fkc"), folder
        self._launch = [sys.executable, "-P", releases.ROOT / "tests/released/launch.py", tree]
        folder.mkdir()

    def start(self, run, *flags, beam=(), **job):
        worker = self._folder / "worker"
        script = releases.ROOT / "beam_fkc/_cli/worker.py"  # It imports nothing of the package.
        command = map(str, [*self._launch, self._folder / "workers", script])
        worker.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        worker.chmod(0o755)
        beam = [*beam, f"--environment_config={json.dumps({'command': str(worker)})}"]
        program = [*self._launch, self._folder / "client", "beam_fkc"]
        return run.start(*flags, beam=beam, program=map(str, program), **job)

    def imported(self, role):
        """The folder of the package in each process of the "client" or the "workers", by id."""
        lines = (line.partition(" ") for line in (self._folder / role).read_text().splitlines())
        return {int(pid): package for pid, _, package in lines}

    def check_that_it_runs(self, cluster):
        workers = self.imported("workers")
        assert {*workers.values()} == {*self.imported("client").values()} == {self.package}
        assert os.getpgid([*workers][-1]) == cluster.processes["taskmanager"].pid


@pytest.mark.parametrize("more", [{}, {"shards": 2, "sticky": 0.2}], ids=["plain", "shards-sticky"])
def test_the_savepoint_of_the_first_release_resumes(run, flights, cluster, tmp_path, more):
    """That release takes it here and now, with Beam's reader and Beam's writer.

    It is taken in mid-window, and `--max-delay` has hours of points waiting in state.
    """
    old = Checkout(releases.export("95bed13", CACHE / "releases"), tmp_path / "old")
    new = Checkout(releases.ROOT, tmp_path / "new")
    messages, expected = flights.messages(), flights.local(SKETCHING, **more)
    run.input.send(messages[: ROWS // 2])
    java = f"--expansion-service={cluster.expansion_service}"
    job = old.start(run, "--max-delay=3h", "--kafka=auto.offset.reset=earliest", java, **more)
    reached = datetime.fromtimestamp(messages[ROWS // 2].millis / 1000, UTC) - timedelta(hours=3)
    early = [name for name in expected if datetime.fromisoformat(name[1]) < reached]
    assert sorted(run.settled(len(early))) == sorted(early)
    old.check_that_it_runs(cluster)
    savepoint = job.stop_with_savepoint(tmp_path)

    run.input.send(messages[ROWS // 2 :])
    resume = [f"--savepoint_path={savepoint}", "--number_of_execution_retries=0"]
    job = new.start(run, "--max-delay=3h", "--kafka-reader=beam", beam=resume, **more)
    found = run.finished(len(expected))
    new.check_that_it_runs(cluster)
    for name in early:  # The release wrote these, and it may lack the newer fields.
        found[name] = with_defaults(expected[name] | found[name])
    assert flights.audit(list(found.values())) < 1.1 * (1 + more.get("sticky", 0))
    assert found == expected
    # A job that had started afresh would have written the early summaries again.
    assert len(run.output.values()) == len(expected)
    assert job.checkpoints["latest"]["restored"]["external_path"] == savepoint
    assert run.rejects.values() == job.failures == []


@pytest.mark.parametrize("name", ["beam", "packed", "packed-topics"])
def test_a_stored_savepoint_of_08c0760_resumes(flights, cluster, name):
    """That release's command took each on these topics, with `--kafka-reader` as in its name.

    It had read 3,000 of the flights, and hours of them were waiting. Only "packed-topics" had
    `--late` and `--rejects`.
    """
    savepoint = releases.folder("08c0760") / "savepoints" / name
    messages, expected = flights.messages(), flights.local(SKETCHING)
    reached = datetime.fromtimestamp(messages[2_999].millis / 1000, UTC) - timedelta(hours=3)
    left = {n: each for n, each in expected.items() if datetime.fromisoformat(n[1]) >= reached}
    with closing(Run(cluster, flights, f"saved-{name}")) as run:
        run.dead_letters = name == "packed-topics"
        run.input.send(messages)
        resume = [f"--savepoint_path={savepoint}", "--number_of_execution_retries=0"]
        job = run.start("--max-delay=3h", *["--kafka-reader=beam"] * (name == "beam"), beam=resume)
        assert run.finished(len(left)) == left
        assert len(run.output.values()) == len(left)
        assert job.failures == []


@pytest.mark.parametrize("reader", ["beam", "packed"])
def test_the_watermark_orders_a_backlog_that_is_dealt_over_partitions(run, flights, reader):
    """Days apart as they are read, so the data clock would call most of them late."""
    run.input.send(flights.messages(lambda record: record["row"] // 3_300 % 4)[:ROWS])
    run.start(
        f"--kafka-reader={reader}", "--clock=watermark", "--kafka-timestamps=create", key=None
    )
    expected = flights.local(key=None)
    assert run.settled(len(expected)) == expected


def test_idle_moves_a_silent_key_past_a_stuck_watermark(run, flights, tmp_path):
    """Three partitions never get a message, and the fourth falls silent before a period ends."""
    run.input.send(flights.messages()[:1])
    clock = "--clock=watermark", "--kafka-timestamps=create", "--idle=2s"
    job = run.start(*clock, every="5s", window="5s", files=tmp_path)
    (path,) = wait_for(lambda: job.check() or list(tmp_path.glob("out-*.avro")), "a file")
    with path.open("rb") as file:
        (summary,) = fastavro.reader(file)
    assert (str(summary["window_end"]), summary["count"]) == ("2013-01-01 10:15:05+00:00", 1)
    assert job.failures == []
