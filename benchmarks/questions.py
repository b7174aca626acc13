"""How near a sketch's cluster sizes are, and what `typical` buys, on windows of real data."""

import time
from collections import Counter

import numpy as np
from common import DATA_SETS, Data, load, load_glosses, parser, verdict

from beam_fkc import FairCenterSketch, Summary, solve, warm_up

WINDOW, QUERIES, BLOCK, FRACTION = 20_000, 10, 1000, 0.25


def size_error(summary: Summary, X: np.ndarray) -> float:
    """The largest of any center, as a share of the window."""
    sizes = np.array([center.cluster_size for center in summary.centers])
    true = np.bincount(summary.assign(X)[0], minlength=len(sizes))
    return float(np.abs(sizes - true).max()) / len(X)


def stratified(
    rng: np.random.Generator, X: np.ndarray, groups: np.ndarray, like: Summary, metric: str
) -> Summary:
    """A random choice with the same number from each group."""
    counts = Counter(center.group for center in like.centers)
    rows = [rng.choice(np.flatnonzero(groups == g), n, replace=False) for g, n in counts.items()]
    return solve(X[np.concatenate(rows)], k=len(like.centers), metric=metric)


def measure(data: Data, **options: object) -> dict[str, float]:
    """Means over windows that end evenly along the stream."""
    X, groups, quotas = data
    window, metric = min(WINDOW, len(X) // 2), str(options.get("metric", "euclidean"))
    sketches = [FairCenterSketch(quotas, window, cluster_sizes=on, **options) for on in (0, 1)]
    ends = np.linspace(window, len(X), QUERIES).astype(int)
    rows, seconds, rng = [], Counter[str](), np.random.default_rng(0)

    def timed(name: str, call, *arguments, **keywords):
        start = time.process_time()
        result = call(*arguments, **keywords)
        seconds[name] += time.process_time() - start
        return result

    for start, end in zip([0, *ends], ends, strict=False):
        for first in range(start, end, BLOCK):
            block = slice(first, min(first + BLOCK, end))
            for name, sketch in zip(("update", "sampled update"), sketches, strict=True):
                timed(name, sketch.update_many, X[block], groups[block])
        whole = X[end - window : end], groups[end - window : end]
        answers = {
            "query": timed("query", sketches[0].query),
            "typical query": timed("typical query", sketches[1].query, typical=FRACTION),
            "solve": timed("solve", solve, *whole, quotas, metric=metric),
            "typical": timed("typical", solve, *whole, quotas, metric=metric, typical=FRACTION),
        }
        answers["random"] = stratified(rng, *whole, answers["solve"], metric)
        mean = {name: each.assign(whole[0])[1].mean() for name, each in answers.items()}
        sized = sketches[1].query(), answers["typical query"]
        rows.append(
            {
                "size error": max(size_error(each, whole[0]) for each in sized),
                "stated": sized[0].cluster_size_error / window,
                "more held": sketches[1].num_retained - sketches[0].num_retained,
                "mean, sketch": mean["typical query"] / mean["query"],
                "mean, solve": mean["typical"] / mean["solve"],
                "mean, random": mean["random"] / mean["solve"],
            }
        )
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]} | {
        "worst size error": max(row["size error"] for row in rows),
        "update time": seconds["sampled update"] / seconds["update"],
        "query time": seconds["typical query"] / seconds["query"],
        "solve time": seconds["typical"] / seconds["solve"],
    }


def main() -> None:
    folder = parser(__doc__).parse_args().data
    warm_up()
    results = {name: measure(load(folder, name)) for name in DATA_SETS}
    others = {"glosses": measure(load_glosses(folder), metric="angular", max_points=6000)}
    for name, figures in (results | others).items():
        print(f"{name}: " + "; ".join(f"{what} {value:.3f}" for what, value in figures.items()))
    print("worst size error", verdict(max(r["worst size error"] for r in results.values()), 0.04))
    print("more points held", verdict(max(r["more held"] for r in results.values()), 2500))
    for what in ("mean, sketch", "mean, solve"):
        print(what, verdict(float(np.mean([each[what] for each in results.values()])), 0.8))


if __name__ == "__main__":
    main()
