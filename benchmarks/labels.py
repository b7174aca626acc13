"""Times the command with and without --labels, on files and on a pipe, and takes its peak memory.

    python benchmarks/labels.py [--data FOLDER] [--copies N] [--repeats N] [--only files|live]

The files are the pickups N times over as Parquet, each copy 30 days later, and for memory also 4 N
times. The pipe has up to --lines pickups as JSON lines: with their own times for one key, and for
many keys over ten minutes, 80 for each. Its times are processor time, less that of a run on 80
lines. Every run is a process of its own; the jobs take turns, and the best counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from common import parser, verdict

DAILY, WHOLE = "--k 14 --window 24h --every 1h", "--k 14 --window all"
#: Each job's flags, and the endings of the labels that it is timed with.
JOBS = {
    "24h every 1h": (DAILY, ["csv", "parquet", "jsonl"]),
    "whole input": (WHOLE, ["parquet"]),
    "whole input, k = 200": ("--k 200 --window all", ["parquet"]),
    "by base, 1h every 1h": ("--k 5 --key Base --window 1h --every 1h", ["parquet"]),
}
#: Each live job's input, its flags, and the endings of its labels.
LIVE_JOBS = {
    "one key": ("own", DAILY, ["jsonl", "csv", "parquet"]),
    "one key, with ids": ("own", f"{DAILY} --id name", ["jsonl"]),
    "one key, by count": ("own", "--k 14 --window 10000pts --every 1000pts", ["jsonl"]),
    "many keys": ("keyed", "--k 3 --key key --window 5m --every 1m", ["jsonl"]),
}
WRITE_LINES = """
import sys
import numpy as np
import pandas as pd

table = pd.read_csv(sys.argv[1], nrows=int(sys.argv[3]))
times = pd.to_datetime(table.pop("Date/Time"), format="%m/%d/%Y %H:%M:%S")
rows = np.arange(len(table))
table = table.assign(time=times, name=[f"trip-{row}" for row in rows]).sort_values("time")
table.to_json(f"{sys.argv[2]}/own", orient="records", lines=True, date_format="iso")
table[:80].to_json(f"{sys.argv[2]}/few", orient="records", lines=True, date_format="iso")
table = table.assign(time=1_700_000_400_000 + rows * 600_000 // len(rows))
table["key"] = (rows % (len(rows) // 80)).astype(str)
table.to_json(f"{sys.argv[2]}/keyed", orient="records", lines=True)
print(len(table))
"""
#: In a process of its own, since a child's peak memory starts from its parent's.
WRITE = """
import sys
import pandas as pd

table = pd.read_csv(sys.argv[1])
times = pd.to_datetime(table.pop("Date/Time"), format="%m/%d/%Y %H:%M:%S")
copies = [table.assign(time=times + pd.Timedelta(days=30 * n)) for n in range(int(sys.argv[3]))]
table = pd.concat(copies).sort_values("time")
table.to_parquet(sys.argv[2], index=False, row_group_size=100_000)
print(len(table))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def write(source: Path, path: Path, copies: int) -> int:
    return int(subprocess.check_output([sys.executable, "-c", WRITE, source, path, str(copies)]))


def run(path: Path, flags: str, ending: str | None) -> Cost:
    words = [*f"run --features Lat,Lon --time time {flags}".split(), str(path)]
    words += ["--output", str(path.with_name("out.jsonl"))]
    words += ["--labels", str(path.with_name(f"labels.{ending}"))] if ending else []
    start = time.perf_counter()
    command = [sys.executable, "-m", "beam_fkc", *words]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        messages = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(messages)
    return Cost(time.perf_counter() - start, usage.ru_maxrss / 1024)


def live_seconds(lines: Path, flags: str, ending: str | None) -> float:
    with tempfile.TemporaryDirectory() as folder, lines.open("rb") as stdin:
        words = f"run - --features Lat,Lon --group Base --time time {flags}".split()
        words += ["--output", f"{folder}/out.jsonl"]
        words += ["--labels", f"{folder}/labels.{ending}"] if ending else []
        command = [sys.executable, "-m", "beam_fkc", *words]
        with subprocess.Popen(command, stdin=stdin, stderr=subprocess.PIPE, text=True) as process:
            messages = process.stderr.read()
            _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(messages)
    return usage.ru_utime + usage.ru_stime


def time_live(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        words = [args.data / "pickups.csv.gz", folder, str(args.lines)]
        rows = int(subprocess.check_output([sys.executable, "-c", WRITE_LINES, *words]))
        start_up = min(live_seconds(Path(folder, "few"), DAILY, None) for _ in range(2))
        print(f"{rows:,} lines, {rows // 80:,} keys; start-up takes {start_up:.2f} s", flush=True)
        for name, (lines, flags, endings) in LIVE_JOBS.items():
            rounds = [
                [live_seconds(Path(folder, lines), flags, each) for each in (None, *endings)]
                for _ in range(args.repeats)
            ]
            plain, *others = (min(times) - start_up for times in zip(*rounds, strict=True))
            for ending, seconds in zip(endings, others, strict=True):
                times = f"{plain:.2f} s, with labels {seconds:.2f} s"
                print(f"{name}, .{ending}: {times}: {verdict(seconds / plain, 2)}", flush=True)


def main() -> None:
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("--copies", type=int, default=4)
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--lines", type=int, default=400_000)
    arguments.add_argument("--only", choices=["files", "live"])
    args = arguments.parse_args()
    if args.only != "files":
        time_live(args)
    if args.only != "live":
        time_files(args)


def time_files(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.parquet"), Path(folder, "large.parquet")
        rows = write(args.data / "pickups.csv.gz", small, args.copies)
        print(f"{rows:,} rows; best of {args.repeats}", flush=True)
        for name, (flags, endings) in JOBS.items():
            rounds = [[run(small, flags, e) for e in (None, *endings)] for _ in range(args.repeats)]
            plain, *others = (min(costs).seconds for costs in zip(*rounds, strict=True))
            for ending, seconds in zip(endings, others, strict=True):
                ratio = verdict(seconds / plain, 2)
                print(f"{name}, .{ending}: {plain:.1f} s, with labels {seconds:.1f} s: {ratio}")
        more = write(args.data / "pickups.csv.gz", large, 4 * args.copies)
        print(f"\nPeak memory at {rows:,} rows, and at {more:,}")
        for name in ("24h every 1h", "whole input"):
            for ending in (None, "parquet"):
                low, high = (run(path, JOBS[name][0], ending).megabytes for path in (small, large))
                print(f"{name}{', with labels' * bool(ending)}: {low:.0f} MB, {high:.0f} MB")


if __name__ == "__main__":
    main()
