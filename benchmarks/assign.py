"""Times `Summary.assign` beside `solve(polish=False)`, and beside SciPy's table of all distances.

python benchmarks/assign.py [--data FOLDER] [--repeats N]
"""

from functools import partial

import numpy as np
from common import load, load_glosses, parser, seconds, verdict
from scipy.spatial.distance import cdist

from beam_fkc import solve

#: Each case's data set, rows and k. The first has the target.
CASES = [
    ("pickups", 20_000, 500),
    ("pickups", 20_000, 14),
    ("pickups", 100, 14),
    ("higgs", 20_000, 500),
    ("covertype", 20_000, 500),
    ("glosses", 5_000, 100),
]


def measure(name: str, X: np.ndarray, k: int, repeats: int) -> float:
    """Print the best times of calls that take turns, and return that of assign over solve's."""
    choose = partial(solve, X, k=k, polish=False)
    summary = choose()
    all_distances = partial(cdist, X, np.array([center.vector for center in summary.centers]))
    assert np.allclose(summary.assign(X)[1], all_distances().min(axis=1))
    calls = partial(summary.assign, X), choose, all_distances
    best = 1000 * np.min([[seconds(call) for call in calls] for _ in range(repeats)], axis=0)
    shown = "assign {:.2f} ms, solve {:.2f} ms, cdist {:.2f} ms".format(*best)
    print(f"{name}, {len(X):,} rows, k = {k}: {shown}", flush=True)
    return best[0] / best[1]


def main() -> None:
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("--repeats", type=int, default=7)
    args = arguments.parse_args()
    names = {name for name, _, _ in CASES} - {"glosses"}
    data = {name: load(args.data, name) for name in names} | {"glosses": load_glosses(args.data)}
    ratios = [measure(name, data[name].X[:rows], k, args.repeats) for name, rows, k in CASES]
    print("assign over solve, at k = 500 on the pickups:", verdict(ratios[0], 1))


if __name__ == "__main__":
    main()
