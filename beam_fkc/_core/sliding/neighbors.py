"""Finding an attractor in range of a point, 64 candidates at a time.

A point's *projection* is its few most varied coordinates, scaled into [-1, 1], in float32.
Projections are never farther apart than their points, so they rule candidates out. The exact
distance rules one in.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32, int64, uint32, uint64

from beam_fkc._core.distance import (
    FUNCTION,
    LARGEST,
    SQUARES,
    MetricSpec,
    rdist,
    rdist_inline,
    varied_axes,
)
from beam_fkc._core.jit.decorators import jit_alloc, jit_inline, jit_noalloc
from beam_fkc._core.jit.intrinsics import LANES, highest_bit, near_lanes


class AttractorIndex(NamedTuple):
    """The points of one update, and room for the attractors of one guess, oldest first."""

    spec: MetricSpec
    coords: np.ndarray
    projections: np.ndarray
    scale: float  #: from coordinates to projections
    attractors: np.ndarray  #: position -> the attractor's row
    tiles: np.ndarray  #: [position // 64, axis, position % 64] -> the attractor's projection
    position: np.ndarray  #: row -> the position of the attractor that took it
    offset: np.ndarray  #: row -> its reduced distance to that attractor
    newest: np.ndarray  #: a bucket of the grid -> the position of its newest attractor
    older: np.ndarray  #: position -> that of the next older attractor in its bucket


@jit_alloc
def new_index(spec: MetricSpec, coords: np.ndarray) -> AttractorIndex:
    rows = len(coords)
    axes = varied_axes(coords)
    count = 0 if spec.kind == FUNCTION else len(axes)
    extent = 1e-300
    # Axis by axis, in runs of rows that stay in the cache.
    run = 8 if coords.shape[1] >= 32 else 512
    for start in range(0, rows, run):
        for number in range(count):
            axis = uint32(axes[number])
            origin = coords[rows - 1, axis]
            for row in range(start, min(start + run, rows)):
                if abs(coords[uint64(row), axis] - origin) > extent:
                    extent = abs(coords[uint64(row), axis] - origin)
    projections, scale = np.empty((rows, count), np.float32), 1 / extent
    for start in range(0, rows, run):
        for number in range(count):
            axis = uint32(axes[number])
            origin = coords[rows - 1, axis]
            for row in range(start, min(start + run, rows)):
                projections[uint64(row), number] = (coords[uint64(row), axis] - origin) * scale
    tiles = np.empty((rows // LANES + 1, count, LANES), np.float32)
    attractors, position, offset = (
        np.empty(rows, np.int32),
        np.empty(rows, np.int32),
        np.empty(rows),
    )
    newest, older = np.empty(2 * rows, np.int32), np.empty(rows, np.int32)
    return AttractorIndex(
        spec, coords, projections, scale, attractors, tiles, position, offset, newest, older
    )


@jit_noalloc
def insert(index: AttractorIndex, position: int, row: int) -> None:
    """Make `row` the attractor at `position`, the first free one."""
    index.attractors[position] = row
    for axis in range(index.projections.shape[1]):
        if position % LANES == 0:
            for free in range(LANES):
                index.tiles[position // LANES, axis, free] = np.inf
        index.tiles[position // LANES, axis, position % LANES] = index.projections[row, axis]


@jit_noalloc
def projected_limit_of(index: AttractorIndex, limit: float) -> float:
    """A squared distance that projections of points within `limit` keep to, rounding included."""
    axes = index.projections.shape[1]
    reach = (math.sqrt(limit) if index.spec.kind == SQUARES else limit) * index.scale
    if index.spec.kind == LARGEST:
        reach *= math.sqrt(axes)
    reach = (min(reach, 1e9) + 1e-6 * math.sqrt(axes)) * (1 + 1e-6 * axes)
    return float32(reach * reach)


@jit_inline
def _assign(
    index: AttractorIndex, row: int, first: int, count: int, limit: float, projected_limit: float
) -> bool:
    """Give `row` to the newest attractor in range at a position in [first, count), if any."""
    end = count
    while end > first:
        tile = (end - 1) >> 6
        near = near_lanes(index.tiles, tile, index.projections, row, projected_limit)
        near &= ~uint64(0) >> uint64(-end & 63)
        end = tile << 6
        while near:
            bit = highest_bit(near)
            if end + bit < first:
                return False
            attractor = index.attractors[uint64(end + bit)]
            distance = rdist_inline(index.spec, index.coords, row, attractor)
            if distance <= limit:
                index.position[uint64(row)] = end + bit
                index.offset[uint64(row)] = distance
                return True
            near ^= uint64(1) << uint64(bit)
    return False


@jit_inline
def _reaches(index: AttractorIndex, position: int, row: int, limit: float) -> bool:
    return rdist_inline(index.spec, index.coords, row, index.attractors[uint64(position)]) <= limit


@jit_noalloc
def closest_pair(index: AttractorIndex, first: int, count: int) -> float:
    """The least reduced distance between the attractors at the positions in [first, count)."""
    least = math.inf
    projected_limit = projected_limit_of(index, least)
    for position in range(first + 1, count):
        row = int64(index.attractors[position])
        for tile in range(first >> 6, (position + 63) >> 6):
            near = near_lanes(index.tiles, tile, index.projections, row, projected_limit)
            while near:
                bit = highest_bit(near)
                near ^= uint64(1) << uint64(bit)
                if first <= (tile << 6) + bit < position:
                    other = int64(index.attractors[(tile << 6) + bit])
                    distance = rdist(index.spec, index.coords, max(row, other), min(row, other))
                    if distance < least:
                        least, projected_limit = distance, projected_limit_of(index, distance)
    return least


@jit_noalloc
def scan(
    index: AttractorIndex,
    start: int,
    stop: int,
    count: int,
    limit: float,
    most: int,
    enough: int,
    assigns: bool,
) -> tuple[int, int]:
    """`grid.attract`, until there are `enough` attractors. Returns the next row and the count."""
    projected_limit = projected_limit_of(index, limit)
    direction = 1 if start <= stop else -1
    # If any attractor will do, the last one found is tried first, where a distance is cheap.
    retries = not assigns and index.spec.kind == SQUARES and index.coords.shape[1] <= 3
    row, last = start, int64(-1)
    while row != stop and count < enough:
        first = max(0, count - most)
        if not (retries and last >= first and _reaches(index, last, row, limit)):
            if not _assign(index, row, first, count, limit, projected_limit):
                insert(index, count, row)
                index.position[row], index.offset[row] = count, 0.0
                count += 1
            last = int64(index.position[uint64(row)])
        row += direction
    return row, count
