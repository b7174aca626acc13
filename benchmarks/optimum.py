"""How far the radius and its two bounds are from the optimum, which an integer program finds.

The judge shares no code with the product. Where it runs out of time, the best answer known serves.
"""

import json
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import DATA_SETS, Data, load, load_glosses, parser, quotas_for, verdict
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from beam_fkc import FairCenterSketch, Summary, solve

WINDOW = 3000

#: Where the windows end, as a share of each data set. The solver was tuned on the first alone.
ENDS = {"tuned": (0.6, 1.0), "fresh": (0.45, 0.8)}


class Window(NamedTuple):
    name: str
    stream: Data  #: the window is its last rows, so that the sketch has had to forget some
    metric: str = "euclidean"


def real_sets(folder: Path) -> Iterator[Window]:
    for name in DATA_SETS:
        yield Window(name, load(folder, name))
    phones = pd.read_csv(folder / "phones.csv.gz", keep_default_na=False)
    groups = phones["gt"].to_numpy(str)
    quotas = dict.fromkeys(np.unique(groups).tolist(), 2)
    yield Window("phones", Data(phones[["x", "y", "z"]].to_numpy(float), groups, quotas))
    quotas = {"noun": 7, "verb": 3, "adj": 3, "adv": 1}
    yield Window("glosses", load_glosses(folder)._replace(quotas=quotas), "angular")


def windows(folder: Path, kind: str) -> Iterator[Window]:
    if kind == "even":
        for dimensions in (2, 3, 8):
            rng = np.random.default_rng(dimensions)
            X, groups = rng.random((2 * WINDOW, dimensions)), rng.choice(["a", "b"], 2 * WINDOW)
            yield Window(f"cube of {dimensions}", Data(X, groups, {"a": 7, "b": 7}))
        return
    for name, (X, groups, quotas), metric in real_sets(folder):
        for share in ENDS[kind]:
            end = int(share * len(X))
            rows = slice(max(end - 3 * WINDOW, 0), end)
            yield Window(f"{name} to {end}", Data(X[rows], groups[rows], quotas), metric)


def large_problems(folder: Path) -> Iterator[Window]:
    X, groups, quotas = load(folder, "pickups")
    rows = slice(250_000, 350_000)
    yield Window("pickups, k = 1,000", Data(X[rows], groups[rows], quotas_for(quotas, 1000)))
    X, groups, quotas = load_glosses(folder)
    yield Window("glosses, k = 100", Data(X[-20_000:], groups[-20_000:], quotas), "angular")
    rng = np.random.default_rng(0)
    X, groups = rng.random((1_000_000, 3)), rng.choice(["a", "b"], 1_000_000)
    yield Window("a million in a cube", Data(X, groups, {"a": 7, "b": 7}))


def measure_large(window: Window, effort: float) -> None:
    ask, figures = partial(solve, *window.stream, metric=window.metric), []
    ask(effort=1.1)  # Loads the kernels.
    for each in (1, effort):
        start = time.process_time()
        summary = ask(effort=each)
        figures += [summary.radius_bound / summary.optimum_bound, time.process_time() - start]
    show(window.name, figures)


def all_distances(X: np.ndarray, metric: str) -> np.ndarray:
    if metric == "euclidean":
        return cdist(X, X)
    unit = X / np.linalg.norm(X.astype(float), axis=1, keepdims=True)
    return np.arccos(np.clip(unit @ unit.T, -1, 1))


def fair_cover(covers: np.ndarray, data: Data, seconds: float) -> np.ndarray | None:
    """Columns within the quotas that cover every row, if there are any. Raises TimeoutError."""
    columns = []
    for group in data.quotas:
        own = np.flatnonzero(data.groups == group)
        own = own[np.unique(np.packbits(covers[:, own], axis=0), axis=1, return_index=True)[1]]
        sets = covers[:, own].astype(np.float32)
        within = sets.T @ sets == sets.sum(axis=0)[:, None]
        columns.append(own[within.sum(axis=1) == 1])  # Those that no other of the group contains.
    rows = np.concatenate(columns)
    members = np.array([data.groups[rows] == group for group in data.quotas], float)
    constraints = [
        LinearConstraint(csr_array(covers[:, rows].astype(float)), lb=1),
        LinearConstraint(members, ub=list(data.quotas.values())),
    ]
    result = milp(
        np.zeros(len(rows)),
        constraints=constraints,
        integrality=np.ones(len(rows)),
        bounds=Bounds(0, 1),
        options={"time_limit": max(seconds, 0.0)},
    )
    if result.status not in (0, 2):
        raise TimeoutError
    return None if result.status else rows[result.x > 0.5]


