"""A set of points laid out for scanning, and the passes over it that the kernels share."""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from beam_fkc._core.distance import MetricSpec, rdist_inline, rdist_to_all
from beam_fkc._core.jit.decorators import jit_entry, jit_noalloc
from beam_fkc._core.jit.intrinsics import highest_bit
from beam_fkc._core.solvers.bounds import largest_in


class Table(NamedTuple):
    """The points, and then the fields of a `Problem`."""

    coords: np.ndarray
    #: Axes of `coords`, transposed. Fewer than all give lower bounds, and exact distances are then
    #: taken only where they could matter.
    columns: np.ndarray
    group_index: np.ndarray
    capacity: np.ndarray
    n_outliers: int
    avoided: np.ndarray
    least: np.ndarray
    k: int


@jit_noalloc
def is_projected(table: Table) -> bool:
    return len(table.columns) < table.coords.shape[1]


@jit_noalloc
def argmax(values: np.ndarray) -> int:
    """The first of the largest numbers from 0. NumPy's own is slower, and slower to compile."""
    first, most = int64(0), -1.0
    for start in range(0, len(values), 64):
        largest = largest_in(values, start, min(start + 64, len(values)))
        first, most = (start, largest) if largest > most else (first, most)
    for row in range(first, min(first + 64, len(values))):
        if values[uint64(row)] == most:
            return row
    return first


@jit_noalloc
def add_center(
    spec: MetricSpec, table: Table, center: int, min_dist: np.ndarray, distance: np.ndarray
) -> None:
    """Lower each row's `min_dist` to its reduced distance from `center`.

    `distance` is left with those distances, or with lower bounds where they changed nothing.
    """
    rdist_to_all(spec, table.coords, table.columns, center, distance)
    if is_projected(table):
        for start in range(0, len(min_dist), 64):
            nearer = uint64(0)  # As bits, since a branch for each row would be mispredicted.
            for bit in range(min(64, len(min_dist) - start)):
                row = uint64(start + bit)
                nearer |= uint64(distance[row] < min_dist[row]) << uint64(bit)
            while nearer:
                last = highest_bit(nearer)
                nearer ^= uint64(1) << uint64(last)
                exact = rdist_inline(spec, table.coords, center, start + last)
                distance[uint64(start + last)] = exact
    for row in range(len(min_dist)):
        min_dist[row] = min(min_dist[row], distance[row])


@jit_entry
def nearest_centers(spec: MetricSpec, table: Table, centers: np.ndarray, owner: np.ndarray) -> None:
    min_dist, before, distance = np.empty(len(owner)), np.empty(len(owner)), np.empty(len(owner))
    for row in range(len(owner)):
        min_dist[row] = before[row] = math.inf
    for number in range(len(centers)):
        add_center(spec, table, centers[number], min_dist, distance)
        for row in range(len(owner)):
            owner[row] = number if min_dist[row] < before[row] else owner[row]
            before[row] = min_dist[row]
