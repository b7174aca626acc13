"""The sketch's radius beside that of Jones on the whole window, its bounds, and its memory.

The baseline is `solve(polish=False)`, or with --oracle, the `jones` of that independent program.
"""

import runpy
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import DATA_SETS, Data, load, parser, verdict
from scipy.spatial.distance import cdist

from beam_fkc import FairCenterSketch, solve

WINDOWS = 100
Baseline = Callable[[np.ndarray, np.ndarray, dict[str, int]], list[int]]


def own_jones(X: np.ndarray, groups: np.ndarray, quotas: dict[str, int]) -> list[int]:
    return [int(center.id) for center in solve(X, groups, quotas, polish=False).centers]


def measure(data: Data, window: int, baseline: Baseline) -> np.ndarray:
    """Means over evenly spaced windows: the ratio, then each bound over the true radius."""
    sketch, fed, rows = FairCenterSketch(data.quotas, window), 0, []
    for end in np.linspace(window, len(data.X), WINDOWS).astype(int):
        sketch.update_many(data.X[fed:end], data.groups[fed:end])
        fed, summary = end, sketch.query()
        X, groups = data.X[end - window : end], data.groups[end - window : end]
        radius = cdist(X, [center.vector for center in summary.centers]).min(axis=1).max()
        jones = cdist(X, X[baseline(X, groups, data.quotas)]).min(axis=1).max()
        rows.append([radius / jones, summary.radius_bound / radius, summary.optimum_bound / radius])
    return np.mean(rows, axis=0)


def held(data: Data, window: int) -> float:
    """The mean number of points held over the last 60,000 rows."""
    sketch, sizes = FairCenterSketch(data.quotas, window), []
    for start in range(0, len(data.X), 4096):
        sketch.update_many(data.X[start : start + 4096], data.groups[start : start + 4096])
        sizes.append(sketch.num_retained)
    return float(np.mean(sizes[-15:]))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--oracle", type=Path, help="a Python file that defines jones()")
    options = arguments.parse_args()
    baseline = runpy.run_path(str(options.oracle))["jones"] if options.oracle else own_jones
    ratios = []
    for name in DATA_SETS:
        window = 5000 if name == "higgs" else 10_000
        ratio, upper, lower = measure(load(options.data, name), window, baseline)
        ratios.append(ratio)
        print(f"{name}, {WINDOWS} windows of {window:,}")
        print(f"  radius / Jones          {verdict(ratio, 0.86)}")
        print(f"  radius_bound / radius   {verdict(upper, 1.55 if name == 'covertype' else 1.3)}")
        print(f"  optimum_bound / radius  {lower:.3f}")
    print(f"radius / Jones, over the four: {verdict(float(np.mean(ratios)), 0.79)}")
    small, large = (held(load(options.data, "pickups"), window) for window in (10_000, 500_000))
    print(
        f"pickups holds {small:,.0f} points at window 10,000 and {large:,.0f} at 500,000:", end=" "
    )
    print(verdict(large / small, 3.5))


if __name__ == "__main__":
    main()
