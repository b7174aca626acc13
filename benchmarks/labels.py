"""Times the command with and without --labels, and takes its peak memory at two sizes.

    python benchmarks/labels.py [--data FOLDER] [--copies N] [--repeats N]

The input is the pickups N times over as Parquet, each copy 30 days later, and for memory also 4 N
times. Every run is a process of its own; the jobs take turns, and the best counts.
"""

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


def main() -> None:
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("--copies", type=int, default=4)
    arguments.add_argument("--repeats", type=int, default=3)
    args = arguments.parse_args()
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
