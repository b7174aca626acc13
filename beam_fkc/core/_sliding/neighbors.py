"""Finding an attractor in range of a point, 64 candidates at a time.

A point's *shadow* is its few most varied coordinates, scaled into [-1, 1], in float32. Shadows are
never farther apart than their points, so they rule candidates out; the exact distance rules one in.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32, uint32, uint64

from beam_fkc.core._jit.intrinsics import LANES, highest_bit, near_lanes
from beam_fkc.core.compiled import inlined, loop, step
from beam_fkc.core.distance import FUNCTION, LARGEST, SQUARES, Gauge, between

_SAMPLE = 48
_VARIANCE_LEFT_OUT = 0.002


class Board(NamedTuple):
    """The points of one update, and room for the attractors of one guess, oldest first."""

    gauge: Gauge
    coords: np.ndarray
    shadows: np.ndarray
    scale: float  #: from coordinates to shadows
    members: np.ndarray  #: lane -> the attractor's row
    tiles: np.ndarray  #: [lane // 64, axis, lane % 64] -> the attractor's shadow
    lane: np.ndarray  #: row -> the lane that attracted it
    offset: np.ndarray  #: row -> its reduced distance to that attractor


@step
def varied_axes(coords: np.ndarray) -> np.ndarray:
    """The axes that hold nearly all the variance of a sample of the rows."""
    rows, size = coords.shape
    stride = max(1, rows // _SAMPLE)
    variance, total = np.zeros(size), 0.0
    for row in range(stride, rows, stride):
        for axis in range(size):
            gap = coords[row, axis] - coords[row - stride, axis]
            variance[axis] += gap * gap / _SAMPLE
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


@step
def new_board(gauge: Gauge, coords: np.ndarray, lanes: int) -> Board:
    rows = len(coords)
    axes = varied_axes(coords)
    count = 0 if gauge.kind == FUNCTION else len(axes)
    extent = 1e-300
    for number in range(count):
        axis = uint32(axes[number])
        origin = coords[rows - 1, axis]
        for row in range(rows):
            if abs(coords[row, axis] - origin) > extent:
                extent = abs(coords[row, axis] - origin)
    shadows, scale = np.empty((rows, count), np.float32), 1 / extent
    for number in range(count):
        axis = uint32(axes[number])
        origin = coords[rows - 1, axis]
        for row in range(rows):
            shadows[row, number] = (coords[row, axis] - origin) * scale
    tiles = np.empty((lanes // LANES + 1, count, LANES), np.float32)
    members, lane = np.empty(lanes, np.int32), np.empty(rows, np.int32)
    return Board(gauge, coords, shadows, scale, members, tiles, lane, np.empty(rows))


@loop
def seat(board: Board, lane: int, row: int) -> None:
    """Make `row` the attractor in `lane`, the first free one."""
    board.members[lane] = row
    for axis in range(board.shadows.shape[1]):
        if lane % LANES == 0:
            for free in range(LANES):
                board.tiles[lane // LANES, axis, free] = np.inf
        board.tiles[lane // LANES, axis, lane % LANES] = board.shadows[row, axis]


@loop
def _shadow_limit(board: Board, limit: float) -> float:
    """A squared distance that shadows of points within `limit` keep to, rounding included."""
    axes = board.shadows.shape[1]
    reach = (math.sqrt(limit) if board.gauge.kind == SQUARES else limit) * board.scale
    if board.gauge.kind == LARGEST:
        reach *= math.sqrt(axes)
    reach = (min(reach, 1e9) + 1e-6 * math.sqrt(axes)) * (1 + 1e-6 * axes)
    return float32(reach * reach)


@inlined
def _find(board: Board, row: int, first: int, count: int, limit: float, rough: float) -> bool:
    """Give `row` to the newest attractor in range among lanes [first, count), if there is one."""
    end = count
    while end > first:
        tile = (end - 1) >> 6
        near = near_lanes(board.tiles, tile, board.shadows, row, rough)
        near &= ~uint64(0) >> uint64(-end & 63)
        end = tile << 6
        while near:
            bit = highest_bit(near)
            if end + bit < first:
                return False
            distance = between(board.gauge, board.coords, row, board.members[uint64(end + bit)])
            if distance <= limit:
                board.lane[uint64(row)] = end + bit
                board.offset[uint64(row)] = distance
                return True
            near ^= uint64(1) << uint64(bit)
    return False


@loop
def attract(board: Board, start: int, stop: int, count: int, limit: float, most: int) -> int:
    """Each row from `start` toward `stop` joins an attractor within `limit` or becomes one.

    `count` lanes are taken at first, and the number taken at the end is returned. Only the newest
    `most` attract. A backward scan ends as soon as it has that many.
    """
    rough = _shadow_limit(board, limit)
    direction = 1 if start <= stop else -1
    row = start
    while row != stop:
        if not _find(board, row, max(0, count - most), count, limit, rough):
            seat(board, count, row)
            board.lane[row], board.offset[row] = count, 0.0
            count += 1
            if direction < 0 and count == most:
                break
        row += direction
    return count
