"""Measure distances in compiled code. One set of kernels serves every metric.

Kernels work on *coords*, the coordinates into which a metric embeds its vectors. They compare
*reduced* distances (rdist), which order pairs as true ones do and cost less: the square for
Euclidean distance, and the squared chord for a distance along a sphere.

The distance along the few axes that vary the most is a cheap lower bound, which lets a search skip
most exact distances.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from beam_fkc._core.geometry.intrinsics import call_distance, highest_bit, squared_distance
from beam_fkc._core.geometry.jit import (
    inner_form,
    jit_alloc,
    jit_entry,
    jit_fastmath,
    jit_inline,
    jit_noalloc,
)

#: How a metric combines the differences along the axes, or FUNCTION if a C function measures.
SQUARES, SUM, LARGEST, FUNCTION = range(4)

#: The share of the variance that the axes which give lower bounds may leave out.
VARIANCE_LEFT_OUT = 0.002

#: Two ways to compute one distance differ by less than this factor.
NEARLY_ONE = 1 - 1e-9

#: The rows that are sampled to estimate the axes' variances.
_VARIANCE_SAMPLE = 48


class MetricSpec(NamedTuple):
    """Tells the kernels which metric to use."""

    kind: int
    sphere: float = 0.0  #: if not 0, points are unit vectors and distances arcs of this radius
    function: int = 0  #: the address of that C function
    flag: int = 0  #: the address at which that function reports a failure


@jit_inline
def rdist_inline(spec: MetricSpec, coords: np.ndarray, i: int, j: int) -> float:
    """Return the reduced distance between two rows."""
    if spec.kind == SQUARES and coords.shape[1] <= 3:
        a, b, total = uint64(i), uint64(j), 0.0
        for axis in range(3):
            if axis < coords.shape[1]:
                delta = coords[a, axis] - coords[b, axis]
                total += delta * delta
        return total
    return _rdist_any(spec, coords, uint64(i), uint64(j))


@jit_fastmath
def _rdist_any(spec: MetricSpec, coords: np.ndarray, i: int, j: int) -> float:
    size, total = coords.shape[1], 0.0
    if spec.kind == SQUARES and size >= 8:
        total = squared_distance(coords, i, j)
    elif spec.kind == SQUARES:
        for axis in range(min(size, 7)):
            delta = coords[i, axis] - coords[j, axis]
            total += delta * delta
    elif spec.kind == SUM:
        for axis in range(size):
            total += abs(coords[i, axis] - coords[j, axis])
    elif spec.kind == LARGEST:
        for axis in range(size):
            total = max(total, abs(coords[i, axis] - coords[j, axis]))
    else:
        base, stride = int64(coords.ctypes.data), 8 * size
        a, b = base + int64(i) * stride, base + int64(j) * stride
        total = call_distance(spec.function, spec.flag, a, b, size)
    return total


@jit_noalloc
def rdist(spec: MetricSpec, coords: np.ndarray, i: int, j: int) -> float:
    """Return `rdist_inline`, where a call costs less than compiling another copy of it."""
    return rdist_inline(spec, coords, i, j)


@jit_noalloc
def to_rdist(spec: MetricSpec, distance: float) -> float:
    """Turn a true distance into a reduced one."""
    if spec.sphere > 0:
        half = distance / (2 * spec.sphere)
        return math.inf if half >= math.pi / 2 else 4 * math.sin(half) * math.sin(half)
    return distance * distance if spec.kind == SQUARES else distance


@jit_noalloc
def from_rdist(spec: MetricSpec, reduced: float) -> float:
    """Turn a reduced distance into a true one."""
    if spec.sphere > 0:
        return 2 * spec.sphere * math.asin(min(1.0, math.sqrt(reduced) / 2))
    return math.sqrt(reduced) if spec.kind == SQUARES else reduced


@jit_inline
def is_nearer(spec: MetricSpec, reduced: float, least: float) -> bool:
    """Return whether one reduced distance gives a smaller true distance than another does.

    Two that differ in their last bit may give the same, and are then a tie.
    """
    if reduced < least * NEARLY_ONE:
        return True
    return reduced < least and from_rdist(spec, reduced) < from_rdist(spec, least)


@jit_entry
def to_rdists(spec: MetricSpec, distances: np.ndarray) -> None:
    """Turn true distances into reduced ones, in place."""
    for at in range(len(distances)):
        distances[at] = to_rdist(spec, distances[at])


@jit_entry
def distances_from(spec: MetricSpec, coords: np.ndarray, row: int, out: np.ndarray) -> None:
    """Write the true distance from one row to each of the first `len(out)` rows."""
    for other in range(len(out)):
        out[other] = from_rdist(spec, rdist(spec, coords, row, other))


@jit_inline
def largest_in(values: np.ndarray, start: int, stop: int) -> float:
    """Return the largest of values[start:stop], none of which is negative.

    Such numbers order as their bits do, and only integers get a maximum in vector instructions.
    """
    bits = int64(0)
    for at in range(start, stop):
        bits = max(bits, np.float64(values[uint64(at)]).view(np.int64))
    return np.int64(bits).view(np.float64)


def bounding_axes(spec: MetricSpec, coords: np.ndarray) -> np.ndarray:
    """Return the axes that give lower bounds on distances.

    Those are all the axes, or the few that hold nearly all the variance. Nothing is known of a
    C function, so it has none.
    """
    size = coords.shape[1]
    axes = np.arange(0 if spec.kind == FUNCTION else size)
    if spec.kind == SQUARES and size > 3:
        count = _write_varied_axes(coords, varied := np.empty_like(axes))
        axes = varied[:count] if 2 * count < size else axes
    return axes


@jit_entry
def _write_varied_axes(coords: np.ndarray, out: np.ndarray) -> int:
    axes = varied_axes(coords)
    for number in range(len(axes)):
        out[number] = axes[number]
    return len(axes)


@jit_alloc
def varied_axes(coords: np.ndarray) -> np.ndarray:
    """Return the axes that hold nearly all the variance of a sample of the rows."""
    rows, size = coords.shape
    stride = max(1, rows // _VARIANCE_SAMPLE)
    variance, total = np.zeros(size), 0.0
    for row in range(stride, rows, stride):
        for axis in range(size):
            delta = coords[row, axis] - coords[row - stride, axis]
            variance[axis] += delta * delta / _VARIANCE_SAMPLE
    for axis in range(size):
        total += variance[axis]
    # Halve the cut until the axes under it hold a negligible share together.
    cut = left_out = total * VARIANCE_LEFT_OUT
    while size > 3 and cut > 0:
        under = 0.0
        for axis in range(size):
            under += variance[axis] if variance[axis] < cut else 0.0
        if under <= left_out:
            break
        cut /= 2
    axes, count = np.empty(size, np.int32), 0
    for axis in range(size):
        if size <= 3 or not variance[axis] < cut:
            axes[count] = axis
            count += 1
    return axes[:count]


def transposed(coords: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return these axes of `coords` as columns, indexed by [axis, row]."""
    _transpose(coords, axes, columns := np.empty((len(axes), len(coords))))
    return columns


