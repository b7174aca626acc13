"""`beam-fkc run` from one topic to others, on the local cluster."""

import json
import time

from deploy.local.processes import wait_for
from deploy.local.topics import Topic
from tests.cluster.flights import CLOSING, COMMAND, job_flags, named


class Input(Topic):
    def send(self, messages):
        super().send(messages := list(messages))
        self._closing, self._sent = messages[-CLOSING:], time.monotonic()

    def nudge(self):
        """Repeats the closing records, since a key's own may have come while a partition lagged."""
        if time.monotonic() > self._sent + 5:
            self.send(self._closing)


class Run:
    """Four topics, and the jobs that were started on them one after another."""

    def __init__(self, cluster, flights, name):
        self._cluster, self._flights, self._name = cluster, flights, name
        self.input = Input(cluster.broker, f"{name}-in", partitions=4)
        self.output, self.late, self.rejects = (
            Topic(cluster.broker, f"{name}-{part}") for part in ("out", "late", "rejects")
        )
        self.jobs, self.dead_letters = [], True

    def start(self, *flags, beam=(), broker=None, files=None, program=COMMAND, framing=None, **job):
        """With `files`, a folder, the summaries go there in Avro."""
        output = [f"--output={self.output.url}", "--output-framing=json"]
        command = [
            *(*program, "run", self.input.url, *job_flags(**job)),
            f"--framing={framing}" if framing else f"--schema={self._flights.schema}",
            *([f"--output={files / 'out.avro'}"] if files else output),
            *(f"--late={self.late.url}", f"--rejects={self.rejects.url}") * self.dead_letters,
            *flags,
            "--",
        ]
        if broker:
            command = [word.replace(self._cluster.broker, broker) for word in command]
        self.jobs.append(self._cluster.submit(f"{self._name}-{len(self.jobs)}", command, beam))
        return self.jobs[-1]

    def summaries(self):
        return named(map(json.loads, self.output.values()))

    def await_summaries(self, count):
        def enough():
            self.jobs[-1].check()
            assert self.late.values()[:1] == []
            return len(self.summaries()) >= count

        wait_for(enough, f"{count} summaries")
        return self.summaries()

    def finished(self, count):
        """As `settled`, once the input's last messages are those that close the windows."""

        def enough():
            self.jobs[-1].check()
            self.input.nudge()
            return len(self.summaries()) >= count

        wait_for(enough, f"{count} summaries")
        return self.settled(count)

    def settled(self, count):
        """The summaries, once there are `count` and a checkpoint has flushed every output."""
        self.await_summaries(count)
        self.jobs[-1].take_checkpoint()
        return self.await_summaries(count)

    def close(self):
        for job in self.jobs:
            job.cancel()
        for topic in (self.output, self.late, self.rejects):
            topic.close()
