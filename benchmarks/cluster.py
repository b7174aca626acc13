"""Kafka through Flink: speed beside a job that only counts, and the size of checkpoints."""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import many_keys
from benchmarks.common import DATA_SETS, parser, pickup_schema
from deploy.local.broker import CACHE
from deploy.local.cluster import Cluster
from deploy.local.flink import Job
from deploy.local.processes import wait_for
from deploy.local.topics import Message, Topic, encode

HOUR, DAY = 3_600_000, 86_400_000
CITIES, PARTITIONS, TARGET = 4, 8, 1.5
#: In records. Each job brings its own jars, which the TaskManager compiles while it warms up.
WARM_UP, TIMED = 2_000_000, 2_000_000
BUSIEST_HOUR = 3_500 * CITIES  #: in records. No summary covers those of the last period.
#: What the command would add by itself for Beam's reader.
CHUNKS = "--experiments=data_buffer_size_limit=32000000"
SCHEMA = pickup_schema(area="int")


def pickups(data: Path, months: int, cities: int = 1) -> tuple[pd.DataFrame, list[Message]]:
    """Each city is a copy of the pickups. Each half of a city is a key, on its own partition."""
    table = pd.read_csv(data / "pickups.csv.gz")
    times = pd.to_datetime(table.pop("Date/Time"), format="%m/%d/%Y %H:%M:%S")
    millis, north = times.dt.as_unit("ms").astype("int64"), table.Lat > table.Lat.median()
    table = pd.concat(
        table.assign(time=millis + 30 * DAY * month, area=2 * city + north)
        for month in range(months)
        for city in range(cities)
    ).sort_values("time", kind="stable")
    return table, list(map(Message, encode(table.to_dict("records"), SCHEMA), table.area.tolist()))


def summarising(source: Topic, output: Topic, folder: Path, hours: int) -> list[str]:
    """The command. Its schema is written to `folder`."""
    (schema := folder / "pickup.avsc").write_text(json.dumps(SCHEMA))
    return [
        *(sys.executable, "-m", "beam_fkc", "run", source.url, f"--output={output.url}"),
        *("--framing=plain", f"--schema={schema}"),
        *("--features=Lat,Lon", "--group=Base", "--time=time", "--key=area"),
        *(f"--quota={group}={quota}" for group, quota in DATA_SETS["pickups"][2].items()),
        *("--window=24h", f"--every={hours}h"),
    ]


