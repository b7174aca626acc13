"""Kafka in the command's own process: speed beside bare loops that only count the topic."""

import resource
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from itertools import product

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from beam_fkc._hosts.live.kafka.settings import ClientSettings
from benchmarks.cluster import pickups, summarising
from benchmarks.common import parser
from deploy.local.broker import CACHE, Broker
from deploy.local.topics import Topic

TARGETS = {"every 24h, of the poll() loop": 0.7, "every 1h, of the poll() loop": 0.6}
#: A run on this many records is taken off, as the cost of starting.
START_UP = 5_000
#: The size of call at which the client is fastest.
CALL_MESSAGES = 4096


def by_poll(consumer: Consumer, total: int) -> None:
    """The loop of confluent-kafka's own examples."""
    while total:
        message = consumer.poll(1)
        if message is not None and not message.error():
            total -= 1


def by_consume(consumer: Consumer, total: int) -> None:
    """The least that the client can do: no message is even looked at."""
    while total:
        total -= len(consumer.consume(min(total, CALL_MESSAGES), 1))


def clocks(who: int) -> np.ndarray:
    """Wall time and processor time."""
    return np.array([time.perf_counter(), sum(resource.getrusage(who)[:2])])


def counting(broker: Broker, topic: Topic, total: int, loop: Callable) -> np.ndarray:
    """Records a second by both clocks. It has the run's settings, which beat the defaults."""
    settings = ClientSettings.of(broker.address, {}).consumer | {"enable.partition.eof": "false"}
    with closing(Consumer(settings)) as consumer:
        consumer.assign([TopicPartition(topic.name, number, 0) for number in range(2)])
        loop(consumer, START_UP)
        start = clocks(resource.RUSAGE_SELF)
        loop(consumer, total - START_UP)
        return (total - START_UP) / (clocks(resource.RUSAGE_SELF) - start)


def running(command: list[str], total: int) -> np.ndarray:
    """Seconds by both clocks."""
    start = clocks(resource.RUSAGE_CHILDREN)
    done = subprocess.run([*command, "--drain"], stderr=subprocess.PIPE, text=True)
    if done.returncode or f"read {total:,} records: {total:,} points" not in done.stderr:
        raise SystemExit(done.stderr)
    return clocks(resource.RUSAGE_CHILDREN) - start


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--months", type=int, default=4, help="copies of the month to replay")
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument(
        "--hours", type=int, nargs="+", default=[1, 24], help="between summaries"
    )
    args = arguments.parse_args()
    messages = pickups(args.data, args.months)[1]
    total, ratios = len(messages), defaultdict(list)
    with Broker(CACHE / "benchmark-kafka") as broker:
        whole, short, output = (Topic(broker.address, name, 2) for name in ("all", "few", "out"))
        whole.send(messages)
        short.send(messages[:START_UP])
        del messages  # or the garbage collector would slow the bare loops down

        def seconds(topic: Topic, records: int, hours: int) -> np.ndarray:
            return running(summarising(topic, output, broker.folder, hours), records)

        seconds(short, START_UP, 1)  # in case the kernels need compiling
        counting(broker, whole, total, by_consume)  # and the broker too
        for _ in range(args.rounds):
            bare = {
                "poll()": counting(broker, whole, total, by_poll),
                "consume()": counting(broker, whole, total, by_consume),
            }
            ours = {
                f"every {hours}h": (total - START_UP)
                / (seconds(whole, total, hours) - seconds(short, START_UP, hours))
                for hours in args.hours
            }
            shown = (
                f"{name} {rate[0]:,.0f} ({rate[1]:,.0f})" for name, rate in (bare | ours).items()
            )
            print(f"records a second (of processor time): {', '.join(shown)}", flush=True)
            for job, loop in product(ours, bare):
                ratios[f"{job}, of the {loop} loop"].append(ours[job] / bare[loop])
    for name, found in ratios.items():
        wall, cpu = (statistics.median(each) for each in zip(*found, strict=True))
        least = TARGETS.get(name)
        verdict = f" (target {least}: {'met' if wall >= least else 'MISSED'})" if least else ""
        print(f"{name}: {wall:.2f}{verdict}; processor {cpu:.2f}")


if __name__ == "__main__":
    main()
