"""Find the newest attractor in range of each point, or make the point an attractor.

A point's *projection* is its few most varied coordinates, scaled into [-1, 1], in float32.
Projections are never farther apart than their points, so they rule attractors out. The exact
distance rules one in. There are two searches, which give the same result:

- A scan compares a projection with those of 64 attractors at a time.
- A grid takes over among thousands of attractors in up to three dimensions. Its spacing is twice
  an attractor's reach, so all that can be in range of a point are at two places along each axis.
  Attractors are out of each other's range, so a place holds only a few. Places are hashed.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32, int64, uint32, uint64

from beam_fkc._core.geometry.distance import (
    FUNCTION,
    LARGEST,
    SQUARES,
    MetricSpec,
    rdist,
    rdist_inline,
    varied_axes,
)
from beam_fkc._core.geometry.intrinsics import GOLDEN_RATIO, LANES, highest_bit, near_lanes
from beam_fkc._core.geometry.jit import jit_alloc, jit_inline, jit_noalloc

#: The grid serves up to so many axes.
_MOST_AXES = 3

#: A scan is as fast up to so many attractors for each place that the grid would look at.
_CROWD = 512

#: Fewer rows do not pay for filling the grid.
_LEAST_ROWS = 512

_NONE = -1


class AttractorIndex(NamedTuple):
    """Holds the points of one update, and room for the attractors of one guess, oldest first."""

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
    """Project the points, and make an index that has no attractor yet."""
    rows, axes = len(coords), varied_axes(coords)
    count = 0 if spec.kind == FUNCTION else len(axes)
    projections = np.empty((rows, count), np.float32)
    return AttractorIndex(
        spec=spec,
        coords=coords,
        projections=projections,
        scale=_project(coords, axes, projections),
        attractors=np.empty(rows, np.int32),
        tiles=np.empty((rows // LANES + 1, count, LANES), np.float32),
        position=np.empty(rows, np.int32),
        offset=np.empty(rows),
        newest=np.empty(2 * rows, np.int32),
        older=np.empty(rows, np.int32),
    )


@jit_inline
def _project(coords: np.ndarray, axes: np.ndarray, projections: np.ndarray) -> float:
    """Write the projections, with the newest point at their origin, and return their scale."""
    rows, count = projections.shape
    extent = 1e-300
    # Both passes go axis by axis, in runs of rows that stay in the cache.
    run = 8 if coords.shape[1] >= 32 else 512
    for start in range(0, rows, run):
        for number in range(count):
            axis = uint32(axes[number])
            origin = coords[rows - 1, axis]
            for row in range(start, min(start + run, rows)):
                if abs(coords[uint64(row), axis] - origin) > extent:
                    extent = abs(coords[uint64(row), axis] - origin)
    scale = 1 / extent
    for start in range(0, rows, run):
        for number in range(count):
            axis = uint32(axes[number])
            origin = coords[rows - 1, axis]
            for row in range(start, min(start + run, rows)):
                projections[uint64(row), number] = (coords[uint64(row), axis] - origin) * scale
    return scale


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
def attract(
    index: AttractorIndex, start: int, stop: int, count: int, limit: float, most: int, assigns: bool
) -> int:
    """Let each row from `start` toward `stop` join an attractor within `limit`, or become one.

    The index holds `count` attractors at first; return their number at the end. Only the newest
    `most` attract, and a backward pass ends as soon as it has that many. Unless it `assigns`, the
    rows' `position` and `offset` mean nothing afterwards.
    """
    axes, direction = index.projections.shape[1], 1 if start <= stop else -1
    enough = most if direction < 0 else 1 << 62
    crowd = enough
    if 0 < axes <= _MOST_AXES and abs(stop - start) >= _LEAST_ROWS and most > _CROWD << axes:
        crowd = _CROWD << axes
    row, count = _scan(index, start, stop, count, limit, most, crowd, assigns)
    if row == stop or count == enough:
        return count

    per_unit = 0.5 / math.sqrt(_projected_limit(index, limit))
    buckets = min(2 * (count + abs(stop - row)), len(index.newest))
    for bucket in range(buckets):
        index.newest[bucket] = _NONE
    hashed = max(0, count - most)
    while row != stop and count < enough:
        while hashed < count:
            own = _bucket(index, int64(index.attractors[hashed]), int64(0), per_unit, buckets)
            index.older[hashed], index.newest[own] = index.newest[own], hashed
            hashed += 1
        if not _assign_by_grid(index, row, max(0, count - most), limit, per_unit, buckets):
            insert(index, count, row)
            index.position[row], index.offset[row] = count, 0.0
            count += 1
        row += direction
    return count


@jit_noalloc
def closest_pair(index: AttractorIndex, first: int, count: int) -> float:
    """Return the least reduced distance between the attractors at positions in [first, count)."""
    least = math.inf
    projected_limit = _projected_limit(index, least)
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
                        least, projected_limit = distance, _projected_limit(index, distance)
    return least


@jit_noalloc
def _projected_limit(index: AttractorIndex, limit: float) -> float:
    """Return the squared distance that projections of points within `limit` keep to.

    It allows for rounding.
    """
    axes = index.projections.shape[1]
    reach = (math.sqrt(limit) if index.spec.kind == SQUARES else limit) * index.scale
    if index.spec.kind == LARGEST:
        reach *= math.sqrt(axes)
    reach = (min(reach, 1e9) + 1e-6 * math.sqrt(axes)) * (1 + 1e-6 * axes)
    return float32(reach * reach)


@jit_noalloc
def _scan(
    index: AttractorIndex,
    start: int,
    stop: int,
    count: int,
    limit: float,
    most: int,
    enough: int,
    assigns: bool,
) -> tuple[int, int]:
    """Attract by the scan until there are `enough` attractors; return the next row and count."""
    projected_limit = _projected_limit(index, limit)
    direction = 1 if start <= stop else -1
    # If any attractor will do, the last one found is tried first, where a distance is cheap.
    retries = not assigns and index.spec.kind == SQUARES and index.coords.shape[1] <= 3
    row, last = start, int64(-1)
    while row != stop and count < enough:
        first = max(0, count - most)
        if not (retries and last >= first and _reaches(index, last, row, limit)):
            if not _assign_by_scan(index, row, first, count, limit, projected_limit):
                insert(index, count, row)
                index.position[row], index.offset[row] = count, 0.0
                count += 1
            last = int64(index.position[uint64(row)])
        row += direction
    return row, count


@jit_inline
def _assign_by_scan(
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


@jit_inline
def _assign_by_grid(
    index: AttractorIndex, row: int, first: int, limit: float, per_unit: float, buckets: int
) -> bool:
    """Give `row` to the newest attractor in range at a position from `first` on, if any."""
    found = False
    for corner in range(1 << index.projections.shape[1]):
        position = int64(index.newest[uint64(_bucket(index, row, corner, per_unit, buckets))])
        while position >= first:
            attractor = int64(index.attractors[uint32(position)])
            distance = rdist(index.spec, index.coords, row, attractor)
            if distance <= limit:
                index.position[row], index.offset[row] = position, distance
                found, first = True, position + 1
            position = int64(index.older[uint32(position)])
    return found


@jit_noalloc
def _bucket(index: AttractorIndex, row: int, corner: int, per_unit: float, buckets: int) -> int:
    """Hash the row's place, moved to the nearer neighbor along each axis whose bit `corner` has."""
    mixed = uint64(0)
    for axis in range(index.projections.shape[1]):
        halves = int64((index.projections[row, axis] + 2.0) * per_unit * 2)
        place = (halves >> 1) + (corner >> axis & 1) * (2 * (halves & 1) - 1)
        mixed = (mixed + uint64(place)) * uint64(GOLDEN_RATIO)
        mixed ^= mixed >> uint64(29)
    return int64((mixed >> uint64(32)) * uint64(buckets) >> uint64(32))
