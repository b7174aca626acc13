"""With no flags but the question, the endpoints and the folder, a job on Flink loses nothing."""

import json
import os
import random
import re
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path

import pytest

from deploy.local.processes import Process, wait_for
from deploy.local.topics import Message, Topic
from tests.cluster.flights import COMMAND, named

START, HOUR, YEAR_2100 = 1_700_006_400, 3600, 4_102_444_800
KEYS = "abc"


def message(seconds, partition, key="a", **more):
    record = {"t": round(seconds, 3), "k": key, "x": seconds % 7} | more
    return Message(json.dumps(record).encode(), partition)


def closers(seconds, partitions, keys=KEYS):
    """Enough later records for every key and every partition to move on."""
    return [message(seconds, n, key) for _ in range(5) for key in keys for n in range(partitions)]


def counts(summaries):
    whole = named(each for each in summaries if not each["partial"])
    return {
        (k, datetime.fromisoformat(end).timestamp()): s["count"] for (k, end, _), s in whole.items()
    }


def brute_force(messages, period):
    records = [json.loads(each.value) for each in messages]
    return dict(Counter((each["k"], (each["t"] // period + 1) * period) for each in records))


class Job:
    """The command on a new topic, with tumbling windows of `period` seconds."""

    def __init__(self, cluster, folder, name, partitions, period):
        self._cluster, self._folder, self._name = cluster, folder, name
        self.input = Topic(cluster.broker, f"{name}-in", partitions)
        self.output = Topic(cluster.broker, f"{name}-out")
        self.question = [
            *(*COMMAND, "run", self.input.url, "--framing=json", "--features=x", "--key=k"),
            *("--k=2", f"--window={period}s", f"--every={period}s"),
        ]

    def start(self, *flags, beam=()):
        own = [f"--output={self.output.url}", f"--checkpoints={self._folder}", *flags, "--"]
        self.flink = self._cluster.submit(self._name, [*self.question, *own], beam)

    def counts(self):
        self.flink.check()
        return counts(map(json.loads, self.output.values()))

    def await_windows(self, expected, last):
        """The closing records come again, since a key's may have come while a partition lagged."""

        def done():
            self.input.send(last)
            time.sleep(1)
            return self.counts().keys() >= expected.keys()

        wait_for(done, "the windows")
        self.flink.take_checkpoint()
        return {name: count for name, count in self.counts().items() if name in expected}

    def dead_letters(self, kind="*"):
        files = self._folder.glob(f"dead-letters/{kind}-*.jsonl")
        return [json.loads(line) for file in files for line in file.read_text().splitlines()]

    def close(self):
        self.flink.cancel()
        self.output.close()


@pytest.fixture
def new_job(cluster, tmp_path):
    def make(name, partitions, period):
        job = Job(cluster, tmp_path, name, partitions, period)
        return stack.enter_context(closing(job))

    with ExitStack() as stack:
        yield make


def test_three_partitions_with_a_second_of_jitter(new_job):
    job, chance = new_job("jitter", 3, 60), random.Random(1)
    times = (START + 1 + n / 10 + chance.uniform(-1, 1) for n in range(12_000))
    messages = [message(at, chance.randrange(3), chance.choice(KEYS)) for at in times]
    job.input.send(messages[:1000])
    job.start("--time=t")
    wait_for(job.counts, "the first window")
    for first in range(1000, len(messages), 250):
        job.input.send(messages[first : first + 250])
        time.sleep(0.2)
    expected = brute_force(messages, 60)
    assert job.await_windows(expected, closers(START + HOUR, 3)) == expected
    assert job.dead_letters() == []


@pytest.mark.parametrize("partitions", [2, 16])
def test_a_backlog_of_a_day_gives_the_windows_of_one_process(new_job, partitions):
    """The partitions were filled one after another, so Kafka's timestamps say nothing.

    The first has most of the records, and nearly all of those in the day's first quarter. Of every
    hundred, two are from a clock that is two hours ahead. A few are from the year 2100.
    """
    job, chance = new_job(f"backlog-{partitions}", partitions, HOUR), random.Random(partitions)
    messages = []
    for n in range(60_000):
        small = n % 5 == 0
        at = START + 24 * HOUR * chance.random() ** (1 if small else 4)
        messages.append((at, chance.randrange(1, partitions) if small else 0))
    messages = [
        message(at + 2 * HOUR * (chance.random() < 0.02), partition, chance.choice(KEYS))
        for at, partition in sorted(messages, key=lambda pair: pair[::-1])
    ]
    expected, last = brute_force(messages, HOUR), closers(START + 30 * HOUR, partitions)
    messages[5000:5000] = [message(YEAR_2100 + n, 0) for n in range(4)]
    job.input.send([*messages, *last])
    flags = "--time=t", "--drain", "--output=-", "--drop-dead-letters"
    alone = subprocess.run([*job.question, *flags], stdout=subprocess.PIPE, check=True).stdout
    job.start("--time=t")
    assert job.await_windows(expected, last) == expected
    assert counts(map(json.loads, alone.splitlines())) == expected
    assert job.dead_letters("late") == []
    assert sorted(each["source"]["offset"] for each in job.dead_letters()) == [*range(5000, 5004)]


def test_a_backlog_that_was_written_live_is_read_in_its_order(new_job):
    """One partition is busy before noon and the other after, and little may wait."""
    job, size = new_job("live-backlog", 2, HOUR), 240_000
    times = (START + 24 * HOUR * n / size for n in range(size))
    messages = [
        message(at, int((n < size / 2) != (n % 50 == 0)))._replace(millis=round(1000 * at))
        for n, at in enumerate(times)
    ]
    job.input.send(messages)
    job.start("--time=t", "--max-waiting-mib=6")
    expected = brute_force(messages, HOUR)
    assert job.await_windows(expected, closers(START + 30 * HOUR, 2, "a")) == expected
    assert job.dead_letters() == job.flink.failures == []


def test_without_a_time_field_kafkas_timestamps_count_from_the_oldest(
    new_job, tmp_path, request, monkeypatch
):
    """The workers are those of a pool, as in deploy/flink."""
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    module = "apache_beam.runners.worker.worker_pool_main"
    pool = Process([sys.executable, "-m", module, "--service_port", 50000], tmp_path / "pool.log")
    request.addfinalizer(pool.kill)
    pool.await_port(50000)
    job = new_job("stamped", 2, HOUR)
    stamps = [1000 * (START + n * HOUR + 1) for n in range(4)]
    job.input.send(message(0, n % 2)._replace(millis=at) for n, at in enumerate(stamps))
    job.start(
        "--drain", beam=["--environment_type=EXTERNAL", "--environment_config=localhost:50000"]
    )
    wait_for(lambda: job.flink.client.exit_code is not None, "the drain")
    found = sorted(
        (s["window_end"][11:16], s["count"]) for s in map(json.loads, job.output.values())
    )
    assert found == [("01:00", 1), ("02:00", 1), ("03:00", 1), ("04:00", 1)]


def test_an_outage_longer_than_idle_is_no_silence(new_job, cluster):
    """The producers send what they held when the broker is back, and one is slower to."""
    job, group = new_job("outage", 2, 5), ("group.id=outage", "enable.auto.commit=true")
    job.start("--time=t", "--idle=20s", *(f"--kafka={each}" for each in group))
    job.input.send(closers(START - HOUR, 2, "z"))
    wait_for(lambda: job.input.committed("outage") == 10, "the job to read")
    before = [message(START + n / 10, n % 2) for n in range(20)]
    job.input.send(before)
    wait_for(lambda: job.input.committed("outage") == 30, "the job to read")
    cluster.kafka.kill()
    time.sleep(25)
    cluster.kafka.start()
    held = [[message(START + 2 + n / 10, partition) for n in range(300)] for partition in (0, 1)]
    job.input.send(held[0])
    wait_for(lambda: job.input.committed("outage") == 330, "the job to read again")
    job.input.send(held[1])
    expected = brute_force([*before, *held[0], *held[1]], 5)
    assert job.await_windows(expected, closers(START + HOUR, 2, "a")) == expected
    assert job.dead_letters() == job.flink.failures == []


def loaded_jobs(cluster):
    """The jobs whose classes the TaskManager has after a full collection, which this causes."""
    command = ["jcmd", str(cluster.processes["taskmanager"].pid), "GC.class_histogram"]
    objects = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "org.apache.flink.runtime.taskexecutor.TaskExecutor" in objects
    return sum(map(int, re.findall(r"(\d+) +\d+ +\S+\.ChildFirstClassLoader$", objects, re.M)))


def test_a_job_that_has_ended_is_unloaded_and_another_goes_on(new_job, cluster):
    messages = [message(START + n, n % 2, KEYS[n % 3]) for n in range(600)]
    lasting, ending = new_job("lasting", 2, 60), new_job("ending", 2, 60)
    pids = cluster.folder / "worker.pids"
    pids.write_text("")
    lasting.input.send(messages[:300])
    lasting.start("--time=t", beam=["--parallelism=1", "--sdk_worker_parallelism=1"])
    wait_for(lasting.counts, "the first window")
    [worker] = pids.read_text().split()

    ending.input.send(messages)
    ending.start("--time=t", "--drain", beam=["--parallelism=1"])
    wait_for(lambda: ending.flink.state == "FINISHED", "the drain")
    wait_for(lambda: loaded_jobs(cluster) == 1, "the finished job to be unloaded")
    lasting.input.send(messages[300:450])
    wait_for(lambda: ("a", START + 420) in lasting.counts(), "more windows")
    assert lasting.flink.failures == []

    os.kill(int(worker), signal.SIGKILL)
    lasting.input.send(messages[450:])
    expected = brute_force(messages, 60)
    assert lasting.await_windows(expected, closers(START + HOUR, 2)) == expected
    assert lasting.flink.failures
    lasting.flink.cancel()
    wait_for(lambda: loaded_jobs(cluster) == 0, "the restarted and cancelled job to be unloaded")
    files = Path(f"/proc/{cluster.processes['taskmanager'].pid}/fd").iterdir()
    assert [name for name in map(os.path.realpath, files) if "blobStorage" in name] == []


def test_a_job_that_is_resumed_with_labels_gives_each_later_record_one(new_job, cluster, tmp_path):
    job, topic = new_job("labels", 1, 60), Topic(cluster.broker, "labels-labels")
    messages = [message(START + n, 0, KEYS[n % 3], n=n) for n in range(900)]
    job.input.send(messages[:300])
    job.start("--time=t", "--id=n", beam=["--parallelism=1"])
    wait_for(job.counts, "the first window")
    resume = f"--savepoint_path={job.flink.stop_with_savepoint(tmp_path / 'saved')}"
    job.input.send(
        [*messages[300:], *(message(START + HOUR, 0, k, n=-n) for n, k in enumerate(KEYS * 40))]
    )
    job._name = "labels-resumed"
    job.start("--time=t", "--id=n", f"--labels={topic.url}", beam=["--parallelism=1", resume])

    def labels():
        job.flink.check()
        found = [each for each in map(json.loads, topic.values()) if (each["id"] or 0) >= 360]
        return len(found) >= 540 and sorted(found, key=lambda each: each["id"])

    with closing(topic):
        found = wait_for(labels, "the labels")
    job.flink.take_checkpoint()
    summaries = list(map(json.loads, job.output.values()))
    assert len(summaries) == len(named(summaries))  # A job that began afresh would repeat some.
    by_end = {(s["key"], datetime.fromisoformat(s["window_end"]).timestamp()): s for s in summaries}
    for n, label in zip(range(360, 900), found, strict=True):
        summary = by_end[KEYS[n % 3], START + n // 60 * 60]
        least = min(abs(center["vector"][0] - (START + n) % 7) for center in summary["centers"])
        expected = n, summary["window_end"], least, least > summary["radius_bound"]
        assert (label["id"], label["window_end"], label["distance"], label["novel"]) == expected
