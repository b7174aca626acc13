"""Compiled distances. One set of kernels serves every metric, chosen at run time by a `Gauge`.

Kernels compare *reduced* distances, which order pairs as the true ones do and cost less: the
square for Euclidean distance, and the squared chord for a distance along a sphere.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from beam_fkc.core._jit.intrinsics import call_distance, squared_gap
from beam_fkc.core.compiled import inlined, kernel, loop, summing

SQUARES, SUM, LARGEST, FUNCTION = range(4)


class Gauge(NamedTuple):
    kind: int
    sphere: float = 0.0  #: if not 0, points are unit vectors and distances arcs of this radius
    function: int = 0  #: the address of a user's distance function
    flag: int = 0  #: the address at which that function reports a failure


@inlined
def between(gauge: Gauge, coords: np.ndarray, i: int, j: int) -> float:
    """The reduced distance between two rows."""
    if gauge.kind == SQUARES and coords.shape[1] <= 3:
        a, b, total = uint64(i), uint64(j), 0.0
        for axis in range(3):
            if axis < coords.shape[1]:
                gap = coords[a, axis] - coords[b, axis]
                total += gap * gap
        return total
    return _between(gauge, coords, uint64(i), uint64(j))


@summing
def _between(gauge: Gauge, coords: np.ndarray, i: int, j: int) -> float:
    size, total = coords.shape[1], 0.0
    if gauge.kind == SQUARES and size >= 8:
        total = squared_gap(coords, i, j)
    elif gauge.kind == SQUARES:
        for axis in range(min(size, 7)):
            gap = coords[i, axis] - coords[j, axis]
            total += gap * gap
    elif gauge.kind == SUM:
        for axis in range(size):
            total += abs(coords[i, axis] - coords[j, axis])
    elif gauge.kind == LARGEST:
        for axis in range(size):
            total = max(total, abs(coords[i, axis] - coords[j, axis]))
    else:
        base, stride = int64(coords.ctypes.data), 8 * size
        a, b = base + int64(i) * stride, base + int64(j) * stride
        total = call_distance(gauge.function, gauge.flag, a, b, size)
    return total


@loop
def apart(gauge: Gauge, coords: np.ndarray, i: int, j: int) -> float:
    """`between`, for places where a call costs less than compiling another copy."""
    return between(gauge, coords, i, j)


@loop
def sweep(gauge: Gauge, coords: np.ndarray, columns: np.ndarray, i: int, out: np.ndarray) -> None:
    """The reduced distance from row `i` to every row, along the axes that `columns` holds."""
    size = len(out)
    if gauge.kind == FUNCTION:
        for j in range(size):
            out[j] = apart(gauge, coords, i, j)
        return
    paired = len(columns) & ~1 if gauge.kind == SQUARES else 0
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
        if gauge.kind == SQUARES:
            for j in range(size):
                out[j] += (column[j] - own) * (column[j] - own)
        elif gauge.kind == SUM:
            for j in range(size):
                out[j] += abs(column[j] - own)
        else:
            for j in range(size):
                out[j] = max(out[j], abs(column[j] - own))


@loop
def reduce(gauge: Gauge, distance: float) -> float:
    if gauge.sphere > 0:
        half = distance / (2 * gauge.sphere)
        return math.inf if half >= math.pi / 2 else 4 * math.sin(half) * math.sin(half)
    return distance * distance if gauge.kind == SQUARES else distance


@loop
def expand(gauge: Gauge, reduced: float) -> float:
    if gauge.sphere > 0:
        return 2 * gauge.sphere * math.asin(min(1.0, math.sqrt(reduced) / 2))
    return math.sqrt(reduced) if gauge.kind == SQUARES else reduced


@kernel
def onto_sphere(vectors: np.ndarray, degrees: bool) -> np.ndarray:
    """Unit vectors: of (latitude, longitude) in degrees, or in the direction of each row."""
    out = np.empty((len(vectors), 3 if degrees else vectors.shape[1]))
    for i in range(len(vectors)):
        if degrees:
            latitude, longitude = math.radians(vectors[i, 0]), math.radians(vectors[i, 1])
            out[i, 0] = math.cos(latitude) * math.cos(longitude)
            out[i, 1] = math.cos(latitude) * math.sin(longitude)
            out[i, 2] = math.sin(latitude)
            continue
        largest, total = 5e-324, 0.0
        for axis in range(vectors.shape[1]):
            largest = max(largest, abs(vectors[i, axis]))
        for axis in range(vectors.shape[1]):
            out[i, axis] = vectors[i, axis] / largest
            total += out[i, axis] * out[i, axis]
        length = math.sqrt(max(total, 1.0))
        for axis in range(vectors.shape[1]):
            out[i, axis] /= length
    return out
