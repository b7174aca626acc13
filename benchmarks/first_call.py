"""Time the first call on a machine: whole processes with an empty cache, in processor time.

The unit is a small loop: a process that imports numba and pandas, and compiles and runs a sum over
an array. It is timed just before each call, since a machine's speed drifts.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import parser, verdict

ROWS, TARGET = 5000, 4.5

SMALL_LOOP = """
import numba, numpy, pandas

@numba.njit
def total(values):
    result = 0.0
    for value in values:
        result += value
    return result

total(numpy.ones(1000))
"""
READ = "import pandas, beam_fkc; df = pandas.read_csv('pickups.csv'); beam_fkc."
CALLS = {
    "k = 20": ["-c", READ + "select(df, ['Lat', 'Lon'], group='Base', k=20)"],
    "k = 200": ["-c", READ + "select(df, ['Lat', 'Lon'], group='Base', k=200)"],
    "no features named": ["-c", READ + "select(df, k=20)"],
    "the command": ["-m", "beam_fkc", "select", "pickups.csv", "--group", "Base", "--k", "20"],
}


def cold_seconds(arguments: list[str], folder: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        how = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        subprocess.run([sys.executable, *arguments], **how, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=3)
    options = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        pickups = pd.read_csv(options.data / "pickups.csv.gz", nrows=ROWS)
        pickups.to_csv(Path(folder) / "pickups.csv", index=False)
        for name, call in CALLS.items():
            runs = [
                (cold_seconds(["-c", SMALL_LOOP], folder), cold_seconds(call, folder))
                for _ in range(options.runs)
            ]
            loop, own = map(statistics.median, zip(*runs, strict=True))
            print(f"{name:18} {own:5.2f} s, in small loops {verdict(own / loop, TARGET)}")


if __name__ == "__main__":
    main()
