"""Set unions beside `solve`, and FairCenterCombineFn beside Beam's ApproximateQuantiles.

The net's constants were tuned on wisdm alone. Times are processor times of whole pipelines.
"""

import functools
import multiprocessing
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
from apache_beam.transforms.stats import ApproximateQuantiles
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from common import DATA_SETS, load, parser, verdict

from beam_fkc import FairCenterCombineFn, FairCenterSketch, solve, warm_up

UNIONS, ROWS = 200, 100_000
FEATURES, GROUP, QUOTAS = DATA_SETS["pickups"]


def united(sketches: list[FairCenterSketch], chain: bool) -> tuple[FairCenterSketch, int]:
    """Unite two at a time, and also return the most points that a union held."""
    most = 0
    while len(sketches) > 1:
        both = FairCenterSketch.union(sketches[:2])
        sketches = [both, *sketches[2:]] if chain else [*sketches[2:], both]
        most = max(most, both.num_retained)
    return sketches[0], most


def radii(folder: Path) -> None:
    print(f"the true radius after {UNIONS} unions, as a multiple of solve's on all the points")
    for name in ("wisdm", "pickups", "higgs"):
        X, groups, quotas = load(folder, name)
        best, parts = solve(X, groups, quotas).radius_bound, []
        for rows in np.array_split(np.arange(len(X)), UNIONS + 1):
            parts.append(FairCenterSketch(quotas, window=None))
            parts[-1].update_many(X[rows], groups[rows], ids=rows)
        for shape in ("chain", "tree"):
            start = time.process_time()
            sketch, most = united(parts, shape == "chain")
            middle, summary, end = time.process_time(), sketch.query(), time.process_time()
            print(
                f"  {name:8}{shape:6}{verdict(summary.assign(X)[1].max() / best, 1.15)}, "
                f"bounds {summary.optimum_bound / best:.2f} to {summary.radius_bound / best:.2f}"
                f"{', thinned' * summary.thinned}; at most {most:,} points (target 4,000); "
                f"a union {(middle - start) / UNIONS * 1e3:.1f} ms, "
                f"the query {(end - middle) * 1e3:.0f} ms"
            )


@functools.cache
def pickups(folder: Path) -> list[tuple[float, float, float, str]]:
    table = pd.read_csv(folder / "pickups.csv.gz", nrows=ROWS)
    times = pd.to_datetime(table["Date/Time"], format="%m/%d/%Y %H:%M:%S")
    seconds = (times - pd.Timestamp(0)).dt.total_seconds()
    return list(zip(seconds, *(table[name] for name in (*FEATURES, GROUP)), strict=True))


def records(copies: int, folder: Path) -> Iterator[TimestampedValue]:
    """Each copy has the same times, and lies a few metres off."""
    for copy in range(copies):
        for seconds, lat, lon, base in pickups(folder):
            yield TimestampedValue({"Lat": lat + copy * 3e-5, "Lon": lon, "Base": base}, seconds)


def run(folder: Path, ours: bool, window: int, copies: int = 1) -> float:
    start = time.process_time()
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create([copies]) | beam.FlatMap(records, folder)
        rows |= beam.WindowInto(FixedWindows(window))
        if ours:
            centers = FairCenterCombineFn(features=FEATURES, group=GROUP, quotas=QUOTAS)
            rows | beam.Map(lambda row: (0, row)) | beam.CombinePerKey(centers)
        else:
            rows | beam.Map(lambda row: (0, row["Lat"])) | ApproximateQuantiles.PerKey(14)
    return time.process_time() - start


def speed(folder: Path, repeats: int) -> None:
    print(
        f"the CombineFn on {len(pickups(folder)):,} pickups, as a multiple of the quantiles' time"
    )
    for name, window in (("an hour", 3600), ("a day", 86_400)):
        pairs = [[run(folder, ours, window) for ours in (True, False)] for _ in range(repeats)]
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        print(f"  windows of {name:8}{verdict(ours / theirs, 2)}: {ours:.2f} s and {theirs:.2f} s")


def peak_mib(folder: Path, copies: int) -> float:
    run(folder, True, 86_400, copies)
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024


def memory(folder: Path) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        once, tenfold = (pool.apply(peak_mib, (folder, copies)) for copies in (1, 10))
    print("the process's peak memory, with ten times the records in each window of a day")
    print(f"  {verdict(tenfold / once, 1.1)}: {tenfold:.0f} MiB and {once:.0f} MiB")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["radii", "speed", "memory"])
    arguments.add_argument("--repeats", type=int, default=3)
    options = arguments.parse_args()
    warm_up()
    for part, more in (radii, ()), (speed, (options.repeats,)), (memory, ()):
        if options.only in (None, part.__name__):
            part(options.data, *more)


if __name__ == "__main__":
    import unions  # Beam would pickle the functions of `__main__` whole, without their cache.

    unions.main()
