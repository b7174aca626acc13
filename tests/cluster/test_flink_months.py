"""What a job on Flink meets over months: new partitions, retention, cancels, rescales, a drain."""

import json
import os
import signal
import time

import pytest
from confluent_kafka import Producer

from deploy.local import flink
from deploy.local.processes import wait_for
from deploy.local.topics import Message, Topic
from tests.cluster.flights import AIRPORTS, ROWS, SCHEMA
from tests.io.mock_registry import serving
from tests.shipped import DELAYS

ONCE = "--number_of_execution_retries=0"
READERS = pytest.mark.parametrize("reader", ["beam", "packed"])


def ended(job):
    """The command's exit status, and what it said."""
    wait_for(lambda: job.client.exit_code is not None, "the command to end")
    return job.client.exit_code, job.client.log.read_text()


def abort(cluster, topic, messages):
    producer = Producer({"bootstrap.servers": cluster.broker, "transactional.id": topic.name})
    producer.init_transactions(60)
    producer.begin_transaction()
    for message in messages:
        producer.produce(topic.name, message.value, partition=message.partition)
    producer.flush(60)
    producer.abort_transaction(60)


def direct_bytes(cluster):
    """The TaskManager's direct memory. A request has Flink fetch its metrics for the next one."""
    manager = flink.call(f"{cluster.rest}/taskmanagers")["taskmanagers"][0]["id"]
    url = f"{cluster.rest}/taskmanagers/{manager}/metrics?get=Status.JVM.Memory.Direct.MemoryUsed"
    for _ in range(3):
        time.sleep(0.5)
        found = flink.call(url)
    return int(found[0]["value"])


def over_tls(cluster):
    files = cluster.kafka.certificates
    settings = {
        "security.protocol": "SSL",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": files.authority,
        "ssl.keystore.type": "PKCS12",
        "ssl.keystore.location": files.key_store,
        "ssl.keystore.password": cluster.kafka.password,
    }
    return [f"--kafka={name}={value}" for name, value in settings.items()]