@jit_entry
def _transpose(coords: np.ndarray, axes: np.ndarray, columns: np.ndarray) -> None:
    for start in range(0, len(coords), 64):
        for number in range(len(axes)):
            axis = uint64(axes[number])
            for row in range(start, min(len(coords), start + 64)):
                columns[number, row] = coords[row, axis]


_transpose_inner = inner_form(_transpose)


@jit_alloc
def bounding_columns(spec: MetricSpec, coords: np.ndarray) -> np.ndarray:
    """Return `transposed(coords, bounding_axes(spec, coords))`, in a kernel."""
    size, axes = coords.shape[1], varied_axes(coords)
    if spec.kind != SQUARES or 2 * len(axes) >= size:
        axes = np.empty(0 if spec.kind == FUNCTION else size, np.int32)
        for axis in range(len(axes)):
            axes[axis] = axis
    columns = np.empty((len(axes), len(coords)))
    _transpose_inner(coords, axes, columns)
    return columns


@jit_noalloc
def rdist_to_all(
    spec: MetricSpec, coords: np.ndarray, columns: np.ndarray, i: int, out: np.ndarray
) -> None:
    """Write the reduced distance from row `i` to every row, along the axes that `columns` holds."""
    size = len(out)
    if spec.kind == FUNCTION:
        for j in range(size):
            out[j] = rdist(spec, coords, i, j)
        return
    paired = len(columns) & ~1 if spec.kind == SQUARES else 0
    for j in range(size):
        out[j] = 0.0
    for axis in range(0, paired, 2):
        x, y = columns[axis], columns[axis + 1]
        own_x, own_y = x[i], y[i]
        for j in range(size):
            out[j] += (x[j] - own_x) * (x[j] - own_x) + (y[j] - own_y) * (y[j] - own_y)
    for axis in range(paired, len(columns)):
        column, own = columns[axis], columns[axis, i]
        if spec.kind == SQUARES:
            for j in range(size):
                out[j] += (column[j] - own) * (column[j] - own)
        elif spec.kind == SUM:
            for j in range(size):
                out[j] += abs(column[j] - own)
        else:
            for j in range(size):
                out[j] = max(out[j], abs(column[j] - own))


@jit_noalloc
def add_center(
    spec: MetricSpec,
    coords: np.ndarray,
    columns: np.ndarray,
    center: int,
    min_dist: np.ndarray,
    distance: np.ndarray,
) -> None:
    """Lower each row's `min_dist` to its reduced distance from `center`.

    `distance` is left with those distances, or with lower bounds where they changed nothing. If
    `columns` lacks some axes, exact distances are taken only where the bounds leave a doubt.
    """
    rdist_to_all(spec, coords, columns, center, distance)
    if len(columns) < coords.shape[1]:
        for start in range(0, len(min_dist), 64):
            nearer = uint64(0)  # As bits, since a branch for each row would be mispredicted.
            for bit in range(min(64, len(min_dist) - start)):
                row = uint64(start + bit)
                nearer |= uint64(distance[row] < min_dist[row]) << uint64(bit)
            while nearer:
                last = highest_bit(nearer)
                nearer ^= uint64(1) << uint64(last)
                exact = rdist_inline(spec, coords, center, start + last)
                distance[uint64(start + last)] = exact
    for row in range(len(min_dist)):
        min_dist[row] = min(min_dist[row], distance[row])
