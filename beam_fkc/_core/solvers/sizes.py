"""How many points of the window are nearest to each center."""

from typing import NamedTuple

import numpy as np

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.quotas import shared_out
from beam_fkc._core.sampling.sample import WindowSample
from beam_fkc._core.solvers.instance import Instance, solver_for


class ClusterSizes(NamedTuple):
    sizes: np.ndarray  #: int64, by center; a tie goes to the first
    error: int


def counted_sizes(instance: Instance, centers: np.ndarray, left_out: np.ndarray) -> ClusterSizes:
    """Of a coreset that is the whole window. `left_out` are the rows that do not count."""
    owner = instance.solver.nearest(centers)
    sizes = np.bincount(owner, minlength=len(centers))
    np.subtract.at(sizes, owner[left_out], 1)
    return ClusterSizes(sizes, 0)


def estimated_sizes(
    instance: Instance,
    centers: np.ndarray,
    n_fixed: int,
    left_out: np.ndarray,
    sample: WindowSample,
    count: int,
) -> ClusterSizes:
    """Sizes that add up to the window's `count`, less the rows that are `left_out`.

    The last `n_fixed` centers are fixed places. Each of the others is itself a point of the window.
    """
    metric, k = instance.metric, len(centers)
    coords = np.concatenate([instance.coords[centers], metric.embed(sample.points.vectors)])
    owner, weights = solver_for(metric, coords, k).nearest(np.arange(k)), sample.weights
    if len(left_out):
        _, rows = Coreset.of_sample(sample).including(instance.coreset.only(left_out))
        weights = np.where(np.isin(np.arange(len(weights)), rows), 0, weights)
    seen = np.bincount(owner[k:], weights, k).astype(np.int64)
    known = np.bincount(owner[: k - n_fixed], minlength=k)
    shares = np.maximum(seen - known, 0)
    if not shares.any():
        shares = known if known.any() else np.ones(k, np.int64)
    sizes = known + shared_out(max(count - len(left_out) - k + n_fixed, 0), shares.tolist())
    return ClusterSizes(sizes, sample.error + int(np.abs(sizes - seen).max()))
