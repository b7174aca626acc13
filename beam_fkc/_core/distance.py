"""Compiled distances. One set of kernels serves every metric, which a `MetricSpec` names.

Kernels compare *reduced* distances (rdist), which order pairs as true ones do and cost less: the
square for Euclidean distance, and the squared chord for a distance along a sphere.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from beam_fkc._core.jit.decorators import (
    jit_alloc,
    jit_entry,
    jit_fastmath,
    jit_inline,
    jit_noalloc,
)
from beam_fkc._core.jit.intrinsics import call_distance, squared_distance

SQUARES, SUM, LARGEST, FUNCTION = range(4)

_SAMPLE = 48
_VARIANCE_LEFT_OUT = 0.002


class MetricSpec(NamedTuple):
    """Released pickles hold these fields in this order: new ones go last, with defaults."""

    kind: int
    sphere: float = 0.0  #: if not 0, points are unit vectors and distances arcs of this radius
    function: int = 0  #: the address of a user's distance function
    flag: int = 0  #: the address at which that function reports a failure


@jit_inline
def rdist_inline(spec: MetricSpec, coords: np.ndarray, i: int, j: int) -> float:
    """The reduced distance between two rows."""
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
    """`rdist_inline`, for places where a call costs less than compiling another copy."""
    return rdist_inline(spec, coords, i, j)


@jit_noalloc
def rdist_to_all(
    spec: MetricSpec, coords: np.ndarray, columns: np.ndarray, i: int, out: np.ndarray
) -> None:
    """The reduced distance from row `i` to every row, along the axes that `columns` holds."""
    size = len(out)
    if spec.kind == FUNCTION:
        for j in range(size):
            out[j] = rdist(spec, coords, i, j)
        return
    paired = len(columns) & ~1 if spec.kind == SQUARES else 0
    for j in range(size):
        out[j] = 0.0
    for axis in range(0, paired, 2):
        x, y, own_x, own_y = (
            columns[axis],
            columns[axis + 1],
            columns[axis, i],
            columns[axis + 1, i],
        )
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
def to_rdist(spec: MetricSpec, distance: float) -> float:
    if spec.sphere > 0:
        half = distance / (2 * spec.sphere)
        return math.inf if half >= math.pi / 2 else 4 * math.sin(half) * math.sin(half)
    return distance * distance if spec.kind == SQUARES else distance


@jit_noalloc
def from_rdist(spec: MetricSpec, reduced: float) -> float:
    if spec.sphere > 0:
        return 2 * spec.sphere * math.asin(min(1.0, math.sqrt(reduced) / 2))
    return math.sqrt(reduced) if spec.kind == SQUARES else reduced


@jit_entry
def distances_from(spec: MetricSpec, coords: np.ndarray, row: int, out: np.ndarray) -> None:
    """The true distance from one row to each of the first `len(out)`."""
    for other in range(len(out)):
        out[other] = from_rdist(spec, rdist(spec, coords, row, other))


@jit_entry
def to_rdists(spec: MetricSpec, distances: np.ndarray) -> None:
    """In place."""
    for at in range(len(distances)):
        distances[at] = to_rdist(spec, distances[at])


@jit_inline
def _largest_magnitude(vectors: np.ndarray, row: int) -> float:
    """Never 0. Magnitudes order as their bits do, which vector instructions can compare."""
    bits = np.int64(1)
    for axis in range(vectors.shape[1]):
        bits = max(bits, np.float64(abs(vectors[row, axis])).view(np.int64))
    return np.int64(bits).view(np.float64)


@jit_entry
def onto_sphere(vectors: np.ndarray, degrees: bool, out: np.ndarray) -> None:
    """Unit vectors: of (latitude, longitude) in degrees, or in the direction of each row."""
    for i in range(len(vectors)):
        if degrees:
            latitude, longitude = math.radians(vectors[i, 0]), math.radians(vectors[i, 1])
            out[i, 0] = math.cos(latitude) * math.cos(longitude)
            out[i, 1] = math.cos(latitude) * math.sin(longitude)
            out[i, 2] = math.sin(latitude)
            continue
        largest, total = _largest_magnitude(vectors, i), 0.0
        for axis in range(vectors.shape[1]):
            out[i, axis] = vectors[i, axis] / largest
        for axis in range(vectors.shape[1]):  # Apart, so that the divisions are vectorized.
            total += out[i, axis] * out[i, axis]
        length = math.sqrt(max(total, 1.0))
        for axis in range(vectors.shape[1]):
            out[i, axis] /= length


@jit_alloc
def varied_axes(coords: np.ndarray) -> np.ndarray:
    """The axes that hold nearly all the variance of a sample of the rows."""
    rows, size = coords.shape
    stride = max(1, rows // _SAMPLE)
    variance, total = np.zeros(size), 0.0
    for row in range(stride, rows, stride):
        for axis in range(size):
            delta = coords[row, axis] - coords[row - stride, axis]
            variance[axis] += delta * delta / _SAMPLE
    for axis in range(size):
        total += variance[axis]
    # The highest cut, of those tried, under which the axes hold a negligible share.
    cut = left_out = total * _VARIANCE_LEFT_OUT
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


def bounding_axes(spec: MetricSpec, coords: np.ndarray) -> np.ndarray:
    """Axes that give lower bounds on distances: all, or the few that hold nearly all the variance.

    Nothing is known of a user's function, so it has none.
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


def transposed(coords: np.ndarray, axes: np.ndarray) -> np.ndarray:
    _transpose(coords, axes, columns := np.empty((len(axes), len(coords))))
    return columns


@jit_entry
def _transpose(coords: np.ndarray, axes: np.ndarray, columns: np.ndarray) -> None:
    for start in range(0, len(coords), 64):
        for number in range(len(axes)):
            axis = uint64(axes[number])
            for row in range(start, min(len(coords), start + 64)):
                columns[number, row] = coords[row, axis]
