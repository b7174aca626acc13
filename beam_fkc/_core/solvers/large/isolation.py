"""Finding the points that are likely outliers."""

import numpy as np
from numba import int64, uint64

from beam_fkc._core.distance import MetricSpec, rdist_inline
from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.solvers.large.solver import LargeSolver
from beam_fkc._core.solvers.large.space import WORK_PER_CALL
from beam_fkc._core.solvers.progress import Progress

#: Distances are told apart by their exponent and six more bits, over 32 doublings.
_SHIFT, _BINS = 46, 2048


def isolated_rows(solver: LargeSolver, k: int, n_outliers: int) -> tuple[np.ndarray, float]:
    """A mask of up to `n_outliers` rows, and a bound under the optimum that leaves so many out.

    Of k + z + 1 pivots, two share a center, which gives the bound. A pivot's cell is the more
    isolated, the wider a ball around it must be to hold over z points.
    """
    space, size = solver.space, k + n_outliers + 1
    pivots, apart, coverage = solver.pivots(np.ones(len(space.rows), bool), size)
    weight = np.bincount(coverage.owner, minlength=len(pivots))
    coords, isolation = space.coords[pivots], np.zeros(len(pivots), np.int64)
    least = space.metric.to_rdist(apart[apart > 0][-1])
    step = max(1, WORK_PER_CALL // coords.size)
    with Progress("finding outliers", len(pivots)) as progress:
        for start in range(0, len(pivots), step):
            progress.show(start)
            part = start, min(start + step, len(pivots))
            space.metric.run(_isolation, coords, weight, n_outliers, least, *part, isolation)
    ranked = np.argsort(-isolation, kind="stable")
    flagged = np.zeros(len(pivots), bool)
    flagged[ranked[weight[ranked].cumsum() <= n_outliers]] = True
    mask = np.empty(len(space.rows), bool)
    mask[space.rows] = flagged[coverage.owner]
    return mask, float(apart[-1]) / 2 if len(pivots) == size else 0.0


@jit_entry
def _isolation(
    spec: MetricSpec,
    coords: np.ndarray,
    weight: np.ndarray,
    n_outliers: int,
    least: float,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """For each light pivot, the bin of the least distance within which over z points lie."""
    histogram, lowest = np.zeros(_BINS, np.int64), np.float64(least).view(int64) >> _SHIFT
    for pivot in range(start, stop):
        if weight[pivot] > n_outliers:
            continue
        for other in range(len(weight)):
            bits = np.float64(rdist_inline(spec, coords, pivot, other)).view(int64)
            histogram[uint64(min(max((bits >> _SHIFT) - lowest, 0), _BINS - 1))] += weight[other]
        total = 0
        for bin_ in range(_BINS):
            total += histogram[bin_]
            out[pivot] += total <= n_outliers
            histogram[bin_] = 0
