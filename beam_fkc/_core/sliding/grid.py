"""Finding an attractor in range of a point among thousands, in up to three dimensions.

Projections are hashed by their place in a grid whose spacing is twice an attractor's reach. So all
that can be in range of a point are at two places along each axis. Attractors are out of each
other's range, so a place holds only a few.
"""

import math

from numba import int64, uint32, uint64

from beam_fkc._core.distance import rdist
from beam_fkc._core.jit.decorators import jit_inline, jit_noalloc
from beam_fkc._core.sliding.neighbors import AttractorIndex, insert, projected_limit_of, scan

_MOST_AXES = 3
#: A scan is as fast up to so many attractors for each place that the grid would look at.
_CROWD = 512
#: Fewer rows do not pay for filling the grid.
_LEAST_ROWS = 512
_NONE = -1
_MULTIPLIER = 0x9E3779B97F4A7C15


@jit_noalloc
def _bucket(index: AttractorIndex, row: int, corner: int, per_unit: float, buckets: int) -> int:
    """The bucket of the row's place, moved to the nearer neighbor along each axis in `corner`."""
    mixed = uint64(0)
    for axis in range(index.projections.shape[1]):
        halves = int64((index.projections[row, axis] + 2.0) * per_unit * 2)
        place = (halves >> 1) + (corner >> axis & 1) * (2 * (halves & 1) - 1)
        mixed = (mixed + uint64(place)) * uint64(_MULTIPLIER)
        mixed ^= mixed >> uint64(29)
    return int64((mixed >> uint64(32)) * uint64(buckets) >> uint64(32))


@jit_inline
def _assign(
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
def attract(
    index: AttractorIndex, start: int, stop: int, count: int, limit: float, most: int, assigns: bool
) -> int:
    """Each row from `start` toward `stop` joins an attractor within `limit` or becomes one.

    The index holds `count` attractors at first, and their number at the end is returned. Only the
    newest `most` attract. A backward pass ends as soon as it has that many. Unless it `assigns`,
    the rows' `position` and `offset` mean nothing afterwards.
    """
    axes, direction = index.projections.shape[1], 1 if start <= stop else -1
    enough = most if direction < 0 else 1 << 62
    crowd = enough
    if 0 < axes <= _MOST_AXES and abs(stop - start) >= _LEAST_ROWS and most > _CROWD << axes:
        crowd = _CROWD << axes
    row, count = scan(index, start, stop, count, limit, most, crowd, assigns)
    if row == stop or count == enough:
        return count

    per_unit = 0.5 / math.sqrt(projected_limit_of(index, limit))
    buckets = min(2 * (count + abs(stop - row)), len(index.newest))
    for bucket in range(buckets):
        index.newest[bucket] = _NONE
    hashed = max(0, count - most)
    while row != stop and count < enough:
        while hashed < count:
            own = _bucket(index, int64(index.attractors[hashed]), int64(0), per_unit, buckets)
            index.older[hashed], index.newest[own] = index.newest[own], hashed
            hashed += 1
        if not _assign(index, row, max(0, count - most), limit, per_unit, buckets):
            insert(index, count, row)
            index.position[row], index.offset[row] = count, 0.0
            count += 1
        row += direction
    return count
