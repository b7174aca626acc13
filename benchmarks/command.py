"""Times the whole command beside a pipeline that only counts records with beam.io.ReadFromAvro.

    python benchmarks/command.py [DATA_FOLDER] [--repeats N]

The Avro job is the pickups of DATA_FOLDER four times over, each copy 30 days later. Start-up is the
same job on 1,000 rows. Every run is a process of its own; the jobs take turns, and the best counts.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fastavro
import numpy as np
import pandas as pd

DAY = 86_400_000
KEYS, POINTS_A_KEY, SUMMARIES_A_KEY = 10_000, 100, 10
QUOTAS = ["B02512=1", "B02598=4", "B02617=3", "B02682=5", "B02764=1"]
TYPES = {
    "time": {"type": "long", "logicalType": "timestamp-millis"},
    "Lat": "double",
    "Lon": "double",
    "Base": "string",
    "key": "string",
}
COUNT = """
import sys
import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

with beam.Pipeline(FnApiRunner(), argv=[]) as pipeline:
    pipeline | beam.io.ReadFromAvro(sys.argv[1]) | beam.combiners.Count.Globally() | beam.Map(print)
"""


def avro_job(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "pickups.csv.gz")
    times = pd.to_datetime(table.pop("Date/Time"), format="%m/%d/%Y %H:%M:%S")
    table.insert(0, "time", times.dt.as_unit("ms").astype("int64"))
    return pd.concat(table.assign(time=table["time"] + 30 * DAY * copy) for copy in range(4))


def keyed_job(pickups: pd.DataFrame) -> pd.DataFrame:
    """Each key gets a pickup every six minutes for ten hours, so it fills ten hourly windows."""
    rows = np.arange(KEYS * POINTS_A_KEY)
    start = pickups["time"].iloc[0]
    times = start + rows // KEYS * (SUMMARIES_A_KEY * DAY // 24 // POINTS_A_KEY)
    return pickups.head(len(rows)).assign(time=times, key=(rows % KEYS).astype(str))


def write_avro(table: pd.DataFrame, path: Path) -> Path:
    names = list(table.columns)
    fields = [{"name": name, "type": TYPES[name]} for name in names]
    rows = zip(*(table[name].tolist() for name in names), strict=True)
    with path.open("wb") as file:
        records = (dict(zip(names, row, strict=True)) for row in rows)
        fastavro.writer(file, {"type": "record", "name": "Pickup", "fields": fields}, records)
    return path


def command(path: Path, flags: str) -> list[str]:
    columns = "--features Lat,Lon --group Base --time time"
    output = ["--output", str(path.with_suffix(".jsonl"))]
    return ["-m", "beam_fkc", "run", str(path), *f"{columns} {flags}".split(), *output]


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def measure(pickups: pd.DataFrame, folder: Path, repeats: int) -> dict[str, float]:
    full = write_avro(pickups, folder / "full.avro")
    small = write_avro(pickups.head(1000), folder / "small.avro")
    keyed = write_avro(keyed_job(pickups), folder / "keyed.avro")
    quotas, daily = f"--quota {' '.join(QUOTAS)}", "--window 24h --every 1h"
    jobs = {
        "count, start-up": ["-c", COUNT, str(small)],
        "count": ["-c", COUNT, str(full)],
        "command, start-up": command(small, f"{quotas} {daily}"),
        "command": command(full, f"{quotas} {daily}"),
        "command with --k": command(full, f"--k 14 {daily}"),
        "10,000 keys": command(keyed, f"{quotas} --key key --window 1h --every 1h"),
    }
    seconds(jobs["command, start-up"])  # Compiles the kernels, if need be.
    rounds = [{name: seconds(job) for name, job in jobs.items()} for _ in range(repeats)]
    written = keyed.with_suffix(".jsonl").read_bytes().count(b"\n")
    if written != KEYS * SUMMARIES_A_KEY:
        sys.exit(f"the keyed job wrote {written:,} summaries")
    return {name: min(times[name] for times in rounds) for name in jobs}


def report(best: dict[str, float]) -> None:
    for name, value in best.items():
        print(f"{name:<20}{value:7.2f} s")
    print()
    net_count = best["count"] - best["count, start-up"]
    for name in ("command", "command with --k"):
        gross, net = (
            best["count"] / best[name],
            net_count / (best[name] - best["command, start-up"]),
        )
        print(f"{name}: {gross:.2f} times as fast as counting (target: at least 1)")
        print(f"{name}, less start-up: {net:.2f} times as fast (target: at least 6)")
    keyed = best["10,000 keys"] / best["count"]
    print(f"10,000 keys: {keyed:.2f} times the time of counting (target: at most 3)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("data", nargs="?", type=Path, default=default, help="holds pickups.csv.gz")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if not (args.data / "pickups.csv.gz").is_file():
        parser.error(f"there is no pickups.csv.gz in {args.data}")
    pickups = avro_job(args.data)
    print(f"The Avro job: {len(pickups):,} rows; best of {args.repeats}\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        report(measure(pickups, Path(folder), args.repeats))


if __name__ == "__main__":
    main()