def judge(distances: np.ndarray, data: Data, radius: float, seconds: float) -> tuple[float, bool]:
    """The least radius found, from one that is known, and whether it is proven to be the least.

    The program asks for a cover of a few points under that radius. Those that it misses join them.
    """
    deadline, points = time.monotonic() + seconds, [0]
    while True:
        limit = radius * (1 - 1e-9)
        try:
            centers = fair_cover(distances[points] < limit, data, deadline - time.monotonic())
        except TimeoutError:
            return radius, False
        if centers is None:
            return radius, True
        far = distances[centers].min(axis=0)
        radius = min(radius, float(far.max()))
        for _ in range(8):
            if far.max() >= radius * (1 - 1e-9):
                points.append(int(far.argmax()))
                far = np.minimum(far, distances[points[-1]])


def answers(window: Window, effort: float) -> Iterator[tuple[Summary, np.ndarray, float]]:
    """Of `solve` and of a sketch: the summary, its centers' rows, and the processor time."""
    X, groups, quotas = window.stream
    sketch = FairCenterSketch(quotas, WINDOW, metric=window.metric)
    for start in range(0, len(X), 500):
        sketch.update_many(X[start : start + 500], groups[start : start + 500])
    whole = partial(solve, X[-WINDOW:], groups[-WINDOW:], quotas, metric=window.metric)
    for ask, first in ((whole, 0), (sketch.query, len(X) - WINDOW)):
        ask(effort=1.1)  # Loads the kernels.
        start = time.process_time()
        summary = ask(effort=effort)
        spent = time.process_time() - start
        yield summary, np.array([center.id for center in summary.centers]) - first, spent


def measure(window: Window, effort: float, seconds: float, known: dict) -> list[float]:
    X, groups, quotas = window.stream
    distances = all_distances(X[-WINDOW:], window.metric)
    found = [
        (summary, float(distances[rows].min(axis=0).max()), spent)
        for summary, rows, spent in answers(window, effort)
    ]
    least = min(radius for _, radius, _ in found)
    if window.name not in known:
        data = Data(X[-WINDOW:], groups[-WINDOW:], quotas)
        known[window.name] = judge(distances, data, least, seconds)
    optimum, proven = known[window.name]
    assert not proven or least >= optimum * (1 - 1e-8), "the judge is wrong"
    known[window.name] = optimum, proven = min(optimum, least), proven
    figures = []
    for summary, radius, spent in found:
        lower, upper = summary.optimum_bound, summary.radius_bound
        assert lower <= optimum <= radius <= upper, "a bound is false"
        figures += [radius / optimum, lower / optimum, upper / lower, spent]
    show(window.name + ("" if proven else " *"), figures)
    return figures


def show(name: str, figures: list[float]) -> None:
    print(f"{name:24}" + "".join(f"{figure:9.4f}" for figure in figures), flush=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--effort", type=float, default=1)
    arguments.add_argument("--windows", nargs="+", choices=[*ENDS, "even"], default=[*ENDS, "even"])
    arguments.add_argument("--seconds", type=float, default=20, help="the judge's, for a window")
    arguments.add_argument("--optima", type=Path, help="a JSON file that keeps the judge's results")
    arguments.add_argument("--large", action="store_true", help="problems too large to judge")
    options = arguments.parse_args()
    if options.large:
        print("At effort 1, then at the one given: radius_bound / optimum_bound, and seconds.")
        for window in large_problems(options.data):
            measure_large(window, options.effort)
        return
    stored = options.optima
    known = json.loads(stored.read_text()) if stored and stored.exists() else {}
    print("For solve, then for a sketch: radius / optimum, optimum_bound / optimum,")
    print("radius_bound / optimum_bound, and seconds. * marks an optimum that is not proven.")
    for kind in options.windows:
        rows = []
        for window in windows(options.data, kind):
            rows.append(measure(window, options.effort, options.seconds, known))
            if stored:
                stored.write_text(json.dumps(known))
        show(f"mean, {kind}", means := np.mean(rows, axis=0).tolist())
        if options.effort == 1:
            print(f"the ratio of solve's bounds: {verdict(means[2], 1.15)}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