def test_added_partitions_are_read_from_their_start(run, flights, cluster):
    messages, expected = flights.messages(), flights.local()
    run.input.send(messages[: ROWS // 2])
    group = "group.id=added", "enable.auto.commit=true"
    job = run.start("--idle=20s", *(f"--kafka={each}" for each in group))
    wait_for(lambda: job.check() or run.input.committed("added") == ROWS // 2, "the first half")
    job.take_checkpoint()
    run.input.grow(7)
    run.input.send(flights.messages(lambda each: 4 + AIRPORTS.index(each["origin"]))[ROWS // 2 :])
    assert run.finished(len(expected)) == expected
    assert job.failures == []


@READERS
def test_a_backlog_of_large_messages(run, reader, cluster):
    """300 MB in one partition, which come while the workers are busy.

    Flink's runner never ends a bundle that gives over 100 chunks, and sends as many unasked.
    """
    flight = {"origin": "JFK", "carrier": "UA", "unused": "x" * 10_000} | dict.fromkeys(DELAYS, 1)
    records = (flight | {"row": n, "departure": 1_700_006_400 + n} for n in range(34_000))
    messages = [Message(json.dumps(record).encode()) for record in records]
    run.input.send(messages[:4000])
    job = run.start(f"--kafka-reader={reader}", framing="json", window="1h", every="1h")
    run.await_summaries(1)
    before, manager = direct_bytes(cluster), cluster.processes["taskmanager"]
    with manager.paused():
        run.input.send(messages[4000:])
        os.kill(manager.pid, signal.SIGCONT)  # but not its workers
        time.sleep(6)
        assert direct_bytes(cluster) < before + (16 << 20)
    assert [summary["count"] for summary in run.settled(9).values()] == [3600] * 9
    assert job.failures == []
    job.cancel()
    run.input.delete()


@pytest.mark.parametrize("asked", [True, False], ids=["asked", "not-asked"])
def test_summaries_that_are_too_large_go_to_the_rejects(run, flights, cluster, asked):
    """The command asks for the topic's limit, and here the limit may fall after it has."""
    expected = flights.local()
    sizes = sorted(len(json.dumps(each, separators=(",", ":"))) for each in expected.values())
    limit = {"max.message.bytes": str(sizes[len(sizes) // 2] + 96)}
    run.output = Topic(cluster.broker, f"small-{asked}", settings=limit if asked else None)
    job = run.start("--output-kafka=batch.size=0")
    run.output.configure(limit)
    run.input.send(flights.messages())

    def all_came():
        job.check()
        run.input.nudge()
        return len(run.output.values()) + len(run.rejects.values()) >= len(expected)

    wait_for(all_came, "every summary")
    assert len(expected) // 4 < len(run.summaries()) < 3 * len(expected) // 4
    assert run.summaries().items() <= expected.items()
    assert all(
        "could not be written" in json.loads(each)["reason"] for each in run.rejects.values()
    )
    assert job.failures == []


@READERS
def test_a_cancel_leaves_a_checkpoint_that_resumes_on_its_own_topic(run, flights, cluster, reader):
    """Over TLS, and past an aborted transaction whose records would make all others late."""
    messages, expected = flights.messages(), flights.local()
    abort(cluster, run.input, messages[-200:])
    run.input.send(messages[: ROWS // 2])
    flags, tls = [f"--kafka-reader={reader}", *over_tls(cluster)], cluster.kafka.listeners["SSL"]
    job = run.start(*flags, broker=tls)
    run.settled(len(expected) // 4)
    job.ask_to_cancel()
    status, said = ended(job)
    assert (status, said.splitlines()[-1]) == (0, "the job was cancelled")
    [kept] = (cluster.checkpoints / job.url.rpartition("/")[2]).glob("chk-*/_metadata")
    resume = f"--savepoint_path={kept.parent}"
    run.input.send(messages[ROWS // 2 :])

    own, run.input = run.input, Topic(cluster.broker, f"other-{reader}", 4)
    status, said = ended(run.start(*flags, broker=tls, beam=[resume, ONCE]))
    assert status == 1
    assert run.input.name in said.splitlines()[-1]
    assert "without its saved state" in said.splitlines()[-1]

    run.input = own
    run.start(*flags, broker=tls, beam=[resume])
    assert run.finished(len(expected)) == expected


@READERS
def test_offsets_that_retention_passed_are_told_of(run, flights, cluster, tmp_path, reader):
    messages, expected = flights.messages(lambda _: 0), flights.local()
    run.input.send(messages[: ROWS // 4])
    job = run.start(f"--kafka-reader={reader}")
    run.settled(len(expected) // 5)
    resume = f"--savepoint_path={job.stop_with_savepoint(tmp_path)}"
    run.input.send(messages[ROWS // 4 :])
    run.input.truncate(0, ROWS // 2)

    if reader == "packed":
        status, said = ended(run.start(beam=[resume, ONCE]))
        assert (status, "were deleted before they were read" in said) == (1, True)
    settings = "--kafka=auto.offset.reset=latest", "--kafka=fail.on.data.loss=false"
    job = run.start(f"--kafka-reader={reader}", *settings, beam=[resume])
    wanted = {name: each["count"] for name, each in expected.items() if name[1] > "2013-01-19"}
    wait_for(lambda: job.check() or wanted.keys() <= run.summaries().keys(), "what was kept")
    found = run.summaries()
    assert {name: found[name]["count"] for name in wanted} == wanted
    told = {
        "packed": f"offsets {ROWS // 4} to {ROWS // 2 - 1} of {run.input.name}-0 were deleted",
        "beam": f"is out of range for partition {run.input.name}-0",
    }
    assert told[reader] in cluster.processes["taskmanager"].log.read_text(errors="replace")


def test_a_topic_that_was_made_anew_is_not_read_from_the_middle(run, flights, cluster):
    """The command says why Flink restarts the job."""
    messages = flights.messages(lambda _: 0)
    run.input.send(messages[:2_000])
    job = run.start(beam=["--number_of_execution_retries=100"])
    run.settled(6)
    run.input.delete()
    wait_for(lambda: not run.input.exists(), "the topic to go")
    Topic(cluster.broker, run.input.name, 4).send(messages[:4_000])
    wait_for(lambda: "was deleted and made anew" in job.client.log.read_text(), "the cause")


@READERS
def test_a_drain_brings_out_the_unfinished_windows_and_ends(run, flights, tmp_path, reader):
    messages, expected = flights.messages()[:ROWS], flights.local()
    first = ROWS // 2 if reader == "packed" else ROWS
    run.input.send(messages[:first])
    job = run.start(f"--kafka-reader={reader}")
    run.settled(len(expected) // 4 if reader == "packed" else len(expected) - 4 * len(AIRPORTS))
    resume = [f"--savepoint_path={job.stop_with_savepoint(tmp_path)}"]
    resume += ["--allow_non_restored_state"] * (reader == "beam")
    run.input.send(messages[first:])
    job = run.start("--drain", "--kafka=auto.offset.reset=latest", beam=resume)
    assert (ended(job)[0], job.state) == (0, "FINISHED")

    found = run.summaries()
    partial = [name for name, summary in found.items() if summary["partial"]]
    assert {key for key, *_ in partial} == set(AIRPORTS)
    for name in partial:
        found[name] |= {"partial": False, "digest": expected[name]["digest"]}
    assert found == expected


def test_a_rescale_onto_two_task_managers(run, flights, cluster, tmp_path):
    """In RocksDB, from Confluent messages, with shards, sticky centers and a cap that binds."""
    options = {"shards": 2, "sticky": 0.2, "max_points": 100}
    expected = flights.local(**options)
    assert any(summary["thinned"] for summary in expected.values())
    messages = [each._replace(value=b"\0\0\0\0\x07" + each.value) for each in flights.messages()]
    state = ["--state_backend=rocksdb", f"--state_backend_storage_path={tmp_path.as_uri()}"]
    with serving() as registry:
        registry.add(7, SCHEMA)
        flags = [f"--registry={registry.url}"]
        run.input.send(messages[: ROWS // 2])
        job = run.start(*flags, framing="confluent", beam=state, **options)
        run.await_summaries(len(expected) // 4)
        resume = f"--savepoint_path={job.stop_with_savepoint(tmp_path)}"

        run.input.send(messages[ROWS // 2 :])
        with cluster.second_task_manager():
            wider = [*state, resume, "--parallelism=4"]
            job = run.start(*flags, framing="confluent", beam=wider, **options)
            assert run.finished(len(expected)) == expected
            managers = flink.call(f"{cluster.rest}/taskmanagers")["taskmanagers"]
            assert [each["freeSlots"] for each in managers] == [0, 0]
            assert "rocksdb" in json.dumps(flink.call(f"{job.url}/checkpoints/config")).lower()
            assert job.failures == []
            job.cancel()
    assert len(run.output.values()) == len(expected)
