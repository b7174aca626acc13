"""The command's time and peak memory from 1 to 10 million rows of two features.

The rows are pickups over and over, each copy 30 days later, at --window 24h --every 1h.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from command import DAY, QUOTAS, avro_job, command, write_avro
from common import parser, verdict

SIZES = (1_000_000, 10_000_000)
FLAGS = f"--quota {' '.join(QUOTAS)} --window 24h --every 1h"


def make_files(data: Path, folder: Path) -> None:
    months = avro_job(data)
    table = pd.concat(months.assign(time=months["time"] + 120 * DAY * copy) for copy in range(5))
    for rows in SIZES:
        write_avro(table.head(rows), folder / f"{rows}.avro")
        table.head(rows).to_csv(folder / f"{rows}.csv", index=False)


def run(path: Path) -> tuple[float, int]:
    """Seconds, and peak resident bytes."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *command(path, FLAGS)], stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"the command failed on {path}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    data = parser(__doc__).parse_args().data
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In a process of its own: a child's peak memory starts from its parent's.
        maker = multiprocessing.Process(target=make_files, args=(data, folder))
        maker.start()
        maker.join()
        run(folder / f"{SIZES[0]}.avro")  # Compiles the kernels, if need be.
        for suffix in ("avro", "csv"):
            (short, small), (long, large) = (run(folder / f"{rows}.{suffix}") for rows in SIZES)
            print(f"{suffix}: {short:.1f} s, then {long:.1f} s;", end=" ")
            print(f"{small / 1e6:.0f} MB, then {large / 1e6:.0f} MB")
            print(f"  growth in time  {verdict(long / short, 11)}")
            print(f"  bytes a row     {verdict((large - small) / (SIZES[1] - SIZES[0]), 150)}")


if __name__ == "__main__":
    main()
