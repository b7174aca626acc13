"""Measures `select(df, k=20)` and `beam-fkc select FILE --k 20`, with nothing else named.

    python benchmarks/any_table.py [quality] [speed] [command] [memory] [--tables FOLDER]

`quality` takes every CSV of FOLDER. It measures radii itself, in pandas and SciPy, on all of a
table's columns of numbers and dates but its ids, standardised and with the mean in each gap.
"""

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import verdict
from scipy.spatial.distance import cdist

from beam_fkc import Summary, select, solve

K, SAMPLES = 20, 101
IDS = ("Unnamed: 0", "id")
#: A child's `ru_maxrss` starts at that of its parent, so it reads its peak as Linux lists it.
PEAK = """
import sys
from any_table import K, made_up, select
select(made_up(int(sys.argv[1])), k=K)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def made_up(rows: int) -> pd.DataFrame:
    """Make 20 columns: an id, a name, a date, a flag, 3 categories, and 13 numbers with gaps."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(size=(rows, 10))).add_prefix("amount")
    table = table.mask(rng.random(table.shape) < 0.02)
    for n in range(3):
        table[f"count{n}"] = rng.poisson(3 + 10 * n, rows)
        table[f"kind{n}"] = rng.choice(np.array([f"kind {c}" for c in "abcde"], object), rows)
    return table.assign(
        id=np.arange(rows),
        name=[f"person {n}" for n in range(rows)],
        joined=pd.to_datetime(rng.integers(1.5e9, 1.7e9, rows), unit="s"),
        member=rng.random(rows) < 0.3,
    )


def chosen(table: pd.DataFrame) -> tuple[list[int], Summary]:
    with contextlib.redirect_stderr(io.StringIO()):
        _, summary = select(table, k=K, return_summary=True)
    return [int(center.id) for center in summary.centers], summary


def standardised(table: pd.DataFrame) -> np.ndarray:
    numbers = table.drop(columns=[name for name in IDS if name in table]).select_dtypes("number")
    for name in table.select_dtypes(object):
        dates = pd.to_datetime(table[name], format="ISO8601", errors="coerce", utc=True)
        if dates.notna().mean() > 0.9:
            numbers[name] = (dates - dates.min()).dt.total_seconds()
    numbers = numbers.loc[:, numbers.std() > 0]
    return ((numbers - numbers.mean()) / numbers.std(ddof=0)).fillna(0).to_numpy()


def quality(folder: Path) -> None:
    ratios, rng = [], np.random.default_rng(0)
    for path in sorted(folder.glob("*.csv")):
        table = pd.read_csv(path)
        points = standardised(table)

        def radius(rows: Any, points: np.ndarray = points) -> float:
            return float(cdist(points, points[rows]).min(axis=1).max())

        samples = [radius(rng.choice(len(table), K, replace=False)) for _ in range(SAMPLES)]
        name = table.select_dtypes("number").columns[-1]
        versions = [
            table,
            table.assign(**{name: table[name] * 2.54}),
            table.assign(customer=rng.permutation(len(table)) + 5000),
        ]
        picks = [chosen(each)[0] for each in versions]
        ratios.append([radius(rows) / np.median(samples) for rows in picks])
        same = sum(rows == picks[0] for rows in picks[1:])
        shown = ", ".join(f"{ratio:.3f}" for ratio in ratios[-1])
        print(f"{path.stem}, {table.shape}: {shown}; {same} of 2 changes give the same rows")
    if not ratios:
        sys.exit(f"there is no CSV in {folder}")
    for column, version in enumerate(["as it is", "in another unit", "with an id"]):
        worst = max(each[column] for each in ratios)
        print(f"worst radius over a random sample's, {version}: {verdict(worst, 0.65)}")


def best_seconds(*calls: Callable[[], Any], repeats: int) -> list[float]:
    """Time the calls in turn, after one round that warms them up."""
    times = np.empty((repeats + 1, len(calls)))
    for turn, at in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[at]()
        times[turn, at] = time.perf_counter() - start
    return times[1:].min(axis=0).tolist()


def speed() -> None:
    table = made_up(1_000_000)
    categories = pd.get_dummies(table.filter(regex="kind|member").astype("category"))
    numbers = table.filter(regex="amount|count").assign(joined=table["joined"].astype("int64"))
    scaled = ((numbers - numbers.mean()) / numbers.std(ddof=0)).fillna(0)
    points = np.ascontiguousarray(np.hstack([scaled, categories * 0.5**0.5]))
    whole, alone = best_seconds(lambda: chosen(table), lambda: solve(points, k=K), repeats=3)
    print(f"a million rows of 20: select {whole:.2f} s; solve on its vectors {alone:.2f} s")
    print(f"choosing and preparing, over the solve: {verdict(whole / alone - 1, 1)}")


def command() -> None:
    def process(*words: Any) -> Callable[[], Any]:
        return lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        made_up(1000).to_csv(path := Path(folder) / "table.csv", index=False)
        ours = process("-m", "beam_fkc", "select", path, "--k", str(K))
        whole, bare = best_seconds(ours, process("-c", "import pandas, numba"), repeats=7)
    print(f"1,000 rows: the command {whole:.2f} s; importing pandas and numba {bare:.2f} s")
    print(f"the command over the imports: {verdict(whole / bare, 2)}")


def memory() -> None:
    line, here = [sys.executable, "-c", PEAK], Path(__file__).parent
    start, small, large = (
        int(subprocess.run([*line, str(rows)], cwd=here, check=True, capture_output=True).stdout)
        >> 10
        for rows in (1000, 200_000, 2_000_000)
    )
    print(f"peak memory at 1,000, 200,000 and 2 million rows: {start}, {small} and {large} MB")
    print(f"at ten times the rows: {verdict(large / small, 10)}")
    print(f"the same, less the first figure: {(large - start) / (small - start):.1f}")


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("measures", nargs="*", default=["speed", "command", "memory"])
    arguments.add_argument("--tables", type=Path, help="a folder of real tables, for `quality`")
    args = arguments.parse_args()
    measures = {"speed": speed, "command": command, "memory": memory}
    for name in args.measures:
        if name == "quality" and args.tables:
            quality(args.tables)
        elif name in measures:
            measures[name]()
        else:
            arguments.error(f"give {', '.join(measures)}, or quality with --tables")


if __name__ == "__main__":
    main()
