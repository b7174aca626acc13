"""Sorting points into the leaves of a k-d tree."""

import numpy as np
from numba import int64, uint64

from beam_fkc._core.jit.decorators import jit_entry, jit_noalloc

_SAMPLE = 16


def split_rows(
    coords: np.ndarray, axes: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows in leaves of at most `size`, their axes transposed, and where each leaf starts."""
    rows, starts = np.arange(len(coords)), np.empty(len(coords) + 1, np.int64)
    columns = np.empty((len(axes), len(coords)))
    leaves = _split_all(coords, axes, size, rows, columns, starts)
    return rows, columns, starts[: leaves + 1].copy()


@jit_noalloc
def _widest(coords: np.ndarray, axes: np.ndarray, rows: np.ndarray) -> tuple[int, float]:
    """The axis on which a sample of the rows varies most, and its mean there; -1 if none varies."""
    stride, best, middle, most = len(rows) // _SAMPLE, int64(-1), 0.0, 0.0
    for axis in axes:
        mean = spread = 0.0
        for number in range(_SAMPLE):
            mean += coords[rows[number * stride], axis] / _SAMPLE
        for number in range(_SAMPLE):
            spread += abs(coords[rows[number * stride], axis] - mean)
        if spread > most:
            best, middle, most = axis, mean, spread
    return best, middle


@jit_noalloc
def _partition(
    coords: np.ndarray, axis: int, middle: float, rows: np.ndarray, scratch: np.ndarray
) -> int:
    """Move the rows under `middle` to the front, each side in its order, and count them."""
    under = over = uint64(0)
    for number in range(len(rows)):
        row = rows[number]
        rows[under] = scratch[over] = row  # With no branch, which would be mispredicted.
        is_under = uint64(coords[uint64(row), uint64(axis)] < middle)
        under, over = under + is_under, over + uint64(1) - is_under
    for moved in range(over):
        rows[under + moved] = scratch[moved]
    return int64(under)


@jit_entry
def _split_all(
    coords: np.ndarray,
    axes: np.ndarray,
    size: int,
    rows: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
) -> int:
    """Depth first, so that the leaves come in order. `stops` holds the ends of the open nodes."""
    scratch, stops = np.empty(len(rows), np.int64), np.empty(len(rows) + 1, np.int64)
    start, depth, leaves = int64(0), 0, 0
    stops[0] = len(rows)
    while depth >= 0:
        node = rows[start : stops[depth]]
        if len(node) <= size:
            starts[leaves], start = start, stops[depth]
            leaves, depth = leaves + 1, depth - 1
            continue
        axis, middle = _widest(coords, axes, node)
        under = _partition(coords, axis, middle, node, scratch) if axis >= 0 else 0
        depth += 1
        stops[depth] = start + (under if 0 < under < len(node) else len(node) // 2)
    starts[leaves] = len(rows)
    for number in range(len(axes)):
        for position in range(len(rows)):
            columns[number, position] = coords[uint64(rows[position]), uint64(axes[number])]
    return leaves
