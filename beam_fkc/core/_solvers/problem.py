"""A set of points laid out for the solvers, and the passes over it that they share."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from beam_fkc.core._jit.intrinsics import highest_bit
from beam_fkc.core._sliding.neighbors import varied_axes
from beam_fkc.core.compiled import kernel, loop
from beam_fkc.core.distance import SQUARES, Gauge, apart, between, expand, sweep


class Problem(NamedTuple):
    coords: np.ndarray
    #: Axes of `coords`, transposed. Where a few hold nearly all the variance, only those: a sweep
    #: then gives lower bounds, and exact distances are taken only where they could matter.
    columns: np.ndarray
    slots: np.ndarray  #: int32 row -> its group's slot
    due: np.ndarray  #: int64 slot -> how many centers it gives: its quota, if it has the points
    spare: int  #: how many rows may be left out as outliers
    strays: np.ndarray  #: if `spare`: row -> whether it is among the most isolated; else empty


@kernel
def lay_out(gauge: Gauge, coords: np.ndarray) -> np.ndarray:
    """`Problem.columns`."""
    rows, size = coords.shape
    axes = varied_axes(coords)
    few = gauge.kind == SQUARES and 2 * len(axes) < size
    columns = np.empty((len(axes) if few else size, rows))
    for start in range(0, rows, 64):
        for number in range(len(columns)):
            axis = axes[number] if few else number
            for row in range(start, min(rows, start + 64)):
                columns[number, row] = coords[row, axis]
    return columns


@loop
def is_rough(problem: Problem) -> bool:
    return len(problem.columns) < problem.coords.shape[1]


@loop
def farthest(gap: np.ndarray) -> int:
    best, most = 0, gap[0]
    for row in range(len(gap)):
        if gap[row] > most:
            best, most = row, gap[row]
    return best


@loop
def radius_of(gap: np.ndarray, largest: np.ndarray) -> float:
    """The largest gap once `len(largest) - 1` are left out. `largest` is room to work in."""
    last = len(largest) - 1
    for place in range(len(largest)):
        largest[place] = 0.0
    least = 0.0
    for row in range(len(gap)):
        if gap[row] > least:
            place = last
            while place and largest[place - 1] < gap[row]:
                largest[place] = largest[place - 1]
                place -= 1
            largest[place] = gap[row]
            least = largest[last]
    return least


@loop
def add_center(
    gauge: Gauge, problem: Problem, center: int, gap: np.ndarray, distance: np.ndarray
) -> None:
    """Lower each row's `gap` to its distance from `center`. `distance` is left with the sweep."""
    sweep(gauge, problem.coords, problem.columns, center, distance)
    if is_rough(problem):
        for start in range(0, len(gap), 64):
            doubtful = uint64(0)  # As bits, since a branch for each row would be mispredicted.
            for bit in range(min(64, len(gap) - start)):
                row = uint64(start + bit)
                doubtful |= uint64(distance[row] < gap[row]) << uint64(bit)
            while doubtful:
                last = highest_bit(doubtful)
                doubtful ^= uint64(1) << uint64(last)
                distance[uint64(start + last)] = between(
                    gauge, problem.coords, center, start + last
                )
    for row in range(len(gap)):
        gap[row] = min(gap[row], distance[row])


@kernel
def distances_from(gauge: Gauge, problem: Problem, row: int) -> np.ndarray:
    """The true distance from one row to every row."""
    distance = np.empty(len(problem.coords))
    for other in range(len(distance)):
        distance[other] = expand(gauge, apart(gauge, problem.coords, row, other))
    return distance
