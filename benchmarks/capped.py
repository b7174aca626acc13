"""A sketch under `max_points`, beside its peers. Run it with OPENBLAS_NUM_THREADS=1.

The thinning was tuned on the first 20,000 glosses, the first 254,000 pickups, and topics of seeds 0
and 1. The windows that are measured here come after those.
"""

import statistics
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import Data, load, load_glosses, parser, verdict

from beam_fkc import FairCenterSketch, SketchSizeWarning, Summary, warm_up

CAP, WINDOW = 2000, 20_000


def feed(sketch: FairCenterSketch, data: Data, stop: int, block: int) -> float:
    """Add the rows up to `stop`, and return the processor time for each."""
    first, began = sketch.num_seen, time.process_time()
    if block == 1:
        for x, group in zip(data.X[first:stop], data.groups[first:stop].tolist(), strict=True):
            sketch.update(x, group)
    else:
        for start in range(first, stop, block):
            rows = slice(start, min(stop, start + block))
            sketch.update_many(data.X[rows], data.groups[rows])
    return (time.process_time() - began) / (stop - first)


def product(X: np.ndarray) -> float:
    """The time for a row of a float32 matrix product with CAP rows: the best of ten."""
    held, block, times = X[:CAP], X[CAP : CAP + 512], []
    for _ in range(10):
        began = time.process_time()
        block @ held.T
        times.append((time.process_time() - began) / len(block))
    return min(times)


def radius(summary: Summary, window: np.ndarray) -> float:
    found = float(summary.assign(window)[1].max())
    assert found <= summary.radius_bound
    return found


def shuffled(data: Data, seed: int) -> Data:
    """Each half in another order, so that the last window holds the same rows."""
    rng, half = np.random.default_rng(seed), len(data.X) // 2
    order = np.concatenate([rng.permutation(half), half + rng.permutation(len(data.X) - half)])
    return Data(data.X[order], data.groups[order], data.quotas)


def glosses(folder: Path, orders: int) -> Iterator[str]:
    data = load_glosses(folder)
    rows = len(data.X)

    def started(data: Data, window: int | None) -> FairCenterSketch:
        sketch = FairCenterSketch(data.quotas, window, metric="angular", max_points=CAP)
        feed(sketch, data, rows - WINDOW, 4096)
        return sketch

    yield f"glosses, k = 100, max_points={CAP}: the update, in products of {CAP} rows"
    cases = [(WINDOW, block) for block in (4096, 1000, 256, 64, 1)]
    for window, block in [*cases, (5000, 4096), (10_000, 4096), (None, 4096)]:
        pairs = [
            (feed(started(data, window), data, rows, block), product(data.X)) for _ in range(3)
        ]
        ours, peer = map(statistics.median, zip(*pairs, strict=True))
        case = f"window {window}, {'update' if block == 1 else f'blocks of {block}'}"
        yield f"  {case:30} {ours * 1e6:5.1f} / {peer * 1e6:4.1f} µs = {verdict(ours / peer, 3)}"

    radii, bounds, sizes = [], [], []
    for seed in range(orders):
        ordered = shuffled(data, seed) if seed else data
        sketch = started(ordered, WINDOW)
        for stop in range(rows - WINDOW + 250, rows + 1, 250):
            feed(sketch, ordered, stop, 1 if seed % 2 else 250)
            sizes.append(len(sketch.to_bytes()) / data.X[:CAP].nbytes)
        summary = sketch.query()
        radii.append(radius(summary, data.X[-WINDOW:]))
        bounds.append(summary.radius_bound)
    free = FairCenterSketch(data.quotas, WINDOW, metric="angular")
    free.update_many(data.X[-WINDOW:], data.groups[-WINDOW:])
    yield f"  radius with no cap               {radius(free.query(), data.X[-WINDOW:]):.3f}"
    yield f"  radius, in the file's order      {verdict(radii[0], 1.44)}"
    yield f"  radius, mean of {orders:2} orders        {verdict(statistics.mean(radii), 1.44)}"
    over = sum(each > 1.44 for each in radii)
    yield f"  radius, worst of them            {verdict(max(radii), 1.44)}; {over} are over"
    yield f"  radius_bound, mean               {statistics.mean(bounds):.3f}"
    yield f"  most bytes / {CAP} float32 rows   {verdict(max(sizes), 1.25)}"


def topics(seeds: range) -> Iterator[str]:
    yield f"topics, k = 200, max_points={CAP}: those of the window that get no center"
    for seed in seeds:
        rng, weights = np.random.default_rng(seed), np.arange(1, 151) ** -1.5
        topic = rng.choice(150, 2 * WINDOW, p=weights / weights.sum())
        X = rng.normal(size=(150, 384))[topic] + 0.5 * rng.normal(size=(len(topic), 384))
        data = Data(
            X.astype(np.float32), rng.choice(list("abcd"), len(X)), dict.fromkeys("abcd", 50)
        )
        sketch = FairCenterSketch(data.quotas, WINDOW, metric="angular", max_points=CAP)
        block = (4096, 1000, 1)[seed % 3]
        feed(sketch, data, len(X), block)
        summary, present = sketch.query(), set(topic[-WINDOW:])
        missed = present - {topic[int(center.id)] for center in summary.centers}
        sampled = set(rng.choice(topic[-WINDOW:], CAP, replace=False))
        yield (
            f"  blocks of {block:4}: {verdict(len(missed), 0)} of {len(present)}; a random sample "
            f"lacks {len(present - sampled)}; radius {radius(summary, data.X[-WINDOW:]):.2f}, "
            f"radius_bound {summary.radius_bound:.2f}"
        )


def pickups(folder: Path) -> Iterator[str]:
    window, cap, (X, groups, quotas) = 100_000, 7500, load(folder, "pickups")
    data = Data(X[254_000:], groups[254_000:], {name: 7 * n for name, n in quotas.items()})
    yield f"pickups, k = 98, window {window}, max_points={cap}: over the same with no cap"
    for block in (4096, 500, 1):
        sketches = [FairCenterSketch(data.quotas, window, max_points=most) for most in (cap, None)]
        found = []
        for stop in range(window, len(data.X), 30_000):
            for sketch in sketches:
                seconds = feed(sketch, data, stop, block)
                summary = sketch.query()
                true = radius(summary, data.X[stop - window : stop])
                found.append((true, summary.radius_bound, seconds * 1e6, sketch.num_retained))
        ours, theirs = np.array(found[::2]), np.array(found[1::2])
        mean, worst = (ours / theirs).mean(axis=0), (ours / theirs).max(axis=0)
        yield f"  blocks of {block}, {len(ours)} windows"
        yield f"    radius        mean {mean[0]:.3f}, worst {verdict(worst[0], 1.1)}"
        yield f"    radius_bound  mean {mean[1]:.3f}, worst {verdict(worst[1], 1.5)}"
        yield f"    update        {ours[:, 2].mean():.1f} µs against {theirs[:, 2].mean():.1f}"
        yield f"    most held     {ours[:, 3].max():.0f} against {theirs[:, 3].max():.0f}"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["glosses", "topics", "pickups"])
    arguments.add_argument("--orders", type=int, default=12, help="of the glosses, for the radius")
    given = arguments.parse_args()
    warnings.simplefilter("ignore", SketchSizeWarning)
    warm_up()
    parts = {
        "glosses": glosses(given.data, given.orders),
        "topics": topics(range(2, 8)),
        "pickups": pickups(given.data),
    }
    for name, lines in parts.items():
        for line in lines if given.only in (None, name) else ():
            print(line, flush=True)


if __name__ == "__main__":
    main()
