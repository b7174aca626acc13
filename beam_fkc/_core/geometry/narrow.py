"""Narrow rows to float32, so that a matrix product bounds their distances from both sides."""

import math
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.geometry.jit import jit_entry, jit_fastmath

#: The rows that are sampled to estimate the points' middle and extent.
_SAMPLE = 256


class Float32Rows(NamedTuple):
    """Holds rows as float32, for matrix products whose error is bounded.

    The rows are moved near the origin and scaled, so that float32 loses little of their
    differences. With `p = rows[i] @ rows[j]` summed in float32 in any order, the squared distance
    of the original rows, times `scale ** 2`, is from `low[i] + low[j] - 2p` to `high[i] + high[j] -
    2p`. That holds if those sums are done in float32 too.
    """

    rows: np.ndarray  #: float32
    low: np.ndarray  #: float32: each row's squared length, less its share of the error
    high: np.ndarray  #: float32: the same, plus that share
    scale: float

    @staticmethod
    def of(coords: np.ndarray) -> "Float32Rows":
        """Narrow these coordinates, in a frame that gives each row finite bounds."""
        narrow = (frame := Frame.around(coords)).narrow(coords)
        if narrow.high.max() < math.inf:
            return narrow
        return frame._replace(scale=1 / float(np.abs(coords - frame.origin).max())).narrow(coords)

    def take(self, which: np.ndarray | slice) -> "Float32Rows":
        """Return some of the rows, at the same scale."""
        return Float32Rows(self.rows[which], self.low[which], self.high[which], self.scale)


class Frame(NamedTuple):
    """Says how rows are moved and scaled. Those that are narrowed in one frame can be multiplied.

    A row that is too far out for float32 gets infinite bounds, which rule nothing out. So does
    every row in a frame with no axes.
    """

    origin: np.ndarray
    scale: float

    @staticmethod
    def around(coords: Any) -> "Frame":
        """Fit a frame to a sample of these rows."""
        sample = coords[:: len(coords) // _SAMPLE + 1]
        origin = sample.mean(axis=0)
        return Frame(origin, 1 / max(float(np.abs(sample - origin).max()), 1e-150))

    def narrow(self, coords: np.ndarray) -> Float32Rows:
        """Narrow these coordinates to float32."""
        rows = np.empty((len(coords), len(self.origin)), np.float32)
        low, high = np.empty((2, len(coords)), np.float32)
        _narrow(coords, self.origin, self.scale, rows, low, high)
        return Float32Rows(rows, low, high, self.scale)


@jit_entry
def _narrow(
    coords: np.ndarray,
    origin: np.ndarray,
    scale: float,
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    for row in range(len(coords)):
        for axis in range(len(origin)):
            rows[row, axis] = (coords[row, axis] - origin[axis]) * scale
        square = squared_length(rows, row)
        if len(origin) and square < 1e30:
            # This allows for rounding the rows, their product and the sums, and for underflow.
            error = square * ((len(origin) + 16) * 2.0**-23) + 1e-30
            low[row], high[row] = square - error, square + error
        else:
            low[row], high[row] = -math.inf, math.inf
            for axis in range(len(origin)):
                rows[row, axis] = 0.0


@jit_fastmath
def squared_length(rows: np.ndarray, row: int) -> float:
    """Return the sum of a row's squares, in float64."""
    total = 0.0
    for axis in range(rows.shape[1]):
        total += np.float64(rows[row, axis]) * np.float64(rows[row, axis])
    return total
