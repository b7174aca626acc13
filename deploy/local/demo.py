"""Replay a month of flights into Kafka, and print the summaries that Flink writes back."""

import json
import sys
import time
from contextlib import closing
from datetime import timedelta
from itertools import groupby
from typing import Any

import fastavro

from deploy.local.broker import CACHE
from deploy.local.cluster import HERE, Cluster
from deploy.local.flink import Job
from deploy.local.processes import wait_for
from deploy.local.topics import Message, Topic, encode

PIPELINES = HERE.parents[1] / "pipelines"
ROW = "{:<18}{:>8}{:>9}  {}"


def say(text: str) -> None:
    print(text, flush=True)


def show(summary: dict[str, Any]) -> None:
    end = summary["window_end"][:16].replace("T", " ")
    centers = sorted(f"{c['group']}:{c['record']['flight']}" for c in summary["centers"])
    say(ROW.format(end, summary["count"], f"{summary['radius_bound']:.1f}", " ".join(centers)))


def replay(flights: list[Any], schema: Any, source: Topic, output: Topic, job: Job) -> int:
    """Send a week at a time and show its summaries. Return how many there were in all."""
    shown = 0
    for _, some in groupby(flights, lambda flight: flight["departure"].isocalendar().week):
        week = list(some)
        source.send(map(Message, encode(week, schema)))
        last = week[-64]["departure"] - timedelta(minutes=1)  # The clock follows the majority.
        due = (last - timedelta(hours=last.hour % 6)).strftime("%Y-%m-%dT%H")
        wait_for(lambda due=due: job.check() or reached(output) >= due, f"the summary of {due}")
        values = output.values()
        for value in values[shown:]:
            show(json.loads(value))
        shown = len(values)
    return shown


def reached(output: Topic) -> str:
    return max((json.loads(value)["window_end"] for value in output.values()), default="")


def main() -> None:
    with (PIPELINES / "flights-2013-01.avro").open("rb") as file:
        reader = fastavro.reader(file)
        schema, flights = reader.writer_schema, list(reader)
    start = time.monotonic()
    say("Starting Kafka, and a Flink JobManager and TaskManager ...")
    with Cluster(CACHE / "demo") as cluster:
        source, output, rejects = (
            Topic(cluster.broker, name) for name in ("flights", "summaries", "rejects")
        )
        (path := cluster.folder / "flight.avsc").write_text(json.dumps(schema))
        say("Submitting pipelines/kafka_flights.py, which first tries a worker ...")
        program = [sys.executable, PIPELINES / "kafka_flights.py", source.url, output.url]
        places = [rejects.url, path, cluster.address, cluster.checkpoints]
        job = cluster.watch("flights", [*program, *places])
        say(f"Replaying {len(flights):,} flights. Each line is a message on the output topic.\n")
        say(ROW.format("24 hours to (UTC)", "flights", "radius", "centers, two an airport"))
        with closing(output):
            count = replay(flights, schema, source, output, job)
        checkpoints = job.checkpoints["counts"]["completed"]
    say(
        f"\n{count} summaries and {checkpoints} checkpoints in {time.monotonic() - start:.0f} s. "
        f"Everything is stopped; the logs are in {cluster.folder}."
    )


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Everything is stopped.")
