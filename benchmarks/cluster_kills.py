"""Kafka through Flink, while TaskManagers and the broker are killed at random moments.

Records flow all the time, on any partition, with a second of jitter and some that are bad. Each
must be in all its windows or in the dead letters, and checkpoints must not grow.
"""

import json
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cluster import DAY, HOUR, SCHEMA, pickups, summarising
from benchmarks.common import parser
from deploy.local.broker import CACHE
from deploy.local.cluster import Cluster
from deploy.local.flink import Job
from deploy.local.processes import wait_for
from deploy.local.topics import Message, Topic, encode

MANAGERS = ("taskmanager", "second")
FLAGS = ["--parallelism=4", "--checkpointing_interval=3000", "--number_of_execution_retries=1000"]
#: A kill comes at most this many seconds after records begin to flow.
LONGEST_LIFE = 5.0
MOST_GROWTH = 1.5
PARTITIONS, BAD_SHARE = 4, 0.001


def stream(data: Path, seed: int) -> tuple[pd.DataFrame, list[Message], list[Message]]:
    """Return the good records, all the messages, and later ones that close the last windows."""
    table, chance = pickups(data, 1, cities=2)[0], np.random.default_rng(seed)
    table["time"] += chance.integers(-1000, 1001, len(table))
    bad = chance.random(len(table)) < BAD_SHARE
    values = encode(table.assign(Lat=table.Lat.mask(bad)).to_dict("records"), SCHEMA)
    messages = list(map(Message, values, chance.integers(PARTITIONS, size=len(table)).tolist()))
    later = table[~bad].groupby("area").tail(40).assign(time=table.time.max() + 2 * DAY)
    values = encode(later.to_dict("records"), SCHEMA)
    last = [Message(value, n % PARTITIONS) for n, value in enumerate(values)]
    return table.assign(bad=bad), messages, last


def true_counts(table: pd.DataFrame) -> dict[tuple[str, int], int]:
    """Return the count of each window that has a record, by its key and its end."""
    found = {}
    for area, rows in table[~table.bad].groupby("area"):
        times = np.sort(rows.time.to_numpy())
        ends = np.arange(times[0] // HOUR + 1, (times[-1] + DAY) // HOUR + 1) * HOUR
        counts = times.searchsorted(ends) - times.searchsorted(ends - DAY)
        found |= {(str(area), int(end)): int(n) for end, n in zip(ends, counts, strict=True) if n}
    return found


def written_counts(output: Topic) -> dict[tuple[str, int], set[int]]:
    """Return the same of the summaries, with their repeats."""
    found: dict[tuple[str, int], set[int]] = {}
    for each in map(json.loads, output.values()):
        end = pd.Timestamp(each["window_end"]).value // 1_000_000
        found.setdefault((each["key"], end), set()).add(each["count"])
    return found


def dead_letters(cluster: Cluster, kind: str) -> set[tuple[int, int]]:
    """Return their partitions and offsets."""
    files = cluster.checkpoints.glob(f"dead-letters/{kind}-*.jsonl")
    sources = (
        json.loads(line)["source"] for file in files for line in file.read_text().splitlines()
    )
    return {(each["partition"], each["offset"]) for each in sources}


def kill(cluster: Cluster, victim: str) -> None:
    if victim == "broker":
        cluster.kafka.kill()
        cluster.kafka.start()
    else:
        cluster.start_task_manager(victim)


def next_checkpoint(job: Job) -> int:
    """The size of one that began after this call."""
    since = 1000 * time.time()

    def size() -> int | None:
        job.check()
        latest = job.checkpoints["latest"]["completed"]
        return latest["state_size"] if latest and latest["trigger_timestamp"] > since else None

    return wait_for(size, "a checkpoint", 400)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--kills", type=int, default=20)
    arguments.add_argument("--seed", type=int, default=random.randrange(10**6))
    args = arguments.parse_args()
    table, messages, last = stream(args.data, args.seed)
    chance, sizes, expected = random.Random(args.seed), [], true_counts(table)
    step = -(-len(messages) // (args.kills + 1))
    with (
        Cluster(CACHE / "kills-cluster") as cluster,
        cluster.second_task_manager(),
        ThreadPoolExecutor() as pool,
    ):
        source, output = Topic(cluster.broker, "in", PARTITIONS), Topic(cluster.broker, "out")
        command = summarising(source, output, cluster.folder, 1)
        job = cluster.submit("kills", [*command, "--"], FLAGS)
        source.send(messages[:step])

        def trickle(start: int) -> None:
            for first in range(start, start + step, step // 10 + 1):
                source.send(messages[first : min(first + step // 10 + 1, start + step)])
                time.sleep(LONGEST_LIFE / 10)

        for number in range(1, args.kills + 1):
            sizes.append(next_checkpoint(job))
            sending = pool.submit(trickle, number * step)
            time.sleep(chance.uniform(0, LONGEST_LIFE))
            kill(cluster, victim := chance.choice([*MANAGERS, "broker"]))
            sending.result()
            print(f"kill {number}: {victim}, after a checkpoint of {sizes[-1]:,} bytes", flush=True)

        def all_came() -> bool:
            job.check()
            source.send(last)  # again, since a key's may have come while a partition lagged
            time.sleep(2)
            return written_counts(output).keys() >= expected.keys()

        with closing(output):
            wait_for(all_came, "every window", 600)
            next_checkpoint(job)
            written, found = len(output.values()), written_counts(output)
        late, rejects = dead_letters(cluster, "late"), dead_letters(cluster, "rejects")
    partitions = pd.Series([message.partition for message in messages])
    offsets, bad = partitions.groupby(partitions).cumcount(), table.bad.to_numpy()
    bad_places = set(zip(partitions[bad].tolist(), offsets[bad].tolist(), strict=True))
    wrong = [name for name, count in expected.items() if found[name] != {count}]
    half = len(sizes) // 2
    growth = statistics.median(sizes[half:]) / statistics.median(sizes[:half])
    print(f"seed {args.seed}: {written:,} summaries, {len(found):,} without repeats")
    print(f"{len(messages):,} records: {len(rejects):,} rejected, {len(late):,} late")
    print(f"the later checkpoints are {growth:.2f} times the earlier ones (at most {MOST_GROWTH})")
    if wrong or late:
        raise SystemExit(f"{len(wrong):,} windows have a wrong count, such as {wrong[:3]}")
    if rejects != bad_places:
        raise SystemExit(f"the rejects are not the {len(bad_places):,} bad records")
    if growth > MOST_GROWTH:
        raise SystemExit("checkpoints grew")
    print("every good record is in all its windows, and every bad one in the rejects")


if __name__ == "__main__":
    main()
