"""Times a live run on many keys, beside a loop that only parses its lines.

    python -m benchmarks.many_keys [--data FOLDER] [--keys N] [--repeats N] [--state]

Pickups come as JSON lines on standard input over ten minutes, 80 for each key, and the keys take
turns. Each key has a summary a minute, which is one for every 8 records. The *parse* is
`json.loads` on every line. Start-up is the same job on one key's lines, and is taken off. Times are
processor time; the runs take turns, and the best counts.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import parser, verdict

HERE = Path(__file__).resolve().parents[1]
RUN = [sys.executable, "-m", "beam_fkc", "run"]
JOB = ["--features=Lat,Lon", "--group=Base", "--key=key", "--time=time", "--time-unit=ms"]
JOB += ["--k=3", "--window=5m", "--every=1m"]
START, MINUTE, MINUTES, RECORDS_A_KEY = 1_700_000_400_000, 60_000, 10, 80

#: A key's last records are in four more windows after the input's last minute.
SUMMARIES_A_KEY = MINUTES + 4
TARGET = 12


def write_lines(pickups: pd.DataFrame, keys: int, path: Path) -> Path:
    rows = np.arange(keys * RECORDS_A_KEY)
    times = START + rows * MINUTES * MINUTE // len(rows)
    table = pickups.iloc[rows % len(pickups)].assign(time=times, key=(rows % keys).astype(str))
    table.to_json(path, orient="records", lines=True)
    return path


def parse_seconds(lines: Path) -> float:
    texts, start = lines.read_text().splitlines(), time.process_time()
    for text in texts:
        json.loads(text)
    return time.process_time() - start


def run_seconds(lines: Path, keys: int, durable: bool) -> float:
    """Return the processor time of a run, which must write all the summaries of so many keys."""
    state, output = lines.with_name("state"), lines.with_name("out.jsonl")
    command = [*RUN, "-", *JOB, f"--output={output}", *([f"--state={state}", "--drain"] * durable)]
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with lines.open("rb") as stdin:
        done = subprocess.run(command, stdin=stdin, cwd=HERE, capture_output=True, text=True)
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start
    if done.returncode or output.read_bytes().count(b"\n") != keys * SUMMARIES_A_KEY:
        raise SystemExit(done.stderr)
    output.unlink()
    shutil.rmtree(state, ignore_errors=True)
    return seconds


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--keys", type=int, default=5000)
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--state", action="store_true", help="keep the state in a folder")
    args = arguments.parse_args()
    pickups = pd.read_csv(args.data / "pickups.csv.gz", usecols=["Lat", "Lon", "Base"])
    with tempfile.TemporaryDirectory() as scratch:
        lines = write_lines(pickups, args.keys, Path(scratch, "all.jsonl"))
        few = write_lines(pickups, 1, Path(scratch, "few.jsonl"))
        run_seconds(few, 1, args.state)  # in case the kernels need compiling
        rounds = [
            (
                parse_seconds(lines),
                run_seconds(few, 1, args.state),
                run_seconds(lines, args.keys, args.state),
            )
            for _ in range(args.repeats)
        ]
    parse, start_up, whole = map(min, zip(*rounds, strict=True))
    net, records = whole - start_up, args.keys * RECORDS_A_KEY
    print(f"the parse takes {parse:.2f} s, start-up {start_up:.2f} s, and the run {whole:.2f} s")
    print(f"{records / net:,.0f} records a second, less start-up")
    print(f"{1e6 * net / (args.keys * SUMMARIES_A_KEY):,.0f} µs for each summary")
    print(f"in parses: {verdict(net / parse, TARGET)}")


if __name__ == "__main__":
    main()