class Bench:
    def __init__(
        self, cluster: Cluster, data: Path, hours: int, flags: list[str], warm_up: int = WARM_UP
    ) -> None:
        self.cluster, self.hours, self.flags, self.warm_up = cluster, hours, flags, warm_up
        self.table, messages = pickups(data, 2, CITIES)
        self.messages = messages[: warm_up + TIMED]
        self.times = {str(area): rows.time.to_numpy() for area, rows in self.table.groupby("area")}

    def summarise(self, source: Topic, output: Topic, reader: str) -> Job:
        command = summarising(source, output, self.cluster.folder, self.hours)
        command += [f"--kafka-reader={reader}", "--"]
        return self.cluster.submit(output.name, command, self.flags)

    def count(self, source: Topic, output: Topic) -> Job:
        program = [sys.executable, Path(__file__).with_name("count_topic.py"), source.url]
        return self.cluster.submit(output.name, [*program, output.url], [CHUNKS, *self.flags])

    def summarised(self, values: list[bytes]) -> int:
        """The number of records before each key's newest summary."""
        ends = {s["key"]: s["window_end"] for s in map(json.loads, values)}
        millis = {key: pd.Timestamp(end).value // 1_000_000 for key, end in ends.items()}
        return sum(int(self.times[key].searchsorted(end)) for key, end in millis.items())

    def cpu_seconds(self) -> float:
        """Of the TaskManager and its Python workers."""
        workers = (self.cluster.folder / "worker.pids").read_text().split()
        pids = self.cluster.processes["taskmanager"].pid, *workers
        files = filter(Path.exists, (Path(f"/proc/{pid}/stat") for pid in pids))
        stats = (file.read_text().rpartition(")")[2].split() for file in files)
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")

    def paused(self) -> AbstractContextManager[None]:
        """Stop the TaskManager, so that what is sent meanwhile meets it as one backlog."""
        return self.cluster.processes["taskmanager"].paused()

    def pace(self, job: Job, source: Topic, done: Callable[[], int]) -> np.ndarray:
        """Records a second, and a second of processor time, on a backlog that meets a warm job."""

        def mark(count: int) -> tuple[int, float, float]:
            wait_for(lambda: job.check() or done() >= count - self.hours * BUSIEST_HOUR, "progress")
            return count, time.monotonic(), self.cpu_seconds()

        mark(self.warm_up)
        with self.paused():
            source.send(self.messages[self.warm_up :])
        start = mark(self.warm_up)
        records, *seconds = np.subtract(mark(len(self.messages)), start)
        job.cancel()
        return records / np.array(seconds)


def newest_by_key(output: Topic) -> Callable[[], list[bytes]]:
    """Each summary is parsed once, so that watching takes little from the job."""
    newest: dict[str, bytes] = {}
    seen = 0

    def poll() -> list[bytes]:
        nonlocal seen
        values = output.values()
        newest.update((json.loads(value)["key"], value) for value in values[seen:])
        seen = len(values)
        return list(newest.values())

    return poll


def rates(bench: Bench, name: str, number: int) -> np.ndarray:
    """Of the counting job, or of the command with the reader of this name."""
    source = Topic(bench.cluster.broker, f"{name}-in-{number}", PARTITIONS)
    source.send(bench.messages[: bench.warm_up])
    with closing(Topic(bench.cluster.broker, f"{name}-{number}")) as output:
        if name == "counting":
            job = bench.count(source, output)
            found = bench.pace(job, source, lambda: sum(map(int, output.values())))
        else:
            job, newest = bench.summarise(source, output, name), newest_by_key(output)
            found = bench.pace(job, source, lambda: bench.summarised(newest()))
    source.delete()
    wall, cpu = found
    print(f"{name}: {wall:,.0f} records a second, and {cpu:,.0f} a processor second", flush=True)
    return found


def speed(bench: Bench, rounds: int, readers: list[str]) -> None:
    found = np.array(
        [
            [rates(bench, name, number) for name in ("counting", *readers)]
            for number in range(rounds)
        ]
    )
    for column, reader in enumerate(readers, 1):
        wall, cpu = (found[:, column] / found[:, 0]).T
        met = "met" if statistics.median(wall) >= TARGET else "MISSED"
        print(
            f"{reader}: {statistics.median(wall):.2f} of counting, from {wall.min():.2f} to "
            f"{wall.max():.2f} (target {TARGET}: {met}); processor {statistics.median(cpu):.2f}"
        )


def checkpoint_sizes(bench: Bench) -> None:
    source, table = Topic(bench.cluster.broker, "days", PARTITIONS), bench.table
    with closing(Topic(bench.cluster.broker, "daily")) as output:
        job, newest = bench.summarise(source, output, "packed"), newest_by_key(output)
        for day in range(10):
            start = table.time.min() + day * DAY
            rows = bench.messages[slice(*table.time.searchsorted([start, start + DAY]))]
            with bench.paused():
                source.send(rows)
            due = int((table.time < start + DAY - (bench.hours + 3) * HOUR).sum())
            wait_for(lambda due=due: job.check() or bench.summarised(newest()) >= due, "summaries")
            size = job.take_checkpoint()["state_size"]
            print(f"window {day + 1}: {len(rows):,} records, checkpoint {size:,} bytes", flush=True)
        job.cancel()


def keys(bench: Bench, data: Path, count: int = 5000) -> None:
    """The job of many_keys.py, to the topic's end. The same on one key is taken off as start-up."""
    cluster, table = bench.cluster, pd.read_csv(data / "pickups.csv.gz").drop(columns="Date/Time")

    def seconds(count: int, name: str) -> float:
        lines = many_keys.write_lines(table, count, cluster.folder / "keys.jsonl").read_bytes()
        (source := Topic(cluster.broker, f"{name}-in")).send(map(Message, lines.splitlines()))
        with closing(Topic(cluster.broker, name)) as output:
            ends = [source.url, "--framing=json", f"--output={output.url}", "--drain", "--"]
            job = cluster.submit(name, [*many_keys.RUN, *many_keys.JOB, *ends], bench.flags)
            start = time.monotonic()
            wait_for(lambda: job.client.exit_code is not None, "the job to end", 900)
            taken = time.monotonic() - start
            if len(output.values()) != count * many_keys.SUMMARIES_A_KEY:
                raise SystemExit(job.client.log.read_text())
        return taken

    net = seconds(count, "keys") - seconds(1, "key")
    print(f"{count:,} keys: {count * many_keys.RECORDS_A_KEY / net:,.0f} records a second")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--readers", nargs="+", choices=["packed", "beam"], default=["packed"])
    arguments.add_argument("--flags", default="", help="more of Beam's, for every job")
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--warm-up", type=int, default=WARM_UP, help="records, in each job")
    arguments.add_argument("--hours", type=int, default=1, help="between summaries")
    arguments.add_argument("--only", choices=["speed", "size", "keys"])
    args = arguments.parse_args()
    with Cluster(CACHE / "benchmark") as cluster:
        bench = Bench(cluster, args.data, args.hours, args.flags.split(), args.warm_up)
        if args.only in (None, "size"):
            checkpoint_sizes(bench)
        if args.only in (None, "speed"):
            speed(bench, args.rounds, args.readers)
        if args.only in (None, "keys"):
            keys(bench, args.data)


if __name__ == "__main__":
    main()
