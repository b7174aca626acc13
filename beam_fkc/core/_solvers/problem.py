"""A set of points laid out for the solvers, and the passes over it that they share."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from beam_fkc.core._jit.decorators import jit_entry, jit_noalloc
from beam_fkc.core._jit.intrinsics import highest_bit
from beam_fkc.core.distance import SQUARES, MetricSpec, rdist_inline, rdist_to_all, varied_axes


class Problem(NamedTuple):
    """Plain data. Variants change it, and the kernels never ask which of them are on."""

    coords: np.ndarray
    #: Axes of `coords`, transposed. Where a few hold nearly all the variance, only those: they
    #: then give lower bounds, and exact distances are taken only where they could matter.
    columns: np.ndarray
    group_index: np.ndarray  #: int32 row -> its group
    capacity: np.ndarray  #: int64 group -> how many centers it gives: its quota, if it has them
    n_outliers: int  #: how many rows may stay uncovered
    avoided: np.ndarray  #: bool row -> whether it is a center only if no other row can be

    @staticmethod
    def of(
        spec: MetricSpec, coords: np.ndarray, group_index: np.ndarray, capacity: np.ndarray
    ) -> "Problem":
        columns = np.empty(coords.shape[::-1])
        columns = columns[: _transpose(spec, coords, columns)]
        return Problem(coords, columns, group_index, capacity, 0, np.zeros(len(coords), bool))


@jit_entry
def _transpose(spec: MetricSpec, coords: np.ndarray, columns: np.ndarray) -> int:
    """Write `Problem.columns`, and return their number."""
    rows, size = coords.shape
    axes = varied_axes(coords)
    few = spec.kind == SQUARES and 2 * len(axes) < size
    count = len(axes) if few else size
    for start in range(0, rows, 64):
        for number in range(count):
            axis = axes[number] if few else number
            for row in range(start, min(rows, start + 64)):
                columns[number, row] = coords[row, axis]
    return count


@jit_noalloc
def is_projected(problem: Problem) -> bool:
    return len(problem.columns) < problem.coords.shape[1]


@jit_noalloc
def argmax(values: np.ndarray) -> int:
    """NumPy's own takes numba seconds longer to compile."""
    best, most = 0, values[0]
    for row in range(len(values)):
        if values[row] > most:
            best, most = row, values[row]
    return best


@jit_noalloc
def radius_of(min_dist: np.ndarray, largest: np.ndarray) -> float:
    """The largest distance once `len(largest) - 1` are left out. `largest` is room to work in."""
    last = len(largest) - 1
    for rank in range(len(largest)):
        largest[rank] = 0.0
    least = 0.0
    for row in range(len(min_dist)):
        if min_dist[row] > least:
            rank = last
            while rank and largest[rank - 1] < min_dist[row]:
                largest[rank] = largest[rank - 1]
                rank -= 1
            largest[rank] = min_dist[row]
            least = largest[last]
    return least


@jit_noalloc
def add_center(
    spec: MetricSpec, problem: Problem, center: int, min_dist: np.ndarray, distance: np.ndarray
) -> None:
    """Lower each row's `min_dist` to its reduced distance from `center`.

    `distance` is left with those distances, or with lower bounds where they changed nothing.
    """
    rdist_to_all(spec, problem.coords, problem.columns, center, distance)
    if is_projected(problem):
        for start in range(0, len(min_dist), 64):
            nearer = uint64(0)  # As bits, since a branch for each row would be mispredicted.
            for bit in range(min(64, len(min_dist) - start)):
                row = uint64(start + bit)
                nearer |= uint64(distance[row] < min_dist[row]) << uint64(bit)
            while nearer:
                last = highest_bit(nearer)
                nearer ^= uint64(1) << uint64(last)
                exact = rdist_inline(spec, problem.coords, center, start + last)
                distance[uint64(start + last)] = exact
    for row in range(len(min_dist)):
        min_dist[row] = min(min_dist[row], distance[row])
